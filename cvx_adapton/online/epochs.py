"""The ordinary course of a learner: a warm-up, and then a new model whenever the data have doubled."""

from contextlib import suppress
from typing import Any

import numpy as np

from .. import _limits
from .._errors import SolveError
from ..convex.losses import Loss
from .estimate.model import Estimate, Model
from .explore.warmup import REVIEWS
from .judgement import MARGIN
from .parts import Parts, Phase, State
from .records import Epoch


def review_warmup(state: State, parts: Parts, loss: Loss) -> None:
    parts.guard.watch_without_model(state.guard, state.data)
    if wait := parts.explorer.review_warmup(state.explorer, state.data):
        state.due = state.time + wait
    else:
        start_epoch(state, parts, estimate_plant(state, parts), loss)


def review_epoch(state: State, parts: Parts, loss: Loss) -> None:
    """Estimate again when the schedule says so, or sooner if the model is not good enough."""
    if state.next_estimate and state.time >= state.next_estimate:
        parts.guard.end_epoch(state.guard, state.data, state.epochs[-1].start)
    elif not _needs_better_model(state, parts):
        _plan_review(state, parts)
        return
    start_epoch(state, parts, estimate_plant(state, parts), loss)


def _needs_better_model(state: State, parts: Parts) -> bool:
    """Whether the cost has jumped beyond the model's promise, the policy is detuned, or a young model is rough.

    Until one epoch has run its full length, the model must be well clear of rough: each new one then saves more than it
    costs. A risk is the square of a gain, and so is its margin.
    """
    data = state.data
    if state.improver.detuned or parts.guard.is_disappointed(data, _review_steps(state), state.improver.promised):
        return True
    rows = [epoch.start - data.start for epoch in state.current_epochs[-2:]]
    margin = 1 if len(rows) == 2 and rows[1] >= 2 * rows[0] else MARGIN**2
    return parts.explorer.is_young(data) and margin * state.improver.risk > parts.explorer.most_risk(data)


def estimate_plant(state: State, parts: Parts) -> Estimate:
    """Least squares on all the data, then the Markov parameters Ĝ."""
    previous = state.estimate if state.current_epochs else None
    return parts.estimator(state.data, previous, state.explorer.seed or 0)


def start_epoch(state: State, parts: Parts, estimate: Estimate, loss: Loss) -> None:
    """Control by a new model. If it is of no use, or too rough to start on, go on as before for a little longer.

    An epoch may also go on with the last one's model, if a disturbance has misled the new fit.
    """
    improved = _improved(state, parts, estimate, loss)
    if state.estimate and _is_misled(state, parts, estimate.model, improved):
        estimate, improved = state.estimate, _improved(state, parts, state.estimate, loss)
    told_to_start = state.phase is Phase.WARMING_UP and parts.settings.warmup
    may_wait = parts.guard.enabled and not (state.feedback or told_to_start)
    if improved is None:
        state.note("went on without the new model", "no controller could be computed for it")
    if improved is None or (may_wait and rests_on_rough_model(improved, state, parts)):
        state.due = state.time + _review_steps(state)
        return
    if state.phase is Phase.WARMING_UP:
        parts.explorer.end_warmup(state.explorer, state.time)
        state.audit.begin(state.time)
    _put_to_use(state, parts, estimate, improved)
    model, rule = estimate.model, improved.law.descent.rule
    step_size = rule.rate / (state.time + rule.offset)
    state.epochs.append(
        Epoch(state.time, model.system, model.markov, estimate.arx_length, estimate.excitation, step_size)
    )
    state.next_estimate = parts.settings.next_update(state.time, len(state.current_epochs), state.data.start)
    state.epochs[-1].dither = control(state, parts)


def restart_steps(state: State, parts: Parts, loss: Loss) -> None:
    """Keep the model, and size the steps for the signals as they are now."""
    assert state.estimate
    _put_to_use(state, parts, state.estimate, _improved(state, parts, state.estimate, loss) or state.improver)


def control(state: State, parts: Parts) -> float:
    """Play the law until the next review, with dither if the data would not be rich enough. Returns its size."""
    assert state.estimate
    if state.phase is not Phase.CONTROLLING:
        parts.guard.end_probing(state.guard, state.data, state.improver.promised + state.improver.fallback_cost)
    parts.guard.close_surprise(state.guard)
    state.phase = Phase.CONTROLLING
    _plan_review(state, parts)
    model, detuned = state.estimate.model, state.improver.detuned
    return parts.explorer.plan_dither(state.explorer, model, state.data, state.next_estimate, detuned)


def rests_on_rough_model(improved: Any, state: State, parts: Parts) -> bool:
    """Whether a law is a rough model's best, played whole."""
    return not improved.detuned and improved.risk > parts.explorer.most_risk(state.data)


def _improved(state: State, parts: Parts, estimate: Estimate, loss: Loss) -> Any:
    """The improver's state under a model, with ``b̂ = y - Ĝ * u`` recomputed over the past. None if there is none."""
    improved, data, model = None, state.data, estimate.model
    if max(np.abs(model.markov).max(), np.abs(model.noise).max()) < _limits.SIGNAL:
        last = state.improver if state.feedback and state.current_epochs else None
        regime = parts.guard.regime(state.guard, model, data)
        most_risk = parts.explorer.most_risk(data) if parts.detunes else np.inf
        with suppress(*[SolveError] * parts.guard.enabled):
            improved = parts.improver.adopt(last, estimate, data, regime, loss, most_risk)
    if improved is None and not parts.guard.enabled:
        raise SolveError("the model's response overflows, or it has no controller. Turn the guard on, or probe longer.")
    return improved


def _is_misled(state: State, parts: Parts, model: Model, improved: Any) -> bool:
    """Whether a new fit has put a slow disturbance down to the input, as feedback makes the two move together.

    It has if it contradicts what probing confirmed. It has too if more data gave a riskier model, which is unstable or
    holds impossible what the present law achieves; a young learner's risks vary too much to tell that.
    """
    assert state.estimate
    guard, data = parts.guard, state.data
    if not state.feedback or state.guard.surprise:  # the model in use has failed, and deserves no such trust
        return False
    if guard.contradicts(state.guard, model, state.estimate.model, data):
        return True
    comparable = improved and parts.estimates_at_will and not parts.explorer.is_young(data)
    if not (comparable and state.phase is Phase.CONTROLLING and improved.risk > state.improver.risk):
        return False
    if parts.stabiliser.radius(model.system) >= 1:
        return True
    far_riskier = improved.risk > MARGIN**2 * state.improver.risk
    return far_riskier and guard.does_better(data, _review_steps(state), improved.promised)


def _put_to_use(state: State, parts: Parts, estimate: Estimate, improved: Any) -> None:
    parts.guard.watch(state.guard, estimate.model, state.data)
    state.improver, state.estimate = improved, estimate


def _plan_review(state: State, parts: Parts) -> None:
    state.due = state.next_estimate
    if state.due and parts.estimates_at_will:
        state.due = min(state.due, state.time + _review_steps(state))


def _review_steps(state: State) -> int:
    return 1 + (state.time - state.data.start) // REVIEWS

"""The ordinary course of a learner: a warm-up, and then a new model whenever the data have doubled."""

from contextlib import suppress
from typing import Any

import numpy as np

from .. import _limits
from .._errors import SolveError
from .estimate.model import Estimate
from .explore.warmup import REVIEWS
from .guard.diagnosis import has_cost_jumped, regime_of
from .parts import Parts, State
from .records import Epoch, Phase

# Until one epoch has run its full length, a young learner estimates early unless its risk is this many times below the
# bound, which is half the gain. Each new model then saves more than it costs.
EARLY_RISK_FACTOR = 4


def review_warmup(state: State, parts: Parts) -> None:
    parts.guard.watch_readings(state.guard, state.data)
    if wait := parts.explorer.review_warmup(state.explorer, state.data):
        state.due = state.time + wait
    else:
        start_epoch(state, parts, estimate_plant(state, parts))


def review_epoch(state: State, parts: Parts) -> None:
    """Estimate again when the schedule says so, or sooner if the model is not good enough."""
    if state.next_estimate and state.time >= state.next_estimate:
        parts.guard.end_epoch(state.guard, state.data, state.epochs[-1].start)
    elif not _needs_better_model(state, parts):
        _plan_review(state, parts)
        return
    start_epoch(state, parts, estimate_plant(state, parts))


def _needs_better_model(state: State, parts: Parts) -> bool:
    """Whether the policy is detuned, the cost has jumped, or a young learner's model is still nearly rough."""
    data, warmup = state.data, parts.explorer.warmup
    rows = [epoch.start - data.start for epoch in state.current_epochs[-2:]]
    factor = 1 if len(rows) == 2 and rows[1] >= 2 * rows[0] else EARLY_RISK_FACTOR
    return (
        state.improver.detuned
        or has_cost_jumped(data, _review_steps(state), state.improver.promised)
        or (warmup.is_young(data) and factor * state.improver.risk > warmup.most_risk(data))
    )


def estimate_plant(state: State, parts: Parts) -> Estimate:
    """Least squares on all the data, then the Markov parameters Ĝ."""
    previous = state.estimate if state.current_epochs else None
    return parts.estimator(state.data, previous, state.explorer.seed or 0)


def start_epoch(state: State, parts: Parts, estimate: Estimate) -> None:
    """Control by a new model. If it is of no use, or too rough to start on, go on as before for a little longer.

    An epoch goes on with the last one's model if the guard does not accept the new fit.
    """
    improved = _improved(state, parts, estimate)
    is_serving = state.feedback and state.current_epochs  # and so not a model of forgotten data
    if state.estimate and is_serving and not _is_accepted(state, parts, estimate, improved):
        estimate, improved = state.estimate, _improved(state, parts, state.estimate)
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


def _is_accepted(state: State, parts: Parts, estimate: Estimate, improved: Any) -> bool:
    assert state.estimate
    new, old = estimate.model, state.estimate.model
    costs = (improved or state.improver).promised, state.improver.promised
    return parts.guard.accepts(state.guard, new, old, state.data, costs, parts.estimates_at_will)


def restart_steps(state: State, parts: Parts) -> None:
    """Keep the model, and size the steps for the signals as they are now."""
    assert state.estimate
    _put_to_use(state, parts, state.estimate, _improved(state, parts, state.estimate) or state.improver)


def control(state: State, parts: Parts) -> float:
    """Play the law until the next review, with dither if the data would not be rich enough. Returns its size."""
    assert state.estimate
    model, improver = state.estimate.model, state.improver
    parts.guard.begin_control(state.guard, state.data, state.phase, improver.promised + improver.fallback_cost)
    state.phase = Phase.CONTROLLING
    state.next_estimate = state.next_estimate and max(state.next_estimate, state.time + 1)  # a check may have passed it
    _plan_review(state, parts)
    return parts.explorer.plan_dither(state.explorer, model, state.data, state.next_estimate, improver.detuned)


def rests_on_rough_model(improved: Any, state: State, parts: Parts) -> bool:
    """Whether a law is a rough model's best, played whole."""
    return not improved.detuned and improved.risk > parts.explorer.warmup.most_risk(state.data)


def _improved(state: State, parts: Parts, estimate: Estimate) -> Any:
    """The improver's state under a model, with ``b̂ = y - Ĝ * u`` recomputed over the past. None if there is none."""
    improved, data, model = None, state.data, estimate.model
    if max(np.abs(model.markov).max(), np.abs(model.noise).max()) < _limits.SIGNAL:
        going_on, regime = state.feedback and bool(state.current_epochs), regime_of(state.guard, model, data)
        most_risk = parts.explorer.warmup.most_risk(data) if parts.detunes else np.inf
        with suppress(*[SolveError] * parts.guard.enabled):
            improved = parts.improver.adopt(state.improver, going_on, estimate, data, regime, most_risk)
    if improved is None and not parts.guard.enabled:
        raise SolveError("the model's response overflows, or it has no controller. Turn the guard on, or probe longer.")
    return improved


def _put_to_use(state: State, parts: Parts, estimate: Estimate, improved: Any) -> None:
    parts.guard.watch(state.guard, estimate.model, state.data)
    state.improver, state.estimate = improved, estimate


def _plan_review(state: State, parts: Parts) -> None:
    state.due = state.next_estimate
    if state.due and parts.estimates_at_will:
        state.due = min(state.due, state.time + _review_steps(state))


def _review_steps(state: State) -> int:
    return 1 + (state.time - state.data.start) // REVIEWS

"""The paper's Algorithm 2 around the compiled step. Only this file, ``epochs`` and ``recovery`` see every part."""

import warnings

import numpy as np

from .._checks import Array
from .._errors import AdaptOnWarning, SolveError
from .._threads import one_thread
from ..convex.losses import Loss
from ..sysid.streaming.sums import SHORTEST_EPISODE
from . import epochs
from .compiled.step import BLOCK, GROWING, MISPREDICTING, NEW_REFERENCE, OUTAGE, PROJECT, WILD_READING
from .compiled.watch import LONGEST_GAP
from .parts import Parts, State
from .records import Phase
from .recovery import situation

# A review that had to wait, or that failed, is tried again after this many steps, which bring a few new rows.
RETRY_STEPS = 16
# Whether episodes are long enough is judged once in so many, since a few short ones do no harm.
EPISODES_JUDGED = 16
# They are too short if a fit can use less than this share of the rows.
LEAST_USED = 0.5


def adapt(state: State, parts: Parts, status: int) -> None:
    """What follows a step, which played ``u = Σ M[i] b̂[t-i]`` and moved M against the loss's gradient."""
    if status & NEW_REFERENCE:  # feedforward taps need steps that suit its size
        epochs.restart_steps(state, parts)
    elif status & GROWING:
        parts.guard.answer_growth(state.guard, situation(state, parts))
    elif status & MISPREDICTING:
        parts.guard.answer_errors(state.guard, situation(state, parts))
    elif state.time == state.due and not state.data.in_outage:
        match state.phase:
            case Phase.WARMING_UP:
                epochs.review_warmup(state, parts)
            case Phase.CONTROLLING:
                epochs.review_epoch(state, parts)  # a new model Ĝ when the time has doubled
            case Phase.PAUSED:
                parts.guard.end_pause(state.guard, situation(state, parts))
            case _:
                parts.guard.end_probing(state.guard, situation(state, parts))


def advance(state: State, parts: Parts, steps: int, status: int, loss: Loss) -> None:
    """Account for so many compiled steps, the last of which ended with ``status``. Most need only the count.

    Whatever is raised, the learner is left ready for its next step.
    """
    state.time, state.acted = state.time + steps, False
    if not (status or state.time == state.due or not state.time % BLOCK or state.law.bounds.projections[0]):
        return
    try:
        if status & ~PROJECT or state.time == state.due or not state.time % BLOCK:
            with one_thread():
                state.data.collect(state.time)
                _note_readings(state, status)
                _project(state, parts, status)
                adapt(state, parts, status)
                if state.estimate:
                    state.audit.compare_costs(state.estimate.model, state.data, parts.stabiliser, loss)
        else:
            _project(state, parts, status)
    except (SolveError, np.linalg.LinAlgError) as error:
        raise SolveError(f"At step {state.time:,}: {error}") from error
    finally:
        if state.due is not None and state.due <= state.time:  # the review had to wait, or it failed
            state.due = state.time + RETRY_STEPS
        draw_noise(state, parts)


def begin(state: State, parts: Parts, measured: Array) -> None:
    """Get ready for the first step, whose measurement this is."""
    parts.explorer.choose_seed(state.explorer, measured)
    draw_noise(state, parts)


def begin_episode(state: State, parts: Parts) -> None:
    """The plant's state has jumped, so nothing that remembers signals may carry them across."""
    state.data.collect(state.time)
    state.data.begin_episode()
    state.stabiliser.before[:] = state.baseline.controller.before[:] = 0.0
    parts.guard.begin_episode(state.guard)
    if state.estimate:
        state.improver = parts.improver.begin_episode(state.improver, state.estimate.model, state.data)
    state.note("began a new episode", "reset was called")
    if not state.data.resets % EPISODES_JUDGED and state.data.sums.usable_rows < LEAST_USED * state.data.sums.count:
        warn_once(
            state,
            "episodes",
            f"Most episodes are too short to learn from: of {state.data.sums.count:,} steps, the learner can use "
            f"{state.data.sums.usable_rows:,}. Let each last over {SHORTEST_EPISODE} steps, and several times as "
            "long as the plant takes to respond.",
        )


def replace_input(state: State, parts: Parts, applied: Array) -> None:
    """The plant got ``applied`` at this step, and not what the learner chose."""
    parts.explorer.note_applied(state.explorer, state.data.replace_input(state.time, applied), applied)
    draw_noise(state, parts)


def warn_once(state: State, topic: str, message: str) -> None:
    if topic not in state.warned:
        state.warned.append(topic)
        warnings.warn(message, AdaptOnWarning, stacklevel=2)


def draw_noise(state: State, parts: Parts) -> None:
    parts.explorer.draw(state.explorer, state.time, state.phase is not Phase.CONTROLLING, state.feedback)


def _project(state: State, parts: Parts, status: int) -> None:
    if status & PROJECT or state.law.bounds.projections[0]:
        state.epochs[-1].add(parts.improver.project(state.improver, state.time, bool(status & PROJECT)))
        if advice := parts.improver.advice(state.epochs):
            warn_once(state, "solver", advice)


def _note_readings(state: State, status: int) -> None:
    if status & WILD_READING:
        state.note("treated a reading as lost", "it was far from anything that the model could expect", ago=1)
    if status & OUTAGE:
        state.note("stopped probing and estimating until readings return", f"over {LONGEST_GAP} were lost", ago=1)

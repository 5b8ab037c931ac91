"""What a learner does when the world is not what its model expects.

The compiled watch reports two things: innovations that have grown, and signals that have. There are three causes.

- *The model was rough.* A fit to all the data, the surprise included, then explains it, and control goes on with that.
- *A load, or other noise.* The outputs still answer probing as the model says. Only the steps need a fresh start.
- *The plant has changed.* They answer otherwise, and the old data are forgotten.
"""

from .._errors import DivergenceError
from ..convex.losses import Loss
from .compiled.filters import state_of
from .compiled.step import linear_law
from .compiled.watch import LONGEST_GAP
from .epochs import control, estimate_plant, restart_steps, rests_on_rough_model, start_epoch
from .guard.fall_back import restart_state
from .judgement import MARGIN
from .parts import Parts, Phase, State


def answer_misprediction(state: State, parts: Parts, loss: Loss) -> None:
    onset, reason = state.guard.onset, "the model's errors grew"
    parts.guard.note_surprise(state.guard, onset, state.time)
    if parts.estimates_at_will and not parts.guard.was_sudden(state.guard, state.data):
        estimate = estimate_plant(state, parts)
        if parts.guard.is_explained_by(state.guard, estimate.model, state.data):
            if not parts.explorer.is_young(state.data):
                state.note("estimated the model again", reason)
            start_epoch(state, parts, estimate, loss)
            if _may_be_unstable(state, parts):
                _stop_feedback(state, parts)
                _fall_back(state, parts, "the model's errors grew, and the new one is too rough to rely on")
            return
    if parts.guard.enabled and state.phase is Phase.CONTROLLING and _is_unproven(state, parts):
        pause_feedback(state, parts, reason)
    else:
        _check_model(state, parts, onset, reason, loss)


def pause_feedback(state: State, parts: Parts, reason: str = "the signals grew far beyond their usual size") -> None:
    if not parts.guard.enabled:
        raise DivergenceError(f"The run diverged at step {state.time:,}: its signals overflowed. Turn the guard on.")
    _stop_feedback(state, parts)
    _probe(state, parts, Phase.PAUSED, LONGEST_GAP)
    state.note(f"paused the feedback for {LONGEST_GAP} steps", reason)
    # The innovations may be ordinary, since a slightly wrong model is enough to make a loop unstable.
    parts.guard.note_surprise(state.guard, state.time - LONGEST_GAP, state.time + LONGEST_GAP, leeway=MARGIN - 1)


def end_pause(state: State, parts: Parts, loss: Loss) -> None:
    """Resume at once if the feedback was not to blame.

    An unproven model is always suspect. So is any model soon after a setback: on a slow plant a model's errors outlast
    a pause too, and excusing them each time would let the signals grow without bound.
    """
    guard, data = parts.guard, state.data
    suspect = _is_unproven(state, parts) or state.audit.setbacks > 1
    disturbed = not suspect and guard.persists(state.guard, data)
    if disturbed and not guard.was_sudden(state.guard, data):
        disturbed = not guard.is_explained_by(state.guard, estimate_plant(state, parts).model, data)
    if disturbed:
        guard.allow_for_disturbance(state.guard, data)
        _check_model(state, parts, state.guard.probing_since, "a disturbance went on without the feedback", loss)
    else:
        _fall_back(state, parts, "its own feedback may have been the cause")


def end_probing(state: State, parts: Parts, loss: Loss) -> None:
    """If a surprise is still unexplained, the way in which the outputs answered the probing tells its cause."""
    assert state.estimate
    guard, since = parts.guard, state.guard.probing_since
    doubted = state.guard.surprise and not guard.trusts(state.guard, state.estimate.model, state.data)
    if state.phase is Phase.CHECKING and not doubted:
        state.note("kept the model", "the plant answers its input as before, so a load or the noise has changed")
        if not state.improver.detuned:  # so short a check cannot vouch for a rough model
            guard.confirm(state.guard, state.time)
        if state.next_estimate is None or state.next_estimate > state.time:
            restart_steps(state, parts, loss)
            control(state, parts)
            return
    estimate, feedback = estimate_plant(state, parts), state.feedback
    judges = guard.is_explained_by, guard.trusts
    forgetting = doubted and not all(judge(state.guard, estimate.model, state.data) for judge in judges)
    if forgetting:
        state.note(
            f"forgot the data before step {since:,}", "the plant answers its input differently, so it has changed"
        )
        state.data = state.data.since(since)
        estimate = estimate_plant(state, parts)
    guard.close_surprise(state.guard)
    start_epoch(state, parts, estimate, loss)
    if forgetting and feedback:  # otherwise its pause has been counted
        state.audit.count_setback(state.time)


def _may_be_unstable(state: State, parts: Parts) -> bool:
    """Whether the law in use relies on a rough model, whose error closes a loop with an expected gain over 1."""
    return state.improver.risk > 1 and rests_on_rough_model(state.improver, state, parts)


def _is_unproven(state: State, parts: Parts) -> bool:
    """Whether a surprise is most likely the model's own doing, as it is until control has lasted as long as a check."""
    if _may_be_unstable(state, parts) or not state.current_epochs:
        return True
    return state.time - _on_trial_since(state, parts) < _check_steps(state, parts)


def _on_trial_since(state: State, parts: Parts) -> int:
    """The start of control, or of the model in use if there is a stabiliser.

    A stabiliser keeps the input going during a pause, and so a wrong model's errors too. A pause then cannot clear a
    new model, and each must prove itself.
    """
    return state.current_epochs[-1 if parts.stabiliser.given else 0].start


def _check_steps(state: State, parts: Parts) -> int:
    return MARGIN * parts.explorer.usual_rows(state.data)


def _check_model(state: State, parts: Parts, onset: int, reason: str, loss: Loss) -> None:
    """Something changed at ``onset``. Keep the feedback on, with a young learner's steps, and probe."""
    parts.guard.note_change(state.guard, onset)
    restart_steps(state, parts, loss)
    if parts.guard.enabled and state.phase is not Phase.CHECKING:
        parts.guard.keep_ceiling(state.guard)
        steps = _probe(state, parts, Phase.CHECKING, _check_steps(state, parts))
        state.note(f"kept the feedback on, restarted its step sizes and probed for {steps:,} steps", reason)


def _stop_feedback(state: State, parts: Parts) -> None:
    assert state.estimate
    start = restart_state(state.estimate.model, state.data, state_of(state.stabiliser))
    state.baseline = linear_law(parts.stabiliser.alone, state.data.outputs, start)
    state.audit.count_setback(state.time)


def _fall_back(state: State, parts: Parts, reason: str) -> None:
    """It lasts the longer, the more often the feedback has just had to stop."""
    steps = _probe(state, parts, Phase.FALLEN_BACK, (1 + state.audit.setbacks) * parts.explorer.usual_rows(state.data))
    how = "under the stabiliser alone" if parts.stabiliser.given else "without feedback"
    state.note(f"probed {how} for {steps:,} steps", reason)


def _probe(state: State, parts: Parts, phase: Phase, steps: int) -> int:
    parts.explorer.prepare_probing(state.explorer, state.data)
    parts.guard.begin_probing(state.guard, state.time)
    state.phase, state.due = phase, state.time + steps
    return steps

"""The guard: which models a learner accepts, and what it does when the world is not what its model expects.

An alarm has one of three causes.

- *The model was rough.* A fit to all the data, the surprise included, then explains it, and control goes on with that.
- *A load, or other noise.* The outputs still answer probing as the model says. Only the steps need a fresh start.
- *The plant has changed.* They answer otherwise, and the old data are forgotten.

The last two take probing to tell apart. The feedback stays on meanwhile, unless a pause shows that it is to blame.
"""

from dataclasses import dataclass

from ..._errors import DivergenceError
from ..compiled.watch import CEILING, SETTLING_STEPS
from ..estimate.data import Data
from ..estimate.model import Estimate, Model
from ..records import Phase
from ..stabiliser import Stabiliser
from . import alarms, diagnosis
from .state import GuardState, Situation, Surprise

# A pause this long shows whether the feedback made the signals grow, and leaves the plant alone for little time.
PAUSE_STEPS = 8
# Before a pause, innovations may be this much above their usual size and need no explaining, since a slightly wrong
# model is enough to make a loop unstable.
PAUSE_LEEWAY = 1.0
# A check lasts this many times the rows of a first model, since a load makes each row tell less.
CHECK_LENGTH = 2
# A model is on trial for this many times those rows. A loop that it makes unstable shows by then.
TRIAL_LENGTH = 2


@dataclass(frozen=True)
class Guard:
    stabiliser: Stabiliser
    enabled: bool
    """If not, the watch still tells the steps when their size is wrong, but nothing else comes of it."""

    def init(self, outputs: int, inputs: int) -> GuardState:
        return GuardState(alarms.new_watch(outputs, inputs, self.enabled))

    def begin_episode(self, state: GuardState) -> None:
        state.watch.predictor.before[:] = 0.0
        state.watch.track["settling"] = SETTLING_STEPS

    def watch_readings(self, state: GuardState, data: Data) -> None:
        """With no model yet, compare the readings to come with those so far."""
        alarms.expect_readings(state, data)

    def watch(self, state: GuardState, model: Model, data: Data) -> None:
        """Compare the steps to come with this model."""
        alarms.expect_model(state, model, data)

    def begin_control(self, state: GuardState, data: Data, phase: Phase, expected_cost: float) -> None:
        """Control begins, or goes on, after this phase. Any surprise has been dealt with."""
        if phase is not Phase.CONTROLLING:
            alarms.expect_cost(state, data, self.stabiliser, expected_cost)
        state.surprise = None

    def end_epoch(self, state: GuardState, data: Data, start: int) -> None:
        """An epoch has run its full length. Noise alone must not reach the ceiling in the longer ones to come."""
        alarms.raise_usual_cost(state, alarms.HEADROOM * alarms.watched_cost(data, self.stabiliser, data.time - start))

    def accepts(
        self, state: GuardState, new: Model, old: Model, data: Data, costs: tuple[float, float], may_refit: bool
    ) -> bool:
        """Under feedback, a fit that is far from the model in use is refused if anything speaks against it.

        Feedback makes a slow disturbance move with the input, and a fit may put the disturbance down to that. It is
        then unstable, or dearer by the ``costs`` that it and the old model expect, or at odds with what probing has
        confirmed. The first two count only if the learner ``may_refit``: a user's schedule may have no later estimate.
        """
        is_implausible = self.stabiliser.radius(new.system) >= 1 or diagnosis.is_dearer(*costs, data)
        is_doubted = (may_refit and is_implausible) or diagnosis.is_confirmed(state, data)
        return bool(state.surprise) or not (is_doubted and diagnosis.is_far(new, old, data))

    def answer_errors(self, state: GuardState, now: Situation) -> None:
        """The change detector has found that the innovations grew."""
        onset, reason = int(state.watch.track["onset"][0]), "the model's errors grew"
        _note_surprise(state, onset, now.data.time, 0.0)
        if now.may_refit and (better := _better_model(state, now)):
            if not now.is_young:
                now.learner.note("estimated the model again", reason)
            now.learner.use(better)
        elif self.enabled and now.phase is Phase.CONTROLLING and self._is_on_trial(now):
            _pause(state, now, reason)
        else:
            self._check(state, now, onset, reason)

    def answer_growth(self, state: GuardState, now: Situation) -> None:
        """A step cost far more than usual, with no sudden innovation to explain it."""
        if not self.enabled:
            message = f"The run diverged at step {now.data.time:,}: its signals overflowed. Turn the guard on."
            raise DivergenceError(message)
        _pause(state, now, "the signals grew far beyond their usual size")

    def end_pause(self, state: GuardState, now: Situation) -> None:
        """Turn the feedback on again at once if it was not to blame.

        A model on trial is always suspect. So is any model soon after a setback: on a slow plant a model's errors
        outlast a pause too, and excusing them each time would let the signals grow without bound.
        """
        data, is_suspect = now.data, self._is_on_trial(now) or now.setbacks > 1
        if not is_suspect and diagnosis.persists(state, data) and not _better_model(state, now):
            alarms.raise_usual_cost(state, alarms.watched_cost(data, self.stabiliser, diagnosis.ERROR_LAGS))
            self._check(state, now, state.probing_since, "a disturbance went on without the feedback")
        else:
            action = "probed under the stabiliser alone" if self.stabiliser.given else "probed without feedback"
            steps = (1 + now.setbacks) * now.usual_rows  # the longer, the more often it has just had to stop
            _probe(state, now, Phase.FALLEN_BACK, steps, action, "its own feedback may have been the cause")

    def end_probing(self, state: GuardState, now: Situation) -> None:
        """If a surprise is still unexplained, the way in which the outputs answered the probing tells its cause."""
        data, learner = now.data, now.learner
        is_doubted = state.surprise and not diagnosis.predicts_probing(state, now.model, data)
        if now.phase is Phase.CHECKING and not is_doubted:
            learner.note("kept the model", "the plant answers its input as before, so a load or the noise has changed")
            if not now.detuned:  # so short a check cannot vouch for a rough model
                state.confirmed_at = data.time
            learner.keep_model()
            return
        estimate, tests = learner.fit(), (diagnosis.is_explained_by, diagnosis.predicts_probing)
        if is_doubted and not all(test(state, estimate.model, data) for test in tests):
            action = f"forgot the data before step {state.probing_since:,}"
            learner.note(action, "the plant answers its input differently, so it has changed")
            learner.forget(state.probing_since)
            estimate = learner.fit()
        state.surprise = None
        learner.use(estimate)

    def _check(self, state: GuardState, now: Situation, onset: int, reason: str) -> None:
        """Something changed at ``onset``. A disturbance may last, so the signals that it excuses now stay excused."""
        state.steady_since, state.watch.track["cusum"], state.watch.track["level"] = onset, 0.0, 1.0
        now.learner.restart_steps()
        if self.enabled and now.phase is not Phase.CHECKING:
            alarms.raise_usual_cost(state, state.watch.track["ceiling"][0] / CEILING)
            action = "kept the feedback on, restarted its step sizes and probed"
            _probe(state, now, Phase.CHECKING, CHECK_LENGTH * now.usual_rows, action, reason)

    def _is_on_trial(self, now: Situation) -> bool:
        """Whether an alarm is most likely the model's own doing, as it is when control has only just begun."""
        end = _on_trial_since(now.starts or [now.data.time], self.stabiliser) + TRIAL_LENGTH * now.usual_rows
        return now.may_be_unstable or now.data.time < end


def _on_trial_since(starts: list[int], stabiliser: Stabiliser) -> int:
    """The start of control, or of the model in use if there is a stabiliser.

    A stabiliser keeps the input going during a pause, and so a wrong model's errors too. A pause then cannot clear a
    new model, and each must prove itself.
    """
    return starts[-1 if stabiliser.given else 0]


def _better_model(state: GuardState, now: Situation) -> Estimate | None:
    """A new fit, if it explains the open surprise. A sudden one is no rough model's doing, and needs no fit."""
    if diagnosis.was_sudden(state, now.data):
        return None
    estimate = now.learner.fit()
    return estimate if diagnosis.is_explained_by(state, estimate.model, now.data) else None


def _note_surprise(state: GuardState, start: int, end: int, leeway: float) -> None:
    """While an earlier surprise is unexplained, this one is taken to be more of the same."""
    state.surprise = state.surprise or Surprise(start, end, state.watch.whitener, leeway)


def _pause(state: GuardState, now: Situation, reason: str) -> None:
    _note_surprise(state, now.data.time - PAUSE_STEPS, now.data.time + PAUSE_STEPS, PAUSE_LEEWAY)
    now.learner.stop_feedback()
    _probe(state, now, Phase.PAUSED, PAUSE_STEPS, "paused the feedback", reason)


def _probe(state: GuardState, now: Situation, phase: Phase, steps: int, action: str, reason: str) -> None:
    state.probing_since = now.data.time
    now.learner.probe(phase, steps)
    now.learner.note(f"{action} for {steps:,} steps", reason)

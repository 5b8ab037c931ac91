"""What the guard is told of a learner, and what it can have the learner do."""

from dataclasses import dataclass

from . import epochs
from .compiled.filters import state_of
from .compiled.step import linear_law
from .estimate.model import Estimate
from .guard.fall_back import restart_state
from .guard.state import Situation
from .parts import Parts, State
from .records import Phase


def situation(state: State, parts: Parts) -> Situation:
    assert state.estimate
    improver, warmup = state.improver, parts.explorer.warmup
    return Situation(
        learner=Recovery(state, parts),
        data=state.data,
        phase=state.phase,
        model=state.estimate.model,
        detuned=improver.detuned,
        may_be_unstable=improver.risk > 1 and epochs.rests_on_rough_model(improver, state, parts),
        starts=[epoch.start for epoch in state.current_epochs],
        setbacks=state.audit.setbacks,
        usual_rows=warmup.usual_rows(state.data),
        is_young=warmup.is_young(state.data),
        may_refit=parts.estimates_at_will,
    )


@dataclass(frozen=True)
class Recovery:
    """The guard's :class:`Actions`, carried out."""

    state: State
    parts: Parts

    def note(self, action: str, reason: str) -> None:
        self.state.note(action, reason)

    def fit(self) -> Estimate:
        return epochs.estimate_plant(self.state, self.parts)

    def restart_steps(self) -> None:
        epochs.restart_steps(self.state, self.parts)

    def stop_feedback(self) -> None:
        state = self.state
        assert state.estimate
        start = restart_state(state.estimate.model, state.data, state_of(state.stabiliser))
        state.baseline = linear_law(self.parts.stabiliser.alone, state.data.outputs, start)
        state.audit.count_setback(state.time)

    def probe(self, phase: Phase, steps: int) -> None:
        self.parts.explorer.prepare_probing(self.state.explorer, self.state.data)
        self.state.phase, self.state.due = phase, self.state.time + steps

    def forget(self, before: int) -> None:
        self.state.data = self.state.data.since(before)
        if self.state.feedback:  # a pause has been counted already
            self.state.audit.count_setback(self.state.time)

    def keep_model(self) -> None:
        self.restart_steps()
        epochs.control(self.state, self.parts)

    def use(self, estimate: Estimate) -> None:
        epochs.start_epoch(self.state, self.parts, estimate)

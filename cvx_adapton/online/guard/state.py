"""What the guard remembers, what it is told, and what it can have done."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..._checks import Array
from ..compiled.watch import Watch
from ..estimate.data import Data
from ..estimate.model import Estimate, Model
from ..records import Phase


class Surprise(NamedTuple):
    """The steps whose innovations a better model would have to explain."""

    start: int
    end: int
    whitener: Array
    """The watch's at the time."""
    leeway: float
    """An excess of the normalised innovations that needs no explaining."""


@dataclass(eq=False)
class GuardState:
    watch: Watch
    surprise: Surprise | None = None
    steady_since: int = 0
    """The step at which the noise, or the plant, last changed."""
    probing_since: int = 0
    """The step at which the learner last began to probe."""
    confirmed_at: int = 0
    """The step at which probing last showed that a surprise was a disturbance, and the model right."""


class Actions(Protocol):
    """All that the guard can have a learner do."""

    def note(self, action: str, reason: str) -> None:
        """List an intervention."""

    def fit(self) -> Estimate:
        """A model of all the data, which is not yet put to use."""

    def restart_steps(self) -> None:
        """Size the steps for the signals as they are now."""

    def stop_feedback(self) -> None:
        """Hand the plant back to the stabiliser."""

    def probe(self, phase: Phase, steps: int) -> None: ...

    def forget(self, before: int) -> None:
        """Leave the rows before this step out of every later fit."""

    def keep_model(self) -> None:
        """Go back to control by the present model."""

    def use(self, estimate: Estimate) -> None:
        """Go back to control by a new one."""


class Situation(NamedTuple):
    """All that the guard is told of the rest of the learner."""

    learner: Actions
    data: Data
    phase: Phase
    model: Model
    detuned: bool
    may_be_unstable: bool
    """Whether the law in use is a rough model's best, whose error closes a loop with an expected gain over 1."""
    starts: list[int]
    """Of the epochs since the data were last forgotten."""
    setbacks: int
    usual_rows: int
    """Those of a first model."""
    is_young: bool
    may_refit: bool
    """Whether it may estimate ahead of its schedule."""

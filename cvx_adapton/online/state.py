"""Everything about a learner that changes as it runs. Its parts hold only configuration."""

from dataclasses import dataclass, field

import numpy as np

from .._checks import Array
from ..sysid.realisation import Innovations
from ..sysid.regression import RunningMoments
from . import kernels
from .arrays import BLOCK, new_memory
from .model import Model


@dataclass
class Epoch:
    """The steps from ``start`` until the next estimate."""

    start: int
    model: Innovations
    markov: Array
    """``G[0], ..., G[markov_length]`` of the model in use."""
    arx_length: int
    excitation: float
    """``σ_min(Σ φφᵀ) / t`` of the data so far."""
    step_size: float = 0.0
    """At the epoch's first step."""
    projections: int = 0
    solver_seconds: float = 0.0
    closed_form_difference: float | None = None
    """The largest entry by which a closed-form projection differed from CVXPY's."""

    @property
    def order(self) -> int:
        return len(self.model.A)

    @property
    def markov_length(self) -> int:
        return len(self.markov) - 1


@dataclass(frozen=True)
class Intervention:
    """Something that the guard did."""

    time: int
    action: str
    reason: str


@dataclass
class Probe:
    """The size of the random input that is played without feedback."""

    scale: Array
    """Its standard deviation, per input."""
    top: Array
    """The most that the first climb may reach."""
    rungs_left: int = 0


@dataclass(frozen=True, eq=False)
class Metric:
    """The norm in which Newton steps are projected, and the typical size of a cost in it."""

    matrix: Array
    scale: float


@dataclass(eq=False)
class State:
    step: kernels.Step
    sums: RunningMoments
    """Of all rows ``(y, u)`` up to the last pause."""
    recent: Array
    """The last ``kept`` of those rows: enough to recompute nature's output under any model."""
    kept: int
    probe: Probe
    due: int
    """When to review the warm-up, or to estimate."""
    seed: int | None
    warmup: int | None
    warming: bool
    quiet_power: Array
    """That of nature's output when it was last measured without feedback."""
    time: int = 0
    acted: bool = False
    model: Model | None = None
    metric: Metric | None = None
    fallbacks: int = 0
    advised: bool = False
    epochs: list[Epoch] = field(default_factory=list)
    interventions: list[Intervention] = field(default_factory=list)

    @property
    def weight(self) -> Array:
        """Half the mean Hessian of the losses so far."""
        return self.step.tape.weight / self.time

    @property
    def probing(self) -> bool:
        return self.step.law == kernels.PROBING

    @property
    def free_steps(self) -> int:
        """How many steps the compiled code may take before the next pause."""
        return min(self.due - self.time, BLOCK - self.time % BLOCK)

    @property
    def unsummed(self) -> Array:
        """A view of the rows played since the last pause."""
        first = self.sums.count % BLOCK
        return self.step.tape.log[first : first + self.time + self.acted - self.sums.count]

    def sum_rows(self) -> None:
        rows = self.unsummed
        self.sums.add(rows)
        self.recent = np.vstack([self.recent, rows])[-self.kept :]

    def use(self, model: Model) -> None:
        """Recompute nature's output over the recent past, under ``model``."""
        parameters = len(self.step.descent.policy) if self.step.law == kernels.POLICY else 0
        memory = new_memory(model.markov, parameters)
        needed = 2 * len(model.markov) + parameters // model.markov[0].size
        kernels.replay(memory, self.time, self.recent[-needed:].copy())
        self.model, self.step = model, self.step._replace(memory=memory)

    def note(self, action: str, reason: str) -> None:
        self.interventions.append(Intervention(self.time, action, reason))

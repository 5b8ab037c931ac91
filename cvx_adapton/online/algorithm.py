"""The paper's Algorithm 1, and the parts that it is made of. AdaptOn and each rival are choices of parts."""

from typing import NamedTuple, Protocol

import numpy as np

from .._checks import Array
from .._errors import SolveError
from .._threads import one_thread
from ..sysid.regression import Regression
from . import kernels
from .arrays import BLOCK
from .model import Model
from .settings import Settings
from .state import Epoch, State

NEVER = 2**62


class Estimate(NamedTuple):
    model: Model
    regression: Regression | None
    """The data's least processed view of the plant; None if the model is taken as true."""


class Explorer(Protocol):
    def start(self, state: State) -> None:
        """Set up the warm-up."""

    def warmed_up(self, state: State) -> bool:
        """Whether there are data enough for a first model. If not, set when to ask again."""

    def plan(self, state: State) -> None:
        """Choose the dither of the epoch that starts now."""

    def noise(self, state: State) -> Array:
        """What to add to the input over the present block of steps."""


class Estimator(Protocol):
    @property
    def lags(self) -> int:
        """The most that it needs sums for."""

    def __call__(self, state: State) -> Estimate: ...


class Improver(Protocol):
    def adopt(self, state: State, model: Model, evidence: Regression | None, resuming: bool) -> bool:
        """Set the control law for ``model``, unless it would be unstable on ``evidence``."""

    def project(self, state: State, status: int) -> None:
        """Finish the compiled steps, the last of which ended with ``status``."""


class Guard(Protocol):
    def admit(self, state: State, estimate: Estimate, improve: Improver) -> bool:
        """Put a model and its control law to use, or fall back and return False."""

    def fall_back(self, state: State, reason: str) -> None:
        """Stop the feedback, and set when to estimate again."""


class Parts(NamedTuple):
    settings: Settings
    explore: Explorer
    estimate: Estimator
    improve: Improver
    guard: Guard


def adapt(state: State, parts: Parts, status: int) -> None:
    """What follows a step, which played ``u = Σ M[i] b̂[t-i]`` and moved M against the loss's gradient."""
    settings, explore, estimate, improve, guard = parts
    improve.project(state, status)  # M back on the set
    if status == kernels.GROWING:
        guard.fall_back(state, "estimated nature's output grew far beyond the model's")
    elif state.time == state.due and explore.warmed_up(state):
        found = estimate(state)  # least squares on all data, then the Markov parameters Ĝ
        if guard.admit(state, found, improve):  # b̂ = y - Ĝ * u, recomputed over the past
            state.epochs.append(_epoch(state, found.regression))
            state.due = settings.next_update(state.time, len(state.epochs)) or NEVER  # twice the time
            explore.plan(state)  # dither, if the data would not be rich enough by then
    elif status == kernels.NEW_REFERENCE and state.model:  # feedforward taps need steps that suit its size
        guard.admit(state, estimate(state)._replace(model=state.model), improve)


def advance(state: State, parts: Parts, steps: int, status: int) -> None:
    """Account for so many compiled steps. Most need nothing more than the count."""
    state.time, state.acted = state.time + steps, False
    try:
        if status >= kernels.GROWING or state.time == state.due or not state.time % BLOCK:
            with one_thread():
                state.sum_rows()
                adapt(state, parts, status)
                state.step.tape.noise[:] = parts.explore.noise(state)
        else:
            parts.improve.project(state, status)
    except (SolveError, np.linalg.LinAlgError) as error:
        raise SolveError(f"At step {state.time:,}: {error}") from error


def _epoch(state: State, regression: Regression | None) -> Epoch:
    assert state.model
    lags, excitation = (regression.moments.lags, regression.moments.excitation()) if regression else (0, 0.0)
    size = state.step.descent.rate / (state.time + state.step.descent.offset)
    return Epoch(state.time, state.model.system, state.model.markov, lags, excitation, size)

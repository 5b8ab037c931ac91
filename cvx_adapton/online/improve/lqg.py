"""Improving by certainty equivalence: play the LQG controller of the latest model."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...convex.losses import Loss
from ...convex.problems.quadratic import free_minimiser
from ...systems.loop import System
from ..compiled.filters import system_of
from ..compiled.step import Law, empty_law, linear_law
from ..estimate.costs import PredictedCosts, model_optimum
from ..estimate.data import Data
from ..estimate.model import Estimate, Model, Regime
from ..records import Epoch, SolverWork
from ..stabiliser import Stabiliser

# A controller's risk is judged by the best policy of this many taps, which does much the same.
TRIAL_TAPS = 16


@dataclass(eq=False)
class LQGState:
    law: Law
    promised: float = np.inf
    """The cost per step that the model expects."""
    risk: float = 0.0
    """How near the model's error may come to making the loop unstable."""
    fallback_cost: float = 0.0
    """What the stabiliser's own part of u would cost per step. The guard watches that too."""
    detuned: ClassVar[bool] = False
    """An LQG controller is played whole or not at all, since a share of its gain need not even be stable."""


@dataclass(frozen=True)
class ModelsLQG:
    outputs: int
    inputs: int
    stabiliser: Stabiliser

    def init(self) -> LQGState:
        return LQGState(empty_law(self.outputs, self.inputs))

    def adopt(
        self, state: LQGState, going_on: bool, estimate: Estimate, data: Data, regime: Regime, most_risk: float
    ) -> LQGState | None:
        """None if the model has no LQG controller. That cannot be detuned, so ``most_risk`` has no bearing on it."""
        system = estimate.model.system
        optimum = model_optimum(system, data.weight)
        if optimum is None:
            return None
        K, predicted = optimum.controller, PredictedCosts(estimate, data, self.stabiliser, TRIAL_TAPS, data.weight)
        controller = System(K.A, np.hstack([K.B, system.B]), K.C, np.pad(K.D, ((0, 0), (0, self.inputs))))
        trial = free_minimiser(predicted.cost)
        law = caught_up(controller, data)
        return LQGState(law, optimum.cost, predicted.risk(trial), predicted.fallback_cost(trial))

    def begin_episode(self, state: LQGState, model: Model, data: Data) -> LQGState:
        return replace(state, law=caught_up(system_of(state.law.controller), data))

    def take_own_step(self, state: LQGState, time: int, loss: Loss) -> None:
        """It takes no steps."""

    def project(self, state: LQGState, time: int, outside: bool) -> SolverWork:
        """There is no set to stay in."""
        return SolverWork()

    def advice(self, epochs: list[Epoch]) -> str | None:
        return None


def caught_up(controller: System, data: Data) -> Law:
    """The controller, once its observer has seen the whole episode with every input played. That is its hand-over."""
    (A, B, C, D), m = controller, data.outputs
    beyond = np.eye(data.inputs, m + data.inputs, m) - D  # with -C times the state: u less the controller's own
    observer = System(A - B[:, m:] @ C, B[:, :m] @ np.eye(m, B.shape[1]) + B[:, m:] @ beyond, C, D)
    return linear_law(controller, m, data.state_of(observer))

"""Improving by certainty equivalence: play the LQG controller of the latest model."""

from dataclasses import dataclass

import numpy as np

from .._errors import AdaptOnError, SolveError
from ..sysid.realisation import Innovations
from ..sysid.regression import Regression
from ..systems.loop import System, Youla
from ..systems.lqg import LQG, solve_lqg
from ..systems.signals import Filter
from . import kernels
from .arrays import new_filters
from .model import Model, Port
from .stability import loop_is_stable
from .state import State


def optimum_of(state: State, system: Innovations) -> LQG | None:
    """None if the model is unstable behind the stabiliser, or its Riccati equations have no solution."""
    m, weight = len(system.C), state.weight
    try:
        return solve_lqg(system.as_plant(), weight[:m, :m], weight[m:, m:]) if state.port.radius(system) < 1 else None
    except AdaptOnError:
        return None


@dataclass(frozen=True)
class ModelsLQG:
    fed_back: bool
    """Whether the controller's observer is told what was added to its input."""

    def adopt(self, state: State, model: Model, evidence: Regression | None, resuming: bool) -> bool:
        system, optimum = model.system, optimum_of(state, model.system)
        if optimum is None:
            if evidence is None:
                raise SolveError("the model is unstable or has no LQG controller. Turn the guard on, or probe longer.")
            return False
        K, (m, p) = optimum.controller, system.D.shape
        as_stabiliser = Port(Youla(K, system.B, system.C), True)  # the observer's own gains
        if evidence and not loop_is_stable(evidence, np.zeros((1, m, p)), np.zeros((1, p, m)), as_stabiliser.backward):
            return False
        predictor = Filter(*as_stabiliser.youla.backward)
        predictor(state.signals)
        linear = new_filters(
            System(K.A, np.hstack([K.B, self.fed_back * system.B]), K.C, np.pad(K.D, ((0, 0), (0, p))))
        )
        linear.before[0, : len(K.A)] = predictor.state
        state.step = state.step._replace(law=kernels.LINEAR, linear=linear)
        return True

    def project(self, state: State, status: int) -> None:
        """There is no set to stay in."""

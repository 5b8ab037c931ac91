"""Improving by certainty equivalence: play the LQG controller of the latest model."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._errors import AdaptOnError, SolveError
from ..sysid.realisation import Innovations
from ..sysid.regression import Regression
from ..systems.lqg import LQG, solve_lqg
from ..systems.markov import spectral_radius
from ..systems.signals import Filter
from . import kernels
from .arrays import new_linear
from .model import Model
from .stability import loop_is_stable
from .state import State


def optimum_of(system: Innovations, weight: Array) -> LQG | None:
    """None if the model is unstable or its Riccati equations have no solution."""
    m = len(system.C)
    try:
        return solve_lqg(system.as_plant(), weight[:m, :m], weight[m:, m:]) if spectral_radius(system.A) < 1 else None
    except AdaptOnError:
        return None


@dataclass(frozen=True)
class ModelsLQG:
    def adopt(self, state: State, model: Model, evidence: Regression | None, resuming: bool) -> bool:
        system, optimum = model.system, optimum_of(model.system, state.weight)
        if optimum is None:
            if evidence is None:
                raise SolveError("the model is unstable or has no LQG controller. Turn the guard on, or probe longer.")
            return False
        if evidence is not None:
            taps = optimum.controller.to_dfc(system.as_plant(), 2 * (len(model.markov) + len(model.noise)))
            if not loop_is_stable(evidence, model.markov, taps):
                return False
        # Start the controller's state where its Kalman predictor would be after the recent data.
        linear, F = new_linear(optimum.controller), optimum.kalman.F
        gains = np.hstack([F, system.B])
        predictor = Filter(system.A - F @ system.C, gains, system.C[:0], gains[:0])
        predictor(state.recent)
        linear.state[0] = predictor.state
        state.step = state.step._replace(law=kernels.LINEAR, linear=linear)
        return True

    def project(self, state: State, status: int) -> None:
        """There is no set to stay in."""

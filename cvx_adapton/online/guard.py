"""What stands between a new model and the plant."""

from dataclasses import dataclass

import numpy as np

from .._errors import DivergenceError
from . import kernels
from .algorithm import Estimate, Improver
from .model import Model
from .state import State
from .turns import LARGEST_SIGNAL

SETTLING = 1 - 1e-9  # a spectral radius that is clear of round-off
GROWTH = 100.0  # times the expected power of nature's output: Gaussian noise never gets there, and a blow-up soon does
RISE = 10.0  # the most that one fall-back raises that ceiling, so that a blow-up's own echo is not taken for noise
SHORTEST_FALL_BACK = 100  # steps, or half the warm-up: enough new data to change the model
BACK_OFF = 1.5  # each fall-back is this much longer than the last, so there are few in all


@dataclass(frozen=True)
class NoGuard:
    """The literal algorithm."""

    def admit(self, state: State, estimate: Estimate, improve: Improver) -> bool:
        if _overflows(estimate.model):
            raise DivergenceError(f"At step {state.time:,} the model's response overflows. Turn the guard on.")
        improve.adopt(state, estimate.model, None, state.probing)
        state.use(estimate.model)
        return True

    def fall_back(self, state: State, reason: str) -> None:
        raise DivergenceError(f"The run diverged at step {state.time:,}: {reason}. Turn the guard on.")


@dataclass(frozen=True)
class FallBack:
    """Take the first safe choice of the new model, the old one, and probing with the policy zero."""

    def admit(self, state: State, estimate: Estimate, improve: Improver) -> bool:
        (model, evidence), resuming, objection = estimate, state.probing, None
        if state.port.radius(model.system) >= SETTLING or _overflows(model):
            objection = "the new model is unstable"
        elif not improve.adopt(state, model, evidence, resuming):
            objection = "the new model and its policy would close an unstable loop"
        if objection:
            if resuming or state.model is None or not improve.adopt(state, state.model, evidence, False):
                self.fall_back(state, objection)
                return False
            model = state.model
            state.note("kept the old model", objection)
        m = state.sums.outputs
        highest = state.step.memory.ceiling[:m] * RISE / GROWTH
        state.use(model)
        power, ceiling = state.step.memory.power[:m], state.step.memory.ceiling[:m]
        if resuming:  # measured with no policy, so this much is the noise's own doing, or is dying away
            state.quiet_power = np.minimum(power, highest)
        ceiling[:] = GROWTH * np.maximum(model.nature_power, state.quiet_power)
        if resuming and (power > ceiling).any():
            self.fall_back(state, "the outputs have not settled yet")
        return not state.probing

    def fall_back(self, state: State, reason: str) -> None:
        steps = int(max((state.warmup or 0) / 2, SHORTEST_FALL_BACK) * BACK_OFF**state.fallbacks)
        state.fallbacks += 1
        state.due, state.step = state.time + steps, state.step._replace(law=kernels.PROBING)
        how = "under the stabiliser alone" if state.port.stabilised else "without feedback"
        state.note(f"probed {how} for {steps:,} steps", reason)


def guard_for(guarded: bool) -> FallBack | NoGuard:
    return FallBack() if guarded else NoGuard()


def _overflows(model: Model) -> bool:
    return not max(np.abs(model.markov).max(), np.abs(model.noise).max()) < LARGEST_SIGNAL

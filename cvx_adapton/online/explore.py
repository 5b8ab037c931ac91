"""Ways to excite the plant: a warm-up without feedback, then dither."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from .._checks import Array
from .._errors import AdaptOnError
from ..sysid.realisation import Innovations
from ..systems.exploration import Exploration, exploration
from ..systems.loop import System
from . import kernels
from .arrays import BLOCK, new_filters, nothing
from .dither import Dither, GivenDither
from .settings import Settings
from .state import State
from .warmup import Warmup


@dataclass(frozen=True)
class Probing:
    """With no ``warmup``, the learner waits one step to see the loss."""

    settings: Settings
    warmup: Warmup | None
    dither: Dither

    def start(self, state: State) -> None:
        state.step.tape.limit[:] = self.settings.excitation_limit or np.inf
        if self.warmup:
            state.warming, state.warmup = True, self.settings.warmup
            self.warmup.start(state)

    def warmed_up(self, state: State) -> bool:
        if self.warmup and state.warming and self.warmup.review(state):
            state.warming, state.warmup = False, state.time
        return not state.warming

    def plan(self, state: State) -> None:
        assert state.model
        system, theory = state.model.system, _theory(state) if self.dither.fed_back else None
        state.dither = self.dither.shape(state, theory)
        state.epochs[-1].dither = float(
            np.linalg.norm(state.dither.root, axis=1).max() * state.time**-self.dither.decay
        )
        if state.step.law == kernels.POLICY:
            correction = (
                _correction(state, system, theory.K) if theory else nothing(state.sums.inputs, len(state.weight))
            )
            state.step = state.step._replace(linear=new_filters(correction))

    def noise(self, state: State) -> Array:
        """The draws depend only on the seed and the time."""
        block, tape = state.time // BLOCK, state.step.tape
        if not (state.probe.scale if state.probing else state.dither.root).any():
            return np.zeros(tape.noise.shape)
        draws = np.random.default_rng(np.random.SeedSequence(state.seed, spawn_key=(1, block))).standard_normal(
            tape.noise.shape
        )
        if state.probing:
            return np.clip(draws * state.probe.scale, -tape.limit, tape.limit)
        if pole := state.dither.pole:
            draws[1:] *= np.sqrt(1 - pole**2)
            draws = lfilter([1.0], [1.0, -pole], draws, axis=0)
        fading = (block * BLOCK + 1.0 + np.arange(BLOCK)[:, None]) ** -self.dither.decay
        return np.clip(draws @ state.dither.root.T * fading, -tape.limit, tape.limit)


def given_dither(settings: Settings, literal: bool = False) -> GivenDither:
    """The user's dither is white at the plant's input. With none, what is fed back is a saturation's shortfall."""
    return GivenDither(settings.dither or 0.0, settings.dither_decay, not settings.dither and not literal)


def _theory(state: State) -> Exploration | None:
    """None if the model has no LQG controller, or if an input is free or an output has no noise."""
    assert state.model
    system, weight, m = state.model.system, state.weight, state.sums.outputs
    try:
        with np.errstate(all="ignore"):
            found = exploration(system, system.F, system.Omega, weight[:m, :m], weight[m:, m:])
        np.linalg.cholesky(found.price)
    except (AdaptOnError, np.linalg.LinAlgError):
        return None
    return found if np.isfinite(found.stake).all() and state.model.predicts else None


def _correction(state: State, system: Innovations, K: Array) -> System:
    """From what is added to a policy's output, to the further v that steers its effect away as LQG would."""
    (m, p), (A, B, C, _) = (state.sums.outputs, state.sums.inputs), state.port.youla.close(system)[0]
    gain = -K @ np.eye(K.shape[1], len(A)) - C[m : m + p]
    return System(A + B @ gain, np.hstack([np.zeros((len(A), m)), B]), gain, np.zeros((p, m + p)))

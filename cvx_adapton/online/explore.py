"""Ways to excite the plant: a warm-up without feedback, then dither."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .arrays import BLOCK
from .settings import Settings
from .state import State
from .warmup import Warmup


@dataclass(frozen=True)
class Probing:
    """With no ``warmup``, the learner waits one step to see the loss."""

    settings: Settings
    warmup: Warmup | None

    def start(self, state: State) -> None:
        if self.warmup:
            state.warming, state.warmup = True, self.settings.warmup
            self.warmup.start(state)

    def warmed_up(self, state: State) -> bool:
        if self.warmup and state.warming and self.warmup.review(state):
            state.warming, state.warmup = False, state.time
        return not state.warming

    def noise(self, state: State) -> Array:
        """The draws depend only on the seed and the time."""
        settings, block, shape = self.settings, state.time // BLOCK, state.step.tape.noise.shape
        if state.probing:
            scale = state.probe.scale
        elif settings.dither:
            scale = settings.dither * (block * BLOCK + 1.0 + np.arange(BLOCK)[:, None]) ** -settings.dither_decay
        else:
            return np.zeros(shape)
        rng = np.random.default_rng(np.random.SeedSequence(state.seed, spawn_key=(1, block)))
        limit = np.asarray(settings.excitation_limit or np.inf)
        return np.clip(scale * rng.standard_normal(shape), -limit, limit)

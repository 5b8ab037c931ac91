"""Where a learner's policy meets the plant: behind the user's stabiliser, or directly."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._checks import Array
from ..sysid.realisation import Innovations
from ..systems.ldc import LDC
from ..systems.loop import System, Youla
from ..systems.markov import settled_response, spectral_radius

# The most Markov parameters that a learner uses unless it is told a number. Each costs time at every step.
MOST_MARKOV = 2048
# The share of a model's response that is cut off: far below a short record's model error.
RESPONSE_LEFT = 1e-3


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """In the Youla form of ``systems/loop.py``. If the user gave none, it is the controller that does nothing."""

    youla: Youla
    given: bool

    @classmethod
    def of(cls, controller: LDC | None, inputs: int, outputs: int) -> "Stabiliser":
        return cls(Youla.of(controller, inputs, outputs), controller is not None)

    @cached_property
    def forward(self) -> Array:
        """The impulse response from ``(η, v)`` to ``(y, u)``."""
        return _whole_response(self.youla.forward)

    @cached_property
    def backward(self) -> Array:
        """That of its inverse."""
        return _whole_response(self.youla.backward)

    @property
    def alone(self) -> System:
        """From y, and an input that differs from its own, to u. Being told of a clipped input, it does not wind up."""
        K = self.youla.stabiliser
        return System(K.A, np.hstack([K.B, self.youla.L]), K.C, np.pad(K.D, ((0, 0), (0, len(K.D)))))

    def untold(self) -> "Stabiliser":
        """The same stabiliser, if what is added to its output does not reach its state."""
        return Stabiliser(replace(self.youla, L=0 * self.youla.L), self.given)

    def radius(self, system: Innovations) -> float:
        """The spectral radius of the loop that a policy would act on."""
        return spectral_radius(self.youla.close(system)[0].A if self.given else system.A)


def _whole_response(system: System) -> Array:
    """The stabiliser is known exactly, so far less of it is cut than of a model."""
    return settled_response(*system, RESPONSE_LEFT**2, MOST_MARKOV) if len(system.A) else system.D[None]

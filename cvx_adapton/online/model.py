"""A plant as a learner sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import fftconvolve

from .._checks import Array
from ..sysid.realisation import Innovations
from ..systems.ldc import LDC
from ..systems.loop import System, Youla
from ..systems.markov import impulse_response, settled_response, spectral_radius, square_root

MOST_MARKOV = 2048
"""The most Markov parameters that a learner uses unless it is told a number."""
RESPONSE_LEFT = 1e-3  # the share of a response that is cut off: far below a short record's model error
LONG_RUN = 10**6  # steps after which the model's error nears that share, so that the share must fall
UNSTABLE_GROWTH = 10.0  # an unstable response is cut before it has grown this much


@dataclass(frozen=True, eq=False)
class Port:
    """Where a learner's policy meets the plant: behind the user's stabiliser, or directly."""

    youla: Youla
    stabilised: bool

    @classmethod
    def of(cls, stabiliser: LDC | None, inputs: int, outputs: int) -> "Port":
        return cls(Youla.of(stabiliser, inputs, outputs), stabiliser is not None)

    @cached_property
    def forward(self) -> Array:
        """The impulse response from ``(η, v)`` to ``(y, u)``."""
        return _whole_response(self.youla.forward)

    @cached_property
    def backward(self) -> Array:
        """That of its inverse."""
        return _whole_response(self.youla.backward)

    def radius(self, system: Innovations) -> float:
        """The spectral radius of the loop that a policy would act on."""
        return spectral_radius(self.youla.close(system)[0].A if self.stabilised else system.A)


def _whole_response(system: System) -> Array:
    return settled_response(*system, RESPONSE_LEFT**2, MOST_MARKOV) if len(system.A) else system.D[None]


def convolve(left: Array, right: Array) -> Array:
    """The impulse response of two systems in series."""
    return fftconvolve(left[..., None], right[:, None], axes=0).sum(axis=2)


@dataclass(frozen=True, eq=False)
class Model:
    system: Innovations
    """From u to y."""
    markov: Array
    """``G[0], ..., G[H]``, from v to η."""
    noise: Array
    """The response of nature's η to unit white noise."""

    @classmethod
    def of(
        cls, system: Innovations, port: Port, time: int, markov_length: int | None = None, most: int = MOST_MARKOV
    ) -> "Model":
        """A fixed cut of the responses would add linear regret, so on long runs the share cut off falls as 1/t."""
        m, (driven, disturbed), radius = len(system.C), port.youla.close(system), port.radius(system)
        A, B, C, root = driven.A, driven.B, driven.C[-m:], square_root(system.Omega)
        if radius > 1:
            most = min(most, 1 + len(A) + int(np.log(UNSTABLE_GROWTH) / np.log(radius)))
        innovation = disturbed.B @ np.vstack([system.F, np.eye(m)]) @ root
        noise = settled_response(A, innovation, C, root, RESPONSE_LEFT, most + 1)
        if markov_length:
            with np.errstate(all="ignore"):
                return cls(system, impulse_response(A, B, C, 0.0, markov_length + 1), noise)
        return cls(system, settled_response(A, B, C, 0.0, RESPONSE_LEFT * min(1, LONG_RUN / time), most + 1), noise)

    @cached_property
    def predicts(self) -> bool:
        """Whether its one-step predictor is stable."""
        return spectral_radius(self.system.A - self.system.F @ self.system.C) < 1

    @property
    def nature_power(self) -> Array:
        """The variance of each channel of nature's η."""
        return np.einsum("tik,tik->i", self.noise, self.noise)

    def input_prices(self, port: Port, weight: Array) -> Array:
        """The cost per step of unit white noise on each entry of v."""
        length, _, p = self.markov.shape
        played = np.concatenate([self.markov, np.eye(p) * (np.arange(length) == 0)[:, None, None]], axis=1)
        return _energies(convolve(port.forward, played), weight)

    def idle_cost(self, port: Port, weight: Array) -> float:
        """The cost per step of the policy zero."""
        return float(_energies(convolve(port.forward[..., : self.noise.shape[1]], self.noise), weight).sum())


def _energies(response: Array, weight: Array) -> Array:
    return np.einsum("tki,tki->i", response, weight @ response)

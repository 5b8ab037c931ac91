"""A plant as a learner sees it."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..sysid.realisation import Innovations
from ..systems.markov import impulse_response, settled_response, spectral_radius, square_root

MOST_MARKOV = 2048
"""The most Markov parameters that a learner uses unless it is told a number."""
RESPONSE_LEFT = 1e-3  # the share of a response that is cut off: far below a short record's model error
LONG_RUN = 10**6  # steps after which the model's error nears that share, so that the share must fall
UNSTABLE_GROWTH = 10.0  # an unstable response is cut before it has grown this much


@dataclass(frozen=True, eq=False)
class Model:
    system: Innovations
    markov: Array
    """``G[0], ..., G[H]``."""
    noise: Array
    """Nature's response to unit white noise."""

    @classmethod
    def of(cls, system: Innovations, time: int, markov_length: int | None = None, most: int = MOST_MARKOV) -> "Model":
        """Responses are cut where 0.1% remains. An unstable one is cut before it has grown tenfold.

        A fixed cut would add linear regret, so from a million steps on the share left of G falls as ``1 / time``.
        """
        A, B, C = system.A, system.B, system.C
        radius = spectral_radius(A)
        if radius > 1:
            most = min(most, 1 + len(A) + int(np.log(UNSTABLE_GROWTH) / np.log(radius)))
        root = square_root(system.Omega)
        noise = settled_response(A, system.F @ root, C, root, RESPONSE_LEFT, most + 1)
        if markov_length:
            with np.errstate(all="ignore"):
                return cls(system, impulse_response(A, B, C, 0.0, markov_length + 1), noise)
        return cls(system, settled_response(A, B, C, 0.0, RESPONSE_LEFT * min(1, LONG_RUN / time), most + 1), noise)

    @property
    def stable(self) -> bool:
        return spectral_radius(self.system.A) < 1 - 1e-9

    @property
    def nature_power(self) -> Array:
        """The variance of each channel of nature's output."""
        return np.einsum("tik,tik->i", self.noise, self.noise)

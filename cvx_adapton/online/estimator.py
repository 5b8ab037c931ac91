"""What a learner keeps of its data, and the models that it makes of them."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._checks import Array
from ..sysid.realisation import Innovations
from ..sysid.refinement import refine, shrink_unseen_inputs
from ..sysid.regression import RunningMoments
from ..sysid.selection import Fit, fewest_lags, fit_model
from ..systems.markov import impulse_response, settled_response, spectral_radius, square_root
from .settings import Settings

MOST_MARKOV = 2048
"""The most Markov parameters that a learner uses unless it is told a number."""
MOST_LAGS = 32


@dataclass(frozen=True, eq=False)
class Model:
    """A plant as a learner sees it."""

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
            most = min(most, 1 + len(A) + int(np.log(10) / np.log(radius)))
        root = square_root(system.Omega)
        noise = settled_response(A, system.F @ root, C, root, 1e-3, most + 1)
        if markov_length:
            with np.errstate(all="ignore"):
                return cls(system, impulse_response(A, B, C, 0.0, markov_length + 1), noise)
        return cls(system, settled_response(A, B, C, 0.0, min(1e-3, 1e3 / time), most + 1), noise)

    @property
    def stable(self) -> bool:
        return spectral_radius(self.system.A) < 1 - 1e-9

    @property
    def nature_power(self) -> Array:
        """The variance of each channel of nature's output."""
        return np.einsum("tik,tik->i", self.noise, self.noise)


class Estimator:
    """Running sums of all the data, and enough recent rows to recompute nature's output under any model."""

    def __init__(
        self, outputs: int, inputs: int, settings: Settings, taps: int, lag_limit: int | None, kept_lags: int = 0
    ) -> None:
        self.settings = settings
        needed = fewest_lags(settings.order or 1, outputs, settings.identification)
        self.most_lags = settings.arx_length or max(needed, lag_limit or max(MOST_LAGS, 2 * (settings.order or 0)))
        self.sums = RunningMoments(outputs, inputs, max(self.most_lags, kept_lags))
        self.recent = np.zeros((0, outputs + inputs))
        self._kept = 2 * (settings.markov_length or MOST_MARKOV) + taps

    def add(self, rows: Array) -> None:
        self.sums.add(rows)
        self.recent = np.vstack([self.recent, rows])[-self._kept :]

    def fit(self, *, provisional: bool = False) -> Fit:
        """A provisional fit sizes the warm-up, so it ignores settings that need more data than there is yet."""
        settings = Settings() if provisional else self.settings
        m, p = self.sums.outputs, self.sums.inputs
        needed = fewest_lags(settings.order or 1, m, settings.identification)
        lags = max(needed, min(self.most_lags, self.sums.count // (4 * (m + p))))
        moments_of = cache(self.sums.moments)
        fit = fit_model(
            moments_of,
            lags,
            method=settings.identification,
            order=settings.order,
            lags=settings.arx_length,
            prefer_stable=settings.guard,
        )
        if settings.identification == "sysid":  # the paper's estimate, untouched
            return fit
        widest = moments_of(settings.arx_length or lags)
        model = refine(fit.model, widest)
        return replace(fit, model=model if provisional else shrink_unseen_inputs(model, widest))

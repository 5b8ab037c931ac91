"""How fast a regret curve grows, with an interval, once its constant is removed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from .._checks import Array, numbers, positive
from .._errors import InputError

_RATES = {"logarithmic": 0.0, "√T": 0.5, "linear": 1.0}
_GRID = np.arange(-100, 201) / 100


@dataclass(frozen=True)
class Growth:
    """The α of ``regret ≈ a + b (t^α - 1) / α``: 0 is logarithmic, 0.5 is √T and 1 is linear."""

    exponent: float | None
    """None if the data show no growth to measure."""
    low: float | None
    high: float | None
    verdict: str

    def __str__(self) -> str:
        if self.exponent is None:
            return self.verdict
        return f"{self.exponent:.2f} [{self.low:.2f}, {self.high:.2f}] {self.verdict}"


def mean_and_margin(samples: Array, confidence: float = 0.95) -> tuple[Array, Array]:
    """The mean over the first axis, and the half-width of its Student interval; NaN for one sample."""
    seeds = len(samples)
    if seeds < 2:
        return samples.mean(axis=0), np.full(samples.shape[1:], np.nan)
    spread = samples.std(axis=0, ddof=1) / np.sqrt(seeds)
    return samples.mean(axis=0), stdtrit(seeds - 1, (1 + confidence) / 2) * spread


def growth(times: ArrayLike, curves: ArrayLike, *, start: float | None = None, confidence: float = 0.95) -> Growth:
    """Estimate the growth of the mean of ``curves``, which has one row per seed and one column per time.

    Only increments from ``start`` on are used (by default the last two decades), so the warm-up's constant drops
    out. An exponent is in the interval if a t-test over seeds finds no pull away from it.
    """
    t, values = numbers(times, "times"), np.atleast_2d(numbers(curves, "curves"))
    if t.ndim != 1 or not len(t) or values.shape[1:] != t.shape or (np.diff(t, prepend=0) <= 0).any():
        raise InputError(
            f"curves has shape {values.shape}; it needs one column for each time, and times that increase."
        )
    if not 0 < positive(confidence, "confidence") < 1:
        raise InputError(f"confidence is {confidence} but must lie between 0 and 1, such as 0.95.")
    late = t >= (t[-1] / 100 if start is None else positive(start, "start", zero=True))
    t, steps = t[late] / t[-1], np.diff(values[:, late], axis=1)
    if len(values) < 3:
        return Growth(None, None, None, "cannot tell: fewer than 3 seeds")
    if len(t) < 4 or t[0] > 1 / 4:
        return Growth(None, None, None, "cannot tell: the horizon is too short")
    # Weights follow a power law fitted to the spread between seeds, so that no one lucky interval dominates.
    spread = np.maximum(steps.std(axis=0), 1e-9 * np.abs(steps).max() + 1e-300)
    weight = np.exp(-np.polyval(np.polyfit(np.log(np.diff(t)), np.log(spread), 1), np.log(np.diff(t))))
    weight /= weight.max()
    steps = steps * weight

    def shapes(exponents: Array) -> Array:
        power = np.where(exponents == 0, 1e-7, exponents)[:, None]
        shape = np.diff(np.expm1(power * np.log(t)) / power, axis=1) * weight
        return shape / np.linalg.norm(shape, axis=1, keepdims=True)

    size, size_margin = mean_and_margin(steps @ shapes(_GRID).T, 1 - (1 - confidence) / 5)  # the best of many
    best = int(np.abs(size).argmax())
    if not size[best] > size_margin[best]:
        falling = -size[best] > size_margin[best]
        return Growth(None, None, None, "falling" if falling else "cannot tell: no growth stands out from the noise")
    pull, margin = mean_and_margin(steps @ (shapes(_GRID + 1e-3) - shapes(_GRID - 1e-3)).T, confidence)
    refused = np.flatnonzero(np.abs(pull) > margin)
    low = float(_GRID[max(refused[refused < best], default=0)])
    high = float(_GRID[min(refused[refused > best], default=len(_GRID) - 1)])
    return Growth(float(_GRID[best]), low, high, _verdict(low, high))


def _verdict(low: float, high: float) -> str:
    inside = [name for name, rate in _RATES.items() if low <= rate <= high]
    if inside:
        return inside[0] if len(inside) == 1 else f"this horizon cannot tell {' from '.join(inside)}"
    slower, faster = ([n for n, rate in _RATES.items() if rate < low], [n for n, rate in _RATES.items() if rate > high])
    if slower and faster:
        return f"between {slower[-1]} and {faster[0]}"
    return "faster than linear" if slower else "slower than logarithmic"

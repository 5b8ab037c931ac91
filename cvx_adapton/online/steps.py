"""Step rules: each turns an epoch's estimated curvature into ``rate / (t + offset)`` and a preconditioner."""

import numpy as np

from .._checks import Array
from .._errors import InputError
from ..convex.hull import Hull
from .estimator import Model

RULES = ("gradient", "newton", "paper")
# The gradient rule's jitter costs at most this many steps of no control per unit of log t ...
_JITTER_BUDGET = 200.0
_FIRST_JITTER = 0.05  # ... and this share of that cost at any step


def _memory(model: Model) -> float:
    """Roughly the number of steps over which successive gradients are alike."""
    return max(len(model.markov), len(model.noise)) / 7


def gradient_rule(hessian: Array, hull: Hull, model: Model, time: int, noise: float) -> tuple[float, float]:
    """``rate = 2 / geometric mean of the curvatures``, with a first step below ``1 / (4 × their sum)``.

    ``noise`` is :meth:`Outlook.jitter`. When curvatures differ by orders of magnitude that
    rate would keep the jitter high for millions of steps, so it is capped. Slow plants start with a smaller step.
    """
    values = np.linalg.eigvalsh(hull.reduce(hull.reduce(hessian).T))
    total = values.sum()
    if not total > 0:
        return 0.0, 1.0
    mean = np.exp(np.log(np.maximum(values, 1e-12 * total)).mean())
    rate = 1 / max(mean / 2, noise / _JITTER_BUDGET, total / (64 * len(values)))
    first = 1 / max(total * max(4.0, _memory(model)), noise / _FIRST_JITTER)
    return float(rate), float(max(0.0, rate / first - time))


def newton_rule(
    hessian: Array, hull: Hull, model: Model, time: int, damping: float
) -> tuple[float, float, Array, Array]:
    """The rate, offset, norm and preconditioner of steps ``2 H⁻¹ gradient / (t + offset)``.

    A rate of 1 would be best under a true model; 2 forgets the early, poorer models sooner. A direction with
    almost no curvature would jitter across the whole set, so ``damping / (t + offset)`` is added to H.
    """
    start = max(time, 8 * (hull.free.sum() + model.markov[0].size * _memory(model)))
    metric = hessian + np.diag(1e-10 * np.diag(hessian) + max(damping / start, 1e-200))
    reduced = hull.reduce(hull.reduce(metric).T)
    units = np.outer(*[np.sqrt(np.diag(reduced))] * 2)
    inverse = hull.lift(hull.lift(np.linalg.inv(reduced / units) / units).T)
    return 2.0, float(start - time), metric, np.ascontiguousarray(inverse)


def paper_rule(weight: Array, model: Model, strong_convexity: float | None) -> tuple[float, float]:
    """``12 / (α t)``, counting t from 1. By default α is the loss's least curvature times the innovation's."""
    alpha = strong_convexity or 2 * np.linalg.eigvalsh(weight)[0] * np.linalg.eigvalsh(model.system.Omega)[0]
    if not alpha > 0:
        raise InputError('step="paper" needs a strongly convex loss. Make Q and R positive definite.')
    return float(12 / alpha), 1.0

"""Step rules: each turns an epoch's estimated curvature into ``rate / (t + offset)`` and a preconditioner."""

import numpy as np

from .._checks import Array
from .._errors import InputError
from ..convex.hull import Hull
from .estimator import Model

RULES = ("gradient", "newton", "paper")


def _memory(model: Model) -> float:
    """Roughly the number of steps over which successive gradients are alike."""
    return max(len(model.markov), len(model.noise)) / 7


def gradient_rule(hessian: Array, hull: Hull, model: Model, time: int) -> tuple[float, float]:
    """``rate = 2 / geometric mean of the curvatures``, with a first step below ``1 / (4 × their sum)``.

    The rate is capped so that it falls soon enough when the curvatures differ by orders of magnitude, and slow
    plants start with a smaller step.
    """
    values = np.linalg.eigvalsh(hull.reduce(hull.reduce(hessian).T))
    total = values.sum()
    if not total > 0:
        return 0.0, 1.0
    mean = np.exp(np.log(np.maximum(values, 1e-12 * total)).mean())
    rate = min(2 / mean, 16 * len(values) / total)
    return float(rate), float(max(0.0, rate * total * max(4.0, _memory(model)) - time))


def newton_rule(hessian: Array, hull: Hull, model: Model, time: int) -> tuple[float, Array, Array]:
    """The offset, the norm and the preconditioner for steps ``H⁻¹ gradient / (t + offset)``."""
    metric = hessian + np.diag(np.maximum(1e-8 * np.diag(hessian), 1e-200))
    reduced = hull.reduce(hull.reduce(metric).T)
    units = np.outer(*[np.sqrt(np.diag(reduced))] * 2)
    inverse = hull.lift(hull.lift(np.linalg.inv(reduced / units) / units).T)
    offset = max(0.0, 4 * (len(reduced) + model.markov[0].size * _memory(model)) - time)
    return float(offset), metric, np.ascontiguousarray(inverse)


def paper_rule(weight: Array, model: Model, strong_convexity: float | None) -> tuple[float, float]:
    """``12 / (α t)``, counting t from 1. By default α is the loss's least curvature times the innovation's."""
    alpha = strong_convexity or 2 * np.linalg.eigvalsh(weight)[0] * np.linalg.eigvalsh(model.system.Omega)[0]
    if not alpha > 0:
        raise InputError('step="paper" needs a strongly convex loss. Make Q and R positive definite.')
    return float(12 / alpha), 1.0

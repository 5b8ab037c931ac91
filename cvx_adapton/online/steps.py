"""Step rules: each turns an epoch's estimated curvature into ``rate / (t + offset)`` and a preconditioner."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._errors import InputError
from ..convex.geometry import Geometry
from ..convex.hull import Hull
from .model import Model
from .outlook import Outlook
from .settings import StepSettings

TIME_CONSTANTS = 7  # in a response that is cut where 0.1% remains
JITTER_BUDGET = 200.0  # the gradient rule's jitter costs at most this many steps of no control per unit of log t ...
FIRST_JITTER = 0.05  # ... and this share of that cost at any step
MOST_CONDITION = 64  # curvatures further below the mean are not worth the jitter
STABILITY_MARGIN = 4.0  # a step below 1 / (this × the curvatures' sum) is stable on single noisy gradients
NEWTON_RATE = 2.0  # 1 would be best under a true model; 2 forgets the early, poorer models sooner
NEWTON_START = 8  # steps per parameter that a first Newton step counts as already taken
DAMPING = 3.0  # keeps the jitter of a direction with no curvature well inside the set


class Rule(NamedTuple):
    rate: float
    offset: float
    preconditioner: Array
    metric: Array | None = None
    """The norm of the projection, if it is not Euclidean."""


def rule_for(
    settings: StepSettings, geometry: Geometry, model: Model, outlook: Outlook, policy: Array, time: int
) -> Rule:
    hull, cost = geometry.hull, outlook.cautious
    if settings.step == "newton":
        damping = DAMPING * cost.value(policy.ravel()) * policy.size * len(policy) / geometry.radius**2
        return _newton(cost.hessian, hull, model, time, damping)
    onto_hull = np.zeros((0, 0)) if hull.basis is None else hull.basis @ hull.basis.T
    if settings.step == "paper":
        return Rule(_paper_rate(outlook.weight, model, settings.strong_convexity), 1.0, onto_hull)
    return Rule(*_gradient(outlook.cost.hessian, hull, model, time, outlook.jitter(policy)), onto_hull)


def _memory(model: Model) -> float:
    """Roughly the number of steps over which successive gradients are alike."""
    return max(len(model.markov), len(model.noise)) / TIME_CONSTANTS


def _gradient(hessian: Array, hull: Hull, model: Model, time: int, noise: float) -> tuple[float, float]:
    """``rate = 2 / geometric mean of the curvatures``, capped by ``noise``, which is :meth:`Outlook.jitter`."""
    values = np.linalg.eigvalsh(hull.reduce(hull.reduce(hessian).T))
    total = values.sum()
    if not total > 0:
        return 0.0, 1.0
    mean = np.exp(np.log(np.maximum(values, 1e-12 * total)).mean())
    rate = 1 / max(mean / 2, noise / JITTER_BUDGET, total / (MOST_CONDITION * len(values)))
    first = 1 / max(total * max(STABILITY_MARGIN, _memory(model)), noise / FIRST_JITTER)
    return float(rate), float(max(0.0, rate / first - time))


def _newton(hessian: Array, hull: Hull, model: Model, time: int, damping: float) -> Rule:
    """Steps ``H⁻¹ gradient``, with ``damping / (t + offset)`` added to H."""
    start = max(time, NEWTON_START * (hull.free.sum() + model.markov[0].size * _memory(model)))
    metric = hessian + np.diag(1e-10 * np.diag(hessian) + max(damping / start, 1e-200))
    reduced = hull.reduce(hull.reduce(metric).T)
    units = np.outer(*[np.sqrt(np.diag(reduced))] * 2)
    inverse = hull.lift(hull.lift(np.linalg.inv(reduced / units) / units).T)
    return Rule(NEWTON_RATE, float(start - time), np.ascontiguousarray(inverse), metric)


def _paper_rate(weight: Array, model: Model, strong_convexity: float | None) -> float:
    """``12 / (α t)``, counting t from 1. By default α is the loss's least curvature times the innovation's."""
    alpha = strong_convexity or 2 * np.linalg.eigvalsh(weight)[0] * np.linalg.eigvalsh(model.system.Omega)[0]
    if not alpha > 0:
        raise InputError('step="paper" needs a strongly convex loss. Make Q and R positive definite.')
    return float(12 / alpha)

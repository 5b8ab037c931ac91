"""One parameterised CVXPY problem: a convex quadratic over a policy set."""

from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from .._checks import Array
from .solver import Certificate, conic_form, lower_bound, solve

if TYPE_CHECKING:
    from .geometry import Geometry


class Program:
    """Minimise ``½ xᵀHx + ⟨linear, x⟩`` over a set, for any ``linear``. H is the identity by default.

    The inner-product form stays accurate for far points, where ``‖x - z‖²`` does not. The objective is
    divided by ``scale``, its typical size, and each variable is scaled to a curvature of at most one.
    """

    def __init__(self, geometry: "Geometry", hessian: Array | None = None, scale: float | None = None) -> None:
        self._set = geometry
        size, radius = int(np.prod(geometry.shape)), geometry.radius
        self._scale = scale or radius**2
        curvature = np.ones(size) if hessian is None else np.diag(hessian)
        self._unit = 1 / np.sqrt(np.maximum(curvature / self._scale, 1 / radius**2))
        self._x, self._linear = cp.Variable(size), cp.Parameter(size)
        self._weight = cp.Parameter(nonneg=True)
        if hessian is None:
            quadratic = cp.sum_squares(self._x)
        else:  # every caller's Hessian is a Gram matrix
            scaled = hessian * np.outer(self._unit, self._unit) / self._scale
            quadratic = cp.quad_form(self._x, cp.psd_wrap((scaled + scaled.T) / 2))
        rows = cp.reshape(cp.multiply(self._unit, self._x), (geometry.shape[0], -1), order="C")
        self._named = geometry.constraints(rows)
        objective = cp.Minimize(self._weight * quadratic / 2 + self._linear @ self._x)
        self._problem = cp.Problem(objective, [entry.constraint for entry in self._named])

    def _solve(self, linear: Array, quadratic: bool) -> Certificate:
        scaled = linear * self._unit / self._scale
        size = float(np.abs(scaled).max())
        self._shrink = max(1.0, size / 100) if quadratic else size or 1.0
        if self._weight.value != (weight := quadratic / self._shrink):
            self._pose(weight)
        self._form[0]["c"][self._slots] = scaled / self._shrink
        return solve(self._problem, self._form)

    def _pose(self, weight: float) -> None:
        """Applying parameters takes CVXPY as long as the solve, so keep its data and find the linear term in it."""
        size = self._linear.size
        self._linear.save_value(np.arange(1.0, size + 1))
        self._weight.save_value(np.array(weight))
        self._form = conic_form(self._problem)
        self._slots = np.argsort(self._form[0]["c"])[-size:]

    def minimiser(self, linear: Array) -> Array:
        """The solution, as a flat policy."""
        self._solve(linear, True)
        return self._set.tidy(self._x.value * self._unit)

    def least_product(self, linear: Array) -> float:
        """A bound below ``min ⟨linear, x⟩`` over the set."""
        return lower_bound(self._solve(linear, False)) * self._shrink * self._scale

    def prices(self) -> dict[str, Any]:
        """For each constraint that binds the last minimiser, the objective's fall per unit of relaxation."""
        prices: dict[str, Any] = {}
        for constraint, name, unit, entries in self._named:
            if name is None:
                continue
            dual = constraint.dual_value
            dual = np.concatenate([np.ravel(part) for part in dual]) if isinstance(dual, list) else np.array(dual)
            # At an interior-point solution, whichever of the price and the slack is smaller stands for zero.
            slack = -constraint.expr.value if isinstance(constraint, cp.constraints.Inequality) else 0.0
            price = np.where(np.abs(dual) > np.maximum(slack, 1e-8), dual, 0.0) * self._shrink * self._scale / unit
            if entries is not None:
                spread = np.zeros(entries.shape)
                spread[entries] = price
                price = spread
            if price.any():
                while name in prices:
                    name += "'"
                prices[name] = price.item() if price.size == 1 else price
        return prices

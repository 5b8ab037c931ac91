"""Quadratic costs of a flat policy: their minimum over a set, and a certificate for it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._checks import Array
from .geometry import Geometry
from .hull import Hull
from .program import Program
from .sets import PolicySet


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``constant + ⟨linear, x⟩ + ½ xᵀ hessian x``."""

    constant: float
    linear: Array
    hessian: Array

    def value(self, x: Array) -> float:
        return float(self.constant + x @ (self.linear + self.hessian @ x / 2))

    def gradient(self, x: Array) -> Array:
        return self.linear + self.hessian @ x


@dataclass(frozen=True, eq=False)
class Best:
    """The best fixed policy in a set."""

    policy: Array
    cost: float
    gap: float
    """A bound on how far ``cost`` lies above the true minimum."""
    prices: dict[str, Any] = field(default_factory=dict)
    """The constraints that bind, each with the fall in cost per unit that it is relaxed."""


def solve_on_hull(hessian: Array, vectors: Array, hull: Hull) -> Array | None:
    """``N (NᵀHN)⁻¹ Nᵀ vectors`` for the hull's basis N; None if the curvature there is nearly singular."""
    reduced = hull.reduce(hull.reduce(hessian).T)
    scale = np.sqrt(np.maximum(np.diag(reduced), 1e-300))
    try:
        factor = cho_factor(reduced / np.outer(scale, scale))
    except np.linalg.LinAlgError:
        return None
    if np.diag(factor[0]).min(initial=1.0) < 1e-6:
        return None
    return hull.lift((cho_solve(factor, (hull.reduce(vectors).T / scale).T).T / scale).T)


def free_minimiser(cost: Quadratic) -> Array:
    """The minimiser with no constraints. Directions with almost no curvature are left near zero."""
    scale = np.sqrt(np.maximum(np.diag(cost.hessian), 1e-300))
    curvature = cost.hessian / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    return -np.linalg.solve(curvature, cost.linear / scale) / scale


def solver_minimum(cost: Quadratic) -> float:
    """The least value with no constraints, by CVXPY and Clarabel alone."""
    everything = Geometry((1, 1, len(cost.linear)), 1e100, np.full(1, np.inf))
    return cost.value(Program(everything, cost.hessian, cost.constant or 1.0).minimiser(cost.linear))


def minimise(cost: Quadratic, policy_set: PolicySet, *, priced: bool = False) -> tuple[Array, dict[str, Any]]:
    """The flat minimiser, and the prices if asked for.

    This is a projection in the Hessian's norm. As with any projection, there is nothing to solve if the
    unconstrained minimiser is already a member.
    """
    hull = policy_set.geometry.hull
    step = solve_on_hull(cost.hessian, cost.gradient(hull.origin), hull)
    free = None if step is None else hull.origin - step
    if free is not None and not policy_set.geometry.clearance(free.reshape(policy_set.shape)) >= 0:
        free = None
    if free is not None and (hull.is_everything or not priced):
        return free, {}
    program = Program(policy_set.geometry, cost.hessian, abs(cost.value(hull.origin)))
    solved = program.minimiser(cost.linear)
    return solved if free is None else free, program.prices() if priced else {}


def certified_gap(x: Array, gradient: Array, policy_set: PolicySet, hessian: Array | None = None) -> float:
    """A bound on ``f(x) - min f`` over the set, for a convex f with this gradient at x.

    By convexity it is at most ``max_M ⟨gradient, x - M⟩``. If f is quadratic with this Hessian, it is also at
    most the fall to the minimum without the inequalities.
    """
    bounds = []
    step = None if hessian is None else solve_on_hull(hessian, gradient, policy_set.geometry.hull)
    if step is not None:
        bounds.append(gradient @ step / 2)
    # Over the tail bounds alone, each slice of the budget goes to the steepest tap that may have it.
    budget = np.minimum(np.minimum.accumulate(policy_set.geometry.tails), policy_set.radius)
    steepest = np.maximum.accumulate(np.linalg.norm(gradient.reshape(policy_set.shape), "nuc", axis=(1, 2)))
    bounds.append(gradient @ x - np.diff(budget, append=0.0) @ steepest)
    if policy_set.geometry.pieces and min(bounds) > 1e-12 * np.abs(gradient) @ np.abs(x):
        bounds.append(gradient @ x - policy_set.geometry.program().least_product(gradient))
    return max(0.0, float(min(bounds)))


def best_for(cost: Quadratic, policy_set: PolicySet, *, priced: bool = True) -> Best:
    x, prices = minimise(cost, policy_set, priced=priced)
    gap = certified_gap(x, cost.gradient(x), policy_set, cost.hessian)
    return Best(x.reshape(policy_set.shape), cost.value(x), gap, prices)

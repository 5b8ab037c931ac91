"""Constraints that are built on another policy set."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from .._checks import Array
from .geometry import Geometry, built
from .pieces import Piece, Shape, least_clearance
from .solver import Named, solve, spectral_norms

if TYPE_CHECKING:
    from .sets import PolicySet


@dataclass(frozen=True, eq=False)
class Widened(Piece):
    """A constrained set plus a norm ball: the literal set sum."""

    shape: Shape
    base: PolicySet
    extra: float

    @property
    def feedforward(self) -> bool:
        return self.base.geometry.feedforward

    def _distance(self, rows: Any) -> tuple[Any, list[Named]]:
        """The sum of norms between ``rows`` and some member of the base, in units of its radius."""
        member = cp.Variable((self.base.shape[0], rows.shape[1]))
        padded = np.eye(self.shape[0], self.base.shape[0]) @ member
        norms, cones = spectral_norms(rows / self.base.radius - padded, self.shape[1:])
        return cp.sum(norms), cones + self.base.geometry.constraints(self.base.radius * member)

    def constraints(self, rows: Any) -> list[Named]:
        distance, named = self._distance(rows)
        return [*named, Named(distance <= self.extra / self.base.radius, "expansion", self.base.radius)]

    def clearance(self, taps: Array) -> float:
        def build() -> tuple[Any, Any]:
            point = cp.Parameter((len(taps), taps[0].size))
            distance, named = self._distance(point)
            return point, cp.Problem(cp.Minimize(distance), [entry.constraint for entry in named])

        excess = np.linalg.norm(taps, 2, axis=(1, 2)).sum() - self.base.radius - self.extra
        if excess > 1e-6 * self.base.radius:
            return -float(excess)
        point, problem = built(self, build)
        point.value = taps.reshape(point.shape).copy()
        solve(problem)
        slack = self.extra - problem.value * self.base.radius
        return float(slack if slack < 0 else slack / np.sqrt(len(taps)))


@dataclass(frozen=True, eq=False)
class Feedforward(Piece):
    """Taps on ``[b, r]``: those on b are a member of ``base``, and those on r lie in a ball of this radius."""

    shape: Shape
    base: PolicySet
    radius: float

    @property
    def feedforward(self) -> bool:
        return True

    @cached_property
    def _ball(self) -> Geometry:
        return Geometry(self.base.shape, self.radius, np.r_[self.radius, np.full(self.shape[0] - 1, np.inf)])

    @cached_property
    def _on_nature(self) -> Array:
        """True for the entries that act on b."""
        return np.broadcast_to(np.arange(self.shape[2]) < self.base.shape[2], self.shape)

    def constraints(self, rows: Any) -> list[Named]:
        first = self._on_nature[0].ravel()
        feedback = self.base.geometry.constraints(rows[:, np.flatnonzero(first)])
        forward = self._ball.constraints(rows[:, np.flatnonzero(~first)])
        return [
            *(one if one.entries is None else one._replace(entries=_padded(one.entries)) for one in feedback),
            *(one._replace(name=one.name and f"feedforward {one.name}") for one in forward),
        ]

    def clearance(self, taps: Array) -> float:
        feedback, forward = (np.ascontiguousarray(half) for half in np.split(taps, 2, axis=2))
        return least_clearance([self.base.geometry.clearance(feedback), self._ball.clearance(forward)])

    def equalities(self) -> tuple[Array, Array]:
        E, f = self.base.geometry.equalities()
        wide = np.zeros((len(E), self._on_nature.size))
        wide[:, self._on_nature.ravel()] = E
        return wide, f


def _padded(entries: Array) -> Array:
    return np.concatenate([entries, np.zeros_like(entries)], axis=2)

"""Constraints that a policy set can hold besides the bounds on its tail sums."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from .._checks import Array
from .solver import Named, spectral_norms

Shape = tuple[int, int, int]


class Piece(ABC):
    """A convex constraint on the first ``shape[0]`` taps."""

    shape: Shape

    @property
    def feedforward(self) -> bool:
        """Whether it makes the second half of the columns act on the reference."""
        return False

    @abstractmethod
    def constraints(self, rows: Any) -> list[Named]:
        """In CVXPY, on an expression with one flattened tap per row."""

    @abstractmethod
    def clearance(self, taps: Array) -> float:
        """A distance within which the inequalities keep holding.

        If negative, it is minus their violation. It is NaN if only a projection can tell.
        """

    def equalities(self) -> tuple[Array, Array]:
        """``(E, f)`` such that every member has ``E @ taps.ravel() == f``."""
        return np.zeros((0, np.prod(self.shape))), np.zeros(0)


def least_clearance(clearances: list[float]) -> float:
    """The clearance of an intersection. A violation settles it even if another part cannot tell."""
    return float(min([c for c in clearances if c < 0] or [np.min(clearances)]))


@dataclass(frozen=True, eq=False)
class Box(Piece):
    """``lower ≤ M ≤ upper``, entry by entry. Patterns and pinned taps are boxes with equal sides."""

    name: str
    lower: Array
    upper: Array

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.lower.shape  # type: ignore[return-value]

    def constraints(self, rows: Any) -> list[Named]:
        flat, fixed = cp.vec(rows, order="C"), self.lower == self.upper
        named = []
        if fixed.any():
            named.append(Named(flat[np.flatnonzero(fixed)] == self.lower[fixed], self.name, entries=fixed))
        for side, sign, bound in (("lower", -1, self.lower), ("upper", 1, self.upper)):
            entries = np.isfinite(bound) & ~fixed
            if entries.any():
                constraint = sign * flat[np.flatnonzero(entries)] <= sign * bound[entries]
                named.append(Named(constraint, f"{side} {self.name}", entries=entries))
        return named

    def clearance(self, taps: Array) -> float:
        room = np.minimum(taps - self.lower, self.upper - taps)
        return float(room[self.lower != self.upper].min(initial=np.inf))

    def equalities(self) -> tuple[Array, Array]:
        fixed = self.lower == self.upper
        return np.eye(fixed.size)[fixed.ravel()], self.lower[fixed]


@dataclass(frozen=True, eq=False)
class GainLimit(Piece):
    """``‖Σ_i M[i] exp(-jωi)‖₂ ≤ bound × tightening`` at the given frequencies."""

    shape: Shape
    bound: float
    frequencies: Array
    tightening: float

    @cached_property
    def _phases(self) -> Any:
        return np.exp(-1j * np.outer(self.frequencies, np.arange(self.shape[0])))

    def constraints(self, rows: Any) -> list[Named]:
        _, p, m = self.shape
        unit = self.bound * self.tightening
        parts = cp.hstack([self._phases.real / unit @ rows, self._phases.imag / unit @ rows])
        if min(p, m) == 1:
            norms, cones = spectral_norms(parts, (1, 2 * p * m))
        else:  # [[Re, -Im], [Im, Re]] has the singular values of Re + j Im
            real, imaginary = np.eye(2 * p * m).reshape(-1, 2, p, m).swapaxes(0, 1)
            lift = np.block([[real, -imaginary], [imaginary, real]]).reshape(2 * p * m, -1)
            norms, cones = spectral_norms(parts @ lift, (2 * p, 2 * m))
        return [*cones, Named(cp.max(norms) <= 1, "gain limit", self.bound)]

    def clearance(self, taps: Array) -> float:
        peak = np.linalg.norm(np.tensordot(self._phases, taps, 1), 2, axis=(1, 2)).max()
        slack = float(self.bound * self.tightening - peak)
        return slack if slack < 0 else slack / np.sqrt(len(taps))

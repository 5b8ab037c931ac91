"""A convex quadratic over a policy set, minimised at the scale of its answer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve

from .._checks import Array
from .._errors import InputError, SolveError
from .conic import Conic
from .pieces import Piece, built
from .solver import Answer, Compiled, minimise_on

if TYPE_CHECKING:
    from .geometry import Geometry

_MISFIT = 30.0  # an answer this much larger or smaller than its units has lost digits, and is found again
_RESCALINGS = 8  # each gains six digits or more
_SHARPEST = 1e-4  # units may be this much below the answer, which squared is half the digits of an objective
_STRAY = 1e-6  # the share of its units by which an answer may lie outside the set; 1e-11 is usual
_FLAT = 1e-12  # curvature below this share of the diagonal is round-off


class Curvature:
    """A positive semidefinite Hessian, factorised at unit diagonal."""

    def __init__(self, hessian: Array) -> None:
        self._roots = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), np.inf))
        self._factors = lu_factor(hessian / np.outer(self._roots, self._roots) + _FLAT * np.eye(len(hessian)))

    def free_minimiser(self, linear: Array) -> Array:
        """Of ``½ xᵀHx + ⟨linear, x⟩``. Directions with no curvature are left near zero."""
        return -lu_solve(self._factors, linear / self._roots) / self._roots


class _Posed:
    """One part of a set, compiled."""

    def __init__(self, part: Piece) -> None:
        flat = cp.Variable(int(np.prod(part.shape)))
        self._named = part.constraints(cp.reshape(flat, (part.shape[0], -1), order="C"))
        self._compiled, self.conic = Compiled.constraints(flat, [named.constraint for named in self._named])

    @classmethod
    def of(cls, part: Piece) -> _Posed:
        """A part is compiled once, whatever sets and objectives it is used with."""
        return built(part, lambda: cls(part))

    def prices(self, multipliers: Array) -> list[tuple[str, Array]]:
        self._compiled.unpack(multipliers)
        prices = []
        for constraint, name, unit, entries in self._named:
            if name is None or (dual := constraint.dual_value) is None:
                continue
            price = (np.concatenate([np.ravel(d) for d in dual]) if isinstance(dual, list) else np.array(dual)) / unit
            if entries is not None:
                price, rows = np.zeros(entries.shape), price
                price[entries] = rows
            prices.append((name, price))
        return prices


class Program:
    """Minimise ``½ xᵀHx + ⟨linear, x⟩`` over a set, for any ``linear``. H is the identity by default.

    The inner-product form stays accurate for far points, where ``‖x - z‖²`` does not. A constraint is posed only
    once it is violated, and variables are scaled by the answer's size, so slack constraints change nothing.
    No answer depends on an earlier one. ``scale`` is the size of the cost that the objective stands for: if terms
    far larger than that cancel, the answer is found again to the cost's own accuracy.
    """

    def __init__(self, geometry: Geometry, hessian: Array | None = None, scale: float | None = None) -> None:
        self._set, self._size, self._scale = geometry, int(np.prod(geometry.shape)), scale
        self._hessian = None if hessian is None else (hessian + hessian.T) / 2
        self._roots = np.ones(self._size) if hessian is None else np.sqrt(np.maximum(np.diag(hessian), 0.0))
        self._upper = sparse.coo_array(
            (self._roots, np.diag_indices(self._size)) if self._hessian is None else np.triu(self._hessian)
        )

    def minimiser(self, linear: Array) -> Array:
        """The solution, as a flat policy. It has passed tests of optimality and of membership."""
        parts, answer, units = self._set.parts, None, np.zeros(1)
        posed, x = set(parts if len(parts) == 1 else self._set.fixing), self._free(linear)
        while (missing := self._violated([part for part in parts if part not in posed], x)) or answer is None:
            posed.update(missing)
            self._parts = [part for part in parts if part in posed]
            try:
                answer, units = self._solve(self._upper, linear)
            except SolveError:  # without the other parts there may be no minimum
                if len(posed) == len(parts):
                    raise
                posed, answer = set(parts), None
            else:
                x = answer.x[: self._size]
        taps = x.reshape(self._set.shape)
        if any(part.holds(taps[: part.shape[0]], _STRAY * units.max()) is False for part in self._parts):
            raise SolveError(
                "The solver's answer lies outside the set. Bring the constraints and the taps to similar scales."
            )
        self._linear, self._answer = linear.copy(), answer
        return self._set.tidy(x)

    def gap(self, x: Array) -> float:
        """A bound on how far the last objective lies above its minimum at x."""
        rise, residual = self._rise(self._linear, x, self._answer.x[: self._size]), self._answer.residual[: self._size]
        return float(rise + self._answer.gap - residual @ self._free(residual) / 2)

    def prices(self) -> dict[str, Any]:
        """For each constraint that binds the last minimiser, the objective's fall per unit of relaxation."""
        prices: dict[str, Any] = {}
        multipliers = self._answer.multipliers * self._answer.binding
        for posed in map(_Posed.of, self._parts):
            own, multipliers = np.split(multipliers, [len(posed.conic.b)])
            for name, price in posed.prices(own):
                while name in prices:
                    name += "'"
                if price.any():
                    prices[name] = price.item() if price.size == 1 else price
        return prices

    def distance(self, point: Array, size: float) -> float:
        """From a flat point of this size to the set, in the largest entry. A projection finds only half its digits."""
        unit = max(size, np.abs(self.minimiser(-point)).max())
        both = cp.Variable(self._size + 1)
        _, near = Compiled.constraints(both, [cp.abs(both[:-1] - point) <= both[-1]])
        conic = Conic.joined([near, *(_Posed.of(part).conic for part in self._set.parts)], both.size)
        answer = minimise_on(conic, None, np.eye(1, both.size, self._size)[0], np.full(both.size, unit))
        return float(answer.x[self._size])

    def least_product(self, linear: Array) -> float:
        """A bound below ``min ⟨linear, x⟩`` over the set."""
        self._parts = list(self._set.parts)
        answer, _ = self._solve(None, linear)
        return float(linear @ answer.x[: self._size] - answer.gap)

    @cached_property
    def _curvature(self) -> Curvature | None:
        return None if self._hessian is None else Curvature(self._hessian)

    def _free(self, linear: Array) -> Array:
        return -linear if self._curvature is None else self._curvature.free_minimiser(linear)

    def _violated(self, parts: list[Piece], x: Array) -> list[Piece]:
        taps = x.reshape(self._set.shape)
        return [part for part in parts if not (np.isfinite(x).all() and part.clearance(taps[: part.shape[0]]) >= 0)]

    def _solve(self, upper: sparse.coo_array | None, linear: Array) -> tuple[Answer, Array]:
        """The answer under the posed parts, and its units. If the first guess at them fails, others are tried."""
        conic = Conic.joined([_Posed.of(part).conic for part in self._parts], self._size)
        errors = []
        for guess in self._guesses(conic, None if upper is None else linear):
            sizes = np.minimum(guess, np.full(self._size, self._set.size or 1.0))
            try:
                if sizes.any():
                    return self._settle(conic, upper, linear, self._units(sizes))
            except (InputError, SolveError) as error:
                errors.append(error)
        raise errors[0]

    def _guesses(self, conic: Conic, linear: Array | None) -> Iterator[Array | float]:
        """At the sizes of the answer's entries, the likeliest first."""
        forced = max(-conic.offsets.min(initial=0.0, where=conic.one_sided), np.abs(self._set.hull.origin).max())
        roots = np.where(self._roots > 0, self._roots, np.inf)
        yield np.maximum(forced, 1.0 if linear is None else np.abs(linear) / roots / roots)  # each entry on its own
        yield np.sqrt(self._scale or 1.0) / roots
        marks = np.abs(conic.offsets[conic.offsets != 0])
        yield from (marks.max(), marks.min()) if len(marks) else (1.0,)

    def _settle(
        self, conic: Conic, upper: sparse.coo_array | None, linear: Array, units: Array
    ) -> tuple[Answer, Array]:
        """Solve until the answer fits its units, or is smaller than any detail of the constraints."""
        finest = np.abs(conic.offsets).min(initial=np.inf, where=conic.offsets != 0)
        for _ in range(_RESCALINGS):
            answer = minimise_on(conic, upper, linear, units)
            sizes, least = np.abs(answer.x[: self._size]), min(finest, units.max())
            fitting = self._units(sizes) if sizes.max() > least else units * (least / units.max())
            if np.abs(np.log(fitting / units)).max() <= np.log(_MISFIT):
                return (answer if upper is None else self._sharpened(conic, linear, answer, units)), units
            units = fitting
        raise SolveError("The scale of the answer was not found. Bring the channels to similar scales.")

    def _sharpened(self, conic: Conic, linear: Array, answer: Answer, units: Array) -> Answer:
        if self._scale is None:
            return answer
        cost = self._scale + abs(self._rise(linear, answer.x[: self._size], self._free(linear)))
        largest = (self._roots * units).max()
        if (root := max(np.sqrt(cost), _SHARPEST * largest)) * _MISFIT >= largest:
            return answer
        with suppress(InputError, SolveError):  # the first answer stands, with its own gap
            finer = minimise_on(conic, self._upper, linear, units / np.maximum(self._roots * units / root, 1.0))
            return min(answer, finer, key=lambda found: found.gap)
        return answer

    def _rise(self, linear: Array, x: Array, start: Array) -> float:
        """The objective at x less that at ``start``, without the round-off of either."""
        middle = (x + start) / 2
        return float((x - start) @ (linear + (middle if self._hessian is None else self._hessian @ middle)))

    def _units(self, sizes: Array) -> Array:
        """Units for entries of these sizes: the largest size, but less where the curvature is high."""
        with np.errstate(all="ignore"):
            return np.fmin(sizes.max(), ((self._roots * sizes).max() or np.inf) / self._roots)

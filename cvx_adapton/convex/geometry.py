"""A policy set as learners and solvers see it: its equalities, its membership test and its CVXPY constraints."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary, proxy

import cvxpy as cp
import numpy as np

from .._checks import Array
from .._errors import InputError, SolveError
from .hull import Hull
from .kernels import decompose, factors_for, tail_clearance
from .pieces import Piece, Shape, least_clearance
from .program import Program
from .solver import Named, spectral_norms

_THREAD = threading.local()


def built(owner: object, build: Callable[[], Any]) -> Any:
    """The owner's CVXPY problem. Each thread has its own, and none is part of a copy or a pickle."""
    problems = _THREAD.__dict__.setdefault("problems", WeakKeyDictionary())
    if owner not in problems:
        problems[owner] = build()
    return problems[owner]


@dataclass(frozen=True, eq=False)
class Geometry:
    shape: Shape
    radius: float
    tails: Array
    """``tails[h]`` bounds the sum of norms from tap h on."""
    pieces: tuple[Piece, ...] = ()
    exciting_lag: int | None = None
    """The most lags for which every member excites a regression."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Geometry":
        return self

    @property
    def feedforward(self) -> bool:
        """Whether the taps act on ``[b, r]``, nature's output and the reference, and not on b alone."""
        return any(piece.feedforward for piece in self.pieces)

    @property
    def outputs(self) -> int:
        """The number of the plant's outputs."""
        return self.shape[2] // 2 if self.feedforward else self.shape[2]

    def program(self) -> Program:
        return built(self, lambda: Program(proxy(self)))  # a strong reference would keep the set alive

    @cached_property
    def closed_form(self) -> tuple[float, int, float] | None:
        """``(radius, head length, tail radius)`` for a ball or its expansion."""
        cuts = np.flatnonzero(np.isfinite(self.tails))
        if self.pieces or len(cuts) > 2:
            return None
        head = int(cuts[1]) if len(cuts) == 2 else self.shape[0]
        return float(self.tails[0]), head, float(self.tails[cuts[-1]])

    def ball(self) -> tuple[float, int, float]:
        if self.closed_form is None:
            raise InputError(
                "The closed-form projection exists only for a norm ball and its expansion, and this set has "
                'further constraints. Use "cvxpy".'
            )
        return self.closed_form

    @cached_property
    def hull(self) -> Hull:
        return Hull.of(*self.equalities())

    def equalities(self) -> tuple[Array, Array]:
        """As :meth:`Piece.equalities`, for the whole set."""
        size = int(np.prod(self.shape))
        zero = np.repeat(np.minimum.accumulate(self.tails) == 0, size // self.shape[0])
        systems = [(np.eye(zero.sum(), size, size - zero.sum()), np.zeros(zero.sum()))]
        systems += [piece.equalities() for piece in self.pieces]
        E = np.vstack([np.pad(E, ((0, 0), (0, size - E.shape[1]))) for E, _ in systems])
        return E, np.concatenate([f for _, f in systems])

    def clearance(self, taps: Array) -> float:
        """As :meth:`Piece.clearance`, for the whole set."""
        factors = factors_for(self.shape)
        decompose(taps, factors)
        found = [tail_clearance(factors, self.tails)]
        found += [piece.clearance(taps[: piece.shape[0]]) for piece in self.pieces]
        return least_clearance(found)

    def constraints(self, rows: Any) -> list[Named]:
        named = [entry for piece in self.pieces for entry in piece.constraints(rows[: piece.shape[0]])]
        cuts = np.flatnonzero(np.isfinite(self.tails))
        if len(cuts):
            norms, cones = spectral_norms(rows / self.radius, self.shape[1:])
            named += cones
            for h in cuts:
                bound = cp.sum(norms[h:]) <= self.tails[h] / self.radius
                named.append(Named(bound, f"tail from tap {h}" if h else "radius", self.radius))
        return named

    def tidy(self, flat: Array) -> Array:
        """A solver's answer with its round-off taken out of the equalities and, if possible, the norms."""
        flat = self.hull.project(flat)
        if not self.pieces:
            taps, factors = flat.reshape(self.shape), factors_for(self.shape)
            decompose(taps, factors)
            norms = factors.sums[:, 0]
            for h in np.flatnonzero(np.isfinite(self.tails))[::-1]:
                total = norms[h:].sum()
                if total > self.tails[h] + 1e-6 * self.radius:
                    raise SolveError("The solver's answer lies outside the set. Rescale the channels.")
                if total > self.tails[h]:
                    taps[h:] *= self.tails[h] / total
                    norms[h:] *= self.tails[h] / total
        return flat

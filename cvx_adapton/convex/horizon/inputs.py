"""The best input sequence for a run's noise, under the user's own constraints on y and u.

Any other input changes the run's state by ξ, where ``ξ[t+1] = A ξ + B (u - the run's u)`` from rest. With ξ as a
variable the problem is sparse, and an unstable plant loses no digits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from ..._checks import Array
from ..._errors import InputError
from ...systems.markov import square_root
from ...systems.varying import Matrices
from ..requirements.conditions import finite_side
from ..requirements.require import labelled
from ..requirements.text import text_of
from ..solving.expressions import with_arguments
from ..solving.scaling import Rescaling
from ..solving.solver import CheckedClarabel, EmptySetError

# Finding a unit for a variable of the user's own takes memory in the square of its size.
MAX_OWN_ENTRIES = 4_000


class InputProblem:
    """Minimise ``Σ sᵀ weights[t] s``, with ``s = (x, y, u) - target[t]``."""

    def __init__(self, plant: Matrices, weights: Array, target: Array, require: Callable[[Any, Any], Any]) -> None:
        self._plant, self._root, self._target = plant, square_root(weights).mT, target
        steps, (n, p), m = len(target), plant.B.shape[1:], plant.C.shape[1]
        self._signals = cp.Variable((steps, n), "ξ"), cp.Variable((steps, m), "y"), cp.Variable((steps, p), "u")
        self._splits = [n, n + m]
        self._required = _constraints(require, *self._signals[1:])

    def solve(self, run: Array, units: Array, cost: float) -> Array:
        """The best rows ``(x, y, u)``, from those of any run on this noise, and rough sizes of them and of a cost."""
        (A, B, C, *_), (xi, y, u), (x0, y0, u0) = self._plant, self._signals, np.hsplit(run, self._splits)
        following = cp.vstack([np.zeros((1, xi.shape[1])), _times(A, xi) + _times(B, u - u0)])[:-1]
        constraints = [xi == following, y == y0 + _times(C, xi), *self._required]
        errors = _times(self._root[:, self._root.any(axis=(0, 2))], cp.hstack([x0 + xi, y, u]) - self._target)

        sizes = np.hsplit(np.broadcast_to(units, run.shape), self._splits)
        rescaling = Rescaling(constraints, {it.id: size for it, size in zip(self._signals, sizes, strict=True)})
        objective = cp.sum_squares(rescaling.expression(errors / np.sqrt(cost)).expression)
        scaled = [rescaling.constraint(constraint)[0] for constraint in constraints]
        problem = cp.Problem(cp.Minimize(objective), scaled + rescaling.variable_bounds)
        try:
            problem.solve(solver=CheckedClarabel(repeated=False), canon_backend=cp.SCIPY_CANON_BACKEND)
        except EmptySetError:
            raise EmptySetError(
                "No inputs meet the constraints on this run's noise, or none that keep an unstable plant from "
                "diverging. Relax a bound. Note that no input changes y[0]."
            ) from None
        except cp.SolverError as error:
            raise InputError(f"CVXPY cannot pose a constraint ({error}). Write it with other atoms.") from error
        found = [variable.value * unit for variable, unit in map(rescaling.variable, self._signals)]
        return np.hstack([x0 + found[0], *found[1:]])


def _times(table: Array, signal: Any) -> Any:
    """Each row of the signal, times its step's matrix."""
    if len(table) == 1:
        return signal @ table[0].T
    return sum(cp.multiply(table[..., j], signal[:, j : j + 1]) for j in range(table.shape[2]))


def _constraints(require: Callable[[Any, Any], Any], y: Any, u: Any) -> list[Any]:
    """What the user's function returns, checked."""
    try:
        found = [constraint for _, constraint in labelled(require(y, u))]
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"require could not be built: {str(error).rstrip('.')}. It takes y and u, with one row per step, as in: "
            "lambda y, u: [cp.abs(u) <= 2]."
        ) from error
    for it in found:
        if not isinstance(it, cp.Constraint):
            raise InputError(f"require gave {text_of(it)}, which is no CVXPY constraint. Write cp.abs(u) <= 2, say.")
        if not it.is_dcp() or any(variable.boolean_idx or variable.integer_idx for variable in it.variables()):
            raise InputError(f"The constraint {text_of(it)} is not convex by CVXPY's rules (DCP).")
        if it.parameters():
            raise InputError(f"{text_of(it)} has a Parameter. Use its value.")
        if any(own.size > MAX_OWN_ENTRIES for own in it.variables() if own is not y and own is not u):
            raise InputError(
                f"A variable of your own may have {MAX_OWN_ENTRIES:,} entries. Write an atom in its place."
            )
    return [with_arguments(it, [finite_side(side, text_of(it)) for side in it.args]) for it in found]

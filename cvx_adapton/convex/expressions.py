"""Constraints that the user writes in CVXPY."""

import threading
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.constraints import Equality, Inequality
from cvxpy.lin_ops.lin_utils import get_id

from .._checks import Array
from .._errors import InputError
from .pieces import Piece, Shape
from .solver import Named

_EVALUATING = threading.Lock()  # CVXPY evaluates an expression by storing values on its variables


class Written(Piece):
    """The constraints that ``function`` returns for a list of taps.

    The function is called once, so later changes to the variables that it closes over have no effect.
    """

    def __init__(self, shape: Shape, function: Callable[[list[Any]], Any]) -> None:
        self.shape = shape
        self._taps = [cp.Variable(shape[1:], name=f"M[{i}]") for i in range(shape[0])]
        self._constraints = _checked(function, self._taps)
        self._index = {tap.id: i for i, tap in enumerate(self._taps)}
        own = [c for c in self._constraints if all(v.id in self._index for v in c.variables())]
        self._has_helpers = len(own) < len(self._constraints)
        with _EVALUATING:
            self._assign(np.zeros(shape))
            equal = [c.expr for c in own if isinstance(c, Equality) and c.expr.is_real()]
            self._E = np.vstack([np.zeros((0, np.prod(shape))), *map(self._jacobian, equal)])
            self._f = -np.concatenate([[], *(np.ravel(expr.value, order="F") for expr in equal)])
            self._tests = [
                (c, self._lipschitz(c.expr) if isinstance(c, Inequality) else np.inf)
                for c in own
                if not (isinstance(c, Equality) and c.expr.is_real())
            ]

    def __str__(self) -> str:
        return "; ".join(map(str, self._constraints))

    def constraints(self, rows: Any) -> list[Named]:
        leaves = {tap.id: cp.reshape(rows[i], self.shape[1:], order="C") for i, tap in enumerate(self._taps)}

        def rebuilt(node: Any) -> Any:
            if isinstance(node, cp.Variable):
                if node.id not in leaves:
                    leaves[node.id] = cp.Variable(node.shape, **node.attributes)
                return leaves[node.id]
            return node.copy([rebuilt(arg) for arg in node.args]) if node.args else node

        named = [Named(rebuilt(constraint), str(constraint)) for constraint in self._constraints]
        for entry in named:
            entry.constraint.id = get_id()
        return named

    def equalities(self) -> tuple[Array, Array]:
        return self._E, self._f

    def clearance(self, taps: Array) -> float:
        if self._has_helpers:
            return np.nan
        clearance = np.inf
        with _EVALUATING, np.errstate(all="ignore"):
            if self._tests:
                self._assign(taps)
            for constraint, slope in self._tests:
                plain = isinstance(constraint, Inequality)
                excess = float(np.max(constraint.expr.value if plain else constraint.violation()))
                if np.isnan(excess):  # outside the domain of a function
                    return -np.inf
                clearance = min(clearance, -excess if excess > 0 else -excess / max(slope, 1e-300))
            # Functions such as 1/x have values outside the domain on which CVXPY takes them to be convex.
            for constraint, _ in self._tests:
                for bound in (bound for arg in constraint.args for bound in arg.domain):
                    clearance = min(clearance, -float(np.max(bound.violation())))
        return clearance

    def fingerprint(self) -> Array:
        """Both sides of each constraint at a fixed point, by which a saved set is recognised."""
        with _EVALUATING, np.errstate(all="ignore"):
            self._assign(1.5 + np.sin(np.arange(np.prod(self.shape)) ** 2.0).reshape(self.shape))
            sides = [arg.value for constraint in self._constraints for arg in constraint.args]
        return np.real(np.concatenate([[], *(np.ravel(np.nan if side is None else side) for side in sides)]))

    def _assign(self, taps: Array) -> None:
        for variable, tap in zip(self._taps, taps, strict=True):
            variable.save_value(tap.copy())

    def _jacobian(self, affine: Any) -> Array:
        """One row per entry of the expression, in CVXPY's column-major order."""
        length, p, m = self.shape
        jacobian = np.zeros((affine.size, length, p, m))
        for variable, block in affine.grad.items():
            dense = block.toarray() if hasattr(block, "toarray") else np.asarray(block)
            jacobian[:, self._index[variable.id]] = dense.reshape(m, p, affine.size).transpose(2, 1, 0)
        return jacobian.reshape(affine.size, -1)

    def _lipschitz(self, node: Any) -> float:
        """A bound on how fast the expression changes with the taps; infinite if none is known."""
        if node.is_constant():
            return 0.0
        if node.is_affine():
            return float(np.linalg.norm(self._jacobian(node), 2)) if node.is_real() else np.inf
        kind, slopes = type(node).__name__, [self._lipschitz(arg) for arg in node.args]
        if isinstance(node, AddExpression):
            return sum(s * np.sqrt(node.size / arg.size) for s, arg in zip(slopes, node.args, strict=True))
        if kind in ("abs", "max", "norm_inf", "sigma_max", "NegExpression") or (
            getattr(node, "p", 0) == 2 and "norm" in kind.lower()
        ):
            return slopes[0]
        if kind in ("Sum", "norm1", "normNuc"):
            return slopes[0] * np.sqrt(node.args[0].size)
        return np.inf


def _checked(function: Callable[[list[Any]], Any], taps: list[Any]) -> list[Any]:
    if not callable(function):
        raise InputError("where takes a function of the taps, such as: lambda M: [M[0][0, 1] == 0].")
    try:
        returned = function(list(taps))
        constraints = (
            list(returned) if hasattr(returned, "__next__") or isinstance(returned, list | tuple) else [returned]
        )
    except (IndexError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"The constraints could not be built: {error}. "
            f"M is a list of {len(taps)} CVXPY matrices of shape {taps[0].shape}."
        ) from error
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"where got {constraint}, which is not a CVXPY constraint. Use <=, >= or ==.")
        whole = any(v.attributes["boolean"] or v.attributes["integer"] for v in constraint.variables())
        if whole or isinstance(constraint, cp.FiniteSet) or not constraint.is_dcp():
            raise InputError(
                f"The constraint {constraint} is not convex by CVXPY's rules (DCP). "
                "Write it as convex <= concave, or affine == affine, in continuous variables."
            )
        if constraint.parameters():
            raise InputError(f"The constraint {constraint} has a Parameter, but a set is fixed. Use its value.")
        if not all(np.isfinite(abs(constant.value).sum()) for constant in constraint.constants()):
            raise InputError(f"The constraint {constraint} holds a NaN or an infinity. Use finite numbers.")
    return constraints

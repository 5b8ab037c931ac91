"""One constraint on quantities of the closed loop: its value, its size, and its form for the solver."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from scipy.linalg import qr

from ..._checks import Array, show
from ..._errors import InputError
from ...systems.markov import nonzero
from ..solving.expressions import detached, evaluate
from ..solving.solver import EmptySetError
from .closed_loop import Symbol
from .quantities import Affine, FrequencyResponse, Quantity
from .text import text_of

QuantityValues = Mapping[Quantity, Array]


# This stands for an infinite bound, which no solver takes.
UNBOUNDED = 1e30

# So many random points show an expression's typical size. One alone might cancel.
SIZE_PROBES = 3

# After so long a step an affine expression's constant is lost in rounding, which leaves its slope.
LONG_STEP = 2.0**100

# In natural units, an equation with less of its own than this follows from the others.
DEPENDENT_EQUATION = 1e-10

# Such an equation contradicts the others if their solution misses it by more than this.
CONTRADICTION = 1e-7


class Condition:
    """``left <= right`` or ``left == right``, in symbols of the closed loop."""

    def __init__(self, constraint: Any) -> None:
        _check(constraint)
        self.symbols = constraint.variables()
        self.constraint = constraint = detached(constraint)
        self.text, self.shape = text_of(constraint), constraint.shape
        self.equality = isinstance(constraint, Equality)
        self.sides = [finite_side(side, self.text) for side in constraint.args]
        self.quantities: list[Quantity] = [symbol.quantity for symbol in self.symbols]
        inside = (bound for side in self.sides for bound in side.domain if isinstance(bound, Inequality))
        self._domain = [bound.expr for bound in inside if not isinstance(bound.args[1], Symbol)]

    def form(self, *, numbers: bool) -> tuple[Any, ...]:
        """The same for conditions that differ only in their frequencies and, unless ``numbers``, in their constants."""

        def form(node: Any) -> Any:
            if isinstance(node, Symbol):
                return node.quantity.kind if isinstance(node.quantity, FrequencyResponse) else node.quantity
            if node.is_constant():
                return np.asarray(evaluate(node, {})).tobytes() if numbers else None
            return (type(node), repr(node.get_data()), *map(form, node.args))

        return (self.equality, *map(form, self.sides))

    def difference(self, values: QuantityValues) -> Array:
        left, right = (self._evaluate(side, values) for side in self.sides)
        return np.asarray(left - right)

    def _evaluate(self, node: Any, values: QuantityValues) -> Array:
        return evaluate(node, {symbol.id: values[symbol.quantity] for symbol in self.symbols})

    def excess(self, values: QuantityValues) -> float:
        """By how much it is violated, relative to its size."""
        difference = self.difference(values) / self.size
        # Functions such as 1/x have values outside the domain on which CVXPY takes them to be convex.
        outside = any((self._evaluate(bound, values) > 0).any() for bound in self._domain) or np.isnan(difference).any()
        return np.inf if outside else float((np.abs(difference) if self.equality else difference).max())

    @cached_property
    def _zeros(self) -> dict[Quantity, Array]:
        return {quantity: np.zeros(quantity.unit.shape) for quantity in self.quantities}

    @cached_property
    def levels(self) -> dict[Quantity, Array]:
        """Each quantity's size: for a convex one, the value at which each entry alone would meet the bound."""
        room = -self.difference(self._zeros)
        levels = {quantity: quantity.unit.copy() for quantity in self.quantities}
        for quantity in (quantity for quantity in self.quantities if not isinstance(quantity, Affine)):
            for index in np.ndindex(quantity.unit.shape):
                alone = np.zeros(quantity.unit.shape)
                alone[index] = quantity.unit[index]
                with np.errstate(all="ignore"):
                    reach = room / (self.difference(self._zeros | {quantity: alone}) + room)
                least = reach[reach > 0].min(initial=np.inf)
                levels[quantity][index] *= least if np.isfinite(least) else 1.0
        return levels

    @cached_property
    def size(self) -> Array:
        """What tolerances are relative to: the larger of each entry's constant and of what the quantities add to it."""
        rng, constant = np.random.default_rng(0), self.difference(self._zeros)
        probes = (
            {q: size * rng.uniform(0.5, 1, size.shape) for q, size in self.levels.items()} for _ in range(SIZE_PROBES)
        )
        with np.errstate(all="ignore"):
            sizes = np.abs([constant, *(self.difference(probe) - constant for probe in probes)])
        return nonzero(np.where(np.isfinite(sizes), sizes, 0.0).max(axis=0))

    def expression(self, leaves: Mapping[Quantity, Any]) -> Any:
        """``left - right``, with these CVXPY expressions in place of the symbols."""

        def rebuilt(node: Any) -> Any:
            if isinstance(node, Symbol):
                return leaves[node.quantity]
            return cp.Constant(evaluate(node, {})) if node.is_constant() else node.copy([*map(rebuilt, node.args)])

        return rebuilt(self.sides[0]) - rebuilt(self.sides[1])

    def equations(self, tap_units: Array) -> tuple[Array, Array, Array]:
        """``(E, f, kept)``: an equality is ``E @ flat == f``, whose rows are divided by their size.

        Of the real and then the imaginary parts of its entries, only those in ``kept`` have a row. The rest follow
        from them, or hold for every policy, as a sensitivity of zero does at the plant's own integrator.
        """

        def parts(flat: Array) -> Array:
            difference = self.difference({quantity: quantity.at(flat) for quantity in self.quantities}) / self.size
            return np.r_[difference.real.ravel(), difference.imag.ravel()]

        units = tap_units.ravel()
        f = -parts(0 * units)
        E = np.array([(parts(LONG_STEP * step) + f) / LONG_STEP for step in np.diag(units)]).T
        triangle, order = qr(E.T, mode="r", pivoting=True)
        strengths = np.abs(np.diag(triangle))
        kept = np.isin(np.arange(len(f)), order[: np.sum(strengths > DEPENDENT_EQUATION * max(1.0, strengths[0]))])
        if np.abs(E @ np.linalg.lstsq(E[kept], f[kept])[0] - f).max() > CONTRADICTION:
            raise EmptySetError(f"The policy set is empty: no policy meets {self.text}.")
        return E[kept] / units, f[kept], kept.reshape(2, *self.shape)


def quantities_in(conditions: Iterable[Condition]) -> list[Quantity]:
    return list(dict.fromkeys(quantity for condition in conditions for quantity in condition.quantities))


def check_symbols(node: Any) -> None:
    """Refuse an expression or a constraint that is not a function of the closed loop alone."""
    if node.parameters():
        raise InputError(f"{text_of(node)} has a Parameter. Use its value, or trade_off to vary a bound.")
    if not node.variables() or not all(isinstance(variable, Symbol) for variable in node.variables()):
        raise InputError(
            f"{text_of(node)} must be written in the attributes of loop and constants alone, so that it can be "
            "checked on the real loop. Write cp.max or cp.maximum in place of a variable of your own."
        )


def _check(constraint: Any) -> None:
    if not isinstance(constraint, Inequality | Equality):
        raise InputError(f"require gave {text_of(constraint)}, which is no CVXPY constraint with <=, >= or ==.")
    check_symbols(constraint)
    if not constraint.is_dcp():
        raise InputError(
            f"The requirement {text_of(constraint)} is not convex by CVXPY's rules (DCP). A variance, an RMS or a "
            "peak can be bounded only from above; for the root of a variance, use y_rms or u_rms."
        )
    size = max(side.size for side in constraint.args if not side.is_constant())
    if constraint.size > size:
        shapes = " with ".join(show(side.shape) for side in constraint.args)
        raise InputError(f"The requirement {text_of(constraint)} compares {shapes}. Give one bound, or one per entry.")


def finite_side(side: Any, text: str) -> Any:
    """A bound may be infinite, which means none."""
    if side.is_constant() and side.is_real():
        side = cp.Constant(np.clip(evaluate(side, {}), -UNBOUNDED, UNBOUNDED))
    if not all(np.isfinite(evaluate(constant, {})).all() for constant in side.constants()):
        raise InputError(f"The requirement {text} holds a NaN or an infinity. Use finite numbers.")
    return side

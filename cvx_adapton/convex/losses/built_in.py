"""The built-in losses: a quadratic, with or without a Huber term."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..._checks import Array, Checked, numbers, positive, semidefinite, show, square
from ..._errors import InputError
from .loss import Loss, Times


class Tables(NamedTuple):
    """A built-in loss as plain arrays. Step t uses row ``t % len(table)`` of each."""

    Q: Array
    R: Array
    reference: Array
    huber: Array  # weight and threshold


class TabledLoss(Checked, Loss):
    """A quadratic plus a Huber term, which may be zero: the family that the compiled step knows."""

    def __init__(
        self, Q: ArrayLike, R: ArrayLike, reference: ArrayLike | None, periodic: bool, huber: tuple[float, float]
    ) -> None:
        self.Q, self.R = _weight(Q, "Q"), _weight(R, "R")
        self.reference = numbers(0.0 if reference is None else reference, "reference")
        if self.reference.ndim > 2 or not self.reference.size:
            raise InputError(f"reference has shape {self.reference.shape}; give (outputs,) or (steps, outputs).")
        self.periodic, self._huber = bool(periodic), huber
        self._tables: dict[tuple[int, int], Tables] = {}
        varying = [(self.Q, 3), (self.R, 3), (self.reference, 2)]
        lengths = [len(array) for array, rank in varying if array.ndim == rank and not periodic]
        self._horizon = min(lengths, default=math.inf)

    def tables(self, outputs: int, inputs: int) -> Tables:
        if (outputs, inputs) not in self._tables:
            if self.reference.ndim and self.reference.shape[-1] != outputs:
                raise InputError(
                    f"reference is {show(self.reference.shape)} but there are {outputs} outputs. "
                    f"Give it shape ({outputs},), or (steps, {outputs})."
                )
            reference = np.atleast_2d(self.reference * np.ones(outputs))
            Q, R = _table(self.Q, "Q", outputs, "output"), _table(self.R, "R", inputs, "input")
            self._tables[outputs, inputs] = Tables(Q, R, reference, np.array(self._huber))
        return self._tables[outputs, inputs]

    def check(self, outputs: int, inputs: int, steps: int) -> None:
        self.tables(outputs, inputs)
        if steps > self._horizon:
            raise InputError(
                f"The loss is given for {self._horizon:,} steps but {steps:,} are needed. "
                "Give longer arrays, or pass periodic=True to repeat them."
            )

    def _terms(self, y: Array, u: Array, t: Times) -> tuple[Array, Array, Array]:
        """The tracking error e, ``Q e`` and ``R u``."""
        Q, R, reference, _ = self.tables(y.shape[1], u.shape[1])
        rows = rows_at(reference, t)
        error = y - rows if rows.any() else y  # subtracting a short row takes half as long as all the rest
        return error, _weighted(Q, error, t), _weighted(R, u, t)

    def value(self, y: Array, u: Array, t: Times) -> Array:
        error, Qe, Ru = self._terms(y, u, t)
        total = _row_products(error, Qe) + _row_products(u, Ru)
        weight, delta = self._huber
        if weight:
            inner = np.clip(error, -delta, delta)
            total += weight * _row_products(inner, 2 * error - inner)
        return total

    def gradient(self, y: Array, u: Array, t: Times) -> Array:
        error, Qe, Ru = self._terms(y, u, t)
        weight, delta = self._huber
        if weight:
            Qe += weight * np.clip(error, -delta, delta)
        return 2 * np.concatenate([Qe, Ru], axis=1)

    def hessian(self, y: Array, u: Array, t: Times) -> Array:
        m, p = y.shape[1], u.shape[1]
        Q, R, reference, (weight, delta) = self.tables(m, p)
        hessian = np.zeros((len(y), m + p, m + p))
        hessian[:, :m, :m], hessian[:, m:, m:] = rows_at(Q, t), rows_at(R, t)
        hessian[:, range(m), range(m)] += weight * (np.abs(y - rows_at(reference, t)) <= delta)
        return 2 * hessian

    def constant_weight(self, outputs: int, inputs: int) -> Array | None:
        """``diag(Q, R)`` if the loss is quadratic and its weights never change.

        :meta private:
        """
        Q, R, _, (weight, _) = self.tables(outputs, inputs)
        varies = (Q[0] != Q).any() or (R[0] != R).any()
        return block_diag(Q[0], R[0]) if is_tabled(self) and not weight and not varies else None

    def lqg_weights(self, outputs: int, inputs: int) -> tuple[Array, Array] | None:
        weight = self.constant_weight(outputs, inputs)
        if weight is None or self.reference.any():
            return None
        return weight[:outputs, :outputs], weight[outputs:, outputs:]


class QuadraticLoss(TabledLoss):
    """The loss ``(y - r)ᵀ Q (y - r) + uᵀ R u`` of one step, on the output y and the input u.

    Q, R and the reference r may change with time. If Q and R are constant and there is no reference, the loss has an
    LQG optimum. A loss can be called, as ``loss(y, u, t)``, on one step or on signals with one row per step.

    Parameters
    ----------
    Q, R
        A scalar (that multiple of the identity), a diagonal, a matrix, or one matrix per step as
        ``(steps, k, k)``. One scalar per step is ``(steps, 1, 1)``.
    reference
        The target r for the output: ``(outputs,)``, or ``(steps, outputs)``.
    periodic
        Repeat arrays that are shorter than the run. Without it they are refused.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> ca.QuadraticLoss(Q=[1.0, 2.0], R=0.5, reference=[1.0, 0.0])(y=[3.0, 1.0], u=[2.0])
    8.0
    """

    _ARGUMENTS = ("Q", "R", "reference", "periodic")

    def __init__(
        self, Q: ArrayLike = 1.0, R: ArrayLike = 1.0, *, reference: ArrayLike | None = None, periodic: bool = False
    ) -> None:
        super().__init__(Q, R, reference, periodic, (0.0, 1.0))


class HuberLoss(TabledLoss):
    """A quadratic loss plus a term that grows only linearly with large errors.

    A step costs ``(y - r)ᵀ Q (y - r) + uᵀ R u + weight × Σ_k huber(y_k - r_k)``. As in CVXPY, ``huber(e)`` is ``e²``
    for ``|e| ≤ delta`` and ``2 delta |e| - delta²`` beyond. There is no LQG optimum and no clairvoyant for it, so its
    regret is against the best policy in hindsight alone.

    Parameters
    ----------
    Q, R, reference, periodic
        As for :class:`QuadraticLoss`.
    weight
        The factor on the Huber term.
    delta
        The error at which that term turns from quadratic to linear.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> ca.HuberLoss(Q=0.0, R=1.0, delta=1.0)(y=[3.0], u=[1.0])
    6.0
    """

    _ARGUMENTS = ("Q", "R", "weight", "delta", "reference", "periodic")

    def __init__(
        self,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        *,
        weight: float = 1.0,
        delta: float = 1.0,
        reference: ArrayLike | None = None,
        periodic: bool = False,
    ) -> None:
        self.weight, self.delta = positive(weight, "weight", zero=True), positive(delta, "delta")
        super().__init__(Q, R, reference, periodic, (self.weight, self.delta))


def is_tabled(loss: Loss) -> TypeGuard[TabledLoss]:
    """Whether the loss's tables are all of it. A user's subclass with a formula of its own is a general loss."""
    formulas = ("value", "gradient", "hessian")
    return isinstance(loss, TabledLoss) and all(getattr(type(loss), it) is getattr(TabledLoss, it) for it in formulas)


def rows_at(table: Array, t: Times) -> Array:
    """The table's rows at times ``t``; a constant table keeps its single row."""
    return table if len(table) == 1 else table[t % len(table)]


def _weighted(table: Array, signal: Array, t: Times) -> Array:
    """Each row of the signal times the weight of its step."""
    return signal @ table[0] if len(table) == 1 else np.einsum("tij,tj->ti", rows_at(table, t), signal)


def _row_products(left: Array, right: Array) -> Array:
    """The inner product of each pair of rows. NumPy's sums are five times as slow along such short rows."""
    return (left * right) @ np.ones(left.shape[1])


def _weight(value: ArrayLike, name: str) -> Array:
    array = numbers(value, name)
    if array.ndim > 3 or not array.size or (array.ndim >= 2 and array.shape[-1] != array.shape[-2]):
        raise InputError(f"{name} is {show(array.shape)} but must be a scalar, a square matrix or (steps, k, k).")
    if array.ndim >= 2:
        return semidefinite(array, name)
    semidefinite(array.reshape(-1, 1, 1), name)
    return array


def _table(weight: Array, name: str, size: int, per: str) -> Array:
    if weight.ndim < 3:
        return square(weight, name, size, per)[None]
    if weight.shape[1] not in (1, size):
        raise InputError(f"{name} is {show(weight.shape)} but must be steps×{size}×{size}, one row per {per}.")
    return weight * np.eye(size) if weight.shape[1] == 1 else weight.copy()

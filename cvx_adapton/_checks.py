"""Turning arguments into clean values, or into errors that say what is wrong."""

import math
import warnings
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _limits
from ._errors import AdaptOnWarning, InputError

Array = NDArray[Any]
Value = TypeVar("Value")

_DOUBLE = 1e-15  # round-off beside a matrix's largest entry
_HARMLESS = 1e-9  # a relative defect below this needs no repair
_SINGLE = 1e-6  # the relative error of a few operations in single precision


def show(shape: Iterable[int]) -> str:
    """A shape as it is written in messages: ``3×2``."""
    return "×".join(map(str, shape)) or "a scalar"


def numbers(value: Any, name: str, *, finite: bool = True) -> Array:
    """A dense, C-ordered float copy of ``value``. A masked entry is missing, so it counts as NaN."""
    try:
        raw = np.asarray(value if type(value) is np.ndarray else _plain(value, name))
        if raw.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = np.array(raw, dtype=float, order="C")
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{name} must hold real numbers, in rows of equal length.") from None
    if finite and not np.isfinite(array).all():
        at = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name} has a NaN, masked or infinite entry at index {at}. Every entry must be finite.")
    return array


def _plain(value: Any, name: str) -> Any:
    """Masked and sparse arrays as ordinary ones, also within lists. NumPy would drop a mask, and wrap the others."""
    if isinstance(value, list | tuple):
        return value if set(map(type, value)) <= {float, int} else [_plain(part, name) for part in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if hasattr(value, "toarray"):
        count(math.prod(value.shape), f"The number of entries of {name}", least=0, most=_limits.SPARSE_ENTRIES)
        return value.toarray()
    return value


def one_step(value: Any, name: str) -> Array:
    """One step's channels as a flat vector, if they are given as that, a scalar, a column or a row."""
    array = numbers(value, name)
    return array.ravel() if array.ndim == 0 or (array.ndim == 2 and 1 in array.shape) else array


def matrix(value: Any, name: str) -> Array:
    """A finite two-dimensional copy; a scalar becomes 1×1."""
    array = numbers(value, name)
    if array.ndim == 0:
        return array.reshape(1, 1)
    if array.ndim != 2:
        raise InputError(f"{name} has shape {array.shape} but must be a matrix. Give it as a list of rows.")
    return array


def semidefinite(array: Array, name: str) -> Array:
    """A matrix, or a stack of them, made exactly symmetric and positive semidefinite.

    It may miss that by the precision of its own entries, with a warning if that is coarser than single precision.
    """
    symmetric = (array + array.swapaxes(-1, -2)) / 2
    # Each row is judged by its own size, so that a small channel is not hidden by a large one.
    diagonal = np.abs(np.diagonal(array, axis1=-2, axis2=-1))
    floor = _DOUBLE * diagonal.max(axis=-1, keepdims=True) + 1e-300
    if max(_defects(array, _HARMLESS * (diagonal + floor))) <= 1:
        return symmetric
    slack = array.shape[-1] * (_SINGLE * diagonal + floor)
    rounded = max(_defects(array, slack)) > 1
    if rounded:
        slack = slack + _printing_slack(array, slack)
    asymmetry, negativity = _defects(array, slack)
    if asymmetry > 1:
        raise InputError(f"{name} is not symmetric. Check its entries, or pass its symmetric part.")
    if negativity > 1 or (np.diagonal(array, axis1=-2, axis2=-1) < -array.shape[-1] * floor).any():
        raise InputError(
            f"{name} has the negative eigenvalue {np.linalg.eigvalsh(symmetric).min():.3g}: it is indefinite "
            "but must be positive semidefinite. Check its signs, or give more digits."
        )
    scale = np.sqrt(slack)[..., None]
    values, vectors = np.linalg.eigh(symmetric / scale / scale.swapaxes(-1, -2))
    root = scale * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    repaired = root @ root.swapaxes(-1, -2)
    if rounded:
        warnings.warn(
            f"{name} is symmetric and positive semidefinite only to the digits given, so it was repaired: "
            f"no entry moved by more than {np.abs(repaired - array).max():.2g}. Give more digits to avoid that.",
            AdaptOnWarning,
            stacklevel=2,
        )
    return repaired


def _defects(array: Array, slack: Array) -> tuple[float, float]:
    """The asymmetry and the most negative eigenvalue, in units of each row's slack."""
    scale = np.sqrt(slack)
    with np.errstate(over="ignore"):
        unit = np.clip(array / scale[..., :, None] / scale[..., None, :], -1e100, 1e100)
    half = unit.swapaxes(-1, -2) / 2
    return float(np.abs(unit / 2 - half).max()), float(-np.linalg.eigvalsh(unit / 2 + half).min())


def _printing_slack(array: Array, least: Array) -> Array:
    """A diagonal that outweighs any error of half a unit in each entry's last digit.

    Short entries such as 2 are taken to have four digits, or four decimals where that leaves the largest entry two.
    """
    size = np.abs(array)
    lead = 10 ** np.floor(np.log10(np.where(size > 0, size, size.max())))
    last = np.zeros_like(size)
    for digits in range(6, -1, -1):  # more digits than these are within single precision
        multiple = size / lead * 10**digits
        last = np.where(np.abs(multiple - np.round(multiple)) <= _SINGLE * multiple / 10, lead / 10**digits, last)
    last[size == 0] = last[size > 0].min()
    decimals = 1e-4 if lead.max() >= 1e-3 else 1e-3 * lead.max()
    error = np.minimum(last, np.maximum(1e-3 * lead * (size > 0), decimals)) / 2
    scale = np.sqrt(np.diagonal(error, axis1=-2, axis2=-1) + least)
    return scale * (error / scale[..., None, :]).sum(axis=-1)


def semidefinite_blocks(first: Array, cross: Array, second: Array, names: str, what: str) -> tuple[Array, Array, Array]:
    """The blocks of ``[[first, cross], [crossᵀ, second]]``, made positive semidefinite. ``names`` has their letters."""
    if not cross.any():
        return semidefinite(first, names[0]), cross, semidefinite(second, names[2])
    n, name = len(first), "The joint {0} [[{1}, {2}], [{2}ᵀ, {3}]]".format(what, *names)
    try:
        joint = semidefinite(np.block([[first, cross], [cross.T, second]]), name)
    except InputError:
        semidefinite_blocks(first, 0 * cross, second, names, what)  # names the block, if one alone is at fault
        raise
    return joint[:n, :n].copy(), joint[:n, n:].copy(), joint[n:, n:].copy()


def square(value: Any, name: str, size: int, per: str) -> Array:
    """A ``size``×``size`` positive semidefinite matrix, from a scalar, a diagonal or a matrix."""
    return semidefinite(expanded(value, name, size, per), name)


def expanded(value: Any, name: str, size: int, per: str) -> Array:
    """A ``size``×``size`` matrix, from a scalar, a diagonal or a matrix."""
    array = numbers(value, name)
    if array.ndim == 0 or array.shape == (size,):
        array = np.eye(size) * array
    if array.shape != (size, size):
        raise InputError(
            f"{name} is {show(array.shape)} but must be {size}×{size}, one row per {per}. "
            "A scalar stands for that multiple of the identity."
        )
    return array


def cross_term(value: Any, name: str, shape: tuple[int, int], layout: str) -> Array:
    """A matrix of this shape. None is zero, and a scalar is that multiple of the identity if the shape is square."""
    array = numbers(0.0 if value is None else value, name)
    if array.ndim == 0 and (array == 0 or shape[0] == shape[1]):
        array = array * np.eye(*shape)
    if array.shape != shape:
        raise InputError(f"{name} is {show(array.shape)} but must be {show(shape)}: {layout}.")
    return array


class Checked:
    """An object that stays as its constructor checked it.

    Its arrays are read-only, in copies too, and assigning to one of its ``_ARGUMENTS`` runs the constructor again.
    """

    _ARGUMENTS: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._ARGUMENTS and name in vars(self):
            build = next(cls for cls in type(self).__mro__ if "_ARGUMENTS" in vars(cls))  # not a user's subclass
            arguments = {key: getattr(self, key) for key in self._ARGUMENTS} | {name: value}
            vars(self).update(vars(build(**arguments)))
        else:
            is_checked_array = name in self._ARGUMENTS and isinstance(value, np.ndarray)
            super().__setattr__(name, frozen(value) if is_checked_array else value)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)


def frozen(array: Array) -> Array:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


def count(value: Any, name: str, *, least: int = 1, most: float = math.inf) -> int:
    """A whole number in a range. Whole floats such as ``1e6`` pass."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} is {int(value):,}, above the limit of {int(most):,}. Use a smaller value.")
    return int(value)


def positive(value: Any, name: str, *, zero: bool = False) -> float:
    """A finite number above zero, or at zero if allowed."""
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or float(value) < 0 or (value == 0 and not zero):
        kind = "zero or a positive" if zero else "a positive"
        raise InputError(f"{name} must be {kind} finite number, not {value!r}.")
    return float(value)


def optional(check: Callable[..., Value], value: Any, name: str, **limits: Any) -> Value | None:
    """An option that may be left out, and is checked if it is given."""
    return None if value is None else check(value, name, **limits)


def unknown(what: str, given: Any, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    names = list(known)
    lowered = {name.lower(): name for name in names}
    near = get_close_matches(str(given).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {what} {given!r}.{hint} Choose from: {', '.join(names)}.")


def choice(value: Any, name: str, options: Iterable[str]) -> str:
    """One of ``options``."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise unknown(name, value, options)
    return value

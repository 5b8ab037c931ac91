"""Turning arguments into clean values, or into errors that say what is wrong."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError

Array = NDArray[Any]


def show(shape: Iterable[int]) -> str:
    """A shape as it is written in messages: ``3×2``."""
    return "×".join(map(str, shape)) or "a scalar"


def numbers(value: Any, name: str, *, finite: bool = True) -> Array:
    """A C-ordered float copy of ``value``."""
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = np.array(raw, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers, in rows of equal length.") from None
    if finite and not np.isfinite(array).all():
        at = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name} has a NaN or infinite entry at index {at}. Every entry must be finite.")
    return array


def matrix(value: Any, name: str) -> Array:
    """A finite two-dimensional copy; a scalar becomes 1×1."""
    array = numbers(value, name)
    if array.ndim == 0:
        return array.reshape(1, 1)
    if array.ndim != 2:
        raise InputError(f"{name} has shape {array.shape} but must be a matrix. Give it as a list of rows.")
    return array


def semidefinite(array: Array, name: str) -> Array:
    """The symmetric part of a matrix, or of a stack of them, that is positive semidefinite to round-off."""
    # Judged at unit diagonal, so that a small channel is not hidden by a large one.
    scale = np.sqrt(np.abs(np.diagonal(array, axis1=-2, axis2=-1)))
    scale = np.maximum(scale, 1e-7 * scale.max(axis=-1, keepdims=True) + 1e-150)
    unit = array / scale[..., :, None] / scale[..., None, :]
    if np.abs(unit - unit.swapaxes(-1, -2)).max() > 1e-8:
        raise InputError(f"{name} is not symmetric. Check its entries, or pass its symmetric part.")
    symmetric = (array + array.swapaxes(-1, -2)) / 2
    if np.linalg.eigvalsh(unit).min() < -1e-9:
        raise InputError(
            f"{name} has the negative eigenvalue {np.linalg.eigvalsh(symmetric).min():.3g}: it is indefinite "
            "but must be positive semidefinite. Check its signs."
        )
    return symmetric


def square(value: Any, name: str, size: int, per: str) -> Array:
    """A ``size``×``size`` positive semidefinite matrix, from a scalar, a diagonal or a matrix."""
    array = numbers(value, name)
    if array.ndim == 0 or array.shape == (size,):
        array = np.eye(size) * array
    if array.shape != (size, size):
        raise InputError(
            f"{name} is {show(array.shape)} but must be {size}×{size}, one row per {per}. "
            "A scalar stands for that multiple of the identity."
        )
    return semidefinite(array, name)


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

"""Checks on what a controller is given: its options, and the signals of each step."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._checks import Array, numbers, one_step
from .._errors import InputError
from ..convex.sets import PolicySet
from ..convex.sets.hull import EQUALITY_TOLERANCE


def as_signal(value: Any, channels: int, name: str = "The measurement y") -> Array:
    is_ready = type(value) is np.ndarray and value.shape == (channels,) and value.dtype == float
    if is_ready and math.hypot(*value.tolist()) <= _limits.SIGNAL:  # as at most steps, and far quicker to tell
        return value.copy()
    signal = one_step(value, name)
    if signal.shape != (channels,):
        raise InputError(f"{name} has shape {signal.shape} but must be ({channels},): one step's channels.")
    if np.abs(signal).max() > _limits.SIGNAL:
        raise InputError(f"{name} is above 1e100. Check the sensor, or whether the loop has diverged.")
    return signal


def as_reference(reference: ArrayLike | None, outputs: int, feedforward: bool) -> Array:
    """Empty for a controller that has no feedforward taps."""
    if feedforward and reference is None:
        raise InputError("The policy has feedforward taps, so it needs the reference: act(y, reference=r).")
    if reference is not None and not feedforward:
        raise InputError("The policy has no taps for a reference. Use a set made by with_feedforward(radius).")
    return np.zeros(0) if reference is None else as_signal(reference, outputs, "The reference")


def check_turn(acting: bool, acted: bool) -> None:
    if acting and acted:
        raise InputError("act was called twice in a row. Call learn(loss) after each act(y).")
    if not acting and not acted:
        raise InputError("learn was called before act. Each step is u = act(y), then learn(loss).")


def per_input(value: Any, name: str, inputs: int) -> Any:
    if value is None:
        return None
    array = numbers(value, name)
    if array.shape not in ((), (inputs,)) or (array <= 0).any():
        raise InputError(f"{name} must be one positive number, or one for each of the {inputs} inputs.")
    return array.tolist()


def as_pair(value: Any, name: str, sizes: tuple[int, int], form: str, *, finite: bool = True) -> list[list[float]]:
    """Two vectors of these sizes, for each of which one number may stand. ``form`` says so in the message."""
    pair = [numbers(it, name, finite=finite) for it in value] if hasattr(value, "__len__") else []
    sized = list(zip(pair, sizes, strict=False))
    if len(pair) != 2 or any(it.shape not in ((), (size,)) or np.isnan(it).any() for it, size in sized):
        raise InputError(f"{name} must be {form}.")
    return [np.full(size, it).tolist() for it, size in sized]


def as_limits(value: Any, inputs: int, at_rest: ArrayLike = 0.0) -> Array | None:
    """``input_limits`` as two rows: the lowest and the highest value of each input."""
    if value is None:
        return None
    form = f"(low, high), each one number or one for each of the {inputs} inputs"
    limits = np.array(as_pair(value, "input_limits", (inputs, inputs), form, finite=False))
    if (limits[0] > at_rest).any() or (limits[1] < at_rest).any():
        raise InputError(
            f"input_limits is (low, high), and must allow the input at rest, {np.ravel(at_rest).tolist()}. If the "
            "plant rests elsewhere, work in deviations from there."
        )
    return limits


def movable_inputs(policy_set: PolicySet) -> Array:
    """For each input, whether the set's equalities let any member move it.

    A set that moves none holds only the policy zero, which serves to play a learner's noise alone. That moves all.
    """
    hull = policy_set.geometry.hull
    reach = hull.free if hull.basis is None else np.linalg.norm(hull.basis, axis=1) > EQUALITY_TOLERANCE
    pinned = np.abs(hull.origin) > EQUALITY_TOLERANCE * np.abs(hull.origin).max()
    movable = np.logical_or(reach, pinned).reshape(policy_set.shape).any(axis=(0, 2))
    return movable | ~movable.any()

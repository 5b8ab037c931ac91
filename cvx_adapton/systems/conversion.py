"""From python-control's systems, and from continuous time, to the matrices of a discrete system."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array, numbers, optional, positive
from .._errors import InputError
from .polynomials import without_common_factors
from .states import BAD_SPREAD, Basis, balancing, better_states, without_hidden_modes

# Round-off moves a repeated pole off the edge of stability by less than this.
STABILITY_EDGE = 1e-7


class UnstatedTime(float):
    """The sample time of a discrete system that was given none. It counts as 1, and agrees with any other."""


UNSTATED = UnstatedTime(1.0)


def stated(dt: float) -> float | None:
    """The sample time, if one was given."""
    return None if isinstance(dt, UnstatedTime) else dt


class Sampled(NamedTuple):
    """``x[t+1] = A x + B u + G w``, ``y = C x + D u``."""

    A: Array
    B: Array
    C: Array
    D: Array
    G: Array | None
    """None if w is added to the state as it is."""
    dt: float
    own_states: bool
    """False for a transfer function, whose states were chosen here."""


def held(A: Array, B: Array, C: Array, G: Array | None, dt: float) -> tuple[Array, Array, Array | None]:
    """A, B and G by zero-order hold of u and w, in the same states. The exponential is taken in balanced ones."""
    from scipy.signal import cont2discrete

    basis = balancing(A, B, C, BAD_SPREAD)
    p = B.shape[1]
    with np.errstate(all="ignore"):
        A, both, C, _, _ = cont2discrete((*basis.of(A, B if G is None else np.hstack([B, G]), C), 0), dt, "zoh")
    if not np.isfinite(A).all():
        raise InputError(f"The system overflows within one sample of dt={dt:g}. Use a shorter dt.")
    A, both, _ = Basis(basis.back, basis.into).of(A, both, C)
    return A, both[:, :p], None if G is None else both[:, p:]


def sampled(sys: Any, dt: float | None, G: Array | None = None, *, keep_stable_factors: bool = False) -> Sampled:
    """A python-control system in discrete time. If it is continuous, w is held over each sample, like u.

    A transfer function loses its common factors. The stable ones can be kept, for noise that acts on their states.
    """
    import control

    if not isinstance(sys, control.StateSpace | control.TransferFunction):
        raise InputError(f"Expected a python-control StateSpace or TransferFunction, not {type(sys).__name__}.")
    own = isinstance(sys, control.StateSpace)
    if own:
        A, B, C, D = (numbers(getattr(sys, name), name) for name in "ABCD")
    else:
        A, B, C, D = _companion_forms(sys, keep_stable_factors)
    if not len(A):  # a static gain is the same at any sample time
        return Sampled(A, B, C, D, G, UNSTATED, own)
    step = _sample_time(sys.dt, dt)
    if G is not None and not own:
        raise InputError('A transfer function has no states for G to act on. Use G="input", or a StateSpace.')
    if sys.dt == 0:
        A, B, G = held(A, B, C, G, step)
    if not own:
        A, B, C = (A, B, C) if sys.issiso() else without_hidden_modes(A, B, C)
        basis = better_states(A, B, C)
        (A, B, C), G = basis.of(A, B, C), basis.into  # w stays on the companion form's states
    return Sampled(A, B, C, D, G, step, own)


def _sample_time(own: float | bool | None, given: float | None) -> float:
    dt = optional(positive, given, "dt")
    if own is None:
        raise InputError("The system's dt is None. Set it to 0 if it is continuous, or to its sample time.")
    if own == 0 and dt is None:
        raise InputError("The system is continuous-time. Give dt, and it is sampled by zero-order hold.")
    if own == 0 or own is True:
        return dt or UNSTATED
    if dt is not None and not np.isclose(dt, own, rtol=1e-9, atol=0):
        raise InputError(f"The system is already discrete with dt={own}, not {dt}. Leave dt out.")
    return float(own)


def _companion_forms(sys: Any, keep_stable_factors: bool) -> tuple[Array, Array, Array, Array]:
    """Each entry in companion form, side by side.

    ``control.ss`` gives other states if Slycot is installed. Without it, it refuses a transfer matrix and drops
    numerator coefficients below 1e-14, which a short sample time produces.
    """

    def may_cancel(root: complex) -> bool:
        growth = root.real / (abs(root) or 1.0) if sys.dt == 0 else abs(root) - 1
        return growth > -STABILITY_EDGE or not keep_stable_factors

    blocks = []
    B = []
    C = []
    D = np.zeros((sys.noutputs, sys.ninputs))
    for i, j in np.ndindex(D.shape):
        above, below = (numbers(it[i][j], "The transfer function") for it in (sys.num, sys.den))
        if len(above) > len(below):
            raise InputError("The system has more zeros than poles, so it has no state-space form. Add a fast lag.")
        above, below = without_common_factors(above, below, may_cancel)
        order = len(below) - 1
        above, below = np.pad(above, (len(below) - len(above), 0)) / below[0], below / below[0]
        D[i, j] = above[0]
        first = np.eye(order, 1)
        blocks.append(np.eye(order, k=-1) - first * below[1:])
        B.append(first * np.eye(sys.ninputs)[j])
        C.append(np.outer(np.eye(sys.noutputs)[i], above[1:] - above[0] * below[1:]))
    return block_diag(*blocks), np.vstack(B), np.hstack(C), D

"""The Riccati recursion from the last step backwards, in square-root form.

A step costs ``‖F x‖² + ‖G u‖²`` plus linear terms, and ``x[t+1] = A x + B u``. If the steps after it cost
``xᵀPx + 2 qᵀx``, its best input is ``u = -U⁻¹ (W x + w)``. Here ``UᵀU = GᵀG + BᵀPB`` with U triangular, and
``UᵀW = BᵀPA``. The *gains* ``[U W]`` follow from the weights alone, and w from the linear terms. Where
noise is foreseen, X with ``UᵀX = BᵀP`` takes the place of W for it.

A Kalman filter is the same recursion on the transposed system, forwards in time.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy

import numpy as np

from ..._checks import Array
from ..signals import writable
from . import kernels

# The gains have settled once the root of P's change per step has fallen by this factor. That is far below round-off,
# so that states in very different units have all settled.
SETTLED = 1e-30

Found = tuple[Array, ...]
"""Tables for the steps of a block."""


class Recursion:
    """Takes its steps a block at a time, each call going on from the last.

    A, B, F and G are tables for the block. If ``constant``, they have one entry, the same in every call.
    """

    def __init__(self, states: int, *, constant: bool, root: Array | None = None) -> None:
        """``root`` is that of P before the first step, which is zero by default and must be if ``constant``."""
        self._constant, self._q = constant, np.zeros((2, states))
        # Of P; or, if constant, of its change in the next step.
        (self._root,) = writable(np.zeros((states, states)) if root is None else root)
        self._work: Array | None = None
        self.largest_root = 0.0
        """The largest entry of P's root so far, unless ``constant``."""

    def advance(self, A: Array, B: Array, F: Array, G: Array, on_input: Array, on_state: Array) -> tuple[Array, Array]:
        """The gains and w, for steps whose linear terms are ``2 on_inputᵀu + 2 on_stateᵀx``."""
        A, B, F, G, on_input, on_state = writable(A, B, F, G, on_input, on_state)
        steps = len(on_input)
        gains = self._constant_gains(A[0], B[0], F[0], G[0], steps) if self._constant else self.gains(A, B, F, G, steps)
        linear = np.empty(on_input.shape)
        kernels.linear_terms(A, B, gains, on_input, on_state, self._q, linear)
        return gains, linear

    def gains(self, A: Array, B: Array, F: Array, G: Array, steps: int, *, with_x: bool = False) -> Array:
        """``[U W]``, or ``[U W X]``, for so many steps."""
        n, p = B.shape[1:]
        width = p + n + with_x * n
        gains, work = np.empty((steps, p, width)), np.empty((p + n + F.shape[1] + 1, width))
        A, B, F, G = writable(A, B, F, G)
        self.largest_root = max(self.largest_root, kernels.varying_steps(A, B, F, G, self._root, work, gains))
        return gains

    def _constant_gains(self, A: Array, B: Array, F: Array, G: Array, steps: int) -> Array:
        """Chandrasekhar's form: P changes by a matrix of F's rank, so a step takes n² operations instead of n³."""
        n, p = B.shape
        if self._work is None:
            self._root, self._work = F.copy(), np.zeros((p + len(F) + 1, p + n))
            self._work[:p, :p] = np.linalg.qr(G, mode="r")
        if np.abs(self._root).max() <= SETTLED * np.abs(F).max():
            return self._work[None, :p].copy()
        gains = np.empty((steps, p, p + n))
        kernels.constant_steps(A, B, self._root, self._work, gains)
        return gains


def blocks_of(steps: int, size: int) -> list[range]:
    return [range(first, min(first + size, steps)) for first in range(0, steps, size)]


def in_time_order(
    recursion: Recursion, blocks: Sequence[range], backwards: Callable[[Recursion, Array], Found], most_kept: int
) -> Iterator[Found]:
    """What ``backwards`` finds for each block, given its steps last first. The blocks come out first to last.

    Up to ``most_kept`` numbers are kept from the pass backwards. The other blocks are computed a second time.
    """
    kept: list[Recursion | Found] = []
    for block in reversed(blocks):
        before = deepcopy(recursion)
        found = backwards(recursion, np.arange(block.start, block.stop)[::-1])
        most_kept -= sum(array.size for array in found)
        kept.append(found if most_kept >= 0 else before)
    for block in blocks:
        entry = kept.pop()
        found = backwards(entry, np.arange(block.start, block.stop)[::-1]) if isinstance(entry, Recursion) else entry
        yield tuple(array[::-1] for array in found)


def play(A: Array, B: Array, gains: Array, linear: Array, state: Array) -> tuple[Array, Array]:
    """x and the best u over one block, forwards in time. ``state`` is carried on."""
    x, u = np.empty((len(linear) + 1, len(state))), np.empty(linear.shape)
    x[0] = state
    A, B, gains, linear = writable(A, B, gains, linear)
    kernels.play(A, B, gains, linear, x, u)
    state[:] = x[-1]
    return x[:-1], u

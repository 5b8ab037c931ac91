"""Nature's output under a model, and how each entry of a policy would have moved the plant.

Policies read η and play v (see ``systems/loop.py``); with no stabiliser those are y and u. A policy's *sources* are
the m channels of nature's η, followed by those of the reference if it has feedforward taps: q in all.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from ..._checks import Array
from ..._jit import kernel, subroutine
from ...systems.kernels import dot_two
from ...systems.loop import System
from .filters import Filters, advance, new_filters, slot_of, zero_system


class Memory(NamedTuple):
    """The recent past under one model. Rings are stored twice over, so that a window is contiguous, newest first."""

    markov: Array  # (m, p, H): G[1], ..., G[H]
    past_inputs: Array  # (p, 2 H)
    past_sources: Array  # (q, 2 H)
    sources: Array  # (q,): the newest
    jacobian: Array  # (rows, 2 × parameters): the derivative by the policy of y, of u and, behind a stabiliser, of v
    idle: Array  # (m + p,): the newest y and u under the policy zero
    stabiliser: Filters  # from (η, v) to (y, u): a copy for each entry of a tap, and a last one for nature


def new_memory(markov: Array, shape: tuple[int, int, int], stabiliser: System | None) -> Memory:
    """An empty past, for policies of this shape."""
    (depth, m, p), (taps, _, q) = markov[1:].shape, shape
    return Memory(
        markov=np.array(markov[1:].transpose(1, 2, 0), order="C"),
        past_inputs=np.zeros((p, 2 * depth)),
        past_sources=np.zeros((q, 2 * depth)),
        sources=np.zeros(q),
        jacobian=np.zeros((m + p + (p if stabiliser else 0), 2 * taps * p * q)),
        idle=np.zeros(m + p),
        stabiliser=new_filters(stabiliser or zero_system(0, 0), p * q + 1),
    )


@subroutine
def observe(memory: Memory, t: int, inner: Array, reference: Array) -> None:
    """``b̂ = η - Ĝ * v``, where ``inner`` begins with η."""
    m, p, depth = memory.markov.shape
    slot = slot_of(t, depth)
    for k in range(0, m, 2):  # two outputs at a time; of an odd number, the last pairs with itself
        n = min(k + 1, m - 1)
        one, other = inner[k], inner[n]
        for i in range(p):
            effects = dot_two(
                memory.past_inputs[i, slot + 1 : slot + 1 + depth], memory.markov[k, i], memory.markov[n, i], 0
            )
            one, other = one - effects[0], other - effects[1]
        memory.sources[k] = memory.idle[k] = one
        memory.sources[n] = memory.idle[n] = other
    for k in range(len(reference)):
        memory.sources[m + k] = reference[k]


@subroutine
def first_tap(memory: Memory, t: int) -> int:
    """The column of the Jacobian at which step t's derivatives begin."""
    width = len(memory.past_inputs) * len(memory.sources)
    return slot_of(t, int64(uint64(memory.jacobian.shape[1]) // uint64(2 * width))) * width


def affine_signals(memory: Memory, t: int) -> tuple[Array, Array]:
    """Copies of step t's counterfactual ``(y, u)`` under the policy zero, and of their derivative by the policy."""
    entries, width = memory.jacobian.shape[1] // 2, len(memory.past_inputs) * len(memory.sources)
    first = entries - width * (1 + t % (entries // width))
    return memory.idle.copy(), memory.jacobian[: len(memory.idle), first : first + entries].copy()


@subroutine
def differentiate(memory: Memory, t: int) -> None:
    """Pass the sources through the model, as each entry of the first tap would. Later taps are shifts in time."""
    (m, p, depth), q, jacobian = memory.markov.shape, len(memory.sources), memory.jacobian
    slot, first, size = slot_of(t, depth), first_tap(memory, t), jacobian.shape[1] // 2
    for i in range(p):
        for j in range(q):
            column, row = first + i * q + j, len(jacobian) - p + i
            jacobian[row, column] = jacobian[row, column + size] = memory.sources[j]
        for k in range(m):
            for j in range(0, q, 2):  # two at a time; of an odd number, the last pairs with itself
                column, step, past = first + i * q + j, min(1, q - 1 - j), memory.past_sources
                one, other = dot_two(memory.markov[k, i], past[j], past[j + step], slot + 1)
                jacobian[k, column] = jacobian[k, column + size] = one
                jacobian[k, column + step] = jacobian[k, column + step + size] = other
    if not len(memory.stabiliser.matrix):
        return
    before, after, n = memory.stabiliser.before, memory.stabiliser.after, memory.stabiliser.states
    for entry in range(p * q):
        for k in range(m + p):
            before[entry, n + k] = jacobian[k if k < m else p + k, first + entry]
    for k in range(m):
        before[p * q, n + k] = memory.sources[k]
    for copy in range(p * q + 1):
        advance(memory.stabiliser, copy, m + p)
    for k in range(m + p):
        memory.idle[k] = after[p * q, n + k]
        for entry in range(p * q):
            jacobian[k, first + entry] = jacobian[k, first + entry + size] = after[entry, n + k]


@subroutine
def remember(memory: Memory, t: int, inner: Array) -> None:
    """Add this step's sources and v to the past."""
    m, p, depth = memory.markov.shape
    slot = slot_of(t, depth)
    for k in range(len(memory.sources)):
        memory.past_sources[k, slot] = memory.past_sources[k, slot + depth] = memory.sources[k]
    for i in range(p):
        memory.past_inputs[i, slot] = memory.past_inputs[i, slot + depth] = inner[m + i]


@kernel
def replay(memory: Memory, t: int, rows: Array, differentiated: int, sources: Array) -> None:
    """Fill an empty memory, and ``sources``, from the rows ``(η, v, reference)`` before step t.

    Only the last so many rows still show in the Jacobian.
    """
    m, p, _ = memory.markov.shape
    for row in range(len(rows)):
        then = t - len(rows) + row
        observe(memory, then, rows[row], rows[row, m + p :])
        if t - then <= differentiated:
            differentiate(memory, then)
        remember(memory, then, rows[row])
        for k in range(len(memory.sources)):
            sources[row, k] = memory.sources[k]

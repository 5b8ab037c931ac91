"""The compiled step. ``act``/``learn`` and ``simulate`` both run this code, and it sees no plant.

Policies read η and play v (see ``systems/loop.py``). With no stabiliser those are y and u. A policy's *sources* are
the m channels of nature's η, followed by those of the reference if it has feedforward taps: q in all.
"""

import math
from typing import NamedTuple

from numba import int64, uint64

from .._checks import Array
from .._jit import kernel
from ..convex.kernels import Factors, clip_to_ball, decompose, tail_clearance
from ..convex.losses import Tables
from ..systems.kernels import dot, dot_two

# What the learner plays, besides its probing noise.
PROBING, POLICY, LINEAR = range(3)
# What a step asks of the Python side.
CARRY_ON, PROJECT, GROWING, NEW_REFERENCE = range(4)
# The signals that pass through the stabiliser's filter: the real ones, nature's, and one per entry of a tap.
REAL, NATURE, ENTRIES = range(3)
FULL = 0.5  # a batch that may end early does so at this share of the longest stable move
POWER_STEPS = 32  # of the moving average of a source's power: quick to see a blow-up, but not one large draw


class Tape(NamedTuple):
    """One block of steps; step t uses row ``t % len(log)``."""

    log: Array  # (block, m + p + q - m): y, u and the reference
    noise: Array  # (block, p): added to the input
    limit: Array  # (p,): on what is added to a policy's input
    weight: Array  # (m + p, m + p): the sum of half the revealed losses' Hessians


class Memory(NamedTuple):
    """The recent past under one model. Rings are stored twice over, so a window is contiguous, newest first."""

    markov: Array  # (m, p, H): G[1], ..., G[H]
    inputs: Array  # (p, 2 H)
    natures: Array  # (q, 2 H)
    features: Array  # (rows, 2 × parameters): the derivative by the policy of y, u and, behind a stabiliser, v
    nature: Array  # (q,): the newest sources
    idle: Array  # (m + p,): the newest y and u of the policy zero
    power: Array  # (q,): a moving average of the sources' squares
    ceiling: Array  # (q,): the power at which Python steps in


class Filters(NamedTuple):
    """Copies of one linear system, each with its own state. With no rows in ``matrix`` there is no system."""

    matrix: Array  # [[A, B], [C, D]]
    before: Array  # (copies, columns): the state, then the input
    after: Array  # (copies, rows): the next state, then the output
    states: int


class Descent(NamedTuple):
    """The policy and its steps. Gradients are summed over a batch, at whose end ``iterate`` moves."""

    policy: Array  # flat: what is played
    iterate: Array  # where gradients are taken
    rate: float  # the step is rate / (t + offset) ...
    offset: float
    reach: float  # ... but a whole batch moves by at most this times its mean gradient,
    loads: Array  # (m + p,): and by its gradient over its curvature: the responses' squares with these weights
    averaging: float  # the policy follows the iterate by this / (t + lag) a step
    lag: float
    least_batch: int  # a batch has this many steps, or share × t if that is more
    share: float
    held: bool  # whether it goes on even when its curvature shortens the step
    pending: Array  # (2,): the steps in this batch so far, and their curvature
    free: Array  # 0 for entries that equalities fix
    preconditioner: Array  # empty if the gradient is used as it is
    point: Array  # (m + p,): the counterfactual (y, u)
    slope: Array  # (m + p,): the loss's gradient there
    gradient: Array  # summed over the batch


class Bounds(NamedTuple):
    """What the compiled code knows of the set."""

    anchor: Array  # a member of the set ...
    clearance: Array  # (1,): ... and the distance from it within which every policy is a member
    tails: Array
    only_tails: bool
    ball: tuple[float, int, float]  # for the closed form; a radius of zero turns it off
    factors: Factors
    outside: Array  # the last point that the closed form projected
    projections: Array  # (1,)


class Step(NamedTuple):
    law: int
    tape: Tape
    memory: Memory
    descent: Descent
    bounds: Bounds
    stabiliser: Filters  # from (η, v) to (y, u)
    linear: Filters  # from (y, noise) to an input: the whole controller, or a policy's correction of the noise
    inner: Array  # (m + p,): this step's η and v


@kernel
def _row(t: int, size: int) -> int:
    """``t % size``. A signed remainder would take as long as a short inner product."""
    return 0 if size == 1 else int64(uint64(t) % uint64(size))


@kernel
def slot_of(t: int, size: int) -> int:
    return size - 1 - _row(t, size)


@kernel
def _output(filters: Filters, copy: int, channel: int, inputs: int) -> float:
    """One output, from the state and the first so many inputs."""
    return dot(filters.matrix[filters.states + channel], 0, filters.before[copy], 0, filters.states + inputs)


@kernel
def _pass(filters: Filters, copy: int, rows: int) -> None:
    """Fill so many rows of ``after``, and move the state on."""
    before, after = filters.before[copy], filters.after[copy]
    for row in range(rows):
        after[row] = dot(filters.matrix[row], 0, before, 0, len(before))
    for row in range(filters.states):
        before[row] = after[row]


@kernel
def observe(memory: Memory, t: int, inner: Array, reference: Array) -> None:
    """Estimate nature's η."""
    m, p, depth = memory.markov.shape
    slot = slot_of(t, depth)
    for k in range(m):
        nature = inner[k]
        for i in range(p):
            nature -= dot(memory.markov[k, i], 0, memory.inputs[i], slot + 1, depth)
        memory.nature[k] = memory.idle[k] = nature
    for k in range(len(reference)):
        memory.nature[m + k] = reference[k]
    for k in range(len(memory.nature)):
        memory.power[k] += (memory.nature[k] ** 2 - memory.power[k]) / POWER_STEPS


@kernel
def _newest(memory: Memory, t: int) -> int:
    width = len(memory.inputs) * len(memory.nature)
    return slot_of(t, int64(uint64(memory.features.shape[1]) // uint64(2 * width))) * width


@kernel
def respond(memory: Memory, stabiliser: Filters, t: int) -> None:
    """Pass the sources through the model, as each entry of the first tap would. Later taps are shifts."""
    (m, p, depth), q, features = memory.markov.shape, len(memory.nature), memory.features
    slot, newest, size = slot_of(t, depth), _newest(memory, t), features.shape[1] // 2
    for i in range(p):
        for j in range(q):
            at, row = newest + i * q + j, len(features) - p + i
            features[row, at] = features[row, at + size] = memory.nature[j]
        for k in range(m):
            for j in range(0, q, 2):  # of an odd number, the last pairs with itself
                at, step = newest + i * q + j, min(1, q - 1 - j)
                one, other = dot_two(memory.markov[k, i], memory.natures[j], memory.natures[j + step], slot + 1)
                features[k, at] = features[k, at + size] = one
                features[k, at + step] = features[k, at + step + size] = other
    if len(stabiliser.matrix):
        before, after, n = stabiliser.before, stabiliser.after, stabiliser.states
        for entry in range(p * q):
            at, copy = newest + entry, ENTRIES + entry
            for k in range(m + p):
                before[copy, n + k] = features[k if k < m else p + k, at]
            _pass(stabiliser, copy, n + m + p)
            for k in range(m + p):
                features[k, at] = features[k, at + size] = after[copy, n + k]
        for k in range(m):
            before[NATURE, n + k] = memory.nature[k]
        _pass(stabiliser, NATURE, n + m + p)
        for k in range(m + p):
            memory.idle[k] = after[NATURE, n + k]


@kernel
def remember(memory: Memory, t: int, inner: Array) -> None:
    m, p, depth = memory.markov.shape
    slot = slot_of(t, depth)
    for k in range(len(memory.nature)):
        memory.natures[k, slot] = memory.natures[k, slot + depth] = memory.nature[k]
    for i in range(p):
        memory.inputs[i, slot] = memory.inputs[i, slot + depth] = inner[m + i]


@kernel
def replay(memory: Memory, stabiliser: Filters, t: int, history: Array, responding: int) -> None:
    """Fill a fresh memory from the rows ``(η, v, reference)`` before t; the last so many give the responses."""
    m, p, _ = memory.markov.shape
    for row in range(len(history)):
        then = t - len(history) + row
        observe(memory, then, history[row], history[row, m + p :])
        if t - then <= responding:
            respond(memory, stabiliser, then)
        remember(memory, then, history[row])


@kernel
def act(step: Step, t: int, y: Array, u: Array) -> None:
    """Set u from y, and from the reference on the tape."""
    law, tape, memory, descent, _, stabiliser, linear, inner = step
    m, p, row, size = len(y), len(u), _row(t, len(tape.log)), len(descent.policy)
    behind, newest = len(stabiliser.matrix) > 0, 0
    for k in range(m):
        inner[k] = tape.log[row, k] = linear.before[0, linear.states + k] = y[k]
        if behind:
            inner[k] -= _output(stabiliser, REAL, k, 0)
            stabiliser.before[REAL, stabiliser.states + k] = inner[k]
    if law != PROBING:
        observe(memory, t, inner, tape.log[row, m + p :])
    if law == POLICY:
        respond(memory, stabiliser, t)
        newest = _newest(memory, t)
        for k in range(0, m + p, 2):
            n = min(k + 1, m + p - 1)
            one, other = dot_two(descent.iterate, memory.features[k], memory.features[n], newest)
            descent.point[k], descent.point[n] = memory.idle[k] + one, memory.idle[n] + other
    for i in range(p):
        base, v = _output(stabiliser, REAL, m + i, m) if behind else 0.0, tape.noise[row, i]
        added = v
        if law == LINEAR:
            v += _output(linear, 0, i, m) - base
        elif law == POLICY:
            correction = _output(linear, 0, i, 0)
            v = max(-tape.limit[i], min(tape.limit[i], v + correction))
            added = v - correction
            v += dot(descent.policy, 0, memory.features[len(memory.features) - p + i], newest, size)
        inner[m + i], linear.before[0, linear.states + m + i] = v, added
        u[i] = tape.log[row, m + i] = base + v
        if behind:
            stabiliser.before[REAL, stabiliser.states + m + i] = v
    _pass(stabiliser, REAL, stabiliser.states)
    if law != PROBING:
        _pass(linear, 0, linear.states)
        remember(memory, t, inner)


@kernel
def note_reference(step: Step, t: int, loss: Tables) -> None:
    """Put the loss's reference on the tape, if the policy reads one."""
    row, channels = step.tape.log[_row(t, len(step.tape.log))], len(step.inner)
    for k in range(len(row) - channels):
        row[channels + k] = loss.reference[_row(t, len(loss.reference)), k]


@kernel
def learn(step: Step, t: int, loss: Tables) -> int:
    """Take a built-in loss: note its curvature, evaluate its gradient at the counterfactual point, descend."""
    m, p = loss.Q.shape[1], loss.R.shape[1]
    Q, R = loss.Q[_row(t, len(loss.Q))], loss.R[_row(t, len(loss.R))]
    reference, seen = loss.reference[_row(t, len(loss.reference))], step.tape.log[_row(t, len(step.tape.log))]
    point, slope, weight = step.descent.point, step.descent.slope, step.tape.weight
    huber, delta = loss.huber[0], loss.huber[1]
    for a in range(m):
        total = huber * max(-delta, min(delta, point[a] - reference[a]))
        for b in range(m):
            total += Q[a, b] * (point[b] - reference[b])
            weight[a, b] += Q[a, b]
        weight[a, a] += huber * (abs(seen[a] - reference[a]) <= delta)
        slope[a] = 2 * total
    for a in range(p):
        total = 0.0
        for b in range(p):
            total += R[a, b] * point[m + b]
            weight[m + a, m + b] += R[a, b]
        slope[m + a] = 2 * total
    return descend(step, t)


@kernel
def descend(step: Step, t: int) -> int:
    """Add the counterfactual loss's gradient, given ``slope``, to the batch. At its end, step and stay in the set."""
    memory, descent = step.memory, step.descent
    if step.law == PROBING:
        return CARRY_ON
    for k in range(len(memory.power)):
        if not memory.power[k] <= memory.ceiling[k]:
            return GROWING if k < len(memory.markov) else NEW_REFERENCE
    if step.law == LINEAR:
        return CARRY_ON
    gradient, newest = descent.gradient, uint64(_newest(memory, t))
    for k in range(0, len(descent.slope), 2):
        n = min(k + 1, len(descent.slope) - 1)
        one, other, first, second = descent.slope[k], descent.slope[n] * (n > k), memory.features[k], memory.features[n]
        for a in range(uint64(len(gradient))):
            gradient[a] += one * first[newest + a] + other * second[newest + a]
    pending, length = descent.pending, descent.rate / (t + descent.offset)
    pending[0] += 1
    for k in range(len(descent.loads)):
        pending[1] += descent.loads[k] * dot(
            memory.features[k], newest, memory.features[k], newest, len(memory.inputs) * len(memory.nature)
        )
    if pending[0] < max(descent.least_batch, math.floor(descent.share * t)) and (
        descent.held or length * pending[1] < FULL
    ):
        return CARRY_ON
    _move(descent, min(length, descent.reach / pending[0], 1 / pending[1]))
    if not _stay_inside(descent.iterate, step.bounds, len(memory.inputs)):
        return PROJECT
    follow(descent, t)
    return CARRY_ON


@kernel
def _move(descent: Descent, length: float) -> None:
    iterate, gradient, size = descent.iterate, descent.gradient, uint64(len(descent.gradient))
    if len(descent.preconditioner):
        for a in range(size):
            iterate[a] -= length * dot(descent.preconditioner[a], 0, gradient, 0, len(gradient))
    else:
        for a in range(size):
            iterate[a] -= length * descent.free[a] * gradient[a]


@kernel
def _stay_inside(point: Array, bounds: Bounds, inputs: int) -> bool:
    """Whether the point is now known to be a member, if need be by the closed-form projection."""
    size, moved = uint64(len(point)), 0.0
    for a in range(size):
        moved += (point[a] - bounds.anchor[a]) ** 2
    if math.sqrt(moved) <= bounds.clearance[0]:
        return True
    if not bounds.only_tails or not math.isfinite(moved):
        return False
    taps = point.reshape((len(bounds.tails), inputs, len(point) // (len(bounds.tails) * inputs)))
    decompose(taps, bounds.factors)
    clearance = tail_clearance(bounds.factors, bounds.tails)
    if clearance < 0:
        if not bounds.ball[0]:
            return False
        for a in range(size):
            bounds.outside[a] = point[a]
        clip_to_ball(taps, bounds.factors, *bounds.ball)
        bounds.projections[0] += 1
    for a in range(size):
        bounds.anchor[a] = point[a]
    bounds.clearance[0] = max(clearance, 0.0)
    return True


@kernel
def follow(descent: Descent, t: int) -> None:
    """End the batch. The policy is an average of iterates, which are members, so it is one too."""
    stay = max(0.0, 1 - descent.averaging * descent.pending[0] / (t + descent.lag))
    for a in range(uint64(len(descent.policy))):
        descent.policy[a] = descent.iterate[a] + stay * (descent.policy[a] - descent.iterate[a])
        descent.gradient[a] = 0.0
    descent.pending[0] = descent.pending[1] = 0.0

"""The compiled step. ``act``/``learn`` and ``simulate`` both run this code, and it sees no plant."""

import math
from typing import NamedTuple

from numba import uint64

from .._checks import Array
from .._jit import kernel
from ..convex.kernels import Factors, clip_to_ball, decompose, tail_clearance
from ..convex.losses import Tables
from ..systems.kernels import dot, multiply, update_state

# What the learner plays, besides its probing noise.
PROBING, POLICY, LINEAR = range(3)
# What a step asks of the Python side.
CARRY_ON, PROJECT, GROWING = range(3)


class Tape(NamedTuple):
    """One block of steps; step t uses row ``t % len(log)``."""

    log: Array  # (block, m + p): y and u
    noise: Array  # (block, p): added to the input
    weight: Array  # (m + p, m + p): the sum of half the revealed losses' Hessians


class Memory(NamedTuple):
    """The recent past under one model. Rings are stored twice over, so a window is contiguous, newest first."""

    markov: Array  # (m, p, H): G[1], ..., G[H]
    inputs: Array  # (p, 2 H)
    natures: Array  # (m, 2 H)
    features: Array  # (m + p, 2 × parameters): the derivative of the counterfactual (y, u) by the policy
    nature: Array  # (m,): the newest estimate
    power: Array  # (m,): a moving average of its square
    ceiling: Array  # (m,): the power at which the guard steps in


class Descent(NamedTuple):
    """The policy, its step ``rate / (t + offset)``, and the set."""

    policy: Array  # flat
    rate: float
    offset: float
    free: Array  # 0 for entries that equalities fix
    preconditioner: Array  # empty if the gradient is used as it is
    point: Array  # (m + p,): the counterfactual (y, u)
    slope: Array  # (m + p,): the loss's gradient there
    gradient: Array
    anchor: Array  # a member of the set ...
    clearance: Array  # (1,): ... and the distance from it within which every policy is a member
    tails: Array
    only_tails: bool
    ball: tuple[float, int, float]  # for the closed form; a radius of zero turns it off
    factors: Factors
    outside: Array  # the last point that the closed form projected
    projections: Array  # (1,)


class Linear(NamedTuple):
    """An LDC and its state."""

    A: Array
    B: Array
    C: Array
    D: Array
    state: Array


class Step(NamedTuple):
    law: int
    tape: Tape
    memory: Memory
    descent: Descent
    linear: Linear


@kernel
def _slot(t: int, size: int) -> int:
    return size - 1 - t % size


@kernel
def observe(memory: Memory, t: int, y: Array, filtered: bool) -> None:
    """Estimate nature's output and, if ``filtered``, pass it through the model: later lags are shifts."""
    m, p, depth = memory.markov.shape
    slot = _slot(t, depth)
    for k in range(m):
        nature = y[k]
        for i in range(p):
            nature -= dot(memory.markov[k, i], 0, memory.inputs[i], slot + 1, depth)
        memory.nature[k] = nature
        memory.power[k] += (nature * nature - memory.power[k]) / 32
    if filtered:
        size = memory.features.shape[1] // 2
        newest = _slot(t, size // (p * m)) * p * m
        for i in range(p):
            for j in range(m):
                at = newest + i * m + j
                for k in range(m):
                    response = dot(memory.markov[k, i], 0, memory.natures[j], slot + 1, depth)
                    memory.features[k, at] = memory.features[k, at + size] = response
                memory.features[m + i, at] = memory.features[m + i, at + size] = memory.nature[j]
    for k in range(m):
        memory.natures[k, slot] = memory.natures[k, slot + depth] = memory.nature[k]


@kernel
def _remember(memory: Memory, t: int, u: Array) -> None:
    depth = memory.markov.shape[2]
    slot = _slot(t, depth)
    for i in range(len(u)):
        memory.inputs[i, slot] = memory.inputs[i, slot + depth] = u[i]


@kernel
def replay(memory: Memory, t: int, history: Array) -> None:
    """Fill a fresh memory from the rows ``(y, u)`` of the steps before t."""
    m, p, _ = memory.markov.shape
    length = memory.features.shape[1] // (2 * p * m)
    for row in range(len(history)):
        then = t - len(history) + row
        observe(memory, then, history[row, :m], length > 0 and t - then <= length)
        _remember(memory, then, history[row, m:])


@kernel
def _newest(step: Step, t: int) -> int:
    m, p, _ = step.memory.markov.shape
    return _slot(t, len(step.descent.policy) // (p * m)) * p * m


@kernel
def act(step: Step, t: int, y: Array, u: Array) -> None:
    """Set u from y."""
    law, tape, memory, descent, linear = step
    m, row = len(y), t % len(tape.log)
    if law != PROBING:
        observe(memory, t, y, law == POLICY)
    if law == POLICY:
        newest = _newest(step, t)
        for i in range(len(u)):
            u[i] = dot(descent.policy, 0, memory.features[m + i], newest, len(descent.policy))
    elif law == LINEAR:
        multiply(u, linear.C, linear.state[0], linear.D, y)
        update_state(linear.A, linear.B, linear.state, y)
    for i in range(len(u)):
        if law == POLICY:
            descent.point[m + i] = u[i]
        u[i] = tape.noise[row, i] + (0.0 if law == PROBING else u[i])
        tape.log[row, m + i] = u[i]
    for k in range(m):
        tape.log[row, k] = y[k]
        if law == POLICY:
            response = dot(descent.policy, 0, memory.features[k], _newest(step, t), len(descent.policy))
            descent.point[k] = memory.nature[k] + response
    if law != PROBING:
        _remember(memory, t, u)


@kernel
def _row(t: int, size: int) -> int:
    return 0 if size == 1 else t % size


@kernel
def learn(step: Step, t: int, loss: Tables) -> int:
    """Take a built-in loss: note its curvature, evaluate its gradient at the counterfactual point, descend."""
    m, p = loss.Q.shape[1], loss.R.shape[1]
    Q, R = loss.Q[_row(t, len(loss.Q))], loss.R[_row(t, len(loss.R))]
    reference, seen = loss.reference[_row(t, len(loss.reference))], step.tape.log[t % len(step.tape.log)]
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
    """Step against the counterfactual loss's gradient, given ``slope``, and stay in the set."""
    law, _, memory, descent, _ = step
    if law == PROBING:
        return CARRY_ON
    for k in range(len(memory.power)):
        if memory.power[k] > memory.ceiling[k]:
            return GROWING
    if law == LINEAR:
        return CARRY_ON
    policy, gradient, size = descent.policy, descent.gradient, uint64(len(descent.policy))
    newest, rate = uint64(_newest(step, t)), descent.rate / (t + descent.offset)
    for a in range(size):
        gradient[a] = 0.0
    for k in range(len(descent.slope)):
        slope, features = descent.slope[k], memory.features[k]
        for a in range(size):
            gradient[a] += slope * features[newest + a]
    if len(descent.preconditioner):
        for a in range(size):
            policy[a] -= rate * dot(descent.preconditioner[a], 0, gradient, 0, len(policy))
    else:
        for a in range(size):
            policy[a] -= rate * descent.free[a] * gradient[a]
    moved = 0.0
    for a in range(size):
        moved += (policy[a] - descent.anchor[a]) ** 2
    if math.sqrt(moved) <= descent.clearance[0]:
        return CARRY_ON
    if not descent.only_tails or not math.isfinite(moved):
        return PROJECT
    m, p, _ = memory.markov.shape
    taps = policy.reshape((len(descent.tails), p, m))
    decompose(taps, descent.factors)
    clearance = tail_clearance(descent.factors, descent.tails)
    if clearance < 0:
        if not descent.ball[0]:
            return PROJECT
        for a in range(size):
            descent.outside[a] = policy[a]
        clip_to_ball(taps, descent.factors, *descent.ball)
        descent.projections[0] += 1
    for a in range(size):
        descent.anchor[a] = policy[a]
    descent.clearance[0] = max(clearance, 0.0)
    return CARRY_ON

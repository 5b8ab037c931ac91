"""One step of a learner: ``act`` chooses the input, and ``learn`` takes the loss."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._jit import kernel, subroutine
from ...convex.losses import Tables
from ...systems.kernels import dot, dot_two
from ...systems.loop import System
from .descent import Bounds, Descent, add_gradient, end_batch, new_descent, stay_inside
from .filters import Filters, advance, new_filters, output, row_of, zero_system
from .handover import Handover, follow_policy, new_handover, note_sources
from .nature import Memory, differentiate, first_tap, new_memory, observe, remember
from .tracker import NO_TRACKER, Tracker, is_active, mixture, no_bounds, track
from .watch import LONGEST_GAP, Watch, is_growing, is_mispredicting, screen

# What a step may ask of the Python side. Its status is a sum of these, and usually zero.
PROJECT, WILD_READING, OUTAGE, MISPREDICTING, GROWING, NEW_REFERENCE = (1 << bit for bit in range(6))
# The steps between two updates of the running sums: enough to make the visit to Python cheap.
BLOCK = 4096


class Rows(NamedTuple):
    """A stretch of the learner's record, with one row a step."""

    signals: Array  # y and u
    reference: Array  # no columns unless the policy has feedforward taps
    noise: Array  # the probing or dither in u
    lost: Array  # the readings that were lost in a row, up to this one
    jumped: Array  # 1 where the state was seen to jump
    first: Array  # 1 where an episode begins


def new_rows(steps: int, outputs: int, inputs: int, references: int) -> Rows:
    signals, reference, noise = (np.zeros((steps, size)) for size in (outputs + inputs, references, inputs))
    return Rows(signals, reference, noise, *np.zeros((3, steps)))


class Excitation(NamedTuple):
    noise: Array  # (BLOCK, p): to add to the input; step t uses row t % BLOCK
    limit: Array  # (p,): on all that is added to a policy's input
    corrected: bool  # whether the controller steers the noise's effect away again
    lowest: Array = np.zeros(0)  # (p,): the limits on the whole input; empty if there are none
    highest: Array = np.zeros(0)


class Law(NamedTuple):
    """A policy with its hand-over or, if the policy is empty, a linear controller."""

    memory: Memory
    descent: Descent
    bounds: Bounds
    handover: Handover
    intended: Array  # (p,): the part of this step's v that the hand-over leaves alone
    reference_ceiling: Array  # the squares of the largest reference that the steps are sized for
    controller: Filters  # from y, and what was added to its input, to u
    tracker: Tracker = NO_TRACKER

    @property
    def played(self) -> Array:
        """The flat policy that is in play."""
        return mixture(self.descent.policy, self.tracker)


def empty_law(outputs: int, inputs: int) -> Law:
    """It plays nothing, and has every type that the compiled step expects."""
    shape, nothing = (0, inputs, outputs), np.zeros(0)
    return Law(
        memory=new_memory(np.zeros((2, outputs, inputs)), shape, None),
        descent=new_descent(nothing, nothing, outputs + inputs),
        bounds=no_bounds(),
        handover=new_handover(zero_system(inputs, inputs), shape, 0),
        intended=np.zeros(inputs),
        reference_ceiling=nothing,
        controller=new_filters(zero_system(inputs, outputs + inputs)),
    )


def linear_law(controller: System, outputs: int, state: Array | float = 0.0) -> Law:
    filters = new_filters(controller)
    filters.before[0, : filters.states] = state
    return empty_law(outputs, len(controller.C))._replace(controller=filters)


class Step(NamedTuple):
    """The records of all the parts, as the compiled code needs them."""

    block: Rows  # step t writes row t % BLOCK
    curvature: Array  # (m + p, m + p): the sum of half the revealed losses' Hessians
    stabiliser: Filters  # from (η, v) to (y, u)
    watch: Watch
    excitation: Excitation
    law: Law
    feedback: bool  # whether the law is the learner's own, and not the stabiliser alone


@subroutine
def act(step: Step, t: int, lost: bool) -> None:
    """Fill in this step's u, from the y and the reference in its row."""
    block, stabiliser, law, row = step.block, step.stabiliser, step.law, row_of(t, BLOCK)
    signals, inner, p = block.signals[row], stabiliser.before[0, stabiliser.states :], len(law.intended)
    m = len(signals) - p
    screen(step.watch, signals[:m], lost)
    block.lost[row] = step.watch.track[0]["lost"]
    block.jumped[row] = step.watch.track[0]["jumped"]
    for k in range(m):
        inner[k] = signals[k] - output(stabiliser, k, 0)
    for i in range(p):
        limit = step.excitation.limit[i] if block.lost[row] <= LONGEST_GAP else 0.0
        block.noise[row, i] = inner[m + i] = max(-limit, min(limit, step.excitation.noise[row, i]))
    if len(law.descent.policy):
        _play_policy(law, step.excitation.limit, t, inner, block.reference[row])
        for i in range(p):
            signals[m + i] = output(stabiliser, m + i, m) + inner[m + i]
    else:
        _play_controller(law, signals, block.noise[row])
    if not step.excitation.corrected:
        for i in range(p):
            law.intended[i] += block.noise[row, i]
    for i in range(len(step.excitation.lowest)):
        signals[m + i] = max(step.excitation.lowest[i], min(step.excitation.highest[i], signals[m + i]))


@subroutine
def _play_policy(law: Law, limit: Array, t: int, inner: Array, reference: Array) -> None:
    """``v = Σ M[i] b̂[t-i] - K (ξ - ξ°) + noise``. ``inner`` holds η, then the noise, which becomes v."""
    memory, descent, (m, p, _) = law.memory, law.descent, law.memory.markov.shape
    observe(memory, t, inner, reference)
    differentiate(memory, t)
    first, jacobian, weight = first_tap(memory, t), memory.jacobian, law.tracker.hedge[0]["weight"]
    _imagine(descent.iterate, memory, first, descent.counterfactual)
    if is_active(law.tracker):
        _imagine(descent.policy, memory, first, law.tracker.rival)
        _imagine(law.tracker.descent.iterate, memory, first, law.tracker.descent.counterfactual)
    for i in range(p):
        row = jacobian[len(jacobian) - p + i]
        answer = dot(descent.policy, 0, row, first, len(descent.policy))
        if weight:
            answer += weight * (dot(law.tracker.descent.policy, 0, row, first, len(descent.policy)) - answer)
        law.intended[i] = answer
        added = inner[m + i] + output(law.handover.correction, i, 0)
        inner[m + i] = answer + max(-limit[i], min(limit[i], added))


@subroutine
def _imagine(policy: Array, memory: Memory, first: int, signals: Array) -> None:
    """Fill in a policy's counterfactual y and u."""
    channels = len(signals)
    for k in range(0, channels, 2):
        n = min(k + 1, channels - 1)
        one, other = dot_two(policy, memory.jacobian[k], memory.jacobian[n], first)
        signals[k] = memory.idle[k] + one
        signals[n] = memory.idle[n] + other


@subroutine
def _play_controller(law: Law, signals: Array, noise: Array) -> None:
    controller, m = law.controller, len(signals) - len(noise)
    for k in range(m):
        controller.before[0, controller.states + k] = signals[k]
    for i in range(len(noise)):
        law.intended[i] = output(controller, i, m)
        signals[m + i] = law.intended[i] + noise[i]


@subroutine
def take_loss(step: Step, t: int, loss: Tables) -> None:
    """Note a built-in loss's curvature, and evaluate it at the counterfactual points."""
    m, p, curvature, tracker = loss.Q.shape[1], loss.R.shape[1], step.curvature, step.law.tracker
    Q, R = loss.Q[row_of(t, len(loss.Q))], loss.R[row_of(t, len(loss.R))]
    reference, y = loss.reference[row_of(t, len(loss.reference))], step.block.signals[row_of(t, BLOCK)]
    for a in range(m):
        for b in range(m):
            curvature[a, b] += Q[a, b]
        curvature[a, a] += loss.huber[0] * (abs(y[a] - reference[a]) <= loss.huber[1])
    for a in range(p):
        for b in range(p):
            curvature[m + a, m + b] += R[a, b]
    slow, quick, hedge = step.law.descent, tracker.descent, tracker.hedge[0]
    if is_active(tracker):
        hedge["slow"] += _evaluate(tracker.rival, slow.slope, Q, R, reference, loss.huber)
        hedge["quick"] += _evaluate(quick.counterfactual, quick.slope, Q, R, reference, loss.huber)
    _evaluate(slow.counterfactual, slow.slope, Q, R, reference, loss.huber)


@subroutine
def _evaluate(point: Array, slope: Array, Q: Array, R: Array, reference: Array, huber: Array) -> float:
    """Fill in the loss's slope at a point ``(y, u)``, and return its value."""
    m, p, value = len(Q), len(R), 0.0
    for a in range(m):
        error = point[a] - reference[a]
        inner = max(-huber[1], min(huber[1], error))
        total = huber[0] * inner
        for b in range(m):
            total += Q[a, b] * (point[b] - reference[b])
        slope[a] = 2 * total
        value += total * error + huber[0] * inner * (error - inner)
    for a in range(p):
        total = 0.0
        for b in range(p):
            total += R[a, b] * point[m + b]
        slope[m + a] = 2 * total
        value += total * point[m + a]
    return value


@subroutine
def learn(step: Step, t: int) -> int:
    """Finish a step, whose row holds the input that the plant really got, and return its status."""
    stabiliser, law, row = step.stabiliser, step.law, row_of(t, BLOCK)
    signals, inner, p = step.block.signals[row], stabiliser.before[0, stabiliser.states :], len(law.intended)
    m, seen = len(signals) - p, step.watch.track[0]
    for i in range(p):
        inner[m + i] = signals[m + i] - output(stabiliser, m + i, m)
    advance(stabiliser, 0, 0)
    status = WILD_READING * seen["wild"] + OUTAGE * (seen["lost"] == LONGEST_GAP + 1)
    surprise = MISPREDICTING * is_mispredicting(step.watch, t, signals)
    if step.feedback:
        status += surprise + GROWING * is_growing(step.watch, signals, inner[m:])
    if not len(law.descent.policy):
        _advance_beyond(law.controller, signals[m:], law.intended)
        return status
    remember(law.memory, t, inner)
    note_sources(law.handover, t, law.memory.sources)
    _advance_beyond(law.handover.correction, inner[m:], law.intended)
    for k in range(len(law.reference_ceiling)):
        if step.block.reference[row, k] ** 2 > law.reference_ceiling[k]:
            return status + NEW_REFERENCE
    first, tap_shape = first_tap(law.memory, t), (p, len(law.memory.sources))
    if len(law.tracker.departure):
        track(law.tracker, law.descent.policy, law.handover, t, law.memory.jacobian, first, tap_shape)
    if add_gradient(law.descent, t, law.memory.jacobian, first, tap_shape[0] * tap_shape[1]):
        if not stay_inside(law.descent.iterate, law.bounds, p):
            return status + PROJECT
        end_batch(law.descent, t)
        follow_policy(law.handover, t, law.descent.move)
    return status


@subroutine
def _advance_beyond(filters: Filters, played: Array, intended: Array) -> None:
    """Advance a filter whose last inputs are what was played beyond what was intended."""
    for i in range(len(played)):
        filters.before[0, filters.matrix.shape[1] - len(played) + i] = played[i] - intended[i]
    advance(filters, 0, 0)


@kernel
def act_once(step: Step, t: int, lost: bool) -> None:
    act(step, t, lost)


@kernel
def learn_once(step: Step, t: int, loss: Tables, tabled: bool) -> int:
    """If the loss is not ``tabled``, the caller has done what :func:`take_loss` does."""
    if tabled:
        take_loss(step, t, loss)
    return learn(step, t)

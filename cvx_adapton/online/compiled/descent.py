"""Gradient steps on a flat policy, in batches, and the tests of membership that need no solver."""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from ..._checks import Array
from ..._jit import kernel, subroutine
from ...convex.kernels import Factors, clip_to_ball, decompose, factors_for, tail_clearance
from ...convex.sets.geometry import Geometry
from ...systems.kernels import dot

# A step of 1 / curvature is the longest that cannot overshoot. A batch that is free to end does so at this share of it.
FULL_BATCH = 0.5


class StepRule(NamedTuple):
    """The constants of one epoch's steps. The defaults stand still."""

    # The step size is rate / (t + offset), but a whole batch moves ...
    rate: float = 0.0
    offset: float = 1.0
    # ... by at most this times its mean gradient, and by at most this distance in the preconditioner's norm.
    longest_step: float = math.inf
    trust_radius: float = math.inf
    # The policy that is played follows the iterate by averaging / (t + lag) a step.
    averaging: float = math.inf
    lag: float = 1.0
    # A batch has least_batch steps, or batch_share × (t - origin) if that is more.
    least_batch: int = 1
    batch_share: float = 0.0
    origin: int = 0
    # Whether a batch goes on when its curvature has begun to shorten its step.
    held: bool = False


class Descent(NamedTuple):
    rule: StepRule
    policy: Array  # what is played
    iterate: Array  # where gradients are taken
    free: Array  # 0 for the entries that equalities fix
    preconditioner: Array  # empty if the gradient is used as it is
    curvature_weights: Array  # (m + p,): what the square of each row of the Jacobian adds to a batch's curvature
    counterfactual: Array  # (m + p,): the y and u that the iterate would give now, had it always been played
    slope: Array  # (m + p,): the loss's gradient there
    gradient: Array  # summed over the batch
    move: Array  # room for the direction of a step, and then for the change of the policy
    batch: Array  # (2,): the steps so far, and their curvature


def new_descent(policy: Array, free: Array, channels: int) -> Descent:
    return Descent(
        rule=StepRule(),
        policy=policy.ravel().copy(),
        iterate=policy.ravel().copy(),
        free=np.array(free, float),
        preconditioner=np.zeros((0, 0)),
        curvature_weights=np.zeros(channels),
        counterfactual=np.zeros(channels),
        slope=np.zeros(channels),
        gradient=np.zeros(policy.size),
        move=np.zeros(policy.size),
        batch=np.zeros(2),
    )


class Bounds(NamedTuple):
    """What the compiled code knows of the policy set."""

    member: Array  # a member of the set ...
    clearance: Array  # (1,): ... and the distance from it within which every policy is a member
    tails: Array  # bounds on the sums of the taps' norms, from each tap on
    only_tails: bool
    ball: tuple[float, int, float]  # for the closed-form projection; a radius of zero turns it off
    factors: Factors
    outside: Array  # the last point that the closed form projected
    projections: Array  # (1,): by the closed form, since they were last counted


def new_bounds(member: Array, geometry: Geometry, closed_form: bool = False) -> Bounds:
    return Bounds(
        member=member.ravel().copy(),
        clearance=np.zeros(1),
        tails=geometry.tails.copy(),
        only_tails=not geometry.pieces,
        ball=geometry.ball() if closed_form else (0.0, 0, 0.0),
        factors=factors_for(geometry.shape),
        outside=np.zeros(member.size),
        projections=np.zeros(1),
    )


@subroutine
def add_gradient(descent: Descent, t: int, jacobian: Array, first: int, tap_size: int) -> bool:
    """Add the counterfactual loss's gradient to the batch. If that ends it, move the iterate and return True."""
    rule, gradient, slope, batch, start = descent.rule, descent.gradient, descent.slope, descent.batch, uint64(first)
    for k in range(0, len(slope), 2):  # two rows at a time; of an odd number, the last counts once
        n = min(k + 1, len(slope) - 1)
        one, other, upper, lower = slope[k], slope[n] * (n > k), jacobian[k], jacobian[n]
        for a in range(uint64(len(gradient))):
            gradient[a] += one * upper[start + a] + other * lower[start + a]
    batch[0] += 1
    for k in range(len(slope)):
        if descent.curvature_weights[k]:
            batch[1] += descent.curvature_weights[k] * dot(jacobian[k], first, jacobian[k], first, tap_size)
    size = rule.rate / (t + rule.offset)
    unfinished = batch[0] < max(rule.least_batch, math.floor(rule.batch_share * (t - rule.origin)))
    if unfinished and (rule.held or size * batch[1] < FULL_BATCH):
        return False
    _move_iterate(descent, min(size, rule.longest_step / batch[0], 1 / batch[1]))
    return True


@subroutine
def _move_iterate(descent: Descent, size: float) -> None:
    gradient, direction, entries, squared = descent.gradient, descent.move, len(descent.gradient), 0.0
    for a in range(uint64(entries)):
        if len(descent.preconditioner):
            direction[a] = dot(descent.preconditioner[a], 0, gradient, 0, entries)
        else:
            direction[a] = descent.free[a] * gradient[a]
        squared += direction[a] * gradient[a]
    if size * size * squared > descent.rule.trust_radius**2:
        size = descent.rule.trust_radius / math.sqrt(squared)
    for a in range(uint64(entries)):
        descent.iterate[a] -= size * direction[a]


@subroutine
def stay_inside(point: Array, bounds: Bounds, inputs: int) -> bool:
    """Whether the point is now known to be a member, if need be after the closed-form projection."""
    size, moved = uint64(len(point)), 0.0
    for a in range(size):
        moved += (point[a] - bounds.member[a]) ** 2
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
        bounds.member[a] = point[a]
    bounds.clearance[0] = max(clearance, 0.0)
    return True


@kernel
def end_batch(descent: Descent, t: int) -> None:
    """Move the policy towards the iterate, and leave its change in ``move``. An average of members is a member."""
    stay = max(0.0, 1 - descent.rule.averaging * descent.batch[0] / (t + descent.rule.lag))
    for a in range(uint64(len(descent.policy))):
        moved = descent.iterate[a] + stay * (descent.policy[a] - descent.iterate[a])
        descent.move[a] = moved - descent.policy[a]
        descent.policy[a] = moved
        descent.gradient[a] = 0.0
    descent.batch[0] = descent.batch[1] = 0.0

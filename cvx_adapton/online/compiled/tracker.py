"""A second, quick descent beside the slow one, and the weight that Hedge gives it in the policy that is played.

Steps that shrink as 1/t settle on the best fixed policy, but cannot follow a noise or a loss that keeps changing.
Steps of a constant size can, but they jitter. So both are taken, and the counterfactual losses say which to play.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from ..._checks import Array
from ..._jit import subroutine
from ...convex.sets.geometry import Geometry
from .descent import Bounds, Descent, add_gradient, end_batch, new_bounds, new_descent, stay_inside
from .handover import Handover, follow_policy

# A batch moves the logarithm of the odds by this times the quick descent's lead, as a share of both losses. So it takes
# three or more batches of a clear lead to be played.
HEDGE_RATE = 4.0
# The logarithm stays above this, so that a change is noticed soon however long all was steady. Chance does not climb
# from here: on steady noise the quick descent is never played.
LEAST_ODDS = -10.0
# It stays below this, so that the quick descent gives way within a few batches.
MOST_ODDS = 5.0
# Below this, its weight would be under 5%, and is not worth a hand-over.
PLAYED_ODDS = -3.0

HEDGE = np.dtype(
    [
        ("odds", float),  # the logarithm of those on the quick descent
        ("weight", float),  # of the quick descent in the policy
        ("slow", float),  # the slow one's counterfactual loss, summed over this batch
        ("quick", float),  # the same for the quick one
        ("rest", np.int64),  # the steps for which it rests after a batch that leaves it no chance
        ("resting", np.int64),  # those that are left of them
    ]
)


class Tracker(NamedTuple):
    descent: Descent  # with an empty policy if there is no quick descent
    bounds: Bounds
    rival: Array  # (m + p,): the counterfactual y and u of the slow policy
    hedge: Array  # (1,) of HEDGE
    departure: Array  # of the played policy from the slow one, as the hand-over was last told


def no_bounds() -> Bounds:
    return new_bounds(np.zeros(1), Geometry((1, 1, 1), 1.0, np.ones(1)))


NO_TRACKER = Tracker(
    new_descent(np.zeros(0), np.zeros(0), 0), no_bounds(), np.zeros(0), np.zeros(1, HEDGE), np.zeros(0)
)


def mixture(slow: Array, tracker: Tracker) -> Array:
    """The flat policy that Hedge plays."""
    weight = tracker.hedge["weight"][0]
    return slow + weight * (tracker.descent.policy - slow) if weight else slow.copy()


@subroutine
def is_active(tracker: Tracker) -> bool:
    return len(tracker.departure) > 0 and tracker.hedge[0]["resting"] == 0


@subroutine
def track(
    tracker: Tracker, slow: Array, handover: Handover, t: int, jacobian: Array, first: int, shape: tuple[int, int]
) -> None:
    """Add this step's gradient. At the end of a batch, move the quick policy and weigh it against the ``slow`` one."""
    quick, hedge, (inputs, sources) = tracker.descent, tracker.hedge[0], shape
    if hedge["resting"]:
        hedge["resting"] -= 1
        return
    if not add_gradient(quick, t, jacobian, first, inputs * sources):
        return
    if not stay_inside(quick.iterate, tracker.bounds, inputs):  # it is not worth a solve, so the step is not taken
        for a in range(uint64(len(slow))):
            quick.iterate[a] = tracker.bounds.member[a]
    end_batch(quick, t)

    both, played = abs(hedge["slow"]) + abs(hedge["quick"]), hedge["weight"] > 0
    lead = (hedge["slow"] - hedge["quick"]) / both if 0 < both < math.inf else 0.0
    hedge["odds"] = max(LEAST_ODDS, min(MOST_ODDS, hedge["odds"] + HEDGE_RATE * lead))
    hedge["weight"] = 1 / (1 + math.exp(-hedge["odds"])) if hedge["odds"] > PLAYED_ODDS else 0.0
    hedge["slow"] = hedge["quick"] = 0.0
    hedge["resting"] = hedge["rest"] * (hedge["odds"] == LEAST_ODDS)
    if played or hedge["weight"]:
        for a in range(uint64(len(slow))):
            departure = hedge["weight"] * (quick.policy[a] - slow[a])
            quick.move[a], tracker.departure[a] = departure - tracker.departure[a], departure
        follow_policy(handover, t, quick.move)

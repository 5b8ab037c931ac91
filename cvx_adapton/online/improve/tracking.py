"""Where the quick descent starts, and how it steps."""

import math
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ...convex.sets.geometry import Geometry
from ..compiled.descent import StepRule, new_bounds, new_descent
from ..compiled.tracker import HEDGE, LEAST_ODDS, Tracker
from ..estimate.model import Model
from ..stabiliser import RESPONSE_LEFT
from .step_rules import onto

# A batch lasts this many of the plant's time constants. A policy that changed faster would look better, by its
# counterfactual loss, than it is: that loss credits it with inputs that it never played.
BATCH_TIME_CONSTANTS = 2
# It has at least this many steps, so that one batch's losses say something.
LEAST_BATCH = 8
# A batch's step is this over the trace of its Hessian. That bounds the largest curvature, so below 2 it is stable.
RATE = 1.5
# To save time, it rests after a batch that it has lost: for one batch for each so many steps of steady noise ...
STEADY_STEPS = 4_000
# ... but for at most this many, so that it still notices a change within a few hundred steps.
LONGEST_REST = 15


@dataclass(frozen=True)
class QuickDescent:
    geometry: Geometry
    slow_batch: int
    """Its batches end with those of the slow descent, if the user has fixed these."""
    first: Array
    last: Tracker

    def start(self, slow: Array, model: Model, weight: Array, age: int) -> Tracker:
        """It goes on from the ``last`` one if that is being played, and otherwise from ``first`` with no weight."""
        geometry, first, last, hedge = self.geometry, self.first, self.last, np.zeros(1, HEDGE)
        steps = max(LEAST_BATCH, BATCH_TIME_CONSTANTS * len(model.markov) / -np.log(RESPONSE_LEFT))
        batch = self.slow_batch * math.ceil(steps / self.slow_batch)
        hedge["odds"], hedge["rest"] = LEAST_ODDS, batch * min(LONGEST_REST, age // STEADY_STEPS)
        if last.hedge["weight"][0]:
            first, hedge["odds"], hedge["weight"] = last.descent.policy, last.hedge["odds"], last.hedge["weight"]
        descent = new_descent(first, geometry.hull.free, len(weight))._replace(
            rule=StepRule(rate=float(np.finfo(float).max), least_batch=batch, held=True),
            curvature_weights=2 * geometry.shape[0] * np.diag(weight) / RATE,
            preconditioner=onto(geometry.hull),
        )
        bounds = new_bounds(first, geometry)
        bounds.clearance[0] = np.fmax(0.0, geometry.clearance(first.reshape(geometry.shape)))
        return Tracker(descent, bounds, np.zeros(len(weight)), hedge, hedge["weight"] * (first - slow))

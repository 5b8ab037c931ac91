"""The warnings of a learner that is not doing well."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..._errors import AdaptOnWarning
from ...convex.losses import Loss
from ..estimate.costs import mean_cost, recent_costs
from ..estimate.data import Data
from ..estimate.model import Model
from ..judgement import LEAST_EFFECT
from ..stabiliser import MOST_MARKOV, Stabiliser

# A learner warns after so many setbacks in a row. One or two are usual while a plant is new to it.
MOST_SETBACKS = 3


@dataclass(eq=False)
class Audit:
    """It judges stretches that are as long as any model's memory, ``MOST_MARKOV`` steps."""

    setbacks: int = 0
    """The times that the feedback had to stop, or the data had to be forgotten, with no such stretch between."""
    last_setback: int = 0
    due: int | None = None
    """When the cost is next compared with that of no control."""

    def begin(self, time: int) -> None:
        """The warm-up is over. Its own cost is no reason to warn."""
        self.due = time + MOST_MARKOV

    def count_setback(self, time: int) -> None:
        self.setbacks = 1 + (self.setbacks if time - self.last_setback < MOST_MARKOV else 0)
        self.last_setback = time
        if self.setbacks == MOST_SETBACKS:
            _warn(
                f"The learner keeps falling back: {MOST_SETBACKS} times in a row by step {time:,}. See its "
                "interventions. Unless the plant keeps changing, a longer warm-up or a smaller set may help."
            )

    def compare_costs(self, model: Model, data: Data, stabiliser: Stabiliser, loss: Loss) -> None:
        """Whenever the time has doubled, compare the recent cost with that of no control. Warn once."""
        if self.due is None or data.time < self.due:
            return
        self.due, nothing = 2 * data.time, np.zeros((1, data.inputs, data.outputs + len(data.largest_reference)))
        paid = mean_cost(data.recent.signals, data, loss, MOST_MARKOV)
        (idle,) = recent_costs(model, data, stabiliser, loss, [nothing], MOST_MARKOV)
        if paid > (1 + LEAST_EFFECT) * idle > 0:
            self.due, baseline = None, "the stabiliser alone" if stabiliser.given else "no control"
            _warn(
                f"The steps before step {data.time:,} cost {paid / idle:.3g} times as much as {baseline} would have, "
                "by the learner's own model. Check its interventions, its dither and its set."
            )


def _warn(message: str) -> None:
    warnings.warn(message, AdaptOnWarning, stacklevel=2)

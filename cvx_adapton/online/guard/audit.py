"""The warnings of a learner that is not doing well."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ..._errors import AdaptOnWarning
from ...convex.losses import Loss
from ..estimate.data import Data
from ..estimate.model import Model, filtered
from ..stabiliser import Stabiliser

# A learner warns after so many setbacks in a row. One or two are usual while a plant is new to it.
MOST_SETBACKS = 3
# It judges stretches of this many steps, which is as long as any of its models remembers.
STRETCH = 2048
# It warns if one costs this many times no control. Less may be the error that any model has.
WORSE = 1.2


@dataclass(eq=False)
class Audit:
    setbacks: int = 0
    """The times that the feedback had to stop, or the data had to be forgotten, with no such stretch between."""
    last_setback: int = 0
    due: int | None = None
    """When the cost is next compared with that of no control."""

    def begin(self, time: int) -> None:
        """The warm-up is over. Its own cost is no reason to warn."""
        self.due = time + STRETCH

    def count_setback(self, time: int) -> None:
        self.setbacks = 1 + (self.setbacks if time - self.last_setback < STRETCH else 0)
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
        self.due, nature = 2 * data.time, model.nature(data.inner(stabiliser))
        alone = filtered(stabiliser.forward[..., : data.outputs], nature)
        paid, idle = (_mean_cost(signals, data, loss) for signals in (data.recent.signals, alone))
        if paid > WORSE * idle > 0:
            self.due, baseline = None, "the stabiliser alone" if stabiliser.given else "no control"
            _warn(
                f"The steps before step {data.time:,} cost {paid / idle:.3g} times as much as {baseline} would have, "
                "by the learner's own model. Check its interventions, its dither and its set."
            )


def _mean_cost(signals: Array, data: Data, loss: Loss) -> float:
    """Of the last stretch of rows ``(y, u)``, but at most half of them: the others let filters forget their start."""
    later, m = signals[-max(1, min(STRETCH, len(signals) // 2)) :], data.outputs
    return float(loss.value(later[:, :m], later[:, m:], np.arange(data.time - len(later), data.time)).mean())


def _warn(message: str) -> None:
    warnings.warn(message, AdaptOnWarning, stacklevel=2)

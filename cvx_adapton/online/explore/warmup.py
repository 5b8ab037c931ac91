"""A warm-up that sizes its own probing and its length."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from ..._checks import Array
from ..._errors import InputError
from ..compiled.watch import ERROR_LAGS
from ..estimate.data import Data, mean_square
from ..judgement import FALSE_ALARM, FAR, MARGIN
from ..settings import LISTENING_STEPS, Settings
from ..stabiliser import Stabiliser
from .prices import probing_prices

# At first probing grows by this factor a step. A response is seen a few steps late, so a quicker ramp overshoots.
RAMP_GROWTH = 1.5
# The ramp starts so many steps below its largest size, to be safe on a plant of very high gain.
RAMP_STEPS = 32
# After that it grows by at most this factor at a time, because its effect may have been too small to see.
PROBING_GROWTH = 4.0
# Probing may cost this share of what no control costs. Less would leave the first models rough for longer.
PROBING_COST = 0.5
# A first model needs this many rows of full-sized probing for each channel. More is cheaper under control.
ROWS_PER_CHANNEL = 12
# A learner looks at how it is doing whenever its data have grown by one part in so many.
REVIEWS = 4
# A model is rough while the loop that its error closes may have a squared gain above this. Loops that proved unstable
# had more, nearly without exception.
MOST_RISK = 0.2


@dataclass(frozen=True)
class ProbingSize:
    scale: Array
    """The standard deviation of each input."""
    ramping: bool = False
    grew_at: int = 0
    """The number of rows when it was last clearly too small."""


@dataclass(frozen=True)
class Warmup:
    """It listens, raises its random input until the outputs respond, and then sizes each input under a rough model.

    Sizes follow from costs alone, so they do not depend on the channels' units.
    """

    settings: Settings
    stabiliser: Stabiliser
    through_stabiliser: bool = False
    """Whether probing is the v of the Youla form. If not it goes to the plant alone, and shows more for its cost."""

    def init(self, inputs: int) -> ProbingSize:
        return ProbingSize(np.full(inputs, self.settings.excitation or 0.0, float), self.settings.excitation is None)

    @property
    def _demand(self) -> int:
        """A model that will never be replaced needs so many times the rows, and so many times less risk."""
        return FAR if self.settings.updates in (1, []) else 1

    def usual_rows(self, data: Data) -> int:
        """What a first model needs, if others will follow.

        A stabiliser with a long memory tells of modes as slow in the plant, which a shorter record would not show.
        """
        fewest = self.settings.fewest_samples(data.outputs, data.inputs)
        return max(ROWS_PER_CHANNEL * len(data.curvature), MARGIN * fewest, len(self.stabiliser.forward))

    def _age(self, data: Data) -> float:
        """In units of the time for which a learner is young."""
        return (data.time - data.start) / (FAR * self._demand * self.usual_rows(data))

    def is_young(self, data: Data) -> bool:
        """Whether the data are still so few that a poor model is no surprise."""
        return self._age(data) < 1

    def most_risk(self, data: Data) -> float:
        """A model with more is *rough*, and worth more rows before it is wholly relied on.

        The bound grows quickly once the learner is no longer young, since a strong disturbance can keep any risk high.
        """
        return float(MOST_RISK / self._demand * FAR ** np.clip(self._age(data) - 1, 0, FAR))

    def review(self, size: ProbingSize, data: Data, limit: Array) -> tuple[ProbingSize, int]:
        """The size to go on with, of at most ``limit``, and the steps until the next review: zero if a model is due."""
        given, usual = self.settings.warmup, self._demand * self.usual_rows(data)
        if given and data.time >= given:  # unless an outage or short episodes have left too few rows
            return size, max(0, self.settings.fewest_samples(data.outputs, data.inputs) - data.sums.usable_rows)
        rows, wait = data.sums.usable_rows, data.time
        if size.ramping:
            size = _ramp(size, data, limit)
            if size.ramping:
                return size, 1
            # The ramp has overshot to show a response at all, and its few large steps cannot vouch for any growth.
            scale = np.minimum(size.scale, self._affordable(data, limit, size.scale, shown_only=False))
            size, wait = ProbingSize(scale, grew_at=rows), LISTENING_STEPS
        elif self.settings.excitation is None:
            wanted = self._affordable(data, limit, size.scale, shown_only=True)
            growing = (wanted > MARGIN * size.scale).any()
            scale = np.minimum(wanted, PROBING_GROWTH * size.scale)
            size = ProbingSize(scale, grew_at=rows if growing else size.grew_at)
            wait = LISTENING_STEPS if growing else max(LISTENING_STEPS, data.time // REVIEWS)
        end = given or min(size.grew_at + usual, FAR * usual) + data.time - rows
        return size, max(0, min(wait, end - data.time))

    def _affordable(self, data: Data, limit: Array, present: Array, *, shown_only: bool) -> Array:
        """The size at which each input has the same share of the cost of probing. With too few rows, the present."""
        entry = self.stabiliser if self.through_stabiliser else self.stabiliser.untold()
        prices = probing_prices(data, entry, shown_only=shown_only)
        return present if prices is None else np.minimum(limit, _within_budget(prices))


def _ramp(size: ProbingSize, data: Data, limit: Array) -> ProbingSize:
    """Raise the probing, until an output responds or the input alone costs a good part of the budget."""
    signals, m = data.recent.signals, data.outputs
    idle, input_costs = mean_square(signals, data.weight), np.diag(data.weight)[m:]
    if not (idle > 0 and (input_costs > 0).all()):
        raise InputError(
            "The warm-up cannot size its input: that needs a cost on every input, and outputs that "
            "cost something when left alone. Give excitation=, the input's standard deviation."
        )
    largest = np.minimum(limit, _within_budget(input_costs / idle) / MARGIN)
    if not size.scale.any():
        return ProbingSize(largest / RAMP_GROWTH**RAMP_STEPS, ramping=True)
    # A slow plant's output hardly moves in one step, so a response shows first in its changes. The last few may hold
    # its beginning, and are no measure of the noise.
    changes = np.diff(signals[:, :m], axis=0) ** 2
    quiet = changes[: max(LISTENING_STEPS - 1, len(changes) - ERROR_LAGS)]
    noise = quiet.mean(axis=0)
    rise = np.max(changes[-1] / np.where(noise > 0, noise, np.inf))
    chance = FALSE_ALARM / (FAR * m)  # far less than for one test, since this is made of each output at each step
    if rise > fdtri(1, len(quiet), 1 - chance):
        return ProbingSize(size.scale / np.sqrt(rise))
    scale = np.minimum(RAMP_GROWTH * size.scale, largest)
    return ProbingSize(scale, ramping=bool((scale < largest).any()))


def _within_budget(prices: Array) -> Array:
    """The standard deviations at which inputs with these prices share the budget for probing equally."""
    return np.sqrt(PROBING_COST / (len(prices) * prices))

"""A warm-up that sizes its own probing and its length."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import fdtri

from ..._checks import Array
from ..._errors import InputError
from ..estimate.data import Data, mean_square
from ..settings import LISTENING_STEPS, Settings
from ..stabiliser import Stabiliser
from .prices import has_responded, probing_prices

# The ramp starts at this share of its largest size, to be safe on a plant of very high gain.
RAMP_START = 2e-6
# It grows by this factor a step. A response shows late, by the plant's dead time, and the ramp overshoots meanwhile ...
RAMP_GROWTH = 1.5
# ... so from this share on, where most plants answer, it slows to this factor: 8 times too much for a delay of 15.
RAMP_SLOWS, SLOW_GROWTH = 0.02, 1.15
# Its largest size is this share of that at which the input alone would cost the whole budget.
RAMP_END = 0.5
# The chance that noise alone ends the ramp at any one step. It is small, since the test is made at every step.
FALSE_RESPONSE = 1e-3
# The last so many changes of the output may hold the beginning of a response, and are no measure of the noise.
ONSET_STEPS = 4
# After that it grows by at most this factor at a time, because its effect may have been too small to see.
PROBING_GROWTH = 4.0
# Probing that has to grow by this factor was too small for its rows to count towards a first model.
TOO_SMALL = 2
# Probing may cost this share of what no control costs. Less would leave the first models rough for longer.
PROBING_COST = 0.5
# A first model needs this many rows of full-sized probing for each channel. More is cheaper under control.
ROWS_PER_CHANNEL = 12
# It needs at least this many times the fewest rows from which the regression can be solved, or it would fit its noise.
SPARE_ROWS = 2
# While no response has shown, it may only be late, and probing goes on for this many rows: enough for any dead time
# that a fit can find.
SILENT_ROWS = 96
# However often the probing has had to grow, the warm-up lasts at most this many times the rows of a first model.
LONGEST_WARMUP = 10
# A model that will never be replaced needs this many times the rows, and this many times less risk.
ONLY_MODEL = 10
# A learner is young until it has this many times the rows of a first model. A poor model is no surprise until then.
YOUTH = 10
# After that, the bound on the risk rises by this factor in each further such time, since a strong disturbance can keep
# any risk high. It stops after so many, by when it bounds nothing.
RISK_GROWTH, RISK_GROWTH_STOPS = 10, 10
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
    first_review: ClassVar[int] = LISTENING_STEPS

    def init(self, inputs: int) -> ProbingSize:
        return ProbingSize(np.full(inputs, self.settings.excitation or 0.0, float), self.settings.excitation is None)

    def length(self, end: int | None) -> int | None:
        """What a user is told, if it ends at this step."""
        return end

    @property
    def _demand(self) -> int:
        return ONLY_MODEL if self.settings.updates in (1, []) else 1

    def usual_rows(self, data: Data) -> int:
        """What a first model needs, if others will follow.

        A stabiliser with a long memory tells of modes as slow in the plant, which a shorter record would not show.
        """
        fewest = self.settings.fewest_samples(data.outputs, data.inputs)
        return max(ROWS_PER_CHANNEL * len(data.curvature), SPARE_ROWS * fewest, len(self.stabiliser.forward))

    def _age(self, data: Data) -> float:
        """In units of the time for which a learner is young."""
        return (data.time - data.start) / (YOUTH * self._demand * self.usual_rows(data))

    def is_young(self, data: Data) -> bool:
        """Whether the data are still so few that a poor model is no surprise."""
        return self._age(data) < 1

    def most_risk(self, data: Data) -> float:
        """A model with more is *rough*, and worth more rows before it is wholly relied on."""
        return float(MOST_RISK / self._demand * RISK_GROWTH ** np.clip(self._age(data) - 1, 0, RISK_GROWTH_STOPS))

    def review(self, size: ProbingSize, data: Data, limit: Array) -> tuple[ProbingSize, int]:
        """The size to go on with, of at most ``limit``, and the steps until the next review: zero if a model is due."""
        given, usual = self.settings.warmup, self._demand * self.usual_rows(data)
        if given and data.time >= given:  # unless an outage or short episodes have left too few rows
            return size, max(0, self.settings.fewest_samples(data.outputs, data.inputs) - data.sums.usable_rows)
        ramped = _ramp(size, data, limit) if size.ramping else size
        if ramped.ramping:
            return ramped, 1
        rows, wait, evidence = data.sums.usable_rows, data.time, self._evidence(size, data)
        if size.ramping:
            # The ramp has overshot to show a response at all, and its few large steps cannot vouch for any growth.
            scale = np.minimum(ramped.scale, self._affordable(data, limit, ramped.scale, None))
            size, wait = ProbingSize(scale, grew_at=rows), LISTENING_STEPS
        elif self.settings.excitation is None:
            wanted = self._affordable(data, limit, size.scale, evidence)
            scale = np.minimum(wanted, PROBING_GROWTH * size.scale)
            if (wanted > TOO_SMALL * size.scale).any():
                size, wait = ProbingSize(scale, grew_at=rows), LISTENING_STEPS
            else:
                size, wait = replace(size, scale=scale), max(LISTENING_STEPS, data.time // REVIEWS)
        needed = max(usual, SILENT_ROWS) if evidence is not data and not has_responded(evidence) else usual
        end = given or min(size.grew_at + needed, LONGEST_WARMUP * usual) + data.time - rows
        return size, max(0, min(wait, end - data.time))

    def _evidence(self, size: ProbingSize, data: Data) -> Data:
        """The rows that say whether there is a response: those at the present size, once they are enough.

        A gust that ends the ramp by chance looks like a response for as long as its own row counts.
        """
        steady = data.sums.usable_rows - size.grew_at
        if size.ramping or steady < self.usual_rows(data):
            return data
        latest = data.since(data.time - steady)
        return latest if latest.affordable_lags >= 1 else data

    def _affordable(self, data: Data, limit: Array, present: Array, shown_in: Data | None) -> Array:
        """The size at which each input has the same share of the cost of probing. With too few rows, the present."""
        if data.affordable_lags < 1:
            return present
        entry = self.stabiliser if self.through_stabiliser else self.stabiliser.untold()
        return np.minimum(limit, _within_budget(probing_prices(data, entry, shown_in=shown_in)))


class NoWarmup(Warmup):
    """For a learner that is given its model. It only waits one step, to see the loss."""

    first_review = 1

    def init(self, inputs: int) -> ProbingSize:
        return ProbingSize(np.zeros(inputs))

    def length(self, end: int | None) -> int:
        return 0

    def review(self, size: ProbingSize, data: Data, limit: Array) -> tuple[ProbingSize, int]:
        return size, 0


def _ramp(size: ProbingSize, data: Data, limit: Array) -> ProbingSize:
    """Raise the probing, until an output responds or the input alone costs a good part of the budget."""
    signals, m = data.recent.signals, data.outputs
    idle, input_costs = mean_square(signals, data.weight), np.diag(data.weight)[m:]
    if not (idle > 0 and (input_costs > 0).all()):
        raise InputError(
            "The warm-up cannot size its input: that needs a cost on every input, and outputs that "
            "cost something when left alone. Give excitation=, the input's standard deviation."
        )
    largest = np.minimum(limit, RAMP_END * _within_budget(input_costs / idle))
    if not size.scale.any():
        return ProbingSize(RAMP_START * largest, ramping=bool(largest.any()))
    # A slow plant's output hardly moves in one step, so a response shows first in its changes.
    changes = np.diff(signals[:, :m], axis=0) ** 2
    quiet = changes[: max(LISTENING_STEPS - 1, len(changes) - ONSET_STEPS)]
    noise = quiet.mean(axis=0)
    rise = np.max(changes[-1] / np.where(noise > 0, noise, np.inf))
    if rise > fdtri(1, len(quiet), 1 - FALSE_RESPONSE / m):
        return ProbingSize(size.scale / np.sqrt(rise))
    scale = np.minimum(np.where(size.scale < RAMP_SLOWS * largest, RAMP_GROWTH, SLOW_GROWTH) * size.scale, largest)
    return ProbingSize(scale, ramping=bool((scale < largest).any()))


def _within_budget(prices: Array) -> Array:
    """The standard deviations at which inputs with these prices share the budget for probing equally."""
    return np.sqrt(PROBING_COST / (len(prices) * prices))

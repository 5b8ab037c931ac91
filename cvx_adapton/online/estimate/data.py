"""What a learner has seen: running sums of all its rows, and the last few thousand rows themselves."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._checks import Array
from ...sysid.regression import ROWS_PER_UNKNOWN
from ...sysid.streaming.sums import Sums
from ...systems.loop import System
from ...systems.signals import Filter
from ..compiled.step import BLOCK, Rows, new_rows
from ..compiled.watch import LONGEST_GAP, SETTLING_STEPS
from ..stabiliser import Stabiliser


@dataclass(eq=False)
class Data:
    block: Rows
    """Where the compiled step writes."""
    curvature: Array
    """The sum of half the revealed losses' Hessians."""
    lagging_sums: Sums
    """They take in new rows only when they are needed, since that is slow."""
    recent: Rows
    """The last ``kept`` rows: enough to recompute nature's output under any model."""
    kept: int
    largest_reference: Array
    time: int = 0
    """The step at which ``recent`` ends."""
    summed: int = 0
    """The step at which ``lagging_sums`` end."""
    start: int = 0
    """The step from which the sums count."""
    resets: int = 0
    history: list[Rows] | None = None
    """All the rows from step 0, if a user's estimator needs them."""

    @classmethod
    def empty(cls, outputs: int, inputs: int, references: int, *, lags: int, kept: int, whole: bool = False) -> "Data":
        block, recent = (new_rows(steps, outputs, inputs, references) for steps in (BLOCK, 0))
        curvature, sums = np.zeros((outputs + inputs,) * 2), Sums.empty(outputs, inputs, lags, BLOCK)
        return cls(block, curvature, sums, recent, kept, np.zeros(references), history=[] if whole else None)

    @property
    def outputs(self) -> int:
        return self.lagging_sums.outputs

    @property
    def inputs(self) -> int:
        return self.lagging_sums.inputs

    @property
    def sums(self) -> Sums:
        """Of all the rows from ``start`` on. Outages are left out, and the sums are told of every break."""
        self.update_sums()
        return self.lagging_sums

    @property
    def weight(self) -> Array:
        """Half the mean Hessian of the losses so far."""
        return self.curvature / self.time

    @property
    def affordable_lags(self) -> int:
        """The most that a regression on the rows so far can bear."""
        return min(self.sums.usable_rows // (ROWS_PER_UNKNOWN * len(self.curvature)), self.sums.products().reach)

    @property
    def in_outage(self) -> bool:
        return bool(self.recent.lost[-1] >= LONGEST_GAP)

    def collect(self, time: int) -> None:
        """Take in the rows that the compiled step has written, up to ``time``."""
        if time == self.time:
            return
        span = slice(self.time % BLOCK, self.time % BLOCK + time - self.time)
        new = Rows(*(column[span] for column in self.block))
        self.recent = Rows(*(np.concatenate(pair)[-self.kept :] for pair in zip(self.recent, new, strict=True)))
        if self.history is not None:
            self.history.append(Rows(*(column.copy() for column in new)))
        self.largest_reference = np.maximum(self.largest_reference, np.abs(new.reference).max(axis=0))
        self.time, new.first[:] = time, 0
        if not time % BLOCK:
            self.update_sums()

    def update_sums(self) -> None:
        if self.summed == self.time:
            return
        rows = Rows(*(column[self.summed - self.time :] for column in self.recent))
        outage, self.summed = rows.lost > LONGEST_GAP, self.time
        breaks = rows.first + rows.jumped > 0
        edges = np.flatnonzero(breaks[1:] | (outage[1:] != outage[:-1])) + 1
        for begin, end in pairwise([0, *edges, len(outage)]):
            if breaks[begin] or outage[begin]:
                self.lagging_sums.interrupt()
            if not outage[begin]:
                self.lagging_sums.add(rows.signals[begin:end])

    def history_as_rows(self) -> tuple[Array, Array, list[int]]:
        """The y and u that the sums hold, and the rows that do not follow from the one before."""
        assert self.history
        rows = Rows(*(np.concatenate(column)[self.start :] for column in zip(*self.history, strict=True)))
        outage = rows.lost > LONGEST_GAP
        breaks = (rows.first + rows.jumped > 0) | np.r_[True, outage[:-1]]
        y, u = np.hsplit(rows.signals[~outage], [self.outputs])
        return y, u, np.flatnonzero(breaks[~outage]).tolist()

    def replace_input(self, time: int, applied: Array) -> Array:
        """Record another u for this step, and return the one that was there."""
        recorded = self.block.signals[time % BLOCK, self.outputs :]
        chosen, recorded[:] = recorded.copy(), applied
        return chosen

    def begin_episode(self) -> None:
        """Mark the next row as one whose state does not follow from the last."""
        self.block.first[self.time % BLOCK] = 1
        self.resets += 1

    def since(self, time: int) -> "Data":
        """The same record, with sums that have forgotten everything before ``time``."""
        sums = Sums.empty(self.outputs, self.inputs, self.lagging_sums.most_lags, BLOCK)
        time = max(time, self.time - len(self.recent.lost))
        return replace(self, lagging_sums=sums, summed=time, start=time)

    @property
    def episode(self) -> slice:
        """The recent rows of the present episode."""
        if self.block.first[self.time % BLOCK]:
            return slice(0, 0)
        return slice(np.flatnonzero(self.recent.first).max(initial=0), None)

    @property
    def first_outputs(self) -> Array:
        """Of the episodes that began within the recent rows."""
        steps = np.arange(self.time - len(self.recent.first), self.time)
        return self.recent.signals[(self.recent.first > 0) | (steps == 0), : self.outputs]

    def inner(self, stabiliser: Stabiliser, rows: slice = slice(None)) -> Array:
        """Recent rows as ``(η, v)``."""
        signals = self.recent.signals[rows]
        return Filter(*stabiliser.youla.backward)(signals) if stabiliser.given else signals

    def state_of(self, system: System) -> Array:
        """The state that the present episode's rows ``(y, u)`` leave in a stable system."""
        driven = Filter(*system)
        driven(self.recent.signals[self.episode])
        return driven.state

    def innovations(self, predictor: System, since: int, until: int | None = None) -> tuple[Array, Array]:
        """A predictor's errors between two steps, as far back as rows are kept, and the noise in those rows' u.

        Rows in an outage are left out, and so are those in which the predictor still settles after a break.
        """
        rows, errors = self.recent, []
        for begin, end in pairwise([0, *np.flatnonzero(rows.first), len(rows.first)]):
            errors.append(rows.signals[begin:end, : self.outputs] - Filter(*predictor)(rows.signals[begin:end]))
        index, broken = np.arange(len(rows.first)), (rows.first > 0) | (rows.lost > LONGEST_GAP)
        settled = index - np.maximum.accumulate(np.where(broken, index, -SETTLING_STEPS)) >= SETTLING_STEPS
        # The predictor starts from rest where the kept rows begin, so the older half of them is for it to settle.
        used = settled & (index >= len(index) - min(self.time - since, self.kept // 2))
        used &= index < len(index) - (self.time - (until or self.time))
        return np.concatenate(errors)[used], rows.noise[used]


def mean_square(signals: Array, weight: Array) -> float:
    """Of rows ``(y, u)``, in the norm of this weight."""
    return float(np.sum(signals @ weight * signals) / len(signals))

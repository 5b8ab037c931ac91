"""What the compiled watch compares each step with, and the judgements that follow its reports."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...systems.loop import System
from ...systems.markov import square_root
from ..compiled.filters import new_filters, state_of, system_of
from ..compiled.watch import ERROR_LAGS, LONGEST_GAP, ORDINARY, SETTLING_STEPS, TRACK, Watch
from ..estimate.data import Data, mean_square
from ..estimate.model import Model, Regime, convolve
from ..judgement import FAR, MARGIN
from ..stabiliser import Stabiliser
from .diagnosis import began_suddenly, follows_probing

# The CUSUM lets the normalised innovations exceed 1 by this much, and by what their estimated covariance may be off.
SLACK = 0.1
# A false alarm needs a run of bad luck whose chance is e to minus this. For a slack d, the chance of ever passing a
# threshold falls by a factor e in about 2 + 1/d of it.
EVIDENCE = 12.0
# Errors below this share of an output's power do not count. No real plant is linear to better than that.
NEGLIGIBLE_ERROR = 1e-4
# The usual cost is at least this many times the mean under control, so that Gaussian noise never reaches the ceiling.
HEADROOM = 3.0


class Surprise(NamedTuple):
    """The steps whose innovations a better model would have to explain."""

    start: int
    end: int
    whitener: Array
    """The watch's at the time."""
    leeway: float
    """An excess of the normalised innovations that needs no explaining."""


@dataclass(eq=False)
class GuardState:
    watch: Watch
    surprise: Surprise | None = None
    steady_since: int = 0
    """The step at which the noise, or the plant, last changed."""
    probing_since: int = 0
    """The step at which the learner last began to probe."""
    confirmed_at: int = 0
    """The step at which probing last showed that a surprise was a disturbance, and the model right."""

    @property
    def onset(self) -> int:
        """The step from which the innovations have been too large."""
        return int(self.watch.track["onset"][0])


@dataclass(frozen=True)
class Guard:
    stabiliser: Stabiliser
    enabled: bool
    """If not, the watch still tells the steps when their size is wrong, but nothing else comes of it."""

    def init(self, outputs: int, inputs: int) -> GuardState:
        track = np.zeros(1, TRACK)
        track["level"] = 1.0
        predictor, nothing = new_filters(_fading_hold(outputs, inputs)), np.zeros(outputs + inputs)
        return GuardState(
            Watch(predictor, np.zeros((outputs, outputs)), nothing, 0.0, np.inf, np.inf, self.enabled, track)
        )

    def watch_without_model(self, state: GuardState, data: Data) -> None:
        """A reading is measured against the largest so far."""
        largest = np.abs(data.recent.signals[:, : data.outputs]).max(axis=0)
        whitener = np.diag(1 / np.where(largest > 0, largest, np.inf) / np.sqrt(data.outputs))
        state.watch = state.watch._replace(whitener=whitener)

    def watch(self, state: GuardState, model: Model, data: Data) -> None:
        """Expect what the model predicts, and signals as large as the reference has been."""
        m, predictor, watch = data.outputs, _predictor(model, data), state.watch
        covariance, rows = model.system.Omega, data.sums.count
        if state.steady_since > data.start or not model.predicts:  # the model's own covariance is out of date
            errors = data.innovations(predictor, state.steady_since)[0]
            covariance, rows = (errors.T @ errors + m * covariance) / (len(errors) + m), len(errors) + m
        # A variance from so many rows has a relative error of √(2 / rows), and the EVIDENCE is half a squared score.
        slack = SLACK + np.sqrt(2 / rows) * np.sqrt(2 * EVIDENCE)
        filters, weights = new_filters(predictor), np.diag(data.weight).copy()
        state_of(filters)[:] = data.state_of(predictor)
        if watch.track["cusum"][0] > watch.threshold:  # the alarm has been answered
            watch.track["cusum"] = 0.0
        state.watch = watch._replace(
            predictor=filters,
            whitener=_whitener(covariance, data),
            cost_weights=weights,
            allowance=float(1 + slack),
            threshold=float(EVIDENCE * (2 + 1 / slack)),
        )
        _raise_usual_cost(state, weights[: len(data.largest_reference)] @ data.largest_reference**2)

    def begin_episode(self, state: GuardState) -> None:
        state.watch.predictor.before[:] = 0.0
        state.watch.track["settling"] = SETTLING_STEPS

    # ---- How large the signals may be

    def begin_probing(self, state: GuardState, time: int) -> None:
        state.probing_since = time

    def end_probing(self, state: GuardState, data: Data, expected: float) -> None:
        """Control begins, at an ``expected`` cost per step as the compiled watch counts it.

        The ceiling starts far above what probing has cost, and sinks towards it if control is much cheaper. A model
        that expects more than probing cost is not believed. The first half of the probing is left out, in which a
        blow-up may have been dying away.
        """
        probing = self._mean_cost(data, 1 + (data.time - state.probing_since) // 2)
        usual = max(MARGIN * probing / ORDINARY, HEADROOM * min(expected, probing))
        state.watch = state.watch._replace(usual_cost=usual or np.inf)
        state.watch.track["ceiling"] = ORDINARY * max(probing, state.watch.usual_cost)

    def end_epoch(self, state: GuardState, data: Data, start: int) -> None:
        """An epoch has run its full length. Noise alone must not reach the ceiling in the longer ones to come."""
        _raise_usual_cost(state, HEADROOM * self._mean_cost(data, data.time - start))

    def keep_ceiling(self, state: GuardState) -> None:
        """A disturbance may last, so the signals that it excuses now stay excused."""
        _raise_usual_cost(state, state.watch.track["ceiling"][0] / ORDINARY)

    def allow_for_disturbance(self, state: GuardState, data: Data) -> None:
        _raise_usual_cost(state, self._mean_cost(data, ERROR_LAGS))

    def _mean_cost(self, data: Data, steps: int) -> float:
        """Of the last so many steps, as the compiled watch counts it."""
        signals, m = data.recent.signals[-steps:], data.outputs
        added, squares = data.inner(self.stabiliser)[-steps:, m:], signals**2
        squares[:, m:] = np.maximum(squares[:, m:], (signals[:, m:] - added) ** 2)
        return float(np.mean(squares @ np.diag(data.weight)))

    # ---- What has happened

    def note_surprise(self, state: GuardState, start: int, end: int, leeway: float = 0.0) -> None:
        """While an earlier surprise is unexplained, this one is taken to be more of the same."""
        state.surprise = state.surprise or Surprise(start, end, state.watch.whitener, leeway)

    def close_surprise(self, state: GuardState) -> None:
        state.surprise = None

    def note_change(self, state: GuardState, onset: int) -> None:
        state.steady_since = onset
        state.watch.track["cusum"], state.watch.track["level"] = 0.0, 1.0

    def regime(self, state: GuardState, model: Model, data: Data) -> Regime:
        """Half of its spectrum is that of the innovations since the change, which show a load or a sinusoid.

        The other half is white noise of their size, since a few rows cannot show every frequency.
        """
        age = max(1, data.time - max(state.steady_since, data.start))
        if state.steady_since <= data.start:
            return Regime(age, None)
        errors = data.innovations(_predictor(model, data), state.steady_since)[0]
        if not len(errors):
            return Regime(age, None)
        whitened = errors @ np.linalg.pinv(square_root(model.system.Omega)).T
        seen = convolve(model.noise, whitened[..., None] / np.sqrt(len(errors)))
        white = np.pad(np.sqrt(np.mean(whitened**2)) * model.noise, ((0, len(errors) - 1), (0, 0), (0, 0)))
        return Regime(age, np.concatenate([seen, white], axis=2) / np.sqrt(2))

    def is_disappointed(self, data: Data, steps: int, promised: float) -> bool:
        """Whether the last so many steps cost clearly more than the model promised, and than those before them."""
        earlier, later = np.array_split(_deviations(data, 2 * steps), 2)
        return bool(mean_square(later, data.weight) > MARGIN * max(promised, mean_square(earlier, data.weight)))

    def does_better(self, data: Data, steps: int, promised: float) -> bool:
        """Whether the last so many steps cost less than the least that a model holds possible."""
        return mean_square(_deviations(data, steps), data.weight) < promised

    def is_explained_by(self, state: GuardState, model: Model, data: Data) -> bool:
        """Whether another model clearly lowers the excess in the innovations of the open surprise."""
        assert state.surprise
        start, end, whitener, leeway = state.surprise
        before, after = (
            _normalised(data.innovations(predictor, start, end)[0], whitener) - 1
            for predictor in (system_of(state.watch.predictor), _predictor(model, data))
        )
        return len(after) > 0 and bool(after.sum() <= max(before.sum() / MARGIN, leeway * len(after)))

    def was_sudden(self, state: GuardState, data: Data) -> bool:
        """Whether the open surprise came from one step to the next."""
        assert state.surprise
        start, end, whitener, _ = state.surprise
        errors = data.innovations(system_of(state.watch.predictor), start - SETTLING_STEPS, end)[0]
        return len(errors) > 0 and began_suddenly(_normalised(errors, whitener))

    def persists(self, state: GuardState, data: Data) -> bool:
        """Whether the innovations were still large at the end of the pause, as a disturbance would keep them."""
        assert state.surprise
        errors = data.innovations(system_of(state.watch.predictor), data.time - ERROR_LAGS)[0]
        whole = len(errors) == ERROR_LAGS  # rows just after a reset or an outage say nothing
        return whole and bool(_normalised(errors, state.surprise.whitener).mean() > ORDINARY / MARGIN)

    def confirm(self, state: GuardState, time: int) -> None:
        state.confirmed_at = time

    def contradicts(self, state: GuardState, new: Model, old: Model, data: Data) -> bool:
        """Whether a new model's response lasts far longer than one that probing has confirmed, or differs by over half.

        The confirmation lapses once the rows since then far outnumber the others.
        """
        if not data.start < state.confirmed_at or data.time - data.start > FAR * (state.confirmed_at - data.start):
            return False
        if len(new.markov) > FAR * len(old.markov):
            return True
        scale, size = data.sums.scale, 2 * max(len(new.markov), len(old.markov))
        units = scale[data.outputs :] / scale[: data.outputs, None]
        after, before = (np.fft.rfft(it.markov * units, size, axis=0) for it in (new, old))
        difference, gain = (np.linalg.norm(it, axis=(1, 2)).max() for it in (after - before, before))
        return bool(MARGIN * difference > gain)

    def trusts(self, state: GuardState, model: Model, data: Data) -> bool:
        """Whether the outputs have answered the latest probing as the model says."""
        errors, probing = data.innovations(_predictor(model, data), state.probing_since)
        return not follows_probing(errors @ _whitener(model.system.Omega, data).T, probing)


def _raise_usual_cost(state: GuardState, cost: float) -> None:
    state.watch = state.watch._replace(usual_cost=max(state.watch.usual_cost, float(cost)))


def _deviations(data: Data, steps: int) -> Array:
    """The last so many rows ``(y, u)`` less their reference. A model's promise is their mean square."""
    signals = data.recent.signals[-steps:].copy()
    signals[:, : data.recent.reference.shape[1]] -= data.recent.reference[-steps:]
    return signals


def _normalised(errors: Array, whitener: Array) -> Array:
    return np.sum((errors @ whitener.T) ** 2, axis=1)


def _predictor(model: Model, data: Data) -> System:
    return model.system.kalman_predictor() if model.predicts else _fading_hold(data.outputs, data.inputs)


def _fading_hold(outputs: int, inputs: int) -> System:
    """The predictor of a learner with no model: the last reading, fading so that a long outage winds nothing up."""
    m, channels = outputs, outputs + inputs
    return System(np.zeros((m, m)), (1 - 1 / LONGEST_GAP) * np.eye(m, channels), np.eye(m), np.zeros((m, channels)))


def _whitener(covariance: Array, data: Data) -> Array:
    floor = NEGLIGIBLE_ERROR * data.sums.scale[: data.outputs] ** 2
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(data.outputs * (covariance + np.diag(floor)))))

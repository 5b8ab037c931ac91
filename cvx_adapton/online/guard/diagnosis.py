"""The evidence that tells a disturbance from a wrong model.

A load and a wrong model both make the innovations large, and under feedback both make them move with the input. Only
a change of the input that the learner chose by itself tells them apart.
"""

import numpy as np
from scipy.special import chdtrc

from ..._checks import Array
from ...sysid.regression import REGRESSION_LAGS
from ...sysid.streaming.dead_time import FALSE_DELAY
from ...systems.markov import square_root
from ..compiled.filters import system_of
from ..compiled.watch import AVERAGING_STEPS, LARGEST_INNOVATION
from ..estimate.data import Data, mean_square
from ..estimate.model import Model, Regime, convolve
from .alarms import predictor_of, whitener_of
from .state import GuardState

# A cause shows in a predictor's errors within this many steps.
ERROR_LAGS = 4
# Over so few steps, innovations are still large if their mean is this many times the usual. Chance seldom does that.
LARGE_MEAN = 6.0
# Another model explains a surprise if it leaves at most this share of the excess in the innovations.
UNEXPLAINED = 0.5
# The chance that probing is found to have an effect that the model lacks, when it has none. That costs a little time,
# and missing an effect costs more.
FALSE_ALARM = 0.01
# Such an effect counts if it is this share of the innovations' variance. Less is the error that any model has.
PROBING_EFFECT = 0.2
# A model that probing has confirmed stays so until the data have grown by this factor, and far outweigh that test.
CONFIRMATION_LASTS = 10
# A new model is far from it with a response that lasts this many times as long, as one that mimics a load does ...
FAR_LONGER = 10
# ... or that differs by this share of its largest gain, which probing would have shown.
FAR_GAIN = 0.5
# The recent cost is that of the last of so many parts of the data, most of which the model in use has played.
RECENT_PARTS = 4
# A model is dearer if it expects this many times the cost. Good fits of one plant differ by less.
DEARER = 1.1
# The cost has jumped if it is this many times what it was. Means of a few dozen steps seldom differ by more.
COST_JUMP = 2


def was_sudden(state: GuardState, data: Data) -> bool:
    """Whether the open surprise came from one step to the next, as a disturbance does.

    The errors of a rough model grow only as fast as the signals do.
    """
    assert state.surprise
    start, end, whitener, _ = state.surprise
    sizes = _normalised(data.innovations(system_of(state.watch.predictor), start - AVERAGING_STEPS, end)[0], whitener)
    first = int(np.argmax(np.append(sizes > LARGEST_INNOVATION, False)))
    before = sizes[max(0, first - AVERAGING_STEPS) : first]
    return bool(first and sizes[first : first + ERROR_LAGS].mean() > LARGE_MEAN * max(1.0, before.mean()))


def persists(state: GuardState, data: Data) -> bool:
    """Whether the innovations were still large at the end of the pause, as a disturbance would keep them."""
    assert state.surprise
    errors = data.innovations(system_of(state.watch.predictor), data.time - ERROR_LAGS)[0]
    whole = len(errors) == ERROR_LAGS  # rows just after a reset or an outage say nothing
    return whole and bool(_normalised(errors, state.surprise.whitener).mean() > LARGE_MEAN)


def is_explained_by(state: GuardState, model: Model, data: Data) -> bool:
    """Whether another model clearly lowers the excess in the innovations of the open surprise."""
    assert state.surprise
    start, end, whitener, leeway = state.surprise
    before, after = (
        _normalised(data.innovations(predictor, start, end)[0], whitener) - 1
        for predictor in (system_of(state.watch.predictor), predictor_of(model, data))
    )
    return len(after) > 0 and bool(after.sum() <= max(UNEXPLAINED * before.sum(), leeway * len(after)))


def predicts_probing(state: GuardState, model: Model, data: Data) -> bool:
    """Whether the outputs have answered the latest probing as the model says, at once and after any dead time."""
    errors, probing = data.innovations(predictor_of(model, data), state.probing_since)
    errors, delays = errors @ whitener_of(model.system.Omega, data).T, range(ERROR_LAGS, REGRESSION_LAGS, ERROR_LAGS)
    is_late = (follows_probing(errors[delay:], probing[:-delay], FALSE_DELAY / len(delays)) for delay in delays)
    return not (follows_probing(errors, probing) or any(is_late))


def is_confirmed(state: GuardState, data: Data) -> bool:
    """Whether probing has shown the model to be right, and not too long ago."""
    return data.time - data.start <= CONFIRMATION_LASTS * (state.confirmed_at - data.start)


def is_dearer(new: float, old: float, data: Data) -> bool:
    """Whether a new model expects clearly more cost than the old one did, and than the latest steps have had.

    Either alone could keep a poor model for good: the first if it understates its cost, and the second if every model
    overstates it, as they do under a reference.
    """
    paid = mean_square(deviations(data, 1 + (data.time - data.start) // RECENT_PARTS), data.weight)
    return new > DEARER * max(old, paid)


def is_far(new: Model, old: Model, data: Data) -> bool:
    """Whether their responses to the input differ by more than further data should bring about."""
    scale, size = data.sums.scale, 2 * max(len(new.markov), len(old.markov))
    units = scale[data.outputs :] / scale[: data.outputs, None]
    after, before = (np.fft.rfft(it.markov * units, size, axis=0) for it in (new, old))
    difference, gain = (np.linalg.norm(it, axis=(1, 2)).max() for it in (after - before, before))
    return len(new.markov) > FAR_LONGER * len(old.markov) or bool(difference > FAR_GAIN * gain)


def has_cost_jumped(data: Data, steps: int, expected: float) -> bool:
    """Whether the last so many steps cost clearly more than the model expects, and than those before them."""
    earlier, later = np.array_split(deviations(data, 2 * steps), 2)
    return bool(mean_square(later, data.weight) > COST_JUMP * max(expected, mean_square(earlier, data.weight)))


def regime_of(state: GuardState, model: Model, data: Data) -> Regime:
    """Half of its spectrum is that of the innovations since the change, which show a load or a sinusoid.

    The other half is white noise of their size, since a few rows cannot show every frequency.
    """
    age, changed = max(1, data.time - max(state.steady_since, data.start)), state.steady_since > data.start
    if not (changed and len(errors := data.innovations(predictor_of(model, data), state.steady_since)[0])):
        return Regime(age, None)
    whitened = errors @ np.linalg.pinv(square_root(model.system.Omega)).T
    seen = convolve(model.noise, whitened[..., None] / np.sqrt(len(errors)))
    white = np.pad(np.sqrt(np.mean(whitened**2)) * model.noise, ((0, len(errors) - 1), (0, 0), (0, 0)))
    return Regime(age, np.concatenate([seen, white], axis=2) / np.sqrt(2))


def deviations(data: Data, steps: int) -> Array:
    """The last so many rows ``(y, u)`` less their reference. A model's expected cost is their mean square."""
    signals = data.recent.signals[-steps:].copy()
    signals[:, : data.recent.reference.shape[1]] -= data.recent.reference[-steps:]
    return signals


def _normalised(errors: Array, whitener: Array) -> Array:
    return np.sum((errors @ whitener.T) ** 2, axis=1)


def follows_probing(errors: Array, probing: Array, chance: float = FALSE_ALARM) -> bool:
    """Whether a predictor's errors depend on the random probing before them, by a likelihood-ratio test.

    If the model's response to the input is right they cannot, whatever the disturbance. The errors' own past is
    allowed for, so that a load does not drown the effect.
    """
    rows, m = len(errors) - ERROR_LAGS, errors.shape[1]
    spare = rows - ERROR_LAGS * (m + probing.shape[1]) - m
    if spare <= 0 or not probing.any():
        return False
    own, probed = (
        np.hstack([it[ERROR_LAGS - lag : len(it) - lag] for lag in range(1, ERROR_LAGS + 1)])
        for it in (errors, probing)
    )
    without, including = (_log_residual(errors[ERROR_LAGS:], given) for given in (own, np.hstack([own, probed])))
    statistic = (spare + (probed.shape[1] + m) / 2) * (without - including)  # with Bartlett's correction
    return bool(chdtrc(m * probed.shape[1], statistic) < chance and without - including > m * PROBING_EFFECT)


def _log_residual(errors: Array, regressors: Array) -> float:
    """The errors are whitened. An effect that is tiny beside 1 does not count, however sure it is."""
    scaled = regressors / (np.linalg.norm(regressors, axis=0) + np.finfo(float).tiny)
    residual = errors - scaled @ np.linalg.lstsq(scaled, errors)[0]
    return float(np.linalg.slogdet(residual.T @ residual / len(errors) + np.eye(errors.shape[1]) / len(errors))[1])

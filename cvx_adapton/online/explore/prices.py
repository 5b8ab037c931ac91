"""What probing costs, by a plain regression on the few rows of a warm-up."""

import numpy as np
from scipy.special import chdtri

from ..._checks import Array
from ...sysid.realisation import Innovations, unreduced
from ...sysid.regression import REGRESSION_LAGS, Regression, best_lags, regress
from ...sysid.streaming.dead_time import delayed_model
from ...systems.markov import impulse_response, nonzero
from ..estimate.data import Data, mean_square
from ..estimate.model import drawn_in, filtered
from ..stabiliser import Stabiliser

# Outputs this many times as large as their innovations explain come from a load or a tone. A slow pole that a few rows
# misjudge gives less.
DISTURBED = 10
# An input shows an effect if Wald's statistic is this many times its mean under chance. A missed one makes it grow.
BEYOND_CHANCE = 2
# The chance that probing which is far too small seems to get a response. The learner then takes long to make up for it.
FALSE_START = 1e-3


def probing_prices(data: Data, stabiliser: Stabiliser, *, shown_in: Data | None) -> Array:
    """For each input, the cost of white noise of unit variance, as a share of the cost of no control.

    So few rows tell little of a slow plant's poles. But the responses to the input and to the plant's noise share
    those poles, so their ratio is known far better than either. It is taken at the horizon at which it is largest,
    since a long-run gain can come out near zero by chance. But if no control costs far more than that noise explains,
    a load or a sinusoid is at work, and the response is set against the cost that was seen.

    An effect on the plant that could be chance in the rows ``shown_in`` costs nothing.
    """
    weight, recent, p = data.weight, data.recent, data.inputs
    regression, late = _regression(data), delayed_model(data.sums.products())
    response = _impulse_responses(late.model if late else unreduced(regression), stabiliser, data)
    costs = np.einsum("tki,tki->ti", response, weight @ response)
    direct, through_plant, by_noise = costs[0, :p], costs[1:, :p].cumsum(axis=0), costs[:, p:].sum(axis=1).cumsum()
    ratios = (through_plant / nonzero(by_noise[:-1, None])).max(axis=0)

    unprobed = recent.signals - filtered(response[..., :p], recent.noise)
    idle = min(mean_square(unprobed, weight), mean_square(recent.signals, weight))
    if _is_disturbed(idle, by_noise[-1]):
        ratios = through_plant[-1] / idle
    return direct / idle + ratios * (_effects_show(_regression(shown_in)) if shown_in and not late else 1)


def has_responded(data: Data) -> bool:
    """Whether the outputs have surely answered some input, at once or after a dead time."""
    statistics, unknowns = _wald(_regression(data))
    return bool(statistics.max() > chdtri(unknowns, FALSE_START) or delayed_model(data.sums.products()))


def _regression(data: Data) -> Regression:
    moments = data.sums.moments(min(REGRESSION_LAGS, data.affordable_lags)).with_sensor_noise()
    return regress(moments.shortened(best_lags(moments)))


def _is_disturbed(idle_cost: float, cost_by_noise: float) -> bool:
    """Whether the outputs are far larger than their innovations explain."""
    return bool(np.sqrt(idle_cost) > DISTURBED * np.sqrt(cost_by_noise))


def _impulse_responses(system: Innovations, stabiliser: Stabiliser, data: Data) -> Array:
    """To ``(y, u)``, from each input and then from each whitened innovation."""
    (A, B, C, D), disturbed = stabiliser.youla.close(system)
    B, D = np.hstack([B, disturbed.B @ system.noise_input]), np.hstack([D, disturbed.D @ system.noise_input])
    horizon = len(data.recent.signals) // 2
    return impulse_response(drawn_in(A, data.sums.usable_rows), B, C, D, horizon)[:, : len(data.weight)]


def _effects_show(regression: Regression) -> Array:
    """For each input, whether Wald's statistic for its coefficients is clearly more than chance would give."""
    statistics, unknowns = _wald(regression)
    return statistics > BEYOND_CHANCE * unknowns


def _wald(regression: Regression) -> tuple[Array, int]:
    """Each input's statistic, and the number of coefficients that it tests."""
    moments, found = regression.moments, []
    covariance = np.linalg.inv(regression.factor @ regression.factor.T) / moments.count
    whitened = np.linalg.solve(np.linalg.cholesky(regression.residual), regression.coefficients[:, regression.first :])
    for channel in range(moments.outputs, moments.channels):
        own = slice(channel, None, moments.channels)
        found.append(np.trace(whitened[:, own] @ np.linalg.solve(covariance[own, own], whitened[:, own].T)))
    return np.array(found), moments.outputs * moments.lags

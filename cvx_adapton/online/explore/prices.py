"""What probing costs, by a plain regression on the few rows of a warm-up."""

import numpy as np

from ..._checks import Array
from ...sysid.realisation import Innovations
from ...sysid.regression import REGRESSION_LAGS, Regression, best_lags, regress
from ...systems.markov import impulse_response, nonzero
from ..estimate.data import Data, mean_square
from ..estimate.model import drawn_in, filtered
from ..judgement import FAR, MARGIN
from ..stabiliser import Stabiliser


def probing_prices(data: Data, stabiliser: Stabiliser, *, shown_only: bool) -> Array | None:
    """For each input, the cost of white noise of unit variance, as a share of the cost of no control.

    So few rows tell little of a slow plant's poles. But the responses to the input and to the plant's noise share
    those poles, so their ratio is known far better than either. It is taken at the horizon at which it is largest,
    since a long-run gain can come out near zero by chance. But if no control costs far more than that noise explains,
    a load or a sinusoid is at work, and the response is set against the cost that was seen.

    With ``shown_only``, an effect on the plant that could be chance costs nothing. None means too few rows.
    """
    weight, recent, p = data.weight, data.recent, data.inputs
    lags = min(REGRESSION_LAGS, data.affordable_lags)
    if lags < 1:
        return None
    moments = data.sums.moments(lags).with_sensor_noise()
    regression = regress(moments.shortened(best_lags(moments)))
    response = _impulse_responses(_as_system(regression), stabiliser, data)
    costs = np.einsum("tki,tki->ti", response, weight @ response)
    direct, through_plant, by_noise = costs[0, :p], costs[1:, :p].cumsum(axis=0), costs[:, p:].sum(axis=1).cumsum()
    ratios = (through_plant / nonzero(by_noise[:-1, None])).max(axis=0)

    unprobed = recent.signals - filtered(response[..., :p], recent.noise)
    idle = min(mean_square(unprobed, weight), mean_square(recent.signals, weight))
    if _is_disturbed(idle, by_noise[-1]):
        ratios = through_plant[-1] / idle
    return direct / idle + ratios * (_effects_show(regression) if shown_only else 1)


def _is_disturbed(idle_cost: float, cost_by_noise: float) -> bool:
    """Whether the outputs are far larger than their innovations explain."""
    return bool(np.sqrt(idle_cost) > FAR * np.sqrt(cost_by_noise))


def _impulse_responses(system: Innovations, stabiliser: Stabiliser, data: Data) -> Array:
    """To ``(y, u)``, from each input and then from each whitened innovation."""
    (A, B, C, D), disturbed = stabiliser.youla.close(system)
    B, D = np.hstack([B, disturbed.B @ system.noise_input]), np.hstack([D, disturbed.D @ system.noise_input])
    horizon = len(data.recent.signals) // MARGIN
    return impulse_response(drawn_in(A, data.sums.usable_rows), B, C, D, horizon)[:, : len(data.weight)]


def _effects_show(regression: Regression) -> Array:
    """For each input, whether Wald's statistic for its coefficients is clearly more than chance would give."""
    moments, found = regression.moments, []
    covariance = np.linalg.inv(regression.factor @ regression.factor.T) / moments.count
    whitened = np.linalg.solve(np.linalg.cholesky(regression.residual), regression.coefficients[:, regression.first :])
    for channel in range(moments.outputs, moments.channels):
        own = slice(channel, None, moments.channels)
        statistic = np.trace(whitened[:, own] @ np.linalg.solve(covariance[own, own], whitened[:, own].T))
        found.append(statistic > MARGIN * whitened[:, own].size)
    return np.array(found)


def _as_system(regression: Regression) -> Innovations:
    """In observer form, with a state for each output and lag."""
    m, scale = regression.moments.outputs, regression.moments.scale
    F, B = np.hsplit(np.concatenate(regression.unscaled()[1:]), [m])
    C, Omega = np.eye(m, len(F)), regression.residual * np.outer(scale[:m], scale[:m])
    return Innovations(np.eye(len(F), k=m) + F @ C, B, C, np.zeros((m, B.shape[1])), F, Omega)

"""What a model says about policies: their cost, how far to trust that, and how noisy their gradients are."""

from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from ..._checks import Array
from ..._errors import AdaptOnError
from ...convex.problems.quadratic import Quadratic, free_minimiser
from ...convex.problems.spectra import Spectra, adjoint
from ...sysid.realisation import Innovations
from ...sysid.regression import Regression
from ...systems.lqg import LQG, solve_lqg
from ...systems.markov import impulse_response, square_root, stationary_covariance
from ..stabiliser import Stabiliser
from .data import Data
from .model import Estimate, Model

# The search for a safe share of a policy lowers the risk by this factor at a time. A risk is known no better.
RISK_STEP = 0.8


class PredictedCosts:
    """For policies of ``length`` taps, and a loss with this ``weight`` on ``(y, u)``.

    The error in the regression's coefficients, times the signals ``(y, u)``, acts as one more innovation. That gives
    both what the error is expected to cost, and how near it may come to making the loop unstable.

    Attributes
    ----------
    cost
        The expected cost, the model's error included. It keeps a policy away from signals that the data have not
        shown, such as large inputs whose effects cancel in the model but may not in the plant.
    """

    def __init__(self, estimate: Estimate, data: Data, stabiliser: Stabiliser, length: int, weight: Array) -> None:
        model, regression = estimate.model, estimate.regression
        self._weight = weight
        spare = 2 * regression.moments.lags if regression else 0
        spectra_of = partial(
            Spectra, model.markov, length=length, spare=spare, to_signals=stabiliser.forward, reference=_reference(data)
        )
        self._spectra = spectra_of(model.noise)
        self._shape, self._noises = (length, data.inputs, -1), model.noise.shape[2]
        # Jumps are kept out of the error. No row of the regression spans one, so its variance there means nothing.
        jumps = (data.resets + bool(regression)) / data.time
        self.cost = cost = spectra_of(_with_jumps(model, jumps, data.first_outputs)).cost(self._weight)
        self._variance = np.zeros_like(self._weight)
        if regression:
            self._variance = self._error_variance(regression)
            error = self._spectra.cost(self._error_weights(free_minimiser(cost)), tracking=False)
            self.cost = Quadratic(
                cost.constant + error.constant, cost.linear + error.linear, cost.hessian + error.hessian
            )

    def _error_variance(self, regression: Regression) -> Array:
        """At each frequency, the form in ``(y, u)`` that gives the further innovation's relative variance."""
        spectra, moments = self._spectra, regression.moments
        lags, c = np.arange(moments.lags), moments.channels
        inverse = cho_solve((regression.factor, True), np.eye(len(regression.factor))) / moments.count
        by_offset = np.zeros((spectra.size, c, c))
        np.add.at(by_offset, lags - lags[:, None], inverse.reshape(len(lags), c, len(lags), c).swapaxes(1, 2))
        return spectra.forward(by_offset) / np.outer(moments.scale, moments.scale)

    def _error_weights(self, policy: Array) -> Array:
        """At each frequency, the form in ``(y, u)`` that gives what the further innovation costs under a policy."""
        return _power(self._signals(policy), self._weight)[:, None, None] * self._variance

    def _signals(self, policy: Array) -> Array:
        """From the plant's own noise to ``(y, u)``."""
        return self._spectra.signals(policy.reshape(self._shape))[..., : self._noises]

    def risk(self, policy: Array) -> float:
        """The expected squared gain, at the worst frequency, of the loop that the model's error closes.

        By the small-gain theorem the real loop is stable if that gain is below 1. The loop without the policy is known
        to be stable, so where the policy's own part of the signals is the smaller, only that part counts.
        """
        whole = self._signals(policy)
        own = whole - self._spectra.idle[..., : self._noises]
        return float(np.minimum(_power(whole, self._variance), _power(own, self._variance)).max())

    def safe_share(self, policy: Array, most_risk: float) -> float:
        """The largest α for which the risk of α times the policy is at most this. It gives 2α - α² of the saving."""
        share = 1.0
        while self.risk(share * policy) > most_risk:
            share *= np.sqrt(RISK_STEP)
        return float(share)

    def weight_with_error(self, policy: Array) -> Array:
        """The loss's weight on ``(y, u)``, plus what the model's error would make white signals cost."""
        return self._weight + self._spectra.backward(self._error_weights(policy))[0]

    def fallback_cost(self, policy: Array) -> float:
        """What the stabiliser's own part of u, which v may all but cancel, would cost per step if it were played."""
        spectra, p = self._spectra, self._shape[1]
        taps = policy.reshape(self._shape)
        own = spectra.signals(taps)[:, -p:] - spectra.forward(taps) @ spectra.sources
        return float(spectra.backward(_power(own, self._weight[-p:, -p:]))[0])

    def gradient_noise(self, policy: Array) -> Array:
        """The long-run covariance of the gradients near ``policy``, roughly.

        A gradient is the product of the policy's sources and of the loss's slope carried back to its output, so
        this is the overlap of their spectra.
        """
        slope = 2 * adjoint(self._spectra.response) @ self._weight @ self._spectra.signals(policy.reshape(self._shape))
        return self._spectra.hessian(slope @ adjoint(slope)) / 2


def _power(response: Array, weight: Array) -> Array:
    return np.einsum("wik,wik->w", response.conj(), weight @ response).real


def _with_jumps(model: Model, rate: float, starts: Array) -> Array:
    """The response of nature's η to the noise, and to jumps of the state that come at this rate per step.

    Every episode starts from a state of its own, the first too. So a policy must answer states that the noise alone
    never brings about, such as an angle that is off while its speed is not. A jump has the stationary covariance, plus
    that of the states which best explain the ``starts``: the first outputs of recent episodes.
    """
    if not rate:
        return model.noise
    (A, _, C, _), (n, m), system = model.loop, model.system.F.shape, model.system
    driving = np.eye(len(A), n) @ system.F
    usual = stationary_covariance(A, driving @ system.Omega @ driving.T)[:n, :n]
    seen = usual @ system.C.T @ np.linalg.lstsq(system.C @ usual @ system.C.T + system.Omega, starts.T)[0]
    jumps = np.eye(len(A), n) @ square_root(rate * (usual + seen @ seen.T / max(1, len(starts))))
    free = impulse_response(A, A @ jumps, C[-m:], C[-m:] @ jumps, len(model.noise))
    return np.concatenate([model.noise, free], axis=2)


def _reference(data: Data) -> Array | None:
    """An impulse response with the reference's spectrum: its recent course, and a step that it may yet take.

    That step is as large as the reference has been, and lasts as long as that course.
    """
    course = data.recent.reference
    if not course.size:
        return None
    step = np.broadcast_to(np.diag(data.largest_reference), (*course.shape, course.shape[1]))
    return np.concatenate([course[..., None], step], axis=2) / np.sqrt(len(course))


def model_optimum(system: Innovations, weight: Array) -> LQG | None:
    """The LQG controller of a model, or None if its Riccati equations have no solution."""
    m = len(system.C)
    try:
        return solve_lqg(system.as_plant(), weight[:m, :m], weight[m:, m:])
    except AdaptOnError:
        return None

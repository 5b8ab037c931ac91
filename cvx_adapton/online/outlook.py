"""What a model says about policies: their cost, how far to trust that, and how noisy their gradients are."""

import numpy as np
from scipy.linalg import cho_solve

from .._checks import Array
from ..convex.expected import Spectra, adjoint
from ..convex.quadratic import Quadratic
from ..sysid.regression import Regression
from .model import Model


class Outlook:
    """``weight`` is half the losses' mean Hessian; ``regression`` is None for a model that is taken as true.

    Attributes
    ----------
    cost
        The expected cost under the model.
    cautious
        The same plus the expected cost of the model's error in the response to the policy's input. It keeps a
        policy away from large inputs whose effects cancel in the model but may not in the plant.
    """

    def __init__(self, model: Model, weight: Array, length: int, regression: Regression | None) -> None:
        self.weight = weight
        self._spectra = Spectra(model.markov, model.noise, length, 2 * regression.moments.lags if regression else 0)
        self.cost = self.cautious = self._spectra.cost(weight)
        if regression:
            doubt = self._spectra.hessian(self._error_weight(regression))
            self.cautious = Quadratic(self.cost.constant, self.cost.linear, self.cost.hessian + doubt)

    def _error_weight(self, regression: Regression) -> Array:
        """To first order, the error in the response is the coefficients' error, coloured like nature's output."""
        spectra, moments = self._spectra, regression.moments
        lags, c = np.arange(moments.lags), moments.channels
        inverse = cho_solve((regression.factor, True), np.eye(len(regression.factor))) / moments.count
        by_offset = np.zeros((spectra.size, c, c))
        np.add.at(by_offset, lags - lags[:, None], inverse.reshape(len(lags), c, len(lags), c).swapaxes(1, 2))
        response = spectra.response / moments.scale[:, None]
        variance = adjoint(response) @ spectra.forward(by_offset) @ response
        return spectra.noise_cost(self.weight)[:, None, None] * variance

    def jitter(self, policy: Array) -> float:
        """The cost that gradient noise adds near ``policy``, per unit of step size, over that of no control.

        It is a quarter of the trace of the gradients' long-run covariance. A gradient is the product of nature's
        output and of the loss's slope carried back to the input, so that trace is about their spectra's overlap.
        """
        spectra = self._spectra
        slope = 2 * adjoint(spectra.response) @ self.weight @ spectra.signals(policy)
        overlap = np.sum(np.abs(slope) ** 2, axis=(1, 2)) * np.sum(np.abs(spectra.noise) ** 2, axis=(1, 2))
        return float(len(policy) * spectra.backward(overlap)[0] / (4 * self.cost.constant or 1.0))

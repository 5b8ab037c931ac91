"""The expected cost of a policy as a quadratic in its taps, from a plant's impulse responses."""

import numpy as np

from .._checks import Array
from .quadratic import Quadratic


class Spectra:
    """Frequency responses on a grid so fine that their products give correlations with no wrap-around.

    ``markov`` is the plant's impulse response, and ``noise`` that of nature's output to unit white noise.
    Policies have ``length`` taps, and ``spare`` makes room for the lags of further factors.
    """

    def __init__(self, markov: Array, noise: Array, length: int, spare: int = 0) -> None:
        (self.outputs, self.inputs), self.length = markov.shape[1:], length
        self.size = 1 << (len(markov) + len(noise) + length + spare).bit_length()
        G, self.noise = self.forward(markov), self.forward(noise)
        self.response = np.concatenate([G, np.tile(np.eye(self.inputs), (len(G), 1, 1))], axis=1)
        """From the input to ``(y, u)``."""
        self.nature = self.noise @ adjoint(self.noise)
        """The spectrum of nature's output."""

    def forward(self, series: Array) -> Array:
        return np.fft.rfft(series, self.size, axis=0)

    def backward(self, spectrum: Array) -> Array:
        return np.fft.irfft(spectrum, self.size, axis=0)

    def signals(self, policy: Array) -> Array:
        """From unit white noise to ``(y, u)`` under ``policy``."""
        return (np.eye(self.outputs + self.inputs, self.outputs) + self.response @ self.forward(policy)) @ self.noise

    def noise_cost(self, weight: Array) -> Array:
        """The cost of no control at each frequency."""
        return np.einsum("ij,wji->w", weight[: self.outputs, : self.outputs], self.nature).real

    def hessian(self, input_weight: Array) -> Array:
        """Of the cost ``uᴴ input_weight(ω) u``, averaged over frequency."""
        p, m, lags = self.inputs, self.outputs, np.arange(self.length)
        hessian = np.empty((self.length, p, m, self.length, p, m))
        for i in range(p):
            lagged = self.backward(np.einsum("wk,wlj->wjkl", input_weight[:, i], self.nature))
            hessian[:, i] = lagged[lags[:, None] - lags].transpose(0, 2, 1, 3, 4)
        flat = hessian.reshape(self.length * p * m, -1)
        return flat + flat.T

    def cost(self, weight: Array) -> Quadratic:
        """The average of ``(y, u)ᵀ weight (y, u)``."""
        weighted = adjoint(self.response) @ weight
        linear = 2 * self.backward(weighted[:, :, : self.outputs] @ self.nature)[: self.length]
        constant = float(self.backward(self.noise_cost(weight))[0])
        return Quadratic(constant, linear.ravel(), self.hessian(weighted @ self.response))


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)

"""Signals that arrive in pieces: filters with memory, and running sums of lagged products."""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft

from .._checks import Array
from .kernels import add_cross_spectra, add_lagged_products, run_filter


def writable(*arrays: Array) -> tuple[Array, ...]:
    """Plain C-ordered copies. Numba would compile a kernel again for each other kind of array."""
    return tuple(np.array(array, dtype=float, order="C") for array in arrays)


class Filter:
    """``x[t+1] = A x + B v``, ``out = C x + D v``. Each call continues where the last one stopped."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array, start: Array | float = 0.0) -> None:
        self._matrices = writable(A, B, C, D)
        self._state = np.zeros((2, len(A)))
        self._state[0] = start

    @property
    def state(self) -> Array:
        return self._state[0]

    def __call__(self, signal: Array) -> Array:
        A, B, C, D = self._matrices
        out = np.empty((len(signal), len(C)))
        run_filter(A, B, C, D, self._state, np.require(signal, float, ["C", "W"]), out)
        return out


def windows(signal: Array, length: int) -> Array:
    """A view whose entry ``[t, ..., l, c]`` is ``signal[t + length - 1 - l, ..., c]``: newest first."""
    return sliding_window_view(signal, length, axis=0)[..., ::-1].swapaxes(-1, -2)


class LaggedSums:
    """The Gram matrix of the windows ``(z[t], z[t-1], ..., z[t-length+1])``, in constant memory.

    Each ``z[t]`` is a matrix of ``layers`` rows and ``columns`` columns, zero before the first step; products
    are summed over its rows. Only the first block row is accumulated, because every other block is one of
    those less a few products at the end of the record.
    """

    def __init__(self, length: int, columns: int, layers: int = 1) -> None:
        self.count = 0
        self.sums = np.zeros((length, columns, columns))
        self.last = np.zeros((layers, columns, length))

    def add(self, signal: Array) -> None:
        """Append ``(T, columns)`` or ``(T, layers, columns)`` samples."""
        layers, columns, length = self.last.shape
        series = np.empty((layers, columns, length + len(signal)))
        series[..., :length] = self.last
        series[..., length:] = signal.reshape(len(signal), layers, columns).transpose(1, 2, 0)
        add_lagged_products(self.sums, series, length)
        self.last = series[..., -length:].copy()
        self.count += len(signal)

    def gram(self, length: int) -> Array:
        """Entry ``[l, a, k, b]`` is ``Σ_t z[t-l][:, a] · z[t-k][:, b]``, for lags below ``length``."""
        columns = self.sums.shape[1]
        newest = self.last[..., ::-1][..., : length - 1]
        gram = np.empty((length, columns, length, columns))
        gram[0] = self.sums[:length].transpose(1, 0, 2)
        gram[:, :, 0] = self.sums[:length].transpose(0, 2, 1)
        ends = np.einsum("ral,rbk->lakb", newest, newest)
        for lag in range(1, length):
            gram[lag, :, 1:] = gram[lag - 1, :, :-1] - ends[lag - 1]
        return gram


def spectrum_of(sums: Array, piece: int) -> Array:
    """Lagged sums as :class:`LongSums` holds them, on a grid on which a piece and its past do not wrap around."""
    return rfft(
        np.ascontiguousarray(sums.transpose(1, 2, 0)), 2 * next_fast_len((len(sums) + piece + 1) // 2, real=True)
    )


class LongSums(LaggedSums):
    """The same for one layer and hundreds of lags. Pieces of up to ``piece`` rows are summed as spectra."""

    def __init__(self, length: int, columns: int, piece: int) -> None:
        self.count, self.last = 0, np.zeros((1, columns, length))
        self.spectrum = spectrum_of(np.zeros((length, columns, columns)), piece)
        self._size = 2 * self.spectrum.shape[2] - 2

    @cached_property
    def sums(self) -> Array:  # type: ignore[override]
        return irfft(self.spectrum, self._size)[..., : self.last.shape[2]].transpose(2, 0, 1).copy()

    def add(self, signal: Array) -> None:
        length, series = self.last.shape[2], np.zeros((2, signal.shape[1], self._size))
        series[0, :, : length - 1] = self.last[0, :, 1:]
        series[:, :, length - 1 : length - 1 + len(signal)] = signal.T
        whole, new = rfft(series)
        add_cross_spectra(self.spectrum, new, whole)
        self.last = series[:1, :, len(signal) - 1 : len(signal) - 1 + length].copy()
        self.count += len(signal)
        vars(self).pop("sums", None)

"""Frequency responses of stable systems, and the search for their peaks. Frequencies are in radians a step."""

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .loop import System

POINTS_PER_TAP = 4  # between so many points on [0, π], a polynomial in the delay gains at most 2%
LEAST_TAPS = 8  # a grid is never coarser than for this many taps, which also covers the broad poles
NEAR_TOP = 0.9  # a local maximum that is lower than this on such a grid cannot be the peak
HALVINGS = 12  # each quarters a summit's error: from 2% to 1e-9
BATCH_ENTRIES = 2**20  # of the matrices that are factored at once


def frequency_response(system: System, frequencies: Array) -> Array:
    """``C (exp(jω) I - A)⁻¹ B + D``, as an array ``(frequencies, rows of C, columns of B)``."""
    A, B, C, D = system
    batches = np.array_split(np.exp(1j * frequencies), 1 + len(frequencies) * A.size // BATCH_ENTRIES)
    return np.concatenate([C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B[None]) + D for z in batches])


def resolving_grid(poles: Array, taps: int, band: tuple[float, float]) -> Array:
    """Frequencies in the band that miss no peak of a system with these poles and a filter of so many taps."""
    even, spacing = np.linspace(0, np.pi, POINTS_PER_TAP * max(taps, LEAST_TAPS) + 1, retstep=True)
    parts = [even, np.array(band)]
    for pole in poles[poles.imag >= 0]:
        # A resonance is as wide as its pole is far from the circle. Points thin out from it to the even spacing.
        width = 1 - abs(pole)
        if width < POINTS_PER_TAP * spacing:
            offsets = width * 2 ** np.arange(-2, np.log2(2 * spacing / width), 0.5)
            parts.append(abs(np.angle(pole)) + np.r_[-offsets, 0, offsets])
    return np.unique(np.clip(np.concatenate(parts), *band))


def climb(function: Callable[[Array], Array], grid: Array, values: Array, starts: Array) -> tuple[Array, Array]:
    """The local maxima beside ``grid[starts]``, and the function's values there. It has ``values`` on the grid."""
    low, high = grid[np.maximum(starts - 1, 0)], grid[np.minimum(starts + 1, len(grid) - 1)]
    best, top, each = grid[starts], values[starts], np.arange(len(starts))
    for _ in range(HALVINGS):
        points = np.array([low, (low + best) / 2, best, (best + high) / 2, high])
        below, above = function(points[1::2].ravel()).reshape(2, -1)
        heights = np.array([top, below, above])
        middle = np.array([2, 1, 3])[heights.argmax(axis=0)]
        (low, best, high), top = (points[middle + shift, each] for shift in (-1, 0, 1)), heights.max(axis=0)
    return best, top


def summits(response: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """The frequencies and heights of the highest local maxima of a matrix's spectral norm."""

    def gain(frequencies: Array) -> Array:
        return np.linalg.norm(response(frequencies), 2, axis=(1, 2))

    values = gain(grid)
    padded = np.pad(values, 1, constant_values=-np.inf)
    local = (values > padded[:-2]) & (values >= padded[2:]) & (values >= NEAR_TOP * values.max())
    return climb(gain, grid, values, np.flatnonzero(local))

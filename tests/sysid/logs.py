"""Small logs of plants whose answers are known."""

import numpy as np
from scipy.signal import lfilter


def steps(rows, hold=15, seed=0):
    return np.random.default_rng(seed).uniform(-1, 3, -(-rows // hold)).repeat(hold)[:rows]


def noise(rows, size=0.1, seed=7):
    return size * np.random.default_rng(seed).normal(size=rows)


def lagged(u, gain=1.5, pole=0.85, delay=0):
    """The response from rest, without noise."""
    return lfilter(np.r_[np.zeros(delay + 1), gain * (1 - pole)], [1, -pole], u)


def changed(signal, rows, value):
    signal = signal.copy()
    signal[rows] = value
    return signal


def holds(model, gain):
    """Whether a wide interval holds the true gains, and the estimates are within 5% of them."""
    low, high = model.gain_interval(0.999)
    return bool((low < gain).all() and (gain < high).all() and np.allclose(model.gain, gain, rtol=0.05))

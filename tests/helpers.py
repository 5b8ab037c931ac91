"""Plants and plain NumPy routes that several test modules use."""

import numpy as np

import cvx_adapton as ca


def random_plant(seed, states=3, inputs=2, outputs=2, radius=0.8, correlated=False):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    root = rng.normal(size=(states + outputs, 2 * (states + outputs)))
    joint = root @ root.T / root.shape[1]
    B, C = rng.normal(size=(states, inputs)), rng.normal(size=(outputs, states))
    S = joint[:states, states:] if correlated else None
    return ca.Plant(A, B, C, joint[:states, :states], joint[states:, states:], S=S)


def convolve(taps, signal):
    """out[t] = sum_j taps[j] @ signal[t - j], from rest."""
    out = np.zeros((len(signal), taps.shape[1]))
    for lag, tap in enumerate(taps[: len(signal)]):
        out[lag:] += signal[: len(signal) - lag] @ tap.T
    return out

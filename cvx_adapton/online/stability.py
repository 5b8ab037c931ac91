"""The guard's test of a loop that a model error would close."""

import numpy as np

from .._checks import Array
from ..sysid.regression import Regression

REFINEMENTS = 4  # of the grid, fourfold each; a curve that needs more all but touches zero


def loop_is_stable(evidence: Regression, markov: Array, taps: Array, backward: Array) -> bool:
    """Whether ``v = M (η - Ĝ v)`` is stable on the plant that the regression ``evidence`` describes.

    ``backward`` is the impulse response from ``(y, u)`` to ``(η, v)``.

    The regression is the learner's least processed view of the plant, so it shows what realising and truncating
    the model got wrong. The loop is stable if its characteristic polynomial in the delay has no root in the
    unit disc, that is, if its values around the unit circle do not wind round zero.
    """
    (m, p), regression = markov.shape[1:], evidence.unscaled()
    size = 1 << (2 * (len(regression) + len(markov) + len(taps) + len(backward))).bit_length()
    for _ in range(REFINEMENTS):
        plant, G, M, inner = (np.fft.rfft(it, size, axis=0) for it in (regression, markov, taps[..., :m], backward))
        law = np.concatenate([-M, np.eye(p) + M @ G], axis=2) @ inner
        loop = np.concatenate([np.eye(m, m + p) - plant, law], axis=1)
        direction = np.linalg.slogdet(loop).sign
        turns = np.angle(direction[1:] * direction[:-1].conj())
        if np.abs(turns).max() < np.pi / 2:  # the grid resolves the curve
            break
        size *= 4
    return bool(abs(turns.sum()) < np.pi / 2)

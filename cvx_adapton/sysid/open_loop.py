"""The open-loop baseline: Markov parameters by least squares on past inputs, then Ho-Kalman."""

import numpy as np

from .._checks import Array
from .regression import Moments


def markov_least_squares(moments: Moments, feedthrough: bool = False) -> Array:
    """``G[0], ..., G[lags]`` from regressing y on inputs alone. It is biased if the inputs use feedback."""
    m, p, c = moments.outputs, moments.inputs, moments.channels
    used = np.arange(len(moments.gram)).reshape(-1, c)[0 if feedthrough else 1 :, m:].ravel()
    weights = np.linalg.solve(moments.covariance[np.ix_(used, used)], moments.covariance[used, :m])
    markov = np.zeros((moments.lags + 1, m, p))
    markov[-len(used) // p :] = weights.reshape(-1, p, m).swapaxes(1, 2)
    return markov * moments.scale[:m, None] / moments.scale[m:]

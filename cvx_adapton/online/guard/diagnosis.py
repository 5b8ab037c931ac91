"""Two signs that tell a disturbance from a wrong model.

A load and a wrong model both make the innovations large, and under feedback both make them move with the input. Only
a change of the input that the learner chose by itself tells them apart.
"""

import numpy as np
from scipy.special import chdtrc

from ..._checks import Array
from ..compiled.watch import ERROR_LAGS, ORDINARY, SETTLING_STEPS
from ..judgement import FALSE_ALARM, LEAST_EFFECT, MARGIN


def began_suddenly(innovations: Array) -> bool:
    """Whether the normalised innovations were large from one step to the next, as a disturbance makes them.

    The errors of a rough model grow only as fast as the signals do.
    """
    first = int(np.argmax(innovations > ORDINARY))
    before = innovations[max(0, first - SETTLING_STEPS) : first]
    return bool(first and innovations[first : first + ERROR_LAGS].mean() > ORDINARY / MARGIN * max(1.0, before.mean()))


def follows_probing(errors: Array, probing: Array) -> bool:
    """Whether a predictor's errors depend on the random probing before them, by a likelihood-ratio test.

    If the model's response to the input is right they cannot, whatever the disturbance. The errors' own past is
    allowed for, so that a load does not drown the effect.
    """
    rows, m = len(errors) - ERROR_LAGS, errors.shape[1]
    own, probed = (
        np.hstack([it[ERROR_LAGS - lag : len(it) - lag] for lag in range(1, ERROR_LAGS + 1)])
        for it in (errors, probing)
    )
    spare = rows - own.shape[1] - probed.shape[1] - m
    if spare <= 0 or not probing.any():
        return False
    without, including = (_log_residual(errors[ERROR_LAGS:], given) for given in (own, np.hstack([own, probed])))
    statistic = (spare + (probed.shape[1] + m) / 2) * (without - including)  # with Bartlett's correction
    return bool(chdtrc(m * probed.shape[1], statistic) < FALSE_ALARM and without - including > m * LEAST_EFFECT)


def _log_residual(errors: Array, regressors: Array) -> float:
    """The errors are whitened. An effect that is tiny beside 1 does not count, however sure it is."""
    scaled = regressors / (np.linalg.norm(regressors, axis=0) + np.finfo(float).tiny)
    residual = errors - scaled @ np.linalg.lstsq(scaled, errors)[0]
    return float(np.linalg.slogdet(residual.T @ residual / len(errors) + np.eye(errors.shape[1]) / len(errors))[1])

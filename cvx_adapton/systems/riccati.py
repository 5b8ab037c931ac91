"""The discrete Riccati equation: python-control's solution, confirmed and refined by Newton's method."""

import warnings
from contextlib import suppress

import numpy as np

from .._checks import Array
from .._errors import SolveError
from .markov import STABLE_RADIUS, nonzero, spectral_radius, stationary_covariance

ITERATIONS = 100  # from a poor start, Newton's method at first only halves the error
CONVERGED = 1e-10  # a relative change below this ends the iteration
STALLED = 1e-7  # and so does one below this that has stopped falling: it is round-off
SMALL_STATE = 1e-12  # changes are judged state by state, down to this share of the largest
MARGINAL = 1e-5  # a pole this near the unit circle may be on its way there, where there is no optimum
AT_REST = 0.01  # unless it moves by less than this share of its distance
# Where R + BᵀXB is singular, many gains are optimal. Damped steps stay with one that stabilises.
DAMPINGS = (0.0, 1e-12, 1e-9, 1e-6)


def riccati(A: Array, B: Array, Q: Array, R: Array, S: Array | None = None) -> tuple[Array, Array]:
    """The stabilising solution X, and the gain K for ``u = -K x``. R may be singular."""
    cross = np.zeros(B.shape) if S is None else S
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of ill-conditioning; the iteration judges the result
        # With no weight on the state, QZ would give a stable plant a gain of round-off instead of zero.
        if Q.any() and (found := _newton(A, B, Q, R, cross, _qz_gain(A, B, Q, R, cross), 0.0)):
            return found
        start = np.zeros(B.shape[::-1])
        if spectral_radius(A) >= STABLE_RADIUS:
            start = _qz_gain(A, B, np.eye(len(A)), np.diag(nonzero(np.sum(B * B, axis=0))), 0 * cross)
        for damping in DAMPINGS:
            if found := _newton(A, B, Q, R, cross, start, damping):
                return found
    raise SolveError("The Riccati equation has no stabilising solution that could be computed.")


def _qz_gain(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    """NaN where the QZ method fails. It does on very large or small weights, so units bring them near one."""
    import control

    size = float(np.abs(Q).max()) or 1.0
    unit = nonzero(np.sqrt(np.diag(R) / size + np.sum(B * B, axis=0)))
    weights = (Q + Q.T) / (2 * size), (R + R.T) / (2 * size * np.outer(unit, unit))
    with suppress(np.linalg.LinAlgError, ValueError):
        solution = control.dare(A, B / unit, *weights, S / (size * unit), np.eye(len(A)), method="scipy")
        return np.asarray(solution[2]) / unit[:, None]
    return np.full(B.shape[::-1], np.nan)


def _newton(
    A: Array, B: Array, Q: Array, R: Array, S: Array, gain: Array, damping: float
) -> tuple[Array, Array] | None:
    """Price the gain and improve it, until its price stops falling. None unless every gain on the way stabilises."""
    X, change, least = np.full(A.shape, np.inf), np.inf, float(np.abs(Q).max()) or 1.0
    with suppress(np.linalg.LinAlgError, ValueError):
        radius = spectral_radius(A - B @ gain)
        for _ in range(ITERATIONS):
            if radius >= STABLE_RADIUS:
                break
            previous, earlier, before = X, change, radius
            X = stationary_covariance((A - B @ gain).T, Q + gain.T @ R @ gain - S @ gain - gain.T @ S.T)
            H = R + B.T @ X @ B
            pull = damping * np.diag(nonzero(np.diag(H)))
            gain = np.linalg.solve(H + pull, B.T @ X @ A + S.T + pull @ gain)
            radius, moved, largest = spectral_radius(A - B @ gain), np.abs(X - previous), max(np.abs(X).max(), least)
            size = np.sqrt(np.abs(np.diag(X)) + SMALL_STATE * largest)
            change = (moved / np.outer(size, size)).max()
            settled = change <= CONVERGED or (earlier <= change and moved.max() <= STALLED * largest)
            if settled and (radius < 1 - MARGINAL or abs(radius - before) < AT_REST * (STABLE_RADIUS - radius)):
                return X, gain
    return None

"""Impulse responses, and the small linear algebra that goes with them."""

import numpy as np
from scipy.linalg import matrix_balance, solve_discrete_lyapunov

from .._checks import Array


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def impulse_response(A: Array, B: Array, C: Array, D: Array | float, length: int) -> Array:
    """``D, CB, CAB, ...`` as an array ``(length, rows of C, columns of B)``."""
    response = np.empty((length, len(C), B.shape[1]))
    response[0] = D
    # Blocks of up to 256 powers at a time: slow plants need many thousands.
    block, power = B[None], A
    while len(block) < min(length - 1, 256):
        block, power = np.concatenate([block, power @ block]), power @ power
    for start in range(1, length, len(block)):
        response[start : start + len(block)] = (C @ block)[: length - start]
        C = C @ power
    return response


def settled_response(A: Array, B: Array, C: Array, D: Array | float, tolerance: float, most: int) -> Array:
    """The impulse response, cut where every channel's remaining absolute sum is ``tolerance`` of the whole.

    It has ``most`` entries if it has not settled by then.
    """
    radius = min(max(spectral_radius(A), 0.1), 1 - 1e-12)
    length = min(most, 2 * len(A) + 8 + int(1.5 * np.log(tolerance) / np.log(radius)))
    while True:
        response = impulse_response(A, B, C, D, length)
        tails = np.cumsum(np.abs(response[::-1]), axis=0)[::-1]
        # Per output and per input, so that the units of one channel cannot hide another.
        outputs, inputs = tails.sum(axis=2), tails.sum(axis=1)
        alive = (outputs > tolerance * outputs[0]).any(axis=1) | (inputs > tolerance * inputs[0]).any(axis=1)
        needed = max(2, int(alive.sum()))
        if needed <= 0.9 * length or length == most:
            return response[:needed]
        length = min(most, 2 * length)


def ho_kalman(markov: Array, order: int) -> tuple[Array, Array, Array, Array]:
    """A, B, C and the Hankel singular values, by python-control's eigensystem realisation."""
    import control

    half = (len(markov) - 1) // 2
    system, values = control.eigensys_realization(markov.transpose(1, 2, 0), order, m=half, n=half)
    return system.A, system.B, system.C, values


def stationary_covariance(A: Array, noise: Array) -> Array:
    """The solution of ``X = A X Aᵀ + noise``, for a stable A."""
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    units = np.outer(scale, scale)
    X = solve_discrete_lyapunov(balanced, noise / units, method="bilinear") * units
    return (X + X.T) / 2


def square_root(covariance: Array) -> Array:
    """A factor L with ``L Lᵀ = covariance``, which may be singular or badly scaled."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    # The symmetric root is unique, so a seed gives the same noise whichever eigenvectors LAPACK picks.
    return scale[:, None] * ((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)

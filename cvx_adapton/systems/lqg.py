"""The Kalman predictor and the LQG optimum, through python-control."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._errors import SolveError
from .ldc import LDC
from .markov import spectral_radius, stationary_covariance
from .plant import Plant


@dataclass(frozen=True, eq=False)
class Kalman:
    """The steady-state filter."""

    F: Array
    """The predictor gain: ``x̂[t+1] = A x̂ + B u + F (y - C x̂)``."""
    filter_gain: Array
    """``Σ Cᵀ Ω⁻¹``, which corrects ``x̂[t]`` with ``y[t]``."""
    Sigma: Array
    """The covariance of ``x - x̂``."""
    Omega: Array
    """The covariance of the innovation ``y - C x̂``."""


@dataclass(frozen=True, eq=False)
class LQG:
    """The best controller for a known plant and a constant quadratic loss."""

    cost: float
    """The average cost per step."""
    controller: LDC
    K: Array
    """The state feedback gain: ``u = -K x`` if x were known."""
    P: Array
    """The solution of the control Riccati equation."""
    kalman: Kalman


def riccati(A: Array, B: Array, Q: Array, R: Array, S: Array | None = None) -> tuple[Array, Array]:
    """The stabilising solution X of the discrete Riccati equation, and the gain K for ``u = -K x``."""
    import control

    cross = np.zeros(B.shape) if S is None else S
    # Solve in units that give the weights a size near one: the QZ method fails on very large or small ones.
    size = float(np.abs(Q).max()) or 1.0
    unit = np.sqrt(np.diag(R) / size + np.sum(B * B, axis=0))
    unit[unit == 0] = 1.0
    gain: Array = np.zeros(B.shape[::-1])  # where QZ fails, a stable A makes zero a valid start
    with suppress(np.linalg.LinAlgError, ValueError):
        weights = (Q + Q.T) / (2 * size), (R + R.T) / (2 * size * np.outer(unit, unit))
        solution = control.dare(A, B / unit, *weights, cross / (size * unit), np.eye(len(A)), method="scipy")
        found = np.asarray(solution[2]) / unit[:, None]
        gain = found if spectral_radius(A - B @ found) < 1 else gain
    X, change = np.full(A.shape, np.inf), np.inf
    with suppress(np.linalg.LinAlgError, ValueError):
        for _ in range(100):  # Newton's method confirms the solution, and restores digits that QZ lost
            if not spectral_radius(A - B @ gain) < 1:
                break
            previous, earlier = X, change
            X = stationary_covariance((A - B @ gain).T, Q + gain.T @ R @ gain - cross @ gain - gain.T @ cross.T)
            gain = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + cross.T)
            change = np.abs(X - previous).max() / max(np.abs(X).max(), size)
            if change <= 1e-10 or earlier <= change <= 1e-7:  # converged, or down to round-off
                return X, gain
    raise SolveError(
        "The Riccati equation has no stabilising solution that could be computed. "
        "Make the input weight R and the measurement covariance V positive definite, "
        "and avoid ill-conditioned states, such as a companion form with clustered poles."
    )


def kalman(plant: Plant) -> Kalman:
    Sigma, gain = riccati(plant.A.T, plant.C.T, plant.W, plant.V, plant.S)
    Omega = plant.C @ Sigma @ plant.C.T + plant.V
    return Kalman(gain.T, np.linalg.solve(Omega, plant.C @ Sigma).T, Sigma, (Omega + Omega.T) / 2)


def solve_lqg(plant: Plant, Q: Array, R: Array) -> LQG:
    """Minimise the average of ``yᵀQy + uᵀRu``, where ``u[t]`` may use ``y[t]``.

    ``v = (A - FC) s + F y``, ``u = -L v`` and ``s[t+1] = v + B u``, with ``L = (R + BᵀPB)⁻¹BᵀP``.
    """
    A, B, C = plant.A, plant.B, plant.C
    estimator = kalman(plant)
    F, Omega = estimator.F, estimator.Omega
    P, K = riccati(A, B, C.T @ Q @ C, R)
    L = np.linalg.solve(R + B.T @ P @ B, B.T @ P)
    after_input, predictor = np.eye(plant.states) - B @ L, A - F @ C
    cost = np.trace(Q @ Omega) + np.trace(F.T @ P @ after_input @ F @ Omega)
    controller = LDC(after_input @ predictor, after_input @ F, -L @ predictor, -L @ F)
    return LQG(float(cost), controller, K, P, estimator)

"""Improving a realised model for control, by its likelihood on the same sums."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.stats import chi2

from .._checks import Array
from ..systems.markov import impulse_response, spectral_radius
from .realisation import Innovations, one_step_covariance, open_loop_radius
from .regression import Moments

MOST_UNKNOWNS = 600  # a round takes time in their cube
ROUNDS = 6  # from a realised model, Gauss-Newton steps have little left to gain after so many
LEAST_GAIN = 0.1  # in twice the log-likelihood: a tenth of what one parameter gains by chance
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING, DAMPING_FACTOR = 1e-6, 1e-10, 1e3, 30  # Levenberg and Marquardt's
FALSE_EFFECT = 0.01  # the chance that an input with no effect is taken to have one


def _jacobian(A: Array, B: Array, C: Array, lags: int) -> Array:
    """The derivatives of ``C A^k B`` for ``k < lags`` by the entries of A, B and C: (unknowns, m, lags × c)."""
    n, (m, c), identity = len(A), (len(C), B.shape[1]), np.eye(len(A))
    seen, reached = (impulse_response(A, identity, C, 0.0, lags + 1), impulse_response(A, B, identity, 0.0, lags + 1))
    earlier = seen[np.maximum(0, np.subtract.outer(np.arange(lags), np.arange(lags)))]
    by_A = np.tensordot(earlier, reached[1:], (1, 0)).transpose(2, 3, 1, 0, 4)
    by_B = np.einsum("kia,bj->abikj", seen[1:], np.eye(c))
    by_C = np.einsum("ia,kbj->abikj", np.eye(m), reached[1:])
    return np.concatenate(
        [part.reshape(size, m, lags * c) for part, size in ((by_A, n * n), (by_B, n * c), (by_C, m * n))]
    )


def refine(
    model: Innovations,
    moments: Moments,
    rounds: int = ROUNDS,
    radius: Callable[[Innovations], float] = open_loop_radius,
) -> Innovations:
    """The nearby model that is most likely, given ``moments``. D is left as it is.

    A realisation weighs the regression's errors only roughly, which in closed loop lets the many steps under
    feedback drown the few that were informative. One-step error is the likelihood, with or without feedback.
    """
    m, c, n = moments.outputs, moments.channels, len(model.A)
    if n * (n + c + m) > MOST_UNKNOWNS:
        return model
    scaled, covariance = model.rescaled(1 / moments.scale), moments.covariance
    stable = radius(model) < 1

    def unpack(theta: Array) -> tuple[Array, Array, Array]:
        A, B, C = np.split(theta, [n * n, n * (n + c)])
        return A.reshape(n, n), B.reshape(n, c), C.reshape(m, n)

    def judge(theta: Array) -> tuple[float, Innovations]:
        A, B, C = unpack(theta)
        F = B[:, :m]
        trial = Innovations(A + F @ C, B[:, m:] + F @ scaled.D, C, scaled.D, F, scaled.Omega)
        if spectral_radius(A) >= 1 or (stable and radius(trial.rescaled(moments.scale)) >= 1):
            return np.inf, trial
        Omega = one_step_covariance(trial.rescaled(moments.scale), moments)
        return np.linalg.slogdet(Omega)[1], Innovations(trial.A, trial.B, C, trial.D, F, (Omega + Omega.T) / 2)

    parts = scaled.A - scaled.F @ scaled.C, np.hstack([scaled.F, scaled.B - scaled.F @ scaled.D]), scaled.C
    theta, damping = np.concatenate([part.ravel() for part in parts]), FIRST_DAMPING
    score, best = judge(theta)
    for _ in range(rounds if np.isfinite(score) else 0):
        whiten = np.linalg.inv(np.linalg.cholesky(best.Omega))
        error = np.eye(m, len(covariance)) - best.predictor(moments.lags)
        jacobian = whiten @ _jacobian(*unpack(theta), moments.lags)
        flat = jacobian.reshape(len(theta), -1)
        normal = (jacobian.reshape(-1, len(covariance) - c) @ covariance[c:, c:]).reshape(flat.shape) @ flat.T
        descent = flat @ (whiten @ error @ covariance[:, c:]).ravel()
        floor = np.diag(np.diag(normal) + 1e-12 * np.trace(normal))
        while damping < MOST_DAMPING:
            step = cho_solve(cho_factor(normal + damping * floor), descent)
            trial_score, trial = judge(theta + step)
            if trial_score < score:
                break
            damping *= DAMPING_FACTOR
        else:
            break
        gain, score, best, theta, damping = (
            score - trial_score,
            trial_score,
            trial,
            theta + step,
            max(damping / DAMPING_FACTOR, LEAST_DAMPING),
        )
        if gain * moments.count < LEAST_GAIN:
            break
    return best.rescaled(moments.scale) if np.isfinite(score) else model


def shrink_unseen_inputs(model: Innovations, moments: Moments) -> Innovations:
    """Scale down the effect of each input whose likelihood ratio is within reach of chance.

    On a slow plant, a response that is only noise can promise a large gain, and a controller would pay for it.
    """
    chance = chi2.isf(FALSE_EFFECT, len(model.A))
    fitted, B = np.linalg.slogdet(one_step_covariance(model, moments))[1], model.B.copy()
    for column, others in enumerate(1 - np.eye(moments.inputs)):
        without = np.linalg.slogdet(one_step_covariance(replace(model, B=model.B * others), moments))[1]
        B[:, column] *= 1 - (chance / max(moments.count * (without - fitted), chance)) ** 2
    return replace(model, B=B)

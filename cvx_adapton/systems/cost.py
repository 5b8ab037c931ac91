"""Exact average costs of fixed controllers, by Lyapunov equations."""

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array
from .ldc import LDC, closed_loop
from .markov import impulse_response, square_root, stationary_covariance
from .plant import Plant


def ldc_cost(plant: Plant, controller: LDC, Q: Array, R: Array) -> float:
    """The average of ``yᵀQy + uᵀRu`` in closed loop."""
    A, from_z, to_input = closed_loop(plant, controller)
    n, m = plant.states, plant.outputs
    from_noise = np.hstack([np.eye(len(A), n), from_z])
    X = stationary_covariance(A, from_noise @ plant.noise_covariance @ from_noise.T)
    C = np.vstack([plant.C @ np.eye(n, len(A)), to_input])
    D = np.vstack([np.eye(m), controller.D])
    return float(np.trace(block_diag(Q, R) @ (C @ X @ C.T + D @ plant.V @ D.T)))


def policy_cost(plant: Plant, taps: Array, Q: Array, R: Array) -> float:
    """The same for a policy: the energy of the response to one impulse of each noise source.

    The first ``len(taps)`` steps are summed. After them the input is a fixed function of the free response's
    state, so the rest is a Lyapunov equation in 2n states, however long the policy.
    """
    A, B, C, n = plant.A, plant.B, plant.C, plant.states
    w, z = np.split(square_root(plant.noise_covariance), [n])
    nature = impulse_response(A, w, C, z, len(taps))
    forced, total = np.zeros_like(w), 0.0
    for t in range(len(taps)):
        u = np.tensordot(taps[: t + 1], nature[t::-1], axes=([0, 2], [0, 1]))
        y = nature[t] + C @ forced
        total += np.sum(y * (Q @ y)) + np.sum(u * (R @ u))
        forced = A @ forced + B @ u
    seen, gain = C, taps[-1] @ C
    for tap in taps[-2::-1]:
        seen = seen @ A
        gain = gain + tap @ seen
    start = np.vstack([w, forced])
    X = stationary_covariance(np.block([[A, np.zeros((n, n))], [B @ gain, A]]), start @ start.T)
    to_output = np.hstack([seen, C])
    return float(total + np.trace(Q @ to_output @ X @ to_output.T) + np.trace(R @ gain @ X[:n, :n] @ gain.T))

"""The exact average cost of a fixed controller, by a Lyapunov equation.

A *weight* is a positive semidefinite matrix on the stacked signals ``(x, y, u)``, or on ``(y, u)`` alone.
"""

import numpy as np

from .._checks import Array
from .ldc import LDC, closed_loop
from .markov import stationary_covariance
from .plant import Plant


def whole_weight(plant: Plant, weight: Array) -> Array:
    """The weight on ``(x, y, u)``."""
    return np.pad(weight, (plant.states + plant.outputs + plant.inputs - len(weight), 0))


def ldc_cost(plant: Plant, controller: LDC, weight: Array) -> float:
    """The average of the weighted square of the signals in closed loop."""
    A, from_z, to_input = closed_loop(plant, controller)
    n, m = plant.states, plant.outputs
    to_state = np.eye(n, len(A))
    from_noise = np.hstack([to_state.T, from_z])
    X = stationary_covariance(A, from_noise @ plant.noise_covariance @ from_noise.T)
    C = np.vstack([to_state, plant.C @ to_state, to_input])
    D = np.vstack([np.zeros((n, m)), np.eye(m), controller.D])
    return float(np.sum(whole_weight(plant, weight) * (C @ X @ C.T + D @ plant.V @ D.T)))

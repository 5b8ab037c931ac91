"""A stabiliser that leaves something to learn, made from the true plant."""

import numpy as np

from .._checks import Array
from .ldc import LDC
from .lqg import solve_lqg
from .plant import Plant

DETUNING = 10.0  # on both R and V: clearly worse than LQG, and yet not so slow that the loop's response never ends


def detuned_stabiliser(plant: Plant, Q: Array, R: Array) -> LDC:
    """The LQG controller for dearer inputs and noisier sensors. A learner given it has prior knowledge."""
    m, p = plant.outputs, plant.inputs
    Q, R = (
        np.asarray(weight) * np.eye(size) if np.ndim(weight) < 2 else np.asarray(weight)
        for weight, size in ((Q, m), (R, p))
    )
    noisier = Plant(plant.A, plant.B, plant.C, plant.W, DETUNING * plant.V, S=plant.S)
    return solve_lqg(noisier, Q, DETUNING * R).controller

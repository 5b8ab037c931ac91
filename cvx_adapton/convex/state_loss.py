"""A quadratic loss on the state, for a known plant."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, frozen, numbers, semidefinite, show, square
from .._errors import InputError


class StateLoss:
    """``xᵀQx + uᵀRu + 2 xᵀNu``, for ``lqg``, ``average_cost`` and ``design``. A learner never sees x to pay it."""

    def __init__(self, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None) -> None:
        self.Q, self.R, self.N = (frozen(numbers(*it)) for it in ((Q, "Q"), (R, "R"), (0.0 if N is None else N, "N")))

    def weight(self, states: int, outputs: int, inputs: int) -> Array:
        """The weight on ``(x, y, u)``."""
        N = self.N if self.N.any() else np.zeros((states, inputs))
        if N.shape != (states, inputs):
            raise InputError(f"N is {show(N.shape)} but must be {states}×{inputs}: states by inputs.")
        Q, R = square(self.Q, "Q", states, "state"), square(self.R, "R", inputs, "input")
        joint = semidefinite(np.block([[Q, N], [N.T, R]]), "The joint weight [[Q, N], [Nᵀ, R]]")
        place = np.delete(np.eye(states + outputs + inputs), slice(states, states + outputs), axis=1)
        return place @ joint @ place.T

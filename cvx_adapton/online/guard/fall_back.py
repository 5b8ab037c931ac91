"""Handing the plant back to the stabiliser with as small a bump as can be."""

import numpy as np

from ..._checks import Array
from ...systems.markov import stationary_covariance
from ..estimate.data import Data
from ..estimate.model import Model


def restart_state(model: Model, data: Data, behind_policy: Array) -> Array:
    """The multiple, between 0 and 1, of the stabiliser's state behind the policy that leaves the least cost to go.

    That state has followed the policy's input. Some stabilisers need it to catch the plant, and in others it has
    wound up far beyond the plant's own. A rough model can tell which, though it could not choose a whole state.
    """
    if not (behind_policy.any() and model.predicts):
        return behind_policy
    plant, signals = data.state_of(model.system.kalman_predictor()), model.loop.C[: len(data.weight)]
    cost_to_go, n = stationary_covariance(model.loop.A.T, signals.T @ data.weight @ signals), len(plant)
    own, cross = behind_policy @ cost_to_go[n:, n:] @ behind_policy, behind_policy @ cost_to_go[n:, :n] @ plant
    return behind_policy * (np.clip(-cross / own, 0.0, 1.0) if own > 0 else 1.0)

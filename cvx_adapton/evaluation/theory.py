"""The paper's assumptions, as numbers that can be computed for a known plant."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._checks import Array, count
from ..convex.expected import Spectra, adjoint
from ..systems.ldc import as_policy
from ..systems.plant import Plant, as_plant
from .optimum import responses


def policy_excitation(plant: Plant, policy: ArrayLike, arx_length: int) -> float:
    """The paper's σ_c: the least singular value of the map from unit noise to the regressor φ, under ``policy``.

    The policy is persistently exciting if this is positive; below about 1e-7 of the signals' size it is
    round-off. Its square is the limit of ``σ_min(Σ φφᵀ) / t``, which learners record as ``excitation``.
    """
    taps, channels = as_policy(policy, as_plant(plant)), plant.outputs + plant.inputs
    lags = np.arange(count(arx_length, "arx_length", most=_limits.REGRESSORS // channels))
    spectra = Spectra(*responses(plant), len(taps), len(lags))
    signals = spectra.signals(taps)
    blocks = spectra.backward(signals @ adjoint(signals))[lags - lags[:, None]]
    covariance = blocks.swapaxes(1, 2).reshape(len(lags) * channels, -1)
    return float(np.sqrt(max(0.0, np.linalg.eigvalsh(covariance)[0])))


def controllability_margin(A: Array, B: Array) -> float:
    """The least ``σ_min [A - λI, B]`` over A's eigenvalues, with B's columns at unit length. Zero if a mode is lost."""
    size = np.linalg.norm(B, axis=0)
    reach, identity = B / np.where(size > 0, size, 1.0), np.eye(len(A))
    return float(
        min(
            np.linalg.svd(np.hstack([A - pole * identity, reach]), compute_uv=False)[-1]
            for pole in np.linalg.eigvals(A)
        )
    )

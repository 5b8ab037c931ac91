"""Exploring under control. Dither is ``root @ white noise × t^-decay``, with the root set at each epoch."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from .._checks import Array
from ..sysid.regression import input_innovation
from ..systems.exploration import Exploration
from ..systems.markov import square_root
from .algorithm import NEVER
from .state import State
from .warmup import affordable_share

STALENESS = 1.1  # each estimate serves until the time has doubled, which makes knowledge worth this much more


class Dither(Protocol):
    @property
    def decay(self) -> float: ...

    @property
    def fed_back(self) -> bool:
        """Whether the controller corrects what is added to its input, or lets it ring through the plant."""

    def root(self, state: State, theory: Exploration | None) -> Array:
        """For the epoch that starts now. ``theory`` is that of its model, if it has one."""


@dataclass(frozen=True)
class GivenDither:
    """White noise of the size that the user asked for."""

    size: float
    decay: float
    fed_back: bool

    def root(self, state: State, theory: Exploration | None) -> Array:
        return self.size * np.eye(state.sums.inputs)


@dataclass(frozen=True)
class NaiveDither:
    """Variance ``constant / √t`` times that of the warm-up's inputs."""

    constant: float
    decay: ClassVar[float] = 0.25
    fed_back: ClassVar[bool] = True

    def root(self, state: State, theory: Exploration | None) -> Array:
        return np.sqrt(self.constant) * np.diag(state.probe.scale)


@dataclass(frozen=True)
class SizedDither:
    """Tops the data up to the excitation that the best dither would have given by the next estimate.

    Whatever made the input unpredictable so far counts: the warm-up, earlier dither, changes of policy and the
    policy itself. So a learner whose data are rich enough adds nothing.
    """

    decay: ClassVar[float] = 0.25
    fed_back: ClassVar[bool] = True

    def root(self, state: State, theory: Exploration | None) -> Array:
        p, model = state.sums.inputs, state.model
        if theory is None or model is None or state.due == NEVER:
            return np.zeros((p, p))
        # In units in which dither of covariance I costs 1 on each input.
        unit = np.linalg.cholesky(theory.price)
        have, directions = np.linalg.eigh(unit.T @ input_innovation(state.sums.moments(state.lags)) @ unit)
        steps = 2 * (np.sqrt(state.due) - np.sqrt(state.time))  # the sum of 1 / √t over the epoch
        wanted = np.maximum(0.0, 2 * STALENESS * theory.size * np.sqrt(state.due) - have) / steps
        most = affordable_share(state.time) * np.sqrt(state.time) * model.idle_cost(state.port, state.weight)
        wanted *= min(1.0, most / (wanted.sum() or 1.0))
        return solve_triangular(unit.T, square_root(directions * wanted @ directions.T))

"""Exploring under control. Dither is unit noise, shaped anew at each epoch, times ``t^-decay``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar

from ..._checks import Array
from ..._errors import AdaptOnError
from ...sysid.streaming.fit import input_information
from ...systems.exploration import Exploration, exploration, inverse_where_known
from ...systems.markov import square_root
from ..estimate.data import Data
from ..estimate.model import Model
from ..settings import USUAL_DECAY
from ..stabiliser import Stabiliser

# A model from fewer steps than this misjudges its own error.
LONG_RECORD = 400_000
# So until then, knowledge is valued over this many times the steps up to the next estimate. With fewer, more runs keep
# a poor model for long. With more, the dither of a short run does not pay.
FORESIGHT = 50
# Dither costs at most this over √t times what is at stake: in all, 2.5% of no control over 100,000 steps.
BUDGET = 4.0
# In the first steps that share would be more than probing costs, so it stops at this.
LARGEST_BUDGET = 0.5
# At stake is the cost of no control and this many times what control saves, since a poor model can lose all of that.
SAVING_AT_STAKE = 4.0
# Dither is at most this many times the inputs that the plant has had. The model knows nothing of larger ones.
BEYOND_TRIED = 4.0
# It is correlated over at most this many steps, and so keeps some power at every frequency.
LONGEST_CORRELATION = 16
# At the minimum a unit of dither saves what it costs. If it still saves less than this share, the minimum is at zero.
LEAST_RETURN = 0.5
# The total cost is flat near its least, so this many steps of the search are near enough.
DESIGN_STEPS = 6


class DitherShape(NamedTuple):
    """Before it fades."""

    root: Array
    """Of its covariance."""
    pole: float = 0.0
    """The correlation between one step and the next."""


class Dither(Protocol):
    @property
    def corrected(self) -> bool:
        """Whether the controller steers its effect away, or lets it ring through the plant."""

    def shape(self, model: Model, data: Data, until: int | None, probing: Array) -> DitherShape:
        """For the epoch that starts now, and lasts ``until`` the next estimate. ``probing`` is the warm-up's size."""


@dataclass(frozen=True)
class GivenDither:
    """White noise at the plant's input, of the size that the user asked for. A function adds its own at each step."""

    size: float | Callable[..., Any] | None
    corrected: ClassVar[bool] = False

    def shape(self, model: Model, data: Data, until: int | None, probing: Array) -> DitherShape:
        return DitherShape(self.fading_size * np.eye(data.inputs))

    @property
    def fading_size(self) -> float:
        return self.size if isinstance(self.size, float) else 0.0


@dataclass(frozen=True)
class NaiveDither:
    """Variance ``constant / √t`` times that of the warm-up's inputs."""

    constant: float
    corrected: ClassVar[bool] = True

    def shape(self, model: Model, data: Data, until: int | None, probing: Array) -> DitherShape:
        return DitherShape(np.sqrt(self.constant) * np.diag(probing))


@dataclass(frozen=True)
class SizedDither:
    """The dither whose cost, plus that of the model error which it leaves, is least.

    Whatever excited the plant so far counts: the warm-up, earlier dither, changes of policy and the policy itself.
    So a learner whose data are rich enough adds nothing.
    """

    stabiliser: Stabiliser
    corrected: ClassVar[bool] = True

    def shape(self, model: Model, data: Data, until: int | None, probing: Array) -> DitherShape:
        if until is None or (theory := _theory(model, data)) is None:
            return DitherShape(np.zeros((data.inputs, data.inputs)))
        unit = np.linalg.cholesky(theory.price)  # to units in which dither of covariance I costs 1 on each input
        to_units = np.kron(np.eye(len(theory.stake)), unit.T)
        known = to_units @ input_information(data.sums, model.system) @ to_units.T
        pole, age = _best_pole(theory), data.time - data.start
        fading = 2 * (np.sqrt(until) - np.sqrt(data.time))  # the sum of 1 / √t over the epoch
        stake = _horizon(data, until) * theory.stake
        total = _best_total(known, theory.gramian(pole), stake, theory.size(pole) * fading)

        idle = model.idle_cost(self.stabiliser, data.weight)
        at_stake = idle + SAVING_AT_STAKE * max(0.0, idle - theory.cost)
        budget = min(LARGEST_BUDGET, BUDGET / np.sqrt(age)) * at_stake * np.sqrt(data.time) * fading
        root = solve_triangular(unit.T, square_root(total / fading * min(1.0, budget / (np.trace(total) or 1.0))))
        tried = BEYOND_TRIED * np.maximum(data.sums.scale[data.outputs :], probing) * data.time**USUAL_DECAY
        return DitherShape(root / np.maximum(1.0, np.linalg.norm(root, axis=1) / tried)[:, None], pole)


def _horizon(data: Data, until: int) -> int:
    """The steps over which knowledge of the present plant is valued.

    A plant that has changed may do so again, so foresight then reaches no further than the time that the change took
    to come. The steps up to the next estimate always count.
    """
    planned = until - data.start
    lifetime = data.start or LONG_RECORD
    return max(planned, min(FORESIGHT * planned, lifetime, LONG_RECORD))


def _theory(model: Model, data: Data) -> Exploration | None:
    """None if the model has no LQG controller, or if an input is free or an output has no noise."""
    system, weight, m = model.system, data.weight, data.outputs
    try:
        with np.errstate(all="ignore"):
            found = exploration(system, system.F, system.Omega, weight[:m, :m], weight[m:, m:])
        np.linalg.cholesky(found.price)
    except (AdaptOnError, np.linalg.LinAlgError):
        return None
    return found if np.isfinite(found.stake).all() and model.predicts else None


def _best_pole(theory: Exploration) -> float:
    return float(minimize_scalar(theory.size, bounds=(0.0, 1 - 1 / LONGEST_CORRELATION)).x)


def _best_total(known: Array, gramian: Array, stake: Array, guess: float) -> Array:
    """The X that minimises ``tr X + tr((stake ⊗ I) (known + gramian ⊗ X)⁻¹)``, by multiplicative steps."""
    n, p = len(stake), len(known) // len(stake)
    stakes = np.kron(stake, np.eye(p))

    def returns(total: Array) -> tuple[Array, Array]:
        """The eigenvalues and directions of what one more unit of dither saves."""
        error = inverse_where_known(known + np.kron(gramian, total))
        saved = (error @ stakes @ error).reshape(n, p, n, p)
        return np.linalg.eigh(np.einsum("aibj,ab->ij", saved, gramian))

    total = guess * np.eye(p)
    for _ in range(DESIGN_STEPS):
        values, directions = returns(total)
        step = directions * np.sqrt(np.sqrt(np.maximum(values, 0.0))) @ directions.T
        total = step @ total @ step
    return total * (values[-1] > LEAST_RETURN)

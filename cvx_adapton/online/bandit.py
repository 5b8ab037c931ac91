"""Bandit control: the plant is known, and all that is revealed of a loss is what the step cost."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .._checks import Array, count, optional, positive
from .._errors import DivergenceError
from ..convex.losses import Loss, as_loss
from ..convex.sets import PolicySet, as_set
from ..dfc.arguments import as_limits, as_reference, as_signal, check_turn
from ..dfc.streams import Stream
from ..systems.ldc import LDC
from ..systems.loop import Loop, System
from ..systems.markov import settled_response, square_root
from ..systems.plant import Plant, as_plant, in_better_states
from ..systems.signals import Filter, windows
from .stabiliser import MOST_MARKOV

# The plant's memory ends where this share of its response is left. A batch lasts at least that long, since what a
# perturbation does after its batch is missed by the estimate.
MEMORY_LEFT = 0.01
# The running means look back over about so many batches: enough to add little noise, and few enough to keep up.
BATCHES_AVERAGED = 10
# The perturbation falls as t to minus this power, which balances its cost against the noise in the estimates.
PERTURBATION_DECAY = 0.25


@dataclass(eq=False)
class BanditState:
    policy: Array
    """The member of the set around which it plays."""
    perturbation: Array
    """What is added to the policy during this batch."""
    gradient: Array
    """The last batch's estimate."""
    model: Array
    """The state of the system from ``(b, v)`` to ``(y, u)``."""
    sources: Array
    """What the taps act on, newest first."""
    signals: Array
    """This step's ``(y, u)``."""
    seed: int | None
    time: int = 0
    acted: bool = False
    batches: int = 0
    """The number of finished ones."""
    batch_start: int = 0
    batch_cost: float = 0.0
    baseline: float = 0.0
    """The running mean of the cost per step, over the finished batches."""
    gradient_size: float = 0.0
    """The running root mean square of the estimates' norms."""


class Bandit:
    """A learner that knows the plant, but sees of each loss only what the step cost.

    It follows Gradu, Hallman and Hazan (2020), and Cassel and Koren (2020). It recovers nature's output with the true
    plant. For a batch of steps it plays the policy ``M + δ U``, where U is a random unit direction among the d that
    the set's equalities leave free. With c the batch's mean cost and c̄ that of earlier batches, the one-point
    estimate of the gradient is ``(d / δ) (c - c̄) U``. M moves against it, and is projected on the set.

    M is always a member. The policy played keeps the set's equalities, and may lie outside its inequalities by δ in
    the Euclidean norm, which is at most ``perturbation * unit``.

    Parameters
    ----------
    plant
        The true :class:`Plant`.
    policy_set
        The :class:`PolicySet` in which M stays.
    perturbation
        The first δ, in units of ``unit``. It falls as ``t^(-1/4)``.
    step_size
        At a late time t, a batch of n steps typically moves M by ``step_size * unit * √(n / t)``.
    stabiliser
        An :class:`LDC` that stabilises the plant, behind which the policy acts.
    input_limits
        ``(low, high)``, to which the whole input is clipped.
    seed
        Of the directions. By default it is derived from the first measurement.

    Attributes
    ----------
    unit
        The norm of a random policy that would double the output's variance, or the set's radius if that is less. With
        it, no option depends on the units of the signals.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> plant, loss = ca.Plant(0.8, 1, 1), ca.QuadraticLoss(1, 0.3)
    >>> run = ca.simulate(plant, ca.Bandit(plant, ca.NormBall((4, 1, 1), radius=2)), loss, steps=100_000)
    >>> bool(run.cost[50_000:].mean() < 1.2 * ca.lqg(plant, loss).cost)
    True
    """

    def __init__(
        self,
        plant: Plant,
        policy_set: PolicySet,
        *,
        perturbation: float = 0.7,
        step_size: float = 0.35,
        stabiliser: LDC | None = None,
        input_limits: tuple[ArrayLike, ArrayLike] | None = None,
        seed: int | None = None,
    ) -> None:
        self.inputs, self.outputs = as_plant(plant).inputs, plant.outputs
        geometry = as_set(policy_set, self.inputs, self.outputs, feedforward=True).geometry
        self.plant, self.policy_set, self.stabiliser = plant, policy_set, stabiliser
        self.feedforward = geometry.feedforward
        self._perturbation, self._step_size = positive(perturbation, "perturbation"), positive(step_size, "step_size")
        self._seed = optional(count, seed, "seed", least=0)
        self._limits = as_limits(input_limits, self.inputs)

        self._loop = loop = Loop.of(in_better_states(plant)[0], stabiliser)
        self._model = _signals_model(loop)
        self._dimension = len(geometry.hull.reduce(geometry.hull.origin))
        self._shortest_batch = len(settled_response(*loop.driven, MEMORY_LEFT, MOST_MARKOV))
        self.unit = min(_doubling_norm(loop), geometry.size)
        length, _, sources = shape = geometry.shape
        self.state = BanditState(
            policy=self._nearest_member(np.zeros(shape)),
            perturbation=np.zeros(shape),  # the first batch only measures the baseline
            gradient=np.zeros(shape),
            model=np.zeros(len(self._model.A)),
            sources=np.zeros((length, sources)),
            signals=np.zeros(self.outputs + self.inputs),
            seed=self._seed,
        )

    @property
    def time(self) -> int:
        """The number of finished steps."""
        return self.state.time

    @property
    def acted(self) -> bool:
        """Whether it is between ``act`` and ``learn``.

        :meta private:
        """
        return self.state.acted

    @property
    def policy(self) -> Array:
        """The current taps M, without their perturbation."""
        return self.state.policy.copy()

    @property
    def settings(self) -> dict[str, Any]:
        """The options as given, with defaults filled in."""
        return {
            "perturbation": self._perturbation,
            "step_size": self._step_size,
            "input_limits": self._limits,
            "seed": self._seed,
        }

    def act(self, y: ArrayLike | None, *, reference: ArrayLike | None = None) -> Array:
        """The input for this step. If ``y`` is None, nature's output is taken to be as it last was."""
        state, m, (_, _, C, D) = self.state, self.outputs, self._model
        from_past = C @ state.model
        nature = state.sources[0, :m] if y is None else as_signal(y, m) - from_past[:m]
        newest = np.concatenate([nature, as_reference(reference, m, self.feedforward)])
        check_turn(True, state.acted)
        self._choose_seed(nature)
        state.sources = np.concatenate([newest[None], state.sources[:-1]])
        v = np.einsum("ips,is->p", state.policy + state.perturbation, state.sources)
        state.signals, state.acted = from_past + D @ np.concatenate([nature, v]), True
        if self._limits is not None:
            state.signals[m:] = state.signals[m:].clip(*self._limits)
        return state.signals[m:].copy()

    def learn(self, loss: Loss, *, applied: ArrayLike | None = None) -> None:
        """Pay for this step. ``applied`` is the input that the plant got, if that is not what ``act`` returned."""
        state, m, (A, B, C, D) = self.state, self.outputs, self._model
        check_turn(False, state.acted)
        as_loss(loss).check(m, self.inputs, state.time + 1)
        y, nature = state.signals[:m], state.sources[0, :m]
        u = state.signals[m:] if applied is None else as_signal(applied, self.inputs, "The applied input")
        cost = self._cost(loss, y[None], u[None])
        v = u - C[m:] @ state.model - D[m:, :m] @ nature
        state.model, state.acted = A @ state.model + B @ np.concatenate([nature, v]), False
        self._pay(cost, 1)

    def knows(self, plant: Plant) -> bool:
        """Whether a simulation of this plant may use :meth:`run_on`.

        :meta private:
        """
        return self._limits is None and all(
            np.array_equal(getattr(plant, name), getattr(self._loop.plant, name)) for name in "ABC"
        )

    def run_on(self, sources: Array, loss: Loss) -> Array:
        """The rows ``(y, u)`` that ``act`` and ``learn`` would give on its own plant, up to the end of the batch.

        ``sources`` holds nature's output, and then the reference if there are taps for it.

        :meta private:
        """
        state, m = self.state, self.outputs
        sources = sources[: self._batch_end - state.time]
        self._choose_seed(sources[0, :m])
        recent = windows(np.concatenate([state.sources[::-1], sources])[1:], len(state.sources))
        v = np.tensordot(recent, state.policy + state.perturbation, ((1, 2), (0, 2)))
        model = Filter(*self._model, state.model)
        signals = model(np.hstack([sources[:, :m], v]))
        cost = self._cost(loss, signals[:, :m], signals[:, m:])
        state.model, state.sources = model.state.copy(), recent[-1].copy()
        self._pay(cost, len(signals))
        return signals

    def _choose_seed(self, first_measurement: Array) -> None:
        if self.state.seed is None:
            digits = " ".join(f"{value:.4e}" for value in first_measurement)  # too few for round-off to show
            self.state.seed = zlib.crc32(digits.encode())

    def _cost(self, loss: Loss, y: Array, u: Array) -> float:
        cost = float(loss.value(y, u, np.arange(self.time, self.time + len(y))).sum())
        if not math.isfinite(cost):
            raise DivergenceError(f"The cost is not finite at step {self.time:,} or soon after. Check the loss.")
        return cost

    @property
    def _batch_end(self) -> int:
        """Batches grow as √t, so that the share of a perturbation's effect that is missed goes to zero."""
        return self.state.batch_start + max(self._shortest_batch, math.isqrt(self.state.batch_start))

    def _pay(self, cost: float, steps: int) -> None:
        state = self.state
        state.time, state.batch_cost = state.time + steps, state.batch_cost + cost
        if state.time < self._batch_end:
            return
        length = state.time - state.batch_start
        surprise = state.batch_cost / length - state.baseline
        state.batches, state.batch_start, state.batch_cost = state.batches + 1, state.time, 0.0
        state.baseline += surprise / min(state.batches, BATCHES_AVERAGED)
        tried, state.perturbation = state.perturbation, self._draw_perturbation()
        if tried.any():
            state.gradient = self._dimension * surprise * tried / np.sum(tried**2)
            self._descend(length)

    def _draw_perturbation(self) -> Array:
        state, hull = self.state, self.policy_set.geometry.hull
        direction = Stream.BANDIT.generator(state.seed, state.batches).standard_normal(self._dimension)
        radius = self._perturbation * self.unit * (self._shortest_batch / state.time) ** PERTURBATION_DECAY
        return radius * hull.lift(direction / np.linalg.norm(direction)).reshape(state.policy.shape)

    def _descend(self, batch_length: int) -> None:
        """The estimate is divided by its usual size, so neither the loss's scale nor its offset matters."""
        state = self.state
        share, size = 1 / min(state.batches - 1, BATCHES_AVERAGED), float(np.linalg.norm(state.gradient))
        state.gradient_size = math.sqrt((1 - share) * state.gradient_size**2 + share * size**2)
        if state.gradient_size:
            # It takes d batches to try every direction once, and long steps before that would be a random walk.
            elapsed = state.time + self._dimension * self._shortest_batch
            distance = self._step_size * self.unit * math.sqrt(batch_length / elapsed)
            state.policy = self._nearest_member(state.policy - distance * state.gradient / state.gradient_size)

    def _nearest_member(self, taps: Array) -> Array:
        method = "closed-form" if self.policy_set.geometry.closed_form else "cvxpy"
        return np.ascontiguousarray(self.policy_set.project(taps, method))


def _signals_model(loop: Loop) -> System:
    """From ``(b, v)`` to ``(y, u)``: what the stabiliser alone makes of nature's output, plus the response to v."""
    alone, driven, m = loop.youla.forward, loop.driven, loop.plant.outputs
    C = np.hstack([alone.C, driven.C[:-m]])
    return System(block_diag(alone.A, driven.A), block_diag(alone.B[:, :m], driven.B), C, alone.D)


def _doubling_norm(loop: Loop) -> float:
    """The Euclidean norm of a random policy that adds as much variance to y as the plant's noise gives it."""
    (A, B, C, D), m, root = loop.disturbed, loop.plant.outputs, square_root(loop.plant.noise_covariance)
    noise_to_y, noise_to_b = (
        settled_response(A, B @ root, C[rows], D[rows] @ root, MEMORY_LEFT, MOST_MARKOV)
        for rows in (slice(m), slice(-m, None))
    )
    v_to_y = settled_response(A, loop.driven.B, C[:m], 0.0, MEMORY_LEFT, MOST_MARKOV)
    # Each entry of a tap joins one channel of b to one of v. By Parseval, it adds the overlap of their spectra.
    size = len(v_to_y) + len(noise_to_b)
    gain, power = (np.sum(np.abs(np.fft.fft(it, size, axis=0)) ** 2, axis=(1, 2)) for it in (v_to_y, noise_to_b))
    added_per_entry = np.mean(gain * power) / (loop.plant.inputs * m)
    return math.sqrt(np.sum(noise_to_y**2) / added_per_entry) if added_per_entry else math.inf

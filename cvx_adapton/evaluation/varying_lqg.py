"""LQG for a plant whose whole schedule is known: a Kalman filter forwards, and a Riccati pass back from the last step.

The filter's innovations are the same under any controller. So it runs on the signals of the stabiliser alone, and LQG's
own estimate is that one plus the plant's response ξ to the difference in the inputs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._errors import InputError
from ..convex.losses import Loss, Times
from ..systems.finite_horizon.recursion import Found, Recursion, blocks_of, in_time_order, play
from ..systems.markov import nonzero
from ..systems.run_loop import RunLoop
from ..systems.signals import VaryingFilter, joined, times
from ..systems.varying import AnyPlant, Matrices, block_steps, by_step, some_stages, tables_at
from .noise import start_covariance
from .weights import Weights, roots

# An exact sensor is given this share of the variance that noise on the state causes in it, which is round-off.
EXACT_SENSOR = 1e-16


class Estimates(NamedTuple):
    """Each has a row for each step t, from the outputs up to and with ``y[t]``."""

    x: Array
    w: Array
    innovation: Array
    variance: Array
    """Of each entry of the innovation."""


class KalmanFilter:
    """The time-varying filter, from a state of mean zero and covariance ``start``. Each call takes the next block."""

    def __init__(self, plant: AnyPlant, start: Array) -> None:
        self._plant, self._x = plant, np.zeros(plant.states)
        self._recursion = Recursion(plant.states, constant=False, root=roots(start[None], 0.0, 0.0)[0])
        self._sizes = np.max([np.diag(it.C @ (it.W + start) @ it.C.T) for it in some_stages(plant)], axis=0)
        self._tables = by_step(plant, self._uncorrelated)

    def _uncorrelated(self, plant: Matrices) -> tuple[Array, ...]:
        """The part of w that z explains is a known input, ``explained (y - C x)``. The rest is independent of z."""
        A, B, C, W, V, S = plant
        explained = S
        if S.any():
            unit = nonzero(np.sqrt(np.diagonal(V, axis1=1, axis2=2)))[:, None]
            explained = S / unit @ np.linalg.pinv(V / unit / unit.mT, hermitian=True) / unit
            A, W = A - explained @ C, W - explained @ S.mT
        return A, B, C, explained, roots(W, 0.0, 0.0), roots(V, self._sizes, EXACT_SENSOR)

    def __call__(self, y: Array, u: Array, t: Times) -> Estimates:
        n, m = self._plant.states, self._plant.outputs
        A, B, C, explained, on_state, on_output = self._tables(t)
        gains = self._recursion.gains(A.mT, C.mT, on_state, on_output, len(t), with_x=True)
        U = gains[..., :m]
        correction = np.linalg.solve(U, gains[..., m + n :]).mT
        F = A @ correction
        system = A - F @ C, joined([[F + explained, B]]), np.eye(n), np.zeros((n, m + u.shape[1]))
        predictor = VaryingFilter(lambda _: system, len(t), self._x)
        predicted, self._x = predictor(np.hstack([y, u])), predictor.state
        innovation = y - times(C, predicted)
        x = predicted + times(correction, innovation)
        return Estimates(x, times(explained, y - times(C, x)), innovation, np.einsum("tij,tij->tj", U, U))


class ScheduledLQG:
    """Stands for this controller in a run, which tells it the plant, the loss and the horizon."""


class PlayedLQG:
    """Turns the signals of the stabiliser alone, a piece at a time, into LQG's."""

    def __init__(self, loop: RunLoop, loss: Loss, steps: int) -> None:
        plant, weights = loop.plant, Weights.of(loop, loss)
        if weights is None or not (loop.on_state or loss.lqg_weights(plant.outputs, plant.inputs)):
            raise InputError("LQG needs a StateLoss, or a QuadraticLoss with constant weights and no reference.")
        self._plant, self._weights, self._filter = plant, weights, KalmanFilter(plant, start_covariance(plant))
        self._cross = weights.cross @ loop.basis.back if loop.on_state else np.zeros((plant.inputs, plant.states))
        self._response, blocks = np.zeros(plant.states), blocks_of(steps, block_steps(plant))
        recursion = Recursion(plant.states, constant=False)
        self._blocks: Iterator[Found] = in_time_order(recursion, blocks, self._backwards, most_kept=0)
        self._gains = np.zeros(0)

    def _backwards(self, recursion: Recursion, t: Times) -> Found:
        return (recursion.gains(*self._weights.terms(t), len(t), with_x=True),)

    def __call__(self, nature: Array, idle: Array, t: Times) -> Array:
        played, done = [], 0
        while done < len(t):
            gains = self._gains if len(self._gains) else next(self._blocks)[0]
            gains, self._gains = np.split(gains, [len(t) - done])
            rows = slice(done, done + len(gains))
            played.append(idle[rows] + self._change(gains, idle[rows], t[rows]))
            done = rows.stop
        return np.concatenate(played)

    def _change(self, gains: Array, idle: Array, t: Times) -> Array:
        """Of y and u. The input is LQR's for the estimated state, and for the part of w that y has shown."""
        n, p = self._plant.states, self._plant.inputs
        y, u = np.hsplit(idle, [-p])
        seen, (A, B, _, _) = self._filter(y, u, t), self._weights.terms(t)
        linear = times(gains[..., p + n :], times(A, seen.x) + seen.w)
        linear += times(gains[..., :p], u + seen.x @ self._cross.T)
        response, change = play(A, B, gains, linear, self._response)
        return np.hstack([times(tables_at(self._plant, t).C, response), change - response @ self._cross.T])

"""The clairvoyant controller, which knows a run's noise in advance and plays the inputs of least cost.

Let ``(y°, u°)`` be the run's signals with no control, or under the stabiliser alone. Any other input is ``u° + δ`` and
adds ξ to the state, where ``ξ[t+1] = A ξ + B δ`` from rest. For a quadratic loss the best δ solves a least-squares
problem. :func:`clairvoyant` solves it by a Riccati pass backwards and a pass forwards. :class:`LeastCost` gives only
its value, for every horizon at once and in one pass forwards.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array, frozen
from .._errors import SolveError
from .._threads import one_thread
from ..convex.losses import Times, rows_at
from ..systems.finite_horizon.recursion import Found, Recursion, blocks_of, in_time_order, play
from ..systems.loop import Idle
from ..systems.run_loop import Unaided
from ..systems.signals import times
from ..systems.varying import VaryingPlant, block_steps, tables_at
from .limited_clairvoyant import best_within
from .simulate import Replay, Run
from .weights import Weights, unweighed

# Steps are taken in blocks of this many: few enough that a block's gains stay small, and enough to outweigh Python.
BLOCK = 4096
# Up to this many numbers, the gains of the backward pass are kept. Beyond it they are computed a second time.
MOST_KEPT = 2**25
# On a varying plant, a mode counts as unstable and unweighed once it has grown so much unseen. Round-off then lends
# it a weight that shows in the eighth digit of the cost.
MOST_UNSEEN_GROWTH = 1e8


@dataclass(frozen=True, eq=False, repr=False)
class Clairvoyant:
    """The best input sequence for one run's noise.

    Attributes
    ----------
    y, u
        The outputs that it gives, and the inputs themselves, with one row per step.
    cost
        Their loss, summed over the run.
    x
        The states, under a state cost. Otherwise None.
    """

    y: Array
    u: Array
    cost: float
    x: Array | None = None

    def __repr__(self) -> str:
        return f"Clairvoyant(steps={len(self.u)}, cost={self.cost:.6g})"


def clairvoyant(run: Run, *, require: Callable[[Any, Any], Any] | None = None) -> Clairvoyant | None:
    """The inputs of least summed cost for a run's noise, had all of it been known in advance.

    It minimises ``Σ_t loss(y[t], u[t], t)`` over all input sequences, so no controller, causal or not, pays less on
    that noise. It is exact for a :class:`QuadraticLoss`, with references and varying weights too, and for a
    :class:`StateLoss`.

    Parameters
    ----------
    run
        From :func:`simulate` or :func:`recorded`.
    require
        A function that returns CVXPY constraints on y and u, which have one row per step:
        ``lambda y, u: [cp.abs(u) <= 2]``. The inputs are then the best that meet them, which is the fair comparator
        for a controller with limits. ``steps × (states + outputs + inputs)²`` may then be 5 million.

    Returns
    -------
    Clairvoyant or None
        With ``y``, ``u`` and the summed ``cost``. None if the loss is not quadratic.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> plant, loss = ca.Plant(A=0.0, B=1.0, C=1.0), ca.QuadraticLoss(Q=1.0, R=1.0)
    >>> kick = ca.Noise.from_arrays(w=[[2.0], [0.0]], z=[[0.0], [0.0]])
    >>> best = ca.clairvoyant(ca.simulate(plant, ca.LDC.static(0.0), loss, steps=2, noise=kick))
    >>> print(f"{best.u[0, 0]:.2f} {best.cost:.2f}")  # it meets half of the kick before that shows
    -1.00 2.00
    """
    with one_thread():
        if require is not None:
            found = best_within(run, require)
            return found and Clairvoyant(*found)
        loop, loss, nature = Replay.of(run)
        if (weights := Weights.of(loop, loss)) is None:
            return None
        t, unaided = np.arange(len(nature)), Unaided(loop)(nature)
        if isinstance(loop.plant, VaryingPlant):
            LeastCost(weights).added_by(unaided, t)  # only a pass forwards shows an unstable mode with no weight
        y, (z, u) = _best_signals(weights, Idle(loop.youla)(run.nature)[:, : loop.plant.outputs], unaided)
        cost = float(loss.value(z, u, t).sum())
    if not np.isfinite(cost):
        raise SolveError("The clairvoyant's signals overflow. Give every output and every input a weight.")
    return Clairvoyant(frozen(y), frozen(u), cost, frozen(z) if loop.on_state else None)


def _blocks(weights: Weights, steps: int) -> list[range]:
    return blocks_of(steps, BLOCK if weights.constant else min(BLOCK, block_steps(weights.loop.plant)))


def _best_signals(weights: Weights, y: Array, unaided: Array) -> tuple[Array, tuple[Array, Array]]:
    """The outputs, and the two signals that the loss weighs, from those with no control."""
    loop, blocks = weights.loop, _blocks(weights, len(y))
    y, z, u = (signal.copy() for signal in (y, *np.hsplit(unaided, [-loop.plant.inputs])))

    def backwards(recursion: Recursion, t: Times) -> Found:
        (A, B, F, G), (error, offset) = weights.terms(t), weights.offsets(unaided[t], t)
        return recursion.advance(A, B, F, G, times(G.mT, times(G, offset)), times(F.mT, error))

    recursion, state = Recursion(loop.plant.states, constant=weights.constant), np.zeros(loop.plant.states)
    for block, (gains, linear) in zip(blocks, in_time_order(recursion, blocks, backwards, MOST_KEPT), strict=True):
        t = np.arange(block.start, block.stop)
        response, change = play(*weights.terms(t)[:2], gains, linear, state)
        on_output = times(tables_at(loop.plant, t).C, response)
        on_weighed = response @ loop.basis.back.T if loop.on_state else on_output
        y[t] += on_output
        z[t] += on_weighed
        u[t] += change - on_weighed @ weights.cross.T
    return y, (z, u)


class LeastCost:
    """The clairvoyant's cost of the first t steps, for every t, in constant memory.

    The least-squares problem is that of a Kalman filter, with u for the process noise and the weighted error for the
    sensor's noise. Its least value is the sum of that filter's squared, whitened innovations.
    """

    def __init__(self, weights: Weights) -> None:
        self._weights, self._largest_noise = weights, 0.0
        self._noise_root = np.linalg.inv(weights.input_root).mT
        self._filter = Recursion(weights.loop.plant.states, constant=weights.constant)

    def added_by(self, unaided: Array, t: Times) -> Array:
        """What each of the next steps adds to the least cost, from the signals with no control."""
        spans = (slice(block.start, block.stop) for block in _blocks(self._weights, len(t)))
        return np.concatenate([self._block(unaided[rows], t[rows]) for rows in spans])

    def _block(self, unaided: Array, t: Times) -> Array:
        (A, B, sensor, _), (error, offset) = self._weights.terms(t), self._weights.offsets(unaided, t)
        noise, unit = rows_at(self._noise_root, t) @ B.mT, np.eye(sensor.shape[1])[None]
        innovations = self._filter.advance(A.mT, sensor.mT, noise, unit, error, -times(B, offset))[1]
        self._largest_noise = max(self._largest_noise, np.abs(noise).max())
        varies = isinstance(self._weights.loop.plant, VaryingPlant)
        if varies and self._filter.largest_root > MOST_UNSEEN_GROWTH * self._largest_noise:
            raise unweighed("a mode of the plant")
        return np.einsum("ti,ti->t", innovations, innovations)

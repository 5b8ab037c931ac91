"""What users see of every learner."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, numbers
from .._errors import InputError
from ..convex.losses import Loss, TabledLoss, as_loss
from ..sysid.regression import RunningMoments
from . import kernels
from .algorithm import Parts, advance
from .arrays import BLOCK, new_step
from .model import MOST_MARKOV
from .state import Epoch, Intervention, Probe, State

CURVATURE_STRIDE = 17  # a custom loss's Hessian is slow, so it is sampled; a prime keeps clear of its periods


def as_measurement(y: ArrayLike, outputs: int | None) -> Array:
    measured = np.atleast_1d(numbers(y, "The measurement y"))
    if measured.ndim != 1 or len(measured) != (outputs or len(measured)):
        raise InputError(f"y has shape {measured.shape} but must be ({outputs or 'outputs'},): one step's outputs.")
    if np.abs(measured).max() > 1e100:
        raise InputError("The measurement y is above 1e100. Check the sensor, or whether the loop has diverged.")
    return measured


def check_turn(acting: bool, acted: bool) -> None:
    if acting and acted:
        raise InputError("act was called twice in a row. Call learn(loss) after each act(y).")
    if not acting and not acted:
        raise InputError("learn was called before act. Each step is u = act(y), then learn(loss).")


def _seed_from(measured: Array) -> int:
    """So that runs on different noise also probe differently. Round-off does not change it."""
    with np.printoptions(linewidth=75, threshold=1000, legacy=False):
        return zlib.crc32(np.array2string(measured, formatter={"all": "{:.4e}".format}).encode())


class Learner:
    """A controller that sees only outputs, its own inputs and the revealed losses.

    ``parts`` and ``state`` are no part of the public interface.
    """

    def __init__(self, outputs: int, inputs: int, parts: Parts, taps: int = 0) -> None:
        self.outputs, self.inputs, self.parts = outputs, inputs, parts
        self.state = State(
            new_step(outputs, inputs),
            RunningMoments(outputs, inputs, parts.estimate.lags),
            recent=np.zeros((0, outputs + inputs)),
            kept=2 * (parts.settings.markov_length or MOST_MARKOV) + taps,
            probe=Probe(np.zeros(inputs), np.zeros(inputs)),
            due=1,
            seed=parts.settings.seed,
            warmup=0,
            warming=False,
            quiet_power=np.zeros(outputs),
        )
        parts.explore.start(self.state)

    @property
    def time(self) -> int:
        """The number of finished steps."""
        return self.state.time

    @property
    def warmup(self) -> int | None:
        """The length of the warm-up, or None while the learner is still choosing it."""
        return self.state.warmup

    @property
    def epochs(self) -> list[Epoch]:
        """One record per model."""
        return self.state.epochs

    @property
    def interventions(self) -> list[Intervention]:
        """One record per action of the guard."""
        return self.state.interventions

    @property
    def settings(self) -> dict[str, Any]:
        """The options as given, with defaults filled in."""
        return dict(vars(self.parts.settings))

    @property
    def excitation(self) -> Array:
        """The standard deviation of each probing input, as last sized."""
        return self.state.probe.scale.copy()

    def act(self, y: ArrayLike) -> Array:
        """The input for this step. A refused measurement leaves the learner as it was."""
        state, measured, u = self.state, as_measurement(y, self.outputs), np.empty(self.inputs)
        check_turn(True, state.acted)
        if not state.time:
            state.seed = _seed_from(measured) if state.seed is None else state.seed
            state.step.tape.noise[:] = self.parts.explore.noise(state)
        kernels.act(state.step, state.time, measured, u)
        state.acted = True
        return u

    def learn(self, loss: Loss) -> None:
        """Reveal this step's loss. A time-varying loss is read at the learner's own ``time``."""
        check_turn(False, self.state.acted)
        m, t, step = self.outputs, self.state.time, self.state.step
        as_loss(loss).check(m, self.inputs, t + 1)
        if isinstance(loss, TabledLoss):
            status = kernels.learn(step, t, loss.tables(m, self.inputs))
        else:
            seen, point, times = step.tape.log[t % BLOCK][None], step.descent.point[None], np.array([t])
            slope = loss.gradient(point[:, :m], point[:, m:], times)[0]
            stride = 1 if t < 4 * CURVATURE_STRIDE else CURVATURE_STRIDE
            if t % stride == 0:
                step.tape.weight[:] += stride * loss.hessian(seen[:, :m], seen[:, m:], times)[0] / 2
            step.descent.slope[:] = slope
            status = kernels.descend(step, t)
        advance(self.state, self.parts, 1, status)

"""A controller on a plant, advanced one piece of nature's output at a time."""

import copy
from typing import Any

import numpy as np

from .._checks import Array, numbers
from .._errors import DivergenceError, InputError
from ..convex.losses import Loss, TabledLoss
from ..online.algorithm import advance
from ..online.fixed import FixedController
from ..online.learner import Learner
from ..systems.ldc import LDC, loop_matrices
from ..systems.plant import Plant
from ..systems.signals import Filter, writable
from .kernels import DIVERGED, close_loop

_DIVERGED_AT = 1e8
"""A run has diverged when an output is this many times the largest that nature has shown."""


def fresh_controller(plant: Plant, controller: Any, steps: int) -> Any:
    """A copy to run, with ``act`` and ``learn``, checked against the plant and the horizon."""
    if isinstance(controller, LDC | np.ndarray | list | tuple):
        controller = FixedController(controller, plant)
    if isinstance(controller, type) or not all(callable(getattr(controller, n, None)) for n in ("act", "learn")):
        raise InputError(
            f"{controller!r} is not a controller. Give an LDC, a policy array, or an object with act and learn."
        )
    if isinstance(controller, Learner | FixedController):
        if (controller.inputs, controller.outputs) != (plant.inputs, plant.outputs):
            raise InputError(
                f"The controller is for {controller.inputs} inputs and {controller.outputs} outputs, but the plant "
                f"has {plant.inputs} and {plant.outputs}. A policy's shape is (length, inputs, outputs)."
            )
        if (controller.time or controller.state.acted) if isinstance(controller, Learner) else controller.acted:
            raise InputError("This controller has already run, and a simulation starts from step 0. Make a new one.")
    if isinstance(controller, Learner) and steps < (controller.warmup or 0):
        raise InputError(
            f"The horizon of {steps:,} steps is shorter than the warm-up of {controller.warmup:,}. "
            "Run more steps, or shorten the warm-up."
        )
    return copy.deepcopy(controller)


class Rollout:
    """Since ``y = b + G * u``, a controller's run needs only nature's output b and the plant from rest."""

    def __init__(self, plant: Plant, controller: Any, loss: Loss, steps: int) -> None:
        self.controller = controller = fresh_controller(plant, controller, steps)
        self._plant, self._loss, self._steps, self._time, self._bound = plant, loss, steps, 0, 0.0
        self._arrays = (*writable(plant.A, plant.B, plant.C), np.zeros((2, plant.states)))
        # A subclass with an act or learn of its own must have it called.
        own = (type(controller).act, type(controller).learn) if hasattr(type(controller), "act") else None
        self._compiled = own == (Learner.act, Learner.learn) and isinstance(loss, TabledLoss)
        self._loop = None
        if own == (FixedController.act, FixedController.learn):
            A, B, to_input = loop_matrices(plant, controller.controller)
            C = np.vstack([plant.C @ np.eye(plant.states, len(A)), to_input])
            start = np.r_[np.zeros(plant.states), controller.filter.state]
            self._loop = Filter(A, B, C, np.vstack([np.eye(plant.outputs), controller.controller.D]), start)

    def advance(self, nature: Array) -> tuple[Array, Array, Array]:
        """The next outputs, inputs and costs."""
        self._bound = max(self._bound, _DIVERGED_AT * float(np.abs(nature).max())) or _DIVERGED_AT
        if self._loop:
            y, u = np.split(self._loop(nature), [self._plant.outputs], axis=1)
            self.controller.filter.state[:] = self._loop.state[self._plant.states :]
            if not np.abs(y).max() <= self._bound:
                raise self._diverged(int(np.argmin((np.abs(y) <= self._bound).all(axis=1))))
        else:
            y, u = self._step_through(np.require(nature, float, ["C", "W"]))
        cost = self._loss.value(y, u, self._time + np.arange(len(y)))
        if not np.isfinite(cost).all():
            raise self._diverged(int(np.argmin(np.isfinite(cost))))
        self._time += len(y)
        if self._time == self._steps and isinstance(self.controller, Learner) and self.controller.warmup is None:
            raise InputError(
                f"The horizon of {self._steps:,} steps is shorter than the warm-up that the learner needs. "
                "Run more steps, or set the warm-up's length."
            )
        return y, u, cost

    def _step_through(self, nature: Array) -> tuple[Array, Array]:
        agent, plant, (A, B, C, forced) = self.controller, self._plant, self._arrays
        y, u, row = np.empty_like(nature), np.empty((len(nature), plant.inputs)), 0
        while row < len(nature):
            if self._compiled and agent.time:  # the first step seeds the learner, in Python
                span = slice(row, row + agent.state.free_steps)
                tables = self._loss.tables(plant.outputs, plant.inputs)  # type: ignore[attr-defined]
                taken, status = close_loop(
                    self._arrays, nature[span], y[span], u[span], self._bound, agent.state.step, agent.time, tables
                )
                row += taken
                if status == DIVERGED:
                    raise self._diverged(row)
                advance(agent.state, agent.parts, taken, status)
                continue
            y[row] = nature[row] + C @ forced[0]
            if not np.abs(y[row]).max() <= self._bound:
                raise self._diverged(row)
            chosen = np.atleast_1d(numbers(agent.act(y[row].copy()), f"The input at step {self._time + row:,}"))
            if chosen.shape != (plant.inputs,):
                raise InputError(f"act returned shape {chosen.shape}, but the plant needs ({plant.inputs},).")
            u[row], forced[0] = chosen, A @ forced[0] + B @ chosen
            agent.learn(self._loss)
            row += 1
        return y, u

    def _diverged(self, row: int) -> DivergenceError:
        remedy = (
            "Use the guard, a longer or stronger warm-up, a smaller set or a smaller step."
            if isinstance(self.controller, Learner)
            else "The controller destabilises the plant; check its sign and its gain."
        )
        return DivergenceError(f"The run diverged at step {self._time + row:,}. {remedy}")

"""What real equipment does to a step: it loses measurements, and applies other inputs than it was told to."""

import numpy as np

from .._checks import Array
from ..convex.losses import Loss, TabledLoss, rows_at
from ..systems.signals import Filter
from . import kernels
from .arrays import BLOCK
from .state import State

PREDICTOR_ROWS = 512  # a Kalman predictor has forgotten its start after so many


def predicted_output(state: State) -> Array:
    """By the model's Kalman predictor. With no model yet, or one whose predictor is unstable, the last output."""
    m, channels = state.sums.outputs, len(state.step.inner)
    rows = np.vstack([state.recent[-PREDICTOR_ROWS:], state.unsummed[-PREDICTOR_ROWS:]])[-PREDICTOR_ROWS:, :channels]
    if state.model is None or not state.model.predicts:
        return rows[-1, :m].copy() if len(rows) else np.zeros(m)
    system = state.model.system
    gains = np.hstack([system.F, system.B])
    predictor = Filter(system.A - system.F @ system.C, gains, system.C[:0], gains[:0])
    predictor(rows)
    return system.C @ predictor.state


def correct_input(state: State, applied: Array) -> None:
    """Make everything that remembers this step's input remember ``applied`` instead."""
    step, m, p = state.step, state.sums.outputs, state.sums.inputs
    logged = step.tape.log[state.time % BLOCK, m : m + p]
    shortfall, logged[:] = applied - logged, applied
    if not shortfall.any():
        return
    for filters in (step.stabiliser, step.linear):
        if filters.states:
            filters.before[kernels.REAL, : filters.states] += filters.matrix[: filters.states, -p:] @ shortfall
    step.memory.inputs[:, kernels.slot_of(state.time, step.memory.markov.shape[2]) :: step.memory.markov.shape[2]] += (
        shortfall[:, None]
    )


def check_target(state: State, loss: Loss) -> None:
    """Warn if the reference that ``act`` was given is not the one that the loss asks for."""
    m, p = state.sums.outputs, state.sums.inputs
    if not isinstance(loss, TabledLoss):
        return
    given, asked = (
        state.step.tape.log[state.time % BLOCK, -m:],
        rows_at(loss.tables(m, p).reference, np.array([state.time]))[0],
    )
    if np.abs(given - asked).max() > 1e-6 * (1 + np.abs(asked).max()):
        state.warn_once(
            "reference",
            f"At step {state.time:,} the reference given to act, less the operating point, is {given.tolist()}, but "
            f"the loss asks for {asked.tolist()}. The learner follows the loss: give it that reference too.",
        )

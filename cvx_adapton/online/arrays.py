"""Fresh arrays for the compiled step."""

import numpy as np

from .._checks import Array
from ..convex.kernels import factors_for
from ..convex.sets import PolicySet
from ..systems.ldc import LDC
from ..systems.signals import writable
from .kernels import PROBING, Descent, Linear, Memory, Step, Tape

BLOCK = 4096
"""Steps between two updates of the running sums."""


def new_memory(markov: Array, parameters: int) -> Memory:
    depth, m, p = markov[1:].shape
    return Memory(
        markov=np.array(markov[1:].transpose(1, 2, 0), order="C"),
        inputs=np.zeros((p, 2 * depth)),
        natures=np.zeros((m, 2 * depth)),
        features=np.zeros((m + p, 2 * parameters)),
        nature=np.zeros(m),
        power=np.zeros(m),
        ceiling=np.full(m, np.inf),
    )


def new_descent(policy: Array, policy_set: PolicySet | None = None, closed_form: bool = False) -> Descent:
    """A descent that stands still at ``policy`` until it is given a rate."""
    length, p, m = policy.shape
    return Descent(
        policy=policy.ravel().copy(),
        rate=0.0,
        offset=1.0,
        free=policy_set.geometry.hull.free.copy() if policy_set else np.ones(policy.size),
        preconditioner=np.zeros((0, 0)),
        point=np.zeros(m + p),
        slope=np.zeros(m + p),
        gradient=np.zeros(policy.size),
        anchor=policy.ravel().copy(),
        clearance=np.zeros(1),
        tails=policy_set.geometry.tails.copy() if policy_set else np.full(length, np.inf),
        only_tails=not (policy_set and policy_set.geometry.pieces),
        ball=policy_set.geometry.ball() if policy_set and closed_form else (0.0, 0, 0.0),
        factors=factors_for((length, p, m)),
        outside=np.zeros(policy.size),
        projections=np.zeros(1),
    )


def new_linear(controller: LDC) -> Linear:
    A, B, C, D = writable(controller.A, controller.B, controller.C, controller.D)
    return Linear(A, B, C, D, np.zeros((2, len(A))))


def new_step(outputs: int, inputs: int) -> Step:
    """A step that plays only its probing noise, which starts as zero."""
    channels = outputs + inputs
    return Step(
        PROBING,
        Tape(np.zeros((BLOCK, channels)), np.zeros((BLOCK, inputs)), np.zeros((channels, channels))),
        new_memory(np.zeros((2, outputs, inputs)), 0),
        new_descent(np.zeros((1, inputs, outputs))),
        new_linear(LDC.static(np.zeros((inputs, outputs)))),
    )

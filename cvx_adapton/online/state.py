"""Fresh arrays for the compiled step."""

import numpy as np

from .._checks import Array
from ..convex.kernels import factors_for
from ..convex.sets import PolicySet
from ..systems.ldc import LDC
from ..systems.signals import writable
from .kernels import POLICY, PROBING, Descent, Linear, Memory, Step, Tape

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


def is_consistent(step: Step, outputs: int, inputs: int) -> bool:
    """Whether loaded arrays have the shapes that the compiled code takes on trust."""
    length, depth, states = len(step.descent.tails), step.memory.markov.shape[2], len(step.linear.A)
    policy, fresh = np.zeros((length, inputs, outputs)), new_step(outputs, inputs)
    parameters = policy.size if step.law == POLICY or step.memory.features.size else 0
    ldc = LDC(np.zeros((states, states)), np.zeros((states, outputs)), np.zeros((inputs, states)), policy[0])
    descent = new_descent(policy)._replace(
        preconditioner=np.zeros([policy.size * bool(step.descent.preconditioner.size)] * 2)
    )
    expected = Step(
        0, fresh.tape, new_memory(np.zeros((depth + 1, outputs, inputs)), parameters), descent, new_linear(ldc)
    )

    def shapes(node: object) -> object:
        return [shapes(item) for item in node] if isinstance(node, tuple) else np.shape(node)  # type: ignore[call-overload]

    return depth > 0 and 0 <= step.descent.ball[1] <= length and shapes(step) == shapes(expected)

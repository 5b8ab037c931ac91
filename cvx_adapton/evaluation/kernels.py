"""The compiled loop that joins a plant to a learner's step."""

from .._checks import Array
from .._jit import kernel
from ..convex.losses import Tables
from ..online.kernels import Step, act, learn, note_reference
from ..systems.kernels import update_state

DIVERGED = -1


@kernel
def close_loop(
    plant: tuple[Array, ...], idle: Array, y: Array, u: Array, bound: float, step: Step, t: int, loss: Tables
) -> tuple[int, int]:
    """Run until ``idle`` ends or a step needs Python. Returns the steps taken and the last one's status.

    ``idle`` holds y and u under the stabiliser alone, and is used up. ``plant`` is A, B, C and the state's
    difference from that run.
    """
    A, B, C, forced = plant
    m = y.shape[1]
    for row in range(len(idle)):
        for k in range(m):
            total = idle[row, k]
            for j in range(len(A)):
                total += C[k, j] * forced[0, j]
            y[row, k] = total
            if not abs(total) <= bound:
                return row, DIVERGED
        note_reference(step, t + row, loss)
        act(step, t + row, y[row], u[row])
        difference = idle[row, m:]
        for i in range(len(difference)):
            difference[i] = u[row, i] - difference[i]
        update_state(A, B, forced, difference)
        status = learn(step, t + row, loss)
        if status:
            return row + 1, status
    return len(idle), 0

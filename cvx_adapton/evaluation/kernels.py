"""The compiled loop that joins a plant to a learner's step."""

from .._checks import Array
from .._jit import kernel
from ..convex.losses import Tables
from ..online.kernels import Step, act, learn
from ..systems.kernels import update_state

DIVERGED = -1


@kernel
def close_loop(
    plant: tuple[Array, ...], nature: Array, y: Array, u: Array, bound: float, step: Step, t: int, loss: Tables
) -> tuple[int, int]:
    """Run until ``nature`` ends or a step needs Python. Returns the steps taken and the last one's status.

    ``plant`` is A, B, C and the state of the response to the inputs, to which nature's output is added.
    """
    A, B, C, forced = plant
    for row in range(len(nature)):
        for k in range(y.shape[1]):
            total = nature[row, k]
            for j in range(len(A)):
                total += C[k, j] * forced[0, j]
            y[row, k] = total
            if not abs(total) <= bound:
                return row, DIVERGED
        act(step, t + row, y[row], u[row])
        update_state(A, B, forced, u[row])
        status = learn(step, t + row, loss)
        if status:
            return row + 1, status
    return len(nature), 0

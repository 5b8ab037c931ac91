"""What can be had on a known plant: LQG, exact average costs, and the best policy in a set."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from .. import _limits
from .._checks import Array, count
from .._errors import InputError
from ..convex.losses import Loss, as_loss
from ..convex.quadratic import Quadratic, free_minimiser
from ..convex.sets import NormBall
from ..convex.state_loss import StateLoss
from ..systems.cost import ldc_cost, whole_weight
from ..systems.ldc import LDC, as_policy
from ..systems.loop import Loop
from ..systems.lqg import LQG, kalman, solve_lqg
from ..systems.markov import settled_response, square_root
from ..systems.plant import Plant, as_plant
from .policy_cost import policy_cost, policy_quadratic

_LENGTHS = (4, 6, 8, 12, 16, 24, 32, 48, 64)


def constant_weights(plant: Plant, loss: Loss) -> tuple[Array, Array]:
    weights = as_loss(loss).lqg_weights(as_plant(plant).outputs, plant.inputs)
    if weights is None:
        raise InputError(
            "The LQG optimum and exact average costs are defined only for a QuadraticLoss with constant "
            "weights and no reference. For this loss, use simulate and best_in_hindsight."
        )
    return weights


def lqg(plant: Plant, loss: Loss) -> LQG:
    """The optimal controller, which lets ``u[t]`` use ``y[t]``, and its average cost."""
    return solve_lqg(plant, *constant_weights(plant, loss))


def loss_weight(plant: Plant, loss: Loss | StateLoss) -> Array:
    """The loss as a weight on ``(x, y, u)``."""
    if isinstance(loss, StateLoss):
        return loss.weight(as_plant(plant).states, plant.outputs, plant.inputs)
    return whole_weight(plant, block_diag(*constant_weights(plant, loss)))


def average_cost(
    plant: Plant, controller: LDC | ArrayLike, loss: Loss | StateLoss, *, stabiliser: LDC | None = None
) -> float:
    """The exact long-run cost per step of an LDC, or of a policy array.

    A policy acts behind ``stabiliser``. An LDC is the whole controller from y to u, whatever the stabiliser.
    """
    weight = loss_weight(plant, loss)
    if isinstance(controller, LDC):
        return ldc_cost(plant, controller, weight)
    return policy_cost(Loop.of(plant, stabiliser), as_policy(controller, plant), weight)


def no_control_cost(plant: Plant, loss: Loss | StateLoss, stabiliser: LDC | None = None) -> float:
    """The cost of the stabiliser alone, or of no input at all."""
    return ldc_cost(plant, Loop.of(plant, stabiliser).youla.stabiliser, loss_weight(plant, loss))


def responses(plant: Plant) -> tuple[Array, Array]:
    """The impulse responses to the input and to unit white noise, until they vanish in floating point."""
    estimator, most = kalman(plant), 2**24 // (plant.outputs + plant.inputs) ** 2
    root = square_root(estimator.Omega)
    markov = settled_response(plant.A, plant.B, plant.C, 0.0, 1e-12, most)
    noise = settled_response(plant.A, estimator.F @ root, plant.C, root, 1e-12, most)
    if most in (len(markov), len(noise)):
        raise InputError(f"The plant's response lasts over {most:,} steps. Sample it with a longer dt.")
    return markov, noise


def expected_quadratic(plant: Plant, loss: Loss | StateLoss, length: int, stabiliser: LDC | None = None) -> Quadratic:
    """The average cost as a function of the flat policy."""
    return policy_quadratic(Loop.of(plant, stabiliser), loss_weight(plant, loss), length)


def policy_of(loop: Loop, controller: LDC, length: int) -> Array:
    """The first taps of the policy that equals ``controller``, a whole controller from y to u, in this loop."""
    K, youla = loop.youla.stabiliser, loop.youla
    # The controller as the stabiliser's second port sees it: η gives y = η + Fk s, that gives u, and u gives v.
    to_u = np.hstack([controller.D @ youla.Fk, controller.C])
    C, D = to_u - np.pad(K.C + K.D @ youla.Fk, ((0, 0), (0, len(controller.A)))), controller.D - K.D
    B = np.vstack([K.B, controller.B])
    into_v = np.pad(youla.L, ((0, len(controller.A)), (0, 0)))
    A = block_diag(K.A, controller.A) + B @ np.pad(youla.Fk, ((0, 0), (0, len(controller.A)))) + into_v @ C
    return LDC(A, B + into_v @ D, C, D).to_dfc(loop.inner, length)


def norm_sum(policy: Array) -> float:
    return float(np.linalg.norm(policy, 2, axis=(1, 2)).sum())


def lqg_ball(plant: Plant, loss: Loss, length: int | None = None, *, stabiliser: LDC | None = None) -> NormBall:
    """A ball that holds the LQG policy with room to spare. A learner given it has prior knowledge of the plant.

    Unless given, the length is the shortest of 4, 6, 8, 12, ... 64 at which the best policy comes within 0.1%
    of LQG's gain over no control, or the longest with at most 512 parameters. The radius is twice the larger of
    the LQG policy's norm and that best policy's, plus a margin for a learner's early jitter.
    """
    optimum, idle = lqg(plant, loss), no_control_cost(plant, loss, stabiliser)
    size = plant.inputs * plant.outputs
    lengths = (
        [count(length, "The number of taps", most=min(_limits.TAPS, _limits.PARAMETERS // size))]
        if length is not None
        else [n for n in _LENGTHS if n == 4 or n * size <= 512]
    )
    whole = expected_quadratic(plant, loss, lengths[-1], stabiliser)
    for taps in lengths:
        used = slice(taps * size)
        cost = Quadratic(idle, whole.linear[used], whole.hessian[used, used])
        best = free_minimiser(cost)
        if cost.value(best) - optimum.cost <= 1e-3 * (idle - optimum.cost) + 1e-4 * idle:
            break
    shape = (taps, plant.inputs, plant.outputs)
    needed = max(
        norm_sum(policy_of(Loop.of(plant, stabiliser), optimum.controller, 2000)), norm_sum(best.reshape(shape))
    )
    # How far each entry can move alone before it adds 0.5% to the cost.
    jitter = norm_sum(
        np.minimum(
            0.1 * np.sqrt(optimum.cost / np.maximum(np.diag(cost.hessian), 1e-300)), 1e6 * needed or 1.0
        ).reshape(shape)
    )
    return NormBall(shape, float(f"{2 * needed + jitter:.3g}") or 1.0)

"""A whole run, kept in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _limits
from .._checks import Array, count, frozen
from .._errors import InputError
from .._report import report
from .._threads import one_thread
from ..convex.losses import Loss, as_loss
from ..systems.ldc import LDC
from ..systems.loop import Loop
from ..systems.plant import Plant, as_plant
from .noise import Noise, check_noise, nature_pieces
from .rollout import Rollout, stabiliser_of


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The signals of a simulation, with time on the first axis."""

    plant: Plant
    loss: Loss
    seed: int
    y: Array
    u: Array
    cost: Array
    """The loss paid at each step."""
    nature: Array
    """What the plant would have shown with no input; behind a stabiliser, nature's η."""
    controller: Any
    """The copy that ran, in its final state."""
    stabiliser: LDC | None = None
    """What "no control" means for this run, and what the policies that it is compared with act behind."""

    def plot(self, ax: Any = None) -> Any:
        """The cost per step as the run goes on, beside that of no control. Returns the Matplotlib axes."""
        return report("curves").draw_run(self, ax)

    def __repr__(self) -> str:
        return f"Run(steps={len(self.cost)}, seed={self.seed}, mean_cost={self.cost.mean():.6g})"


def check_scenario(plant: Plant, loss: Loss, steps: int, seed: int, noise: Noise | None) -> tuple[int, int]:
    """Refuse parts that do not fit together, and return the steps and the seed as integers."""
    steps = count(steps, "steps", most=_limits.STEPS)
    as_loss(loss).check(as_plant(plant).outputs, plant.inputs, steps)
    check_noise(noise, plant, steps)
    return steps, count(seed, "seed", least=0)


def simulate(
    plant: Plant,
    controller: Any,
    loss: Loss,
    steps: int,
    *,
    seed: int = 0,
    noise: Noise | None = None,
    progress: Callable[[int], Any] | None = None,
    stabiliser: LDC | None = None,
) -> Run:
    """Run a copy of ``controller`` on ``plant``.

    Parameters
    ----------
    controller
        A learner, an LDC, a policy array, or any object with ``act(y)`` and ``learn(loss)``.
    seed
        Fixes the noise, whatever the controller and the horizon.
    noise
        Replaces the plant's Gaussian noise, or adds to it.
    progress
        Called with the number of steps just finished.
    stabiliser
        The LDC behind which a policy array acts, and which stands for "no control". A learner brings its own.
    """
    steps, seed = check_scenario(plant, loss, steps, seed, noise)
    m, p = plant.outputs, plant.inputs
    most = _limits.RUN_BYTES // (8 * (2 * m + p + 1))
    if steps > most:
        raise InputError(
            f"steps is {steps:,}, above the limit of {most:,} that simulate keeps in memory for this plant. "
            "Use a study, which streams its statistics."
        )
    loop = Loop.of(plant, stabiliser_of(plant, controller, stabiliser))
    rollout, done = Rollout(loop, controller, loss, steps), 0
    y, u, cost, nature = np.empty((steps, m)), np.empty((steps, p)), np.empty(steps), np.empty((steps, m))
    with one_thread():
        for piece in nature_pieces(loop, seed, steps, noise):
            span, done = slice(done, done + len(piece)), done + len(piece)
            nature[span] = piece
            y[span], u[span], cost[span] = rollout.advance(piece)
            if progress:
                progress(len(piece))
    return Run(
        plant, loss, seed, frozen(y), frozen(u), frozen(cost), frozen(nature), rollout.controller, loop.stabiliser
    )

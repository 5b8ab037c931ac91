"""Learners that share AdaptOn's steps but get their model another way."""

from functools import partial
from typing import Unpack

from .. import _limits
from .._errors import InputError
from ..convex.sets import PolicySet, as_set
from ..systems.loop import Loop
from ..systems.plant import Plant, as_plant
from .adapton import AdaptOn
from .estimate.estimators import OpenLoopFit, TrueModel
from .estimate.given import innovations_of
from .explore.warmup import NoWarmup, Warmup
from .settings import StepOptions, spelt_out


class KnownModel(AdaptOn):
    """AdaptOn given the true plant, so that only the policy is left to learn.

    It is a tuned relative of disturbance response control, whose published form is :func:`dfc.drc`.

    Parameters
    ----------
    plant
        The true :class:`Plant`.
    policy_set
        The policies that it may play.
    warmup
        By default there is none: it waits one step to see the loss. With None or a number it probes exactly as AdaptOn
        would, which isolates the cost of model error.
    **options
        Those of :class:`AdaptOn`. The guard is off by default.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> plant, loss = ca.Plant(0.8, 1, 1), ca.QuadraticLoss(1, 0.3)
    >>> run = ca.simulate(plant, ca.KnownModel(plant, ca.NormBall((8, 1, 1), radius=2)), loss, steps=3000)
    >>> bool(ca.average_cost(plant, run.controller.policy, loss) < 1.05 * ca.lqg(plant, loss).cost)
    True
    """

    @spelt_out(guard=False)
    def __init__(
        self, plant: Plant, policy_set: PolicySet, *, warmup: int | None = 0, **options: Unpack[StepOptions]
    ) -> None:
        as_set(policy_set, as_plant(plant).inputs, plant.outputs, feedforward=True)
        Loop.of(plant, options.get("stabiliser"))
        truth, self.plant = innovations_of(plant), plant
        warm_up, length = (NoWarmup, None) if warmup == 0 else (Warmup, warmup)
        self._assemble(policy_set, {**options, "warmup": length}, lambda fit: TrueModel(fit, truth), warm_up)


class ExploreThenCommit(AdaptOn):
    """A learner that fits its model once, after the warm-up, and from then on learns only the policy.

    It follows Simchowitz, Singh and Hazan (2020). The Markov parameters come from least squares on the warm-up's
    inputs. The noise model, which sets only the first policy and the step size, comes from the same data.

    Parameters
    ----------
    policy_set
        The policies that it may play.
    warmup
        The number of steps of random input. By default it is chosen from the data.
    **options
        Those of :class:`AdaptOn`, except ``updates``.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> agent = ca.ExploreThenCommit(ca.NormBall((8, 1, 1), radius=2), warmup=1000)
    >>> run = ca.simulate(ca.Plant(0.8, 1, 1), agent, ca.QuadraticLoss(1, 0.3), steps=5000)
    >>> len(run.controller.epochs)  # one model
    1
    """

    @spelt_out(updates=1)
    def __init__(self, policy_set: PolicySet, *, warmup: int | None = None, **options: Unpack[StepOptions]) -> None:
        if options["updates"] != 1:
            raise InputError("ExploreThenCommit estimates once. Leave updates out, or use AdaptOn.")
        self._assemble(policy_set, {**options, "warmup": warmup}, OpenLoopFit, partial(Warmup, through_stabiliser=True))
        length = self.parts.settings.markov_length or 0
        if length > _limits.OPEN_LOOP_MARKOV:
            raise InputError(f"ExploreThenCommit fits at most {_limits.OPEN_LOOP_MARKOV} Markov parameters. Use fewer.")
        if warmup and warmup <= length * (self.inputs + 1):
            raise InputError(f"{length} Markov parameters need a warm-up of over {length * (self.inputs + 1)} steps.")

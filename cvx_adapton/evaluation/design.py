"""The best policy in a set for a known plant."""

from dataclasses import dataclass
from typing import Any

from .._checks import Array
from ..convex.losses import Loss
from ..convex.quadratic import best_for
from ..convex.sets import PolicySet, as_set
from ..systems.ldc import LDC
from ..systems.plant import Plant, as_plant
from .optimum import average_cost, expected_quadratic


@dataclass(frozen=True, eq=False)
class Design:
    """The policy in a set with the least expected cost on a known plant."""

    plant: Plant
    policy: Array
    cost: float
    """Per step."""
    gap: float
    """A bound on how far ``cost`` lies above the least in the set."""
    prices: dict[str, Any]
    """The constraints that bind, each with the fall in cost per unit that it is relaxed."""

    @property
    def controller(self) -> LDC:
        return LDC.from_dfc(self.plant, self.policy)

    def to_control(self) -> Any:
        """A python-control system from y to u. Close the loop with ``sign=+1``."""
        return self.controller.to_control(self.plant.dt)


def design(plant: Plant, loss: Loss, policy_set: PolicySet) -> Design:
    """The best policy in ``policy_set`` for a known plant, by expected cost."""
    as_set(policy_set, as_plant(plant).inputs, plant.outputs)
    best = best_for(expected_quadratic(plant, loss, policy_set.shape[0]), policy_set)
    return Design(plant, best.policy, average_cost(plant, best.policy, loss), best.gap, best.prices)

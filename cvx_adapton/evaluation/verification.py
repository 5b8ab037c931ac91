"""Checking a claimed LQG optimum by independent routes."""

from dataclasses import dataclass

import numpy as np

from ..convex.losses import Loss
from ..convex.quadratic import Quadratic, solver_minimum
from ..systems.ldc import LDC
from ..systems.lqg import LQG
from ..systems.markov import spectral_radius
from ..systems.plant import Plant
from .optimum import average_cost, expected_quadratic
from .simulate import simulate
from .theory import controllability_margin

_MOST_PARAMETERS, _BATCHES = 1024, 50


@dataclass(frozen=True)
class Check:
    """One route's cost, and how far from the claimed optimum it may lie."""

    route: str
    cost: float
    tolerance: float
    passed: bool


@dataclass(frozen=True)
class Assumption:
    name: str
    measure: str
    value: float
    holds: bool


def verify(
    plant: Plant, loss: Loss, controller: LDC, claimed: float, optimum: LQG, steps: int, seed: int
) -> list[Check]:
    """Whether ``controller`` costs ``claimed``, and nothing costs less."""

    def check(route: str, cost: float, above: float, below: float | None = None) -> Check:
        return Check(route, cost, above, bool(-(below or above) <= cost - claimed <= above))

    exact = 1e-7 * claimed + 1e-300
    checks = [
        check("Riccati formula", optimum.cost, exact),
        check("Lyapunov equation", average_cost(plant, controller, loss), exact),
    ]
    # The best policy of each length can cost no less than the optimum, and no more than the optimum cut short.
    size = plant.inputs * plant.outputs
    lengths = [2**k for k in range(9) if not k or 2**k * size <= _MOST_PARAMETERS]
    whole, taps = expected_quadratic(plant, loss, lengths[-1]), controller.to_dfc(plant, lengths[-1])
    for length in lengths:
        used = slice(length * size)
        least = solver_minimum(Quadratic(whole.constant, whole.linear[used], whole.hessian[used, used]))
        cut = max(0.0, average_cost(plant, taps[:length], loss) - claimed)
        checks.append(check(f"CVXPY, {length} tap{'s' * (length > 1)}", least, cut + 10 * exact, 10 * exact))
        if cut <= 10 * exact:
            break
    cost = simulate(plant, controller, loss, steps, seed=seed).cost
    batches = [batch.mean() for batch in np.array_split(cost, _BATCHES)]
    error = float(np.std(batches, ddof=1) / np.sqrt(_BATCHES))
    return [*checks, check(f"simulation, {steps:,} steps", float(cost.mean()), 4.5 * error)]


def assumptions(plant: Plant, optimum: LQG) -> list[Assumption]:
    """The paper's assumptions. The LQG cost is right without the last three; the regret bound needs them."""
    radius = spectral_radius(plant.A)
    pairs = {
        "(A, B) controllable": (plant.A, plant.B),
        "(A, C) observable": (plant.A.T, plant.C.T),
        "(A, F) controllable": (plant.A, optimum.kalman.F),
    }
    margins = {name: controllability_margin(*pair) for name, pair in pairs.items()}
    floor = 1e-10 * max(1.0, float(np.linalg.norm(plant.A, 2)))
    stable = Assumption("A stable", "spectral radius", radius, radius < 1)
    return [stable, *(Assumption(name, "Hautus margin", value, value > floor) for name, value in margins.items())]

"""Each special case of the learner is taken out in turn, to show what it is there for.

Most act at the start. Two act only at a setback, which is rare and may come late, so the last column has longer runs on
the unstable plants in a folder. It compares each with the same run of the whole learner.
"""

import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np

import cvx_adapton as ca
from cvx_adapton.files.plants.plant_file import load_problem
from cvx_adapton.systems.detuned import detuned_stabiliser

from . import pendulum, tracking
from .common import Session, oscillator
from .early import Protocol
from .random_plants import draw, draw_unstable

WITHOUT = {
    "nothing": None,
    "a bound on the risk": ("explore.warmup.MOST_RISK", np.inf),
    "risk by the widest regression": (
        "estimate.estimators.ClosedLoopFit._widest",
        lambda _, regression, __: regression,
    ),
    "blaming a model on trial": ("guard.guard.Guard._is_on_trial", lambda *_: False),
    "a trial of each model behind a stabiliser": ("guard.guard._on_trial_since", lambda starts, _: starts[0]),
    "jumps in the noise model": ("estimate.costs._with_jumps", lambda model, *_: model.noise),
    "growing inputs whose effect is chance": ("explore.prices._effects_show", lambda _: True),
    "pricing probing by a disturbance's cost": ("explore.prices._is_disturbed", lambda *_: False),
    "an early estimate when the cost jumps": ("epochs.has_cost_jumped", lambda *_: False),
    "the pause's test of a disturbance": ("guard.diagnosis.persists", lambda *_: False),
    "telling a sudden surprise": ("guard.diagnosis.was_sudden", lambda *_: False),
    "refusing a fit far from a proved model": ("guard.diagnosis.is_far", lambda *_: False),
    "a new fit as the answer to an alarm": ("guard.guard._better_model", lambda *_: None),
    "choosing the stabiliser's state at a pause": ("recovery.restart_state", lambda _, __, state: state),
}
OTHER_NOISE = (0.01, 0.001)
# Its pole at 1.25 lies beyond a zero at 1.13, so every controller that stabilises it is itself unstable.
FRAGILE = ca.Plant([[1.25, 1.0], [0.0, 0.4]], [[0.0], [1.0]], [[0.12, 1.0]])


def starts(problems: list[tuple[ca.Plant, dict]], steps: int, stabilised: bool) -> list[tuple]:
    prepared = []
    for plant, weights in problems:
        loss = ca.QuadraticLoss(**weights)
        stabiliser = detuned_stabiliser(plant, loss.Q, loss.R) if stabilised else None
        alone = stabiliser or ca.NoControl(inputs=plant.inputs, outputs=plant.outputs)
        learner = ca.AdaptOn(ca.lqg_ball(plant, loss, 12, stabiliser=stabiliser), stabiliser=stabiliser)
        prepared.append((plant, learner, loss, ca.simulate(plant, alone, loss, steps).cost.sum()))
    return prepared


def published(folder: Path, steps: int) -> list[tuple]:
    prepared = []
    for path in sorted(folder.glob("*.json")):
        try:
            prepared += starts([load_problem(path)], steps, stabilised=True)
        except ca.AdaptOnError as error:
            print(f"{path.stem} is left out. {error}")
    return prepared


def cost_shares(prepared: list[tuple], steps: int, seeds: int = 1) -> list[float]:
    return [ca.simulate(*run, steps, seed=seed).cost.sum() / idle for *run, idle in prepared for seed in range(seeds)]


def under_a_sinusoid(steps: int, seed: int, other_noise: float) -> float:
    """The cost over that of no control, on the oscillator with white noise of so small a size beside the sinusoid."""
    plant, loss, ball = oscillator()
    rng = np.random.default_rng(seed)
    w, z = (other_noise * rng.normal(size=(steps, size)) for size in (plant.states, plant.outputs))
    noise = ca.Noise.from_arrays(w + np.sin(np.arange(steps) / 8)[:, None], z)
    run = ca.simulate(plant, ca.AdaptOn(ball), loss, steps, noise=noise)
    return run.cost.sum() / np.sum(run.nature**2)


def under_a_load(steps: int, seed: int) -> float:
    """The same on a lag, for a load of 20 times the noise that comes on after a third of the run."""
    w, z = 0.05 * np.random.default_rng(seed).normal(size=(2, steps, 1))
    w[steps // 3 :] += 1.0
    learner, loss = ca.AdaptOn(ca.NormBall((8, 1, 1), 20.0)), ca.QuadraticLoss(1, 0.01)
    run = ca.simulate(ca.Plant(0.9, 0.2, 1), learner, loss, steps, noise=ca.Noise.from_arrays(w, z))
    return run.cost.sum() / np.sum(run.nature**2)


def under_a_chirp(steps: int, seed: int) -> float:
    loss, noise = tracking.scenario("chirp", seed, steps)
    run = ca.simulate(tracking.PLANT, ca.AdaptOn(tracking.BALL), loss, steps, noise=noise)
    return run.cost.sum() / np.sum(run.nature**2)


def spread(values: list[float], digits: int = 2) -> str:
    return f"{np.median(values):,.{digits}f} ({max(values):,.{digits}f})"


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("special_cases", __doc__, arguments, folder="a folder of unstable plants in JSON")
    count, steps, long_steps = (1, 200, 200) if session.quick else (24, 1_500, 20_000)
    protocols = [Protocol(name) for name in (["uav"] if session.quick else ["boeing-747", "uav"])]
    groups = [
        starts([make(seed) for seed in range(count)], steps, make is draw_unstable) for make in (draw, draw_unstable)
    ]
    fragile = starts([(FRAGILE, {})], steps // 3, stabilised=True)
    long_runs, long_costs, rows = published(session.folder, long_steps), [], []
    for name, change in list(WITHOUT.items())[: 2 if session.quick else None]:
        changed = patch(f"cvx_adapton.online.{change[0]}", change[1]) if change else nullcontext()
        with changed, warnings.catch_warnings(action="ignore"):
            regrets = [[it.regret(it.adapton()(seed), seed) for seed in range(1 + count // 2)] for it in protocols]
            costs = [cost_shares(group, steps) for group in groups] + [cost_shares(fragile, steps // 3, 3 * count)]
            costs += [[under_a_sinusoid(steps, seed, size) for seed in range(1 + count // 2)] for size in OTHER_NOISE]
            costs.append([under_a_load(2 * steps, seed) for seed in range(count)])
            costs.append([under_a_chirp(4 * steps, seed) for seed in range(1 + count // 6)])
            angle = max(pendulum.episodes(pendulum.learner(), seed, 3)[1] for seed in range(1 + count // 8))
            long_costs.append(cost_shares(long_runs, long_steps, max(1, count // 3)))
        factors = np.divide(long_costs[-1], long_costs[0])
        cells = [*(spread(it, 0) for it in regrets), *map(spread, costs), f"{angle:.2f}"]
        rows.append([name, *cells, f"{factors.min():.2f} to {factors.max():.2f}"])
    header = [*(["Boeing 747"] * (not session.quick)), "UAV", "stable plants", "unstable plants", "fragile plant"]
    header += [f"sinusoid, noise {size}" for size in OTHER_NOISE] + ["load", "chirp"]
    session.table(["without: median (worst)", *header, "pendulum's angle", "long runs: factor in cost"], rows)


if __name__ == "__main__":
    main()

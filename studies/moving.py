"""Gradient descent, Hedge and AdaptOn by each kind of regret, on a plant that switches and on a tone that hops.

The oscillator's first input has the opposite sign during the middle third of the run. The tone is that of
studies.tracking. Gradient descent and Hedge are given the plant with its schedule, and AdaptOn nothing.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import cvx_adapton as ca
from cvx_adapton import dfc
from cvx_adapton.report.style import panels

from .common import Session, flipped, mean_cell
from .tracking import BALL, PLANT, STEPS, four_leaders, scenario

FLIPPED = flipped(PLANT)
EDGES, PATH_LENGTH = 13, 5.0
# Gradient descent gets the rate that costs least on a seed that is not scored.
RATES, TUNING_SEED = (2e-5, 3e-5, 5e-5, 8e-5, 1.2e-4), 1_000

Maker = Callable[[Any], Any]


def run_of(make: Maker, name: str, seed: int, steps: int) -> Any:
    plant = ca.VaryingPlant({0: PLANT, steps // 3: FLIPPED, 2 * steps // 3: PLANT}) if name == "switch" else PLANT
    loss, noise = scenario("white" if name == "switch" else name, seed, steps)
    with warnings.catch_warnings(action="ignore", category=ca.AdaptOnWarning):
        return ca.simulate(plant, make(plant), loss, steps, seed=seed, noise=noise)


def descent(rate: float) -> Maker:
    return lambda plant: dfc.Learner(BALL, step=dfc.GradientDescent(rate), model=plant)


def controllers(name: str, steps: int, rates: tuple[float, ...]) -> dict[str, Maker]:
    rate = min(rates, key=lambda it: run_of(descent(it), name, TUNING_SEED, steps).cost.sum())
    return {
        f"gradient descent, rate {rate:g}": descent(rate),
        "Hedge": lambda plant: dfc.Learner(BALL, step=four_leaders(), model=plant),
        "AdaptOn": lambda _: ca.AdaptOn(BALL),
        "AdaptOn, Newton": lambda _: ca.AdaptOn(BALL, step="newton"),
    }


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("moving", __doc__, arguments)
    steps, seeds, edges, rates = (150, 1, 3, RATES[:1]) if session.quick else (STEPS, 6, EDGES, RATES)
    (figure, axes), rows = panels(2, 4, width=3.9), []
    for name, panel_row in session.cases({"switch": axes[:4], "hop": axes[4:]}).items():
        idle = [run_of(lambda _: np.zeros(BALL.shape), name, seed, steps) for seed in range(seeds)]
        moving = [ca.best_sequence(run, BALL, edges, path_length=PATH_LENGTH).cost for run in idle]
        for axis, (label, make) in zip(panel_row, controllers(name, steps, rates).items(), strict=True):
            regrets = []
            for seed in range(seeds):
                run = run_of(make, name, seed, steps)
                curve, table = ca.regret(run, BALL, times=1), ca.interval_regret(run, BALL, edges)
                dynamic = run.cost.sum() - moving[seed]
                regrets.append([curve.vs_hindsight[0], table.worst, dynamic, curve.vs_lqg[0], curve.vs_clairvoyant[0]])
                if not seed:
                    table.plot(axis).set_title(f"{name}: {label}", fontsize="medium")
            rows.append([name, label, *map(mean_cell, np.transpose(regrets))])
    session.table(["scenario", "learner", "M*", "worst interval", "best sequence", "LQG", "clairvoyant"], rows)
    session.figure(figure)


if __name__ == "__main__":
    main()

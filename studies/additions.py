"""What each of the tuned learner's additions is worth, by taking it out. Entries are cost over no control's."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

import cvx_adapton as ca
from cvx_adapton.online.compiled.tracker import NO_TRACKER
from cvx_adapton.online.explore.dither import GivenDither
from cvx_adapton.systems.detuned import detuned_stabiliser

from . import dead_time, tracking
from .common import Session, flipped

PARTS: dict[str, Callable[[Any], Any]] = {
    "detuning": lambda parts: parts._replace(detunes=False),
    "sized dither": lambda parts: parts._replace(explorer=replace(parts.explorer, dither=GivenDither(None))),
}
WITHOUT: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the sized warm-up": {"warmup": 300, "excitation": 1.0},
    "the restart": {"restart": False},
    "detuning": {},
    "the hand-over": {"handover": False},
    "sized dither": {},
    "the guard": {"guard": False},
    "the quick descent": {},
    "all steps": {"batch": 10**9},
    "nothing, with Newton steps": {"step": "newton"},
}


def problems(steps: int, seed: int) -> dict[str, tuple[Any, ...]]:
    """The plant, loss, set, noise and stabiliser of each."""
    plant, (loss, tone), ball = tracking.PLANT, tracking.scenario("hop", seed, steps), tracking.BALL
    lag, pole, unit = dead_time.delayed_lag(0.97, 10), ca.load_plant("cart-pole"), ca.QuadraticLoss()
    held = detuned_stabiliser(pole, unit.Q, unit.R)
    return {
        "white noise": (plant, loss, ball, None, None),
        "hopping tone": (plant, loss, ball, tone, None),
        "dead time": (lag, dead_time.LOSS, ca.lqg_ball(lag, dead_time.LOSS), None, None),
        "input changes sign": (ca.VaryingPlant({0: plant, steps // 2: flipped(plant)}), loss, ball, None, None),
        "cart-pole": (pole, unit, ca.lqg_ball(pole, unit, stabiliser=held), None, held),
    }


def over_no_control(without: str, problem: tuple[Any, ...], steps: int, seed: int) -> float:
    plant, loss, allowed, noise, stabiliser = problem
    learner = ca.AdaptOn(allowed, stabiliser=stabiliser, **WITHOUT[without])
    learner.parts = PARTS.get(without, lambda parts: parts)(learner.parts)
    no_tracker = patch("cvx_adapton.online.improve.tracking.QuickDescent.start", return_value=NO_TRACKER)
    idle = stabiliser or ca.NoControl(inputs=plant.inputs, outputs=plant.outputs)
    with no_tracker if without == "the quick descent" else nullcontext(), warnings.catch_warnings(action="ignore"):
        try:
            paid, alone = (ca.simulate(plant, it, loss, steps, seed=seed, noise=noise).cost for it in (learner, idle))
        except (ca.DivergenceError, ca.SolveError):
            return np.inf
    return paid.sum() / alone.sum()


def cell(ratios: list[float]) -> str:
    return "{} ({})".format(*(f"{it:.3g}".replace("inf", "diverges") for it in (np.median(ratios), max(ratios))))


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("additions", __doc__, arguments)
    steps, seeds = session.size(tracking.STEPS, 7)
    posed = [session.cases(problems(steps, seed)) for seed in range(seeds)]
    rows = [
        [
            without,
            *(cell([over_no_control(without, it[name], steps, s) for s, it in enumerate(posed)]) for name in posed[0]),
        ]
        for without in WITHOUT
    ]
    session.table(["without: median (worst seed)", *posed[0]], rows)


if __name__ == "__main__":
    main()

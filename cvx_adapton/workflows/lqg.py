"""A plant's LQG optimum, its checks, and a user's controller beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from .._checks import count, positive
from .._errors import InputError
from .._threads import one_thread
from ..evaluation.design import design
from ..evaluation.optimum import average_cost, lqg, no_control_cost, norm_sum
from ..evaluation.verification import assumptions, verify
from ..files.plants import load_controller, load_problem, matrices_of
from ..report.runs import NOTHING_TO_GAIN
from ..report.tables import number, text_table
from ..study.recipes import Table, make_loss, make_sets, sized
from ..systems.ldc import loop_matrices
from ..systems.markov import spectral_radius


def check_lqg(
    source: str, weights: Table, sizes: Table, controller: Path | None, within: float | None, steps: int, seed: int
) -> tuple[dict[str, Any], str]:
    """The results as an object and as text."""
    if within is not None and controller is None:
        raise InputError("A tolerance for the controller was given, but no controller. Give its file too.")
    allowed = np.inf if within is None else positive(within, "within", zero=True) + 1e-9
    plant, in_file = load_problem(source)
    loss, steps = make_loss(in_file | weights), count(steps, "steps", least=10_000)
    optimum, idle = lqg(plant, loss), no_control_cost(plant, loss)
    result: dict[str, Any] = {"format_version": 1, "plant": source, "lqg_cost": optimum.cost, "no_control_cost": idle}
    if controller:
        own = load_controller(controller)
        radius = spectral_radius(loop_matrices(plant, own)[0])
        cost = average_cost(plant, own, loss) if radius < 1 - 1e-12 else None
        excess = None if cost is None else cost / (optimum.cost or 1.0) - bool(optimum.cost)
        passed = excess is not None and bool(excess <= allowed)
        result["own_controller"] = {"cost": cost, "excess": excess, "spectral_radius": radius, "passed": passed}
    policies = make_sets(sized(sizes, plant, loss), plant)[0]
    taps = optimum.controller.to_dfc(plant, policies.shape[0])
    with one_thread():
        checks = verify(plant, loss, optimum.controller, optimum.cost, optimum, steps, seed)
    result |= matrices_of(optimum, "K") | matrices_of(optimum.kalman, "F")
    result["controller"] = matrices_of(optimum.controller, "ABCD")
    result["checks"], result["assumptions"] = (
        [vars(it) for it in found] for found in (checks, assumptions(plant, optimum))
    )
    result["set"] = {
        "length": policies.shape[0],
        "radius": policies.radius,
        "sized_from_lqg": len(sizes) < 2,
        "lqg_norm": norm_sum(taps),
        "contains_lqg": policies.contains(taps),
        "truncated_lqg_cost": average_cost(plant, taps, loss),
        "best_cost": design(plant, loss, policies).cost,
    }
    result["passed"] = (
        all(check.passed for check in checks) and result.get("own_controller", {"passed": True})["passed"]
    )
    return result, _text(result)


def _text(result: dict[str, Any]) -> str:
    best, idle, policies = result["lqg_cost"], result["no_control_cost"], result["set"]
    lines = [f"{result['plant']}: LQG costs {best:.10g} per step; no control costs {idle:.10g}."]
    if idle - best <= NOTHING_TO_GAIN * idle:
        lines.append(f"LQG is within {NOTHING_TO_GAIN:.0%} of no control: there is nothing to gain on this plant.")
    for name, key in (("State feedback gain K (u = -K x)", "K"), ("Kalman predictor gain F", "F")):
        lines += ["", f"{name}:", np.array2string(np.array(result[key]), precision=5, threshold=60, max_line_width=110)]
    rows = [
        [it["route"], f"{it['cost']:.10g}", number(it["tolerance"], 2), "pass" if it["passed"] else "FAIL"]
        for it in result["checks"]
    ]
    lines += ["", text_table(["route", "cost", "tolerance", ""], rows)]
    lines.append(
        "A policy of limited length may cost more than the optimum, by what cutting LQG short adds, but never less."
    )
    rows = [
        [it["name"], it["measure"], number(it["value"]), "holds" if it["holds"] else "does not hold"]
        for it in result["assumptions"]
    ]
    lines += ["", text_table(["the paper assumes", "measure", "value", ""], rows, left=2), ""]
    lines.append(
        f"Set of {policies['length']} taps and radius {policies['radius']:g}"
        f"{' (sized from LQG)' * policies['sized_from_lqg']}: "
        f"LQG's first taps have norm {number(policies['lqg_norm'])} "
        f"and lie {'inside' if policies['contains_lqg'] else 'OUTSIDE'} it.\n"
        f"Cut to that length LQG costs {policies['truncated_lqg_cost']:.7g}; "
        f"the set's best policy costs {policies['best_cost']:.7g}."
    )
    if own := result.get("own_controller"):
        if own["cost"] is None:
            score = f"makes the loop unstable (spectral radius {own['spectral_radius']:.4g}); the sign is u = C s + D y"
        else:
            score = f"costs {own['cost']:.10g}, {own['excess']:.3%} above the optimum"
        lines += ["", f"Your controller {score}.{' FAIL' * (not own['passed'])}"]
    return "\n".join(lines)

"""The smallest study: AdaptOn on one plant, with a table, a figure, the curves and every setting used."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import _limits
from .._checks import count
from ..evaluation.optimum import lqg, no_control_cost
from ..evaluation.regret import checkpoints
from ..evaluation.stream import Measurement
from ..files.atomic import check_writable, write_bytes, write_text
from ..files.plants import load_problem, matrices_of
from ..report.runs import NOTHING_TO_GAIN, curve_rows, gap_closed, mean_and_error, run_figure, run_table, totals
from ..report.style import rendered
from ..report.tables import csv_text, number
from ..study.jobs import prepare, versions
from ..study.recipes import Table, make_controller, make_loss, make_sets, sized

FORMAT_VERSION = 1


def run_single(
    source: str,
    steps: int,
    seeds: int,
    first_seed: int,
    weights: Table,
    sizes: Table,
    options: Table,
    folder: Path,
    progress: Callable[[int], Any],
) -> tuple[dict[str, Any], str]:
    """Run, write the files, and return the results as an object and as text."""
    steps, first_seed = count(steps, "steps", least=4, most=_limits.STEPS), count(first_seed, "seed", least=0)
    chosen = range(first_seed, first_seed + count(seeds, "seeds", most=_limits.SEEDS))
    plant, in_file = load_problem(source)
    loss, late = make_loss(weights := in_file | weights), steps - steps // 4
    optimum, idle, policies = lqg(plant, loss), no_control_cost(plant, loss), sized(sizes, plant, loss)
    job = {"plant": matrices_of(plant, "ABCWVS"), "loss": weights, "set": policies, "noise": {}}
    job |= {"controller": {"kind": "adapton", **options}, "times": np.union1d(checkpoints(steps), [late]).tolist()}
    learner = make_controller(job["controller"], plant, loss, make_sets(policies, plant)[1])
    prepare(job | {"seed": first_seed})
    check_writable(folder)

    runs: list[Measurement] = []
    for seed in chosen:  # the files are rewritten after each seed, so an interruption keeps the finished ones
        runs.append(prepare(job | {"seed": seed})(progress))
        done = dict(zip(chosen, runs, strict=False))
        summary = {"format_version": FORMAT_VERSION, "plant": source, "steps": steps, "seeds": list(done)}
        summary |= {"lqg_cost": optimum.cost, "no_control_cost": idle}
        for rival in ("hindsight", "lqg"):
            final = totals(runs, "cost")[:, -1] - totals(runs, rival)[:, -1]
            summary[f"regret_vs_{rival}"], summary[f"regret_vs_{rival}_se"] = mean_and_error(final)
        worthwhile = idle - optimum.cost > NOTHING_TO_GAIN * idle
        summary["gap_closed_last_quarter"] = gap_closed(runs, late) if worthwhile else None
        summary["set"] = policies | {"sized_from_lqg": policies != sizes}
        summary["settings"] = {
            "plant": job["plant"],
            "loss": weights,
            "learner": learner.settings,
            "versions": versions(),
        }
        chosen_by_learner = ("warmup", "excitation", "epochs", "interventions", "policy")
        summary["runs"] = [
            {"seed": s} | {name: getattr(run, name) for name in chosen_by_learner} for s, run in done.items()
        ]
        write_text(
            folder / "curves.csv", csv_text([{"seed": s} | row for s, run in done.items() for row in curve_rows(run)])
        )
        write_text(folder / "run.json", json.dumps(summary, indent=1, allow_nan=False))
    taps = optimum.controller.to_dfc(plant, learner.policy_set.shape[0])
    write_bytes(folder / "run.png", rendered(run_figure(runs, taps, Path(source).stem), "png"))
    return summary, _text(
        summary, runs, f"{source}: {plant.states} states, {plant.inputs} inputs, {plant.outputs} outputs", folder
    )


def _span(values: list[Any]) -> str:
    return " to ".join(dict.fromkeys(number(value, 3) for value in (min(values), max(values)))) if values else "-"


def _text(summary: dict[str, Any], runs: list[Measurement], title: str, folder: Path) -> str:
    policies, learner, closed = (summary["set"], summary["settings"]["learner"], summary["gap_closed_last_quarter"])
    lines = [f"{title}; {summary['steps']:,} steps, {len(runs)} seed{'s' * (len(runs) > 1)}"]
    lines.append(f"Policy set: {policies['length']} taps, radius {policies['radius']:g}.")
    if policies["sized_from_lqg"]:
        lines.append(
            "  It was sized to contain the true plant's LQG policy: this is prior knowledge given to the learner."
        )
    last = [run.epochs[-1] for run in runs if run.epochs]
    chosen: dict[str, list[Any]] = {
        "warm-up": [run.warmup for run in runs],
        "excitation": [x for run in runs for x in run.excitation or []],
    }
    chosen |= {name: [epoch[name] for epoch in last] for name in ("order", "arx_length", "markov_length")}
    lines.append(
        f"Learner: {learner['step']} steps, "
        + ", ".join(f"{name} {_span(values)}" for name, values in chosen.items())
        + "."
    )
    lines += [
        "",
        run_table(runs),
        "",
        "Means ± standard errors over seeds." if len(runs) > 1 else "One seed gives no standard errors.",
    ]
    lines.append(f"Exact cost per step: LQG {summary['lqg_cost']:.6g}, no control {summary['no_control_cost']:.6g}.")
    if closed is None:
        lines.append(f"LQG is within {NOTHING_TO_GAIN:.0%} of no control: there is nothing to gain on this plant.")
    else:
        lines.append(f"The last quarter closed {closed:.1%} of the gap between no control and LQG.")
    for run in summary["runs"]:
        lines += [
            f"Guard, seed {run['seed']}, step {e['time']:,}: {e['action']}; {e['reason']}."
            for e in run["interventions"]
        ]
    lines.append(f"Wrote run.png, curves.csv and run.json (every setting) to {folder}.")
    return "\n".join(lines)

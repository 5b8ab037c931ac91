"""The table, curves and figure of one learner on one plant, over several seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._checks import Array
from ..evaluation.regret import regret_from
from ..evaluation.stream import Measurement
from .style import COLOURS, band, literal, panels, regret_scale
from .tables import text_table, with_error

NOTHING_TO_GAIN = 0.02
"""Below this share of the cost of no control, the gap to LQG is too small to divide by."""


def totals(runs: Sequence[Measurement], name: str) -> Array:
    """``(seeds, times)``."""
    return np.array([run.totals[name] for run in runs])


def mean_and_error(values: Array) -> tuple[float, float | None]:
    """The mean over seeds and its standard error, which one seed cannot give."""
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None


def curve_rows(run: Measurement) -> list[dict[str, Any]]:
    curve = regret_from(np.array(run.times), run.totals)
    return [
        {
            "t": t,
            "regret_vs_hindsight": float(curve.vs_hindsight[k]),
            "regret_vs_lqg": None if curve.vs_lqg is None else float(curve.vs_lqg[k]),
            "cost": run.totals["cost"][k],
            "no_control_cost": run.totals["no_control"][k],
            "gap": run.totals["gap"][k],
        }
        for k, t in enumerate(run.times)
    ]


def gap_closed(runs: Sequence[Measurement], since: int) -> float:
    """The share of the gap between no control and LQG that was closed after checkpoint ``since``."""
    at = runs[0].times.index(since)
    idle, cost, best = (
        np.sum(totals(runs, name)[:, -1] - totals(runs, name)[:, at]) for name in ("no_control", "cost", "lqg")
    )
    return float((idle - cost) / (idle - best))


def run_table(runs: Sequence[Measurement]) -> str:
    names = {"no_control": "no control", "cost": "AdaptOn", "hindsight": "M* (best in hindsight)", "lqg": "LQG"}
    final, rows = {name: totals(runs, name)[:, -1] for name in names}, []
    for name, label in names.items():
        regrets = (
            with_error(*mean_and_error(final[name] - final[rival])) if rival != name else ""
            for rival in ("hindsight", "lqg")
        )
        rows.append([label, with_error(*mean_and_error(final[name] / runs[0].times[-1]), 5), *regrets])
    return text_table(["", "cost per step", "regret vs M*", "regret vs LQG"], rows)


def run_figure(runs: Sequence[Measurement], lqg_taps: Array, title: str) -> Figure:
    figure, (regret, error, excitation, taps) = panels(2, 2)
    figure.suptitle(f"AdaptOn on {literal(title)}, {len(runs)} seed{'s' * (len(runs) > 1)}")
    for index, (name, label) in enumerate([("hindsight", "against M*"), ("lqg", "against LQG")]):
        band(regret, runs[0].times, totals(runs, "cost") - totals(runs, name), index, label)
    regret_scale(regret)
    regret.axvline(np.mean([run.warmup for run in runs]), color="grey", linestyle=":", label="warm-up ends")
    for index, time in enumerate(event["time"] for run in runs for event in run.interventions):
        regret.axvline(time, color=COLOURS[3], linewidth=0.7, label=None if index else "guard stepped in")
    regret.set(title="Regret (mean, 95% interval)")
    regret.legend(fontsize="small")
    for axis, key, name in (
        (error, "model_error", "Model error ‖Ĝ − G‖ / ‖G‖"),
        (excitation, "excitation", "Excitation σ_min(Σφφᵀ) / t"),
    ):
        for run in runs:
            axis.plot(
                *([epoch[field] for epoch in run.epochs] for field in ("start", key)), ".-", color=COLOURS[0], alpha=0.6
            )
        axis.set(title=f"{name}, by seed", xlabel="start of epoch", xscale="log")
    error.set_ylim(bottom=0)
    if any(epoch["excitation"] > 0 for run in runs for epoch in run.epochs):
        excitation.set_yscale("log")
    learned, optimal = (np.reshape(policy, (len(lqg_taps), -1)) for policy in (runs[0].policy or [], lqg_taps))
    for index in range(learned.shape[1]):
        colour = COLOURS[index % len(COLOURS)]
        taps.plot(optimal[:, index], color=colour, linewidth=1, label=None if index else "LQG")
        taps.plot(learned[:, index], "o", color=colour, markersize=3.5, label=None if index else "learned, first seed")
    taps.set(title="Taps, one colour per entry", xlabel="lag")
    taps.xaxis.set_major_locator(MaxNLocator(integer=True))
    taps.legend(fontsize="small")
    return figure

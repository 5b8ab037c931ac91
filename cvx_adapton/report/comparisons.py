"""Several controllers on one problem and the same seeds: summary rows and figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._checks import Array
from ..evaluation.growth import Growth, growth
from ..evaluation.stream import Measurement
from .runs import mean_and_error, totals
from .style import band, literal, panels, regret_scale
from .tables import text_table, with_error

Seeds = Mapping[int, Measurement | None]
"""One controller's runs by seed; None for a run that failed."""
RIVALS = {"hindsight": "the best policy in hindsight", "lqg": "LQG"}


def finished(seeds: Seeds) -> list[Measurement]:
    return [run for run in seeds.values() if run]


def regrets(seeds: Seeds, rival: str) -> Array | None:
    runs = finished(seeds)
    return totals(runs, "cost") - totals(runs, rival) if runs and rival in runs[0].totals else None


def growth_of(seeds: Seeds, rival: str) -> Growth | None:
    """Over the last two decades, and from no earlier than four times the longest warm-up."""
    curves, runs = regrets(seeds, rival), finished(seeds)
    if curves is None:
        return None
    return growth(runs[0].times, curves, start=max(runs[0].times[-1] / 100, *(4 * run.warmup for run in runs)))


def paired(seeds: Seeds, baseline: Seeds) -> Array | None:
    """The extra cost over the baseline, on the seeds that both finished."""
    pairs = [(run, other) for seed, run in seeds.items() if run and (other := baseline.get(seed))]
    if not pairs or seeds is baseline:
        return None
    return np.array([np.subtract(run.totals["cost"], other.totals["cost"]) for run, other in pairs])


def summary_row(seeds: Seeds, baseline: Seeds) -> dict[str, Any]:
    runs = finished(seeds)
    row: dict[str, Any] = {"runs": len(runs), "failed": len(seeds) - len(runs)}
    columns = {f"regret_vs_{rival}": regrets(seeds, rival) for rival in RIVALS} | {
        "cost_over_first": paired(seeds, baseline)
    }
    for name, curves in columns.items():
        row[name], row[f"{name}_se"] = (None, None) if curves is None else mean_and_error(curves[:, -1])
    for rival in RIVALS:
        rate = growth_of(seeds, rival) or Growth(None, None, None, "")
        row |= {f"growth_vs_{rival}_{name}": value for name, value in vars(rate).items()}
    return row | {"interventions": sum(len(run.interventions) for run in runs)}


def summary_table(labels: Sequence[str], rows: Sequence[dict[str, Any]]) -> str:
    lines = []
    for label, row in zip(labels, rows, strict=True):
        rate = Growth(*(row[f"growth_vs_hindsight_{name}"] for name in ("exponent", "low", "high", "verdict")))
        runs = f"{row['runs']}" + f" ({row['failed']} FAILED, left out)" * bool(row["failed"])
        means = (
            with_error(row[name], row[f"{name}_se"])
            for name in ("regret_vs_hindsight", "regret_vs_lqg", "cost_over_first")
        )
        lines.append([label, runs, *means, row["interventions"], str(rate)])
    return text_table(
        ["controller", "runs", "regret vs M*", "regret vs LQG", "cost over first", "guard", "growth exponent vs M*"],
        lines,
    )


def comparison_figure(controllers: Mapping[str, Seeds], title: str) -> Figure | None:
    """Both regrets and the paired differences from the first controller. None if no run finished."""
    baseline = next(iter(controllers.values()))
    views = {
        f"Regret against {name}": [regrets(seeds, rival) for seeds in controllers.values()]
        for rival, name in RIVALS.items()
    }
    views["Cost over the first, paired by seed"] = [paired(seeds, baseline) for seeds in controllers.values()]
    views = {name: curves for name, curves in views.items() if any(curve is not None for curve in curves)}
    if not views:
        return None
    columns = len(views) + (len(views) > 1)
    figure, axes = panels(1, len(views), height=3.5 + 0.2 * -(-len(controllers) // columns))
    times = next(run.times for seeds in controllers.values() for run in finished(seeds))
    for axis, (name, curves) in zip(axes, views.items(), strict=True):
        for index, ((label, seeds), curve) in enumerate(zip(controllers.items(), curves, strict=True)):
            failed = len(seeds) - len(finished(seeds))
            text = literal(label) + f" ({failed} failed)" * bool(failed)
            if curve is not None:
                band(axis, times, curve, index, text)
            elif failed and axis is axes[0]:
                figure.text(0.01, 0.99 - 0.04 * index, text, va="top", fontsize="small")
        regret_scale(axis)
        axis.set_title(name, fontsize="medium")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
    )
    figure.suptitle(f"{literal(title)}: means and 95% intervals over {len(baseline)} seeds", fontsize="medium")
    return figure

"""Several controllers on one problem and the same seeds: summary rows and figures."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._checks import Array
from ..evaluation.growth import RULES_OUT, WINDOW, Growth, growth, log_slope
from ..evaluation.regret import cost_ratio
from ..evaluation.stream import Measurement
from .curves import MOST_BANDS, draw_differences, draw_ratios, draw_regrets
from .runs import clairvoyant_summary, competitive_ratios, final_means, has_rival, regrets_of, totals
from .sheets import Sheet
from .style import literal, panels
from .tables import to_its_error, with_error

Seeds = Mapping[int, Measurement | None]
"""One controller's runs by seed; None for a run that failed."""
RIVALS = {"hindsight": "the best policy in hindsight", "lqg": "LQG"}
VIEWS = {rival: f"Regret against {name}" for rival, name in RIVALS.items()}
VIEWS |= {"first": "Cost over the first, paired by seed", "clairvoyant": "Regret against the clairvoyant"}
VIEWS["ratio"] = "Cost as a multiple of the clairvoyant's"
# More panels side by side would not fit a page.
PANELS_ACROSS = 3
# After this many warm-ups a learner has estimated three times, and its first model no longer shows.
WARM_UPS_LEFT_OUT = 4
# Competitive ratios that differ by less than this are as good as equal, and need no decades on an axis.
SMALL_EXCESS = 0.01


def finished(seeds: Seeds) -> list[Measurement]:
    return [run for run in seeds.values() if run]


def regrets(seeds: Seeds, rival: str) -> Array | None:
    return regrets_of(finished(seeds), rival)


def growth_of(seeds: Seeds, rival: str, start: float | None = None) -> Growth | None:
    """By default over the last two decades, and from no earlier than four times the longest warm-up."""
    curves = regrets(seeds, rival)
    runs = finished(seeds)
    if curves is None:
        return None
    if start is None:
        start = max(runs[0].times[-1] / WINDOW, *(WARM_UPS_LEFT_OUT * run.warmup for run in runs))
    return growth(runs[0].times, curves, start=start)


def paired(seeds: Seeds, baseline: Seeds, total: str = "cost") -> Array | None:
    """The excess of a total over the baseline's, on the seeds that both finished."""
    pairs = [(run, other) for seed, run in seeds.items() if run and (other := baseline.get(seed))]
    if not pairs or seeds is baseline:
        return None
    return np.array([np.subtract(run.totals[total], other.totals[total]) for run, other in pairs])


def summary_row(seeds: Seeds, baseline: Seeds, start: float | None = None) -> dict[str, Any]:
    """One controller's row of summary.csv. ``start`` is where the fit of its growth begins."""
    runs = finished(seeds)
    row: dict[str, Any] = {"runs": len(runs), "failed": len(seeds) - len(runs)}
    for rival in RIVALS:
        row |= final_means(f"regret_vs_{rival}", regrets(seeds, rival))
    row |= final_means("cost_over_first", paired(seeds, baseline))
    for rival in RIVALS:
        rate = growth_of(seeds, rival, start) or Growth(None, None, None, "")
        row |= {f"growth_vs_{rival}_{name}": value for name, value in vars(rate).items()}
    row |= {"interventions": sum(len(run.interventions) for run in runs)} | clairvoyant_summary(runs)
    for rival in RIVALS:
        curves = regrets(seeds, rival)
        row[f"regret_vs_{rival}_median"] = None if curves is None else float(np.median(curves[:, -1]))
    return row


def summary_sheet(title: str, rows: Mapping[str, dict[str, Any]]) -> Sheet:
    """``rows`` are those of ``summary_row``, by label."""
    means = {"regret_vs_hindsight": "regret vs M*", "regret_vs_lqg": "regret vs LQG"}
    if any(row["regret_vs_clairvoyant"] is not None for row in rows.values()):
        means |= {"regret_vs_clairvoyant": "vs clairvoyant", "competitive_ratio": "ratio"}
    means["cost_over_first"] = "cost over first"
    lines = (
        [
            [
                label,
                style.runs(row),
                *(style.mean(row[name], row[f"{name}_se"]) for name in means),
                str(row["interventions"]),
                style.rate(row, "hindsight"),
            ]
            for label, row in rows.items()
        ]
        for style in (_TERMINAL, _PAPER)
    )
    return Sheet(title, ["controller", "runs", *means.values(), "guard", "growth exponent vs M*"], *lines)


def slopes_row(seeds: Seeds) -> dict[str, Any]:
    """The further fields of rates.csv: each regret's slope on logarithmic axes."""
    row: dict[str, Any] = {}
    for rival in RIVALS:
        curves = regrets(seeds, rival)
        found = None if curves is None else log_slope(finished(seeds)[0].times, curves)
        row[f"slope_vs_{rival}"], row[f"slope_vs_{rival}_margin"] = found or (None, None)
    return row


def rates_sheet(title: str, rows: Mapping[str, dict[str, Any]]) -> Sheet:
    """``rows`` are those of ``summary_row`` and ``slopes_row`` together."""
    lines = (
        [
            [label, style.runs(row), *(cell(row, it) for it in RIVALS for cell in (_slope, style.rate))]
            for label, row in rows.items()
        ]
        for style in (_TERMINAL, _PAPER)
    )
    header = [f"{what} vs {rival}" for rival in ("M*", "LQG") for what in ("log-log slope", "exponent")]
    return Sheet(title, ["controller", "seeds", *header], *lines)


def _slope(row: dict[str, Any], rival: str) -> str:
    slope, margin = row[f"slope_vs_{rival}"], row[f"slope_vs_{rival}_margin"]
    return "-" if slope is None else f"{slope:.2f} [{slope - margin:.2f}, {slope + margin:.2f}]"


def _runs(row: dict[str, Any]) -> str:
    return f"{row['runs']} ({row['failed']} FAILED, left out)" if row["failed"] else str(row["runs"])


def _share_of_runs(row: dict[str, Any]) -> str:
    return f"{row['runs']} of {row['runs'] + row['failed']}" if row["failed"] else str(row["runs"])


def _exponent(row: dict[str, Any], rival: str) -> str:
    exponent, low, high = (row[f"growth_vs_{rival}_{name}"] for name in ("exponent", "low", "high"))
    return "-" if exponent is None else f"{exponent:.2f} [{low:.2f}, {high:.2f}]"


def _growth(row: dict[str, Any], rival: str) -> str:
    """Without the words that only repeat the interval."""
    rate = Growth(*(row[f"growth_vs_{rival}_{name}"] for name in ("exponent", "low", "high", "verdict")))
    return rate.text().partition(RULES_OUT)[0].rstrip("; ") or "-"


class _Style(NamedTuple):
    """How a table writes its cells."""

    runs: Callable[..., str]
    mean: Callable[..., str]
    rate: Callable[..., str]


_TERMINAL, _PAPER = _Style(_runs, with_error, _growth), _Style(_share_of_runs, to_its_error, _exponent)


def across_horizons(horizons: Sequence[Seeds]) -> Seeds:
    """For each seed, a curve through the ends of its runs, shortest first. None if one of them failed."""

    def joined(runs: list[Measurement]) -> Measurement:
        ends = {name: [run.totals[name][-1] for run in runs] for name in runs[-1].totals if has_rival(runs, name)}
        events = [event for run in runs for event in run.interventions]
        return replace(runs[-1], times=[run.times[-1] for run in runs], totals=ends, interventions=events)

    by_seed = {seed: [run for seeds in horizons if (run := seeds[seed])] for seed in horizons[0]}
    return {seed: joined(runs) if len(runs) == len(horizons) else None for seed, runs in by_seed.items()}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The controllers of one problem, by label."""

    title: str
    controllers: Mapping[str, Seeds]
    limit: Callable[[], float | None] | None = None
    """Gives the c of c√T, which is worked out only for a figure."""
    clock: str = "steps"

    @cached_property
    def _limit(self) -> float | None:
        return self.limit() if self.limit else None

    def views(self) -> list[str]:
        """The keys of ``VIEWS`` that have a curve to show."""
        return [view for view in VIEWS if any(curve is not None for curve in self._curves(view).values())]

    def _labelled(self) -> dict[str, Seeds]:
        labelled = {}
        for index, (label, seeds) in enumerate(self.controllers.items()):
            failed = len(seeds) - len(finished(seeds))
            text = f"{literal(label)} ({failed} failed)" if failed else literal(label)
            if text in labelled:  # long labels are cut, and may then be equal
                text += f" [{index + 1}]"
            labelled[text] = seeds
        return labelled

    def _curves(self, view: str) -> dict[str, Array | None]:
        first = next(iter(self.controllers.values()))

        def curve(seeds: Seeds) -> Array | None:
            if view == "ratio":
                return competitive_ratios(finished(seeds))
            return paired(seeds, first) if view == "first" else regrets(seeds, view)

        return {label: curve(seeds) for label, seeds in self._labelled().items()}

    def draw(self, axis: Axes, view: str) -> None:
        """One of ``views``."""
        runs = max(map(finished, self.controllers.values()), key=len)
        curves = self._curves(view)
        if view == "ratio":
            draw_ratios(axis, runs[0].times, curves)
        elif view == "first":
            draw_differences(axis, runs[0].times, curves)
        else:
            idle = totals(runs, "no_control") - totals(runs, view) if has_rival(runs, view) else None
            draw_regrets(axis, runs[0].times, curves, idle, self._limit if view in RIVALS else None)
            if view == "clairvoyant" and all(curve is None or (curve > 0).all() for curve in curves.values()):
                axis.set(yscale="log", autoscaley_on=True)  # it grows linearly, and would hide its own start
        for label, seeds in self._labelled().items():
            if not finished(seeds):
                axis.plot([], [], linestyle="none", label=label)
        axis.set_xlabel(self.clock)

    def _draw_excess_ratios(self, axis: Axes) -> None:
        """Most of a learner's ratio is the price of not knowing the noise in advance, which M⋆ pays too.

        Beside that, the learners would lie on one line. So it is taken off, and given in the title.
        """
        scored = {
            label: finished(seeds) if has_rival(finished(seeds), "clairvoyant") else []
            for label, seeds in self._labelled().items()
        }
        runs = max(scored.values(), key=len)
        excess = {label: _excess_ratios(own, "cost") if own else None for label, own in scored.items()}
        draw_regrets(axis, runs[0].times, excess, _excess_ratios(runs, "no_control"), None)
        axis.set_yscale("symlog", linthresh=SMALL_EXCESS)  # all start high, and differ only once they have fallen
        axis.yaxis.set_major_formatter("{x:g}")
        best = np.mean(cost_ratio(totals(runs, "hindsight"), totals(runs, "clairvoyant"))[:, -1])
        axis.set_title(f"Cost ÷ the clairvoyant's, less M⋆'s {best:.3g}", fontsize="medium")
        axis.set_xlabel(self.clock)

    def heading(self) -> str:
        seeds = len(next(iter(self.controllers.values())))
        intervals = "final 95% intervals" if len(self.controllers) > MOST_BANDS else "95% intervals"
        return f"{literal(self.title)}: " + (f"means and {intervals} over {seeds} seeds" if seeds > 1 else "one seed")

    def figure(self) -> Figure | None:
        """The regrets against M⋆ and LQG, the paired costs and the competitive ratios. None if no run finished."""
        if not (views := self.views()):
            return None
        plain = [view for view in (*RIVALS, "first") if view in views]
        count = len(plain) + ("ratio" in views)
        rows = math.ceil(count / PANELS_ACROSS)
        across = count // rows
        columns = across + 1 if across > 1 else 1  # of the legend, which also names no control and the limit
        legend_height = 0.2 * math.ceil((len(self.controllers) + 2) / columns)
        figure, axes = panels(rows, across, width=4.6, height=3.4 + (0.4 + legend_height) / rows)
        for axis, view in zip(axes, plain, strict=False):
            self.draw(axis, view)
            axis.set_title(VIEWS[view], fontsize="medium")
        if "ratio" in views:
            self._draw_excess_ratios(axes[-1])
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")
        figure.suptitle(self.heading(), fontsize="medium")
        return figure


def _excess_ratios(runs: Sequence[Measurement], total: str) -> Array:
    """``(seeds, times)``: a total's excess over M⋆'s, in units of the clairvoyant's cost."""
    return cost_ratio(totals(runs, total) - totals(runs, "hindsight"), totals(runs, "clairvoyant"))

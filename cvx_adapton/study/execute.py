"""Running a study: skip what is stored, run the rest, write the results."""

import json
import os
import re
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from .._checks import count
from .._errors import AdaptOnWarning, InputError
from ..files.atomic import check_writable, write_bytes, write_text
from ..files.text import PathLike
from ..report.comparisons import Seeds, comparison_figure, summary_row, summary_table
from ..report.runs import curve_rows
from ..report.style import rendered
from ..report.tables import csv_text, printable
from .jobs import Record, key_of
from .specification import Arm, read_study
from .store import FORMAT_VERSION, measurement_of, store, stored
from .workers import locally, on_cluster


@dataclass(frozen=True)
class StudyResult:
    """``str`` of it is the summary table."""

    rows: list[dict[str, Any]]
    """Those of ``results.csv``."""
    summary: list[dict[str, Any]]
    """Those of ``summary.csv``."""
    failures: list[dict[str, Any]]
    """The rows of the runs that did not finish."""
    runs: dict[str, dict[str, Seeds]]
    """Each run's totals, epochs and interventions, by problem, controller and seed; None if it failed."""
    _text: str

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"StudyResult({len(self.summary)} summary rows, {len(self.failures)} failures)"


def run_study(
    study: PathLike | dict[str, Any],
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    figures: bool = True,
    progress: Callable[[int, int], Any] | None = None,
) -> StudyResult:
    """Run a study file, or a dictionary with the same content, and write its results to the folder ``out``.

    Runs already stored there with the same settings are not repeated. ``workers`` defaults to the number of
    cores; ``scheduler`` is a Dask address. ``progress(done, total)`` is called as runs finish. Figures take
    about a second for each problem.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give workers or scheduler, not both: a cluster has its own workers.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = count(cores if workers is None else workers, "workers", most=1024)
    (arms, seeds), folder = read_study(study), Path(out)
    check_writable(folder)
    # Seed by seed, so that an interrupted study has whole comparisons.
    jobs = {key_of(job): job for seed in seeds for arm in arms if (job := arm.job | {"seed": seed})}
    records = {key: record for key, job in jobs.items() if (record := stored(folder, job))}
    tell = progress or (lambda *_: None)
    tell(len(records), len(jobs))
    if left := [job for key, job in jobs.items() if key not in records]:
        with closing(on_cluster(left, scheduler) if scheduler else locally(left, workers)) as arriving:
            for record in arriving:
                store(folder, record)
                records[key_of(record["settings"])] = record
                tell(len(records), len(jobs))
    if len({json.dumps(record["versions"], sort_keys=True) for record in records.values()}) > 1:
        message = f"The runs in {folder} come from different library versions. For one version, use a new folder."
        warnings.warn(message, AdaptOnWarning, stacklevel=2)
    for note in {record["message"] for record in records.values() if record["status"] == "ok"} - {""}:
        warnings.warn(note, AdaptOnWarning, stacklevel=2)
    result = _collect(arms, seeds, records)
    _write(result, _figures(result) if figures else {}, arms, seeds, folder)
    if result.failures:
        message = f"{len(result.failures)} of {len(arms) * len(seeds)} runs did not finish; the means leave them out."
        warnings.warn(message, AdaptOnWarning, stacklevel=2)
    return result


def _collect(arms: list[Arm], seeds: list[int], records: dict[str, Record]) -> StudyResult:
    rows, summary, failures = [], [], []
    runs: dict[str, dict[str, Seeds]] = {}
    for arm in arms:
        names = {"plant": arm.plant, "controller": arm.controller}
        swept = {
            f"sweep.{key}": value if isinstance(value, int | float) else str(value)
            for key, value in (arm.scenario | arm.options).items()
        }
        by_seed = {}
        for seed in seeds:
            record = records[key_of(arm.job | {"seed": seed})]
            by_seed[seed] = run = measurement_of(record)
            empty = dict.fromkeys(["t", "regret_vs_hindsight", "regret_vs_lqg", "cost", "no_control_cost", "gap"])
            status = {"status": record["status"], "message": None if run else record["message"]}
            rows += [names | {"seed": seed} | row | status | swept for row in (curve_rows(run) if run else [empty])]
            failures += [] if run else [rows[-1]]
        rivals = runs.setdefault(arm.problem, {})
        rivals[arm.label] = by_seed
        summary.append(names | swept | summary_row(by_seed, next(iter(rivals.values()))))
    blocks = []
    for problem, rivals in runs.items():
        own = [(arm, row) for arm, row in zip(arms, summary, strict=True) if arm.problem == problem]
        job = own[0][0].job
        prior = ", sized from the true plant's LQG policy (prior knowledge)" * own[0][0].sized_from_lqg
        policies = f"set of {job['set']['length']} taps and radius {job['set']['radius']:g}{prior}"
        title = f"{printable(problem)}: {job['times'][-1]:,} steps; {policies}"
        blocks.append(f"{title}\n{summary_table(list(rivals), [row for _, row in own])}")
    blocks.append("Means ± standard errors over seeds; growth exponents with 95% intervals.")
    blocks += [
        printable(f"{row['status']}: {row['plant']}, {row['controller']}, seed {row['seed']}: {row['message']}")
        for row in failures[:10]
    ]
    return StudyResult(rows, summary, failures, runs, "\n\n".join(blocks))


def _figures(result: StudyResult) -> dict[str, bytes]:
    figures: dict[str, bytes] = {}
    for index, (problem, rivals) in enumerate(result.runs.items(), 1):
        if figure := comparison_figure(rivals, problem):
            stem = f"regret-{index}-{re.sub('[^A-Za-z0-9]+', '-', problem).strip('-')[:60]}"
            figures |= {f"{stem}.{kind}": rendered(figure, kind) for kind in ("png", "pdf")}
    return figures


def _write(result: StudyResult, figures: dict[str, bytes], arms: list[Arm], seeds: list[int], folder: Path) -> None:
    """Under a lock, so that the files in a folder all come from one study."""
    listed = [
        {"problem": arm.problem, "controller": arm.label, "runs": [key_of(arm.job | {"seed": seed}) for seed in seeds]}
        for arm in arms
    ]
    manifest = {"format_version": FORMAT_VERSION, "seeds": seeds, "figures": list(figures), "arms": listed}
    with FileLock(folder / ".lock"):
        write_text(folder / "results.csv", csv_text(result.rows))
        write_text(folder / "summary.csv", csv_text(result.summary))
        write_text(folder / "summary.txt", f"{result}\n")
        for name, content in figures.items():
            write_bytes(folder / name, content)
        write_text(folder / "study.json", json.dumps(manifest, indent=1))

"""``cvx-adapton run`` and ``cvx-adapton study``."""

from pathlib import Path
from typing import Any

import click

from .common import Whole, given, json_option, problem_options, progress_bar, show


@click.command()
@click.argument("plant", default="oscillator")
@click.option("--steps", type=Whole(), default=200_000, help="Steps in each run.")
@click.option("--seeds", type=Whole(), default=4, help="Number of runs, each on its own noise.")
@click.option("--first-seed", type=Whole(), default=0, help="Seed of the first run.")
@click.option(
    "--out", type=click.Path(path_type=Path), default="results", help="Folder for the figure, curves and settings."
)
@problem_options
@click.option("--step", type=click.Choice(["gradient", "newton", "paper"]), default="gradient", help="Step rule.")
@click.option("--projection", type=click.Choice(["cvxpy", "closed-form"]), default="cvxpy", help="How to project.")
@click.option("--warmup", type=Whole(), help="Length of the warm-up.  [default: chosen from the data]")
@click.option(
    "--excitation", type=float, help="Standard deviation of the warm-up's inputs.  [default: chosen from the data]"
)
@click.option("--excitation-limit", type=float, help="Bound on the size of any probing input.")
@click.option("--guard/--no-guard", default=True, help="Refuse unstable loops, and fall back if signals grow.")
@json_option
def run(plant: str, steps: int, seeds: int, first_seed: int, out: Path, as_json: bool, **options: Any) -> None:
    """Let AdaptOn learn to control PLANT, and report its regret.

    PLANT is oscillator (the default), quadruple-tank, mass-spring-chain, or a JSON, TOML, .npz or .mat file with
    A, B, C and optionally W, V, S, Q, R, dt.
    """
    from ..workflows.run import run_single

    weights = given(Q=options.pop("Q"), R=options.pop("R"))
    sizes = given(length=options.pop("taps"), radius=options.pop("radius"))
    with progress_bar("step", steps * seeds) as bar:
        result = run_single(plant, steps, seeds, first_seed, weights, sizes, given(**options), out, bar.update)
    show(*result, as_json)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    help="Folder for the results. Runs stored there are reused.",
)
@click.option("--workers", type=Whole(), help="Local processes.  [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@json_option
def study(file: Path, out: Path, workers: int | None, scheduler: str | None, as_json: bool) -> None:
    """Run the plants, controllers, sweeps and seeds of a TOML FILE.

    Runs that fail or diverge are counted in the summary. The exit status is non-zero if none finished, or if one
    crashed and the same command should be given again.
    """
    from ..study.execute import run_study

    with progress_bar("run") as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        result = run_study(file, out, workers=workers, scheduler=scheduler, progress=advance)
    text = f"{result}\n\nWrote results.csv, summary.csv and the figures to {out}."
    show({"summary": result.summary, "failures": result.failures}, text, as_json)
    if not any(row["runs"] for row in result.summary) or any(row["status"] == "crashed" for row in result.failures):
        raise SystemExit(1)

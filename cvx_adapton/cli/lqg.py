"""``cvx-adapton lqg``."""

from pathlib import Path

import click

from .common import Whole, given, json_option, problem_options, show


@click.command()
@click.argument("plant")
@click.option(
    "--controller", type=click.Path(path_type=Path), help="Score this LDC: a file with A, B, C, D, for u = C s + D y."
)
@click.option("--within", type=float, help="Fail if the controller costs over this fraction more than the optimum.")
@problem_options
@click.option("--steps", type=Whole(), default=1_000_000, help="Length of the simulation.")
@click.option("--seed", type=Whole(), default=0, help="Seed of the simulation.")
@json_option
def lqg(
    plant: str,
    controller: Path | None,
    within: float | None,
    Q: float | None,
    R: float | None,
    taps: int | None,
    radius: float | None,
    steps: int,
    seed: int,
    as_json: bool,
) -> None:
    """Compute PLANT's LQG optimum, and check it by independent routes.

    The exit status is non-zero if a check fails.
    """
    from ..workflows.lqg import check_lqg

    result, text = check_lqg(plant, given(Q=Q, R=R), given(length=taps, radius=radius), controller, within, steps, seed)
    show(result, text, as_json)
    if not result["passed"]:
        raise click.ClickException("A check failed.")

"""AdaptOn and the algorithms that papers compare it with, on the same noise. Rivals are tuned on other seeds."""

from typing import Any

from cvx_adapton.report.comparisons import Comparison, across_horizons, rates_sheet
from cvx_adapton.report.tables import with_error

from .common import BALL, LOSS, NAIVE_GRID, NEWTON, Session

Table = dict[str, Any]

HORIZONS, SEEDS, TUNING_SEEDS = [16_000, 64_000, 256_000], 6, [100, 101, 102]
PROBLEM = {"plants": ["oscillator"], "checkpoints": 1, "loss": LOSS, "set": BALL}
DOUBLING = {"kind": "certainty-equivalent", "updates": "doubling"}
UNTUNED = {
    "AdaptOn, Newton": NEWTON,
    "AdaptOn, gradient": {"kind": "adapton"},
    "certainty-equivalent, doubling": DOUBLING,
    # Thompson sampling with no width, which tells the cost of its draws from that of its estimator.
    "certainty-equivalent, doubling, sysid": DOUBLING | {"identification": "sysid"},
}
# Those that explore once do so for as long as their theory says, times a constant from the grid.
# Least squares gains much from a short response, since each further Markov parameter adds its own error.
TUNED: dict[str, tuple[Table, dict[str, list[float]]]] = {
    "explore-then-commit, c√T": (
        NEWTON | {"kind": "explore-then-commit", "warmup": {"power": "1/2"}},
        {"warmup.scale": [0.3, 1, 3, 10], "markov_length": [2, 4, 8, 16]},
    ),
    "certainty-equivalent, c√T": (
        {"kind": "certainty-equivalent", "warmup": {"power": "1/2"}},
        {"warmup.scale": [0.5, 1.5, 5]},
    ),
    "optimistic, c T^(2/3)": ({"kind": "optimistic", "warmup": {"power": "2/3"}}, {"warmup.scale": [0.1, 0.3, 1, 3]}),
    "LQG-NAIVE": ({"kind": "lqg-naive"}, {"constant": list(NAIVE_GRID)}),
    "Thompson sampling": ({"kind": "thompson"}, {"width": [0.1, 0.3, 1]}),
    "bandit": ({"kind": "bandit"}, {"perturbation": [0.5, 1, 2], "step_size": [0.2, 0.4, 0.8]}),
}


def tune(session: Session, steps: int) -> dict[str, dict[str, float]]:
    """For each rival, the point of its grid with the fewest failed runs, and then the least mean regret."""
    if session.quick:
        grids = {name: {key: values[-2:-1] for key, values in grid.items()} for name, (_, grid) in TUNED.items()}
    else:
        grids = {name: grid for name, (_, grid) in TUNED.items()}
    controllers = {name: options | {"sweep": grids[name]} for name, (options, _) in TUNED.items()}
    seeds = TUNING_SEEDS[:1] if session.quick else TUNING_SEEDS
    rows, best = session.result(PROBLEM | {"steps": steps, "seeds": seeds, "controllers": controllers}).summary, {}
    for name, grid in grids.items():
        own = [row for row in rows if row["controller"] == name]
        chosen = min(own, key=lambda row: (row["failed"], row["regret_vs_hindsight"] or 0.0))
        best[name] = {key: chosen[f"sweep.{key}"] for key in grid}
    return best


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def sweep_horizons(session: Session) -> None:
    steps, seeds = ([500, 1_000], 1) if session.quick else (HORIZONS, SEEDS)
    best, controllers, choices = tune(session, steps[-1]), dict(session.cases(UNTUNED)), {}
    for name, (options, grid) in TUNED.items():
        controllers[name] = options | {"sweep": {key: [value] for key, value in best[name].items()}}
        choices[name] = "; ".join(f"{best[name][key]:g} of {_listed(values)}" for key, values in grid.items())
    result = session.result(PROBLEM | {"steps": steps, "seeds": seeds, "controllers": controllers})
    found = dict(zip(controllers, result.rates, strict=True))
    rates, rows = rates_sheet("", found), []
    for (name, row), cells in zip(found.items(), rates.rows, strict=True):
        final = with_error(row["regret_vs_hindsight"], row["regret_vs_hindsight_se"])
        rows.append([name, choices.get(name, "-"), cells[1], final, *cells[2:4]])
    session.table(["controller", "tuned", "seeds", f"regret vs M* at {steps[-1]:,}", *rates.header[2:4]], rows)
    labels = dict(zip(controllers, next(iter(result.runs.values())), strict=True))
    ends = {name: across_horizons([runs[label] for runs in result.runs.values()]) for name, label in labels.items()}
    if figure := Comparison("Final regret", ends, session.limit, "horizon T").figure():
        for axis in figure.axes:
            axis.set_xticks(steps, [f"{horizon:,}" for horizon in steps])
            axis.set_xticks([], minor=True)
        session.figure(figure)


def main(arguments: list[str] | None = None) -> None:
    sweep_horizons(Session.start("rivals", __doc__, arguments))


if __name__ == "__main__":
    main()

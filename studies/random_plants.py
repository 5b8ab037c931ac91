"""Both default step rules, untuned, on random plants: stable ones with badly scaled channels, and unstable ones."""

import numpy as np

import cvx_adapton as ca
from cvx_adapton.evaluation.stream import Measurement
from cvx_adapton.files.plants.plant_file import save_plant
from cvx_adapton.report.runs import NOTHING_TO_GAIN, gap_closed, totals

from .common import NEWTON, Session


def draw(seed: int) -> tuple[ca.Plant, dict[str, list[float]]]:
    """Up to 10 states and 4 channels, spectral radius 0.3 to 0.99, each channel scaled by 1e-3 to 1e3.

    In turn, the scales change the gains alone; also the measurement noise; also the weights (a change of units).
    """
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, [11, 5, 5])
    A, into, out = rng.normal(size=(n, n)), 10 ** rng.uniform(-3, 3, p), 10 ** rng.uniform(-3, 3, m)
    A *= (1 - 10 ** rng.uniform(-2, np.log10(0.7))) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(n, p)) * into, out[:, None] * rng.normal(size=(m, n))
    noise, weights = seed % 3 > 0, seed % 3 > 1
    return ca.Plant(A, B, C, V=out ** (2 * noise)), {"Q": list(out ** (-2 * weights)), "R": list(into ** (2 * weights))}


def draw_unstable(seed: int) -> tuple[ca.Plant, dict[str, list[float]]]:
    """Up to 6 states and 3 channels, spectral radius 1 to 1.3, unit noise and weights."""
    rng = np.random.default_rng([seed, 1])
    n, p, m = rng.integers(1, [7, 4, 4])
    A = rng.normal(size=(n, n))
    A *= rng.uniform(1.0, 1.3) / np.abs(np.linalg.eigvals(A)).max()
    return ca.Plant(A, rng.normal(size=(n, p)), rng.normal(size=(m, n))), {}


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("random_plants", __doc__, arguments)
    count, steps = (1, 1_200) if session.quick else (200, 100_000)
    controllers, rows, late = {"gradient": {"kind": "adapton"}, "newton": NEWTON}, [], steps * 3 // 4
    for kind, make in (("stable", draw), ("unstable", draw_unstable)):
        paths = [session.out / "random" / f"{kind}-{seed}.json" for seed in range(count)]
        for seed, path in enumerate(paths):
            plant, weights = make(seed)
            save_plant(plant, path, **weights)
        study = {"plants": list(map(str, paths)), "steps": steps, "seeds": 1, "checkpoints": [late]}
        problems = session.run(study | {"controllers": controllers})
        rows += [[kind, step, *_spread([it[step][0] for it in problems.values()], late)] for step in controllers]
    header = ["failed", "intervened", "worst late cost", "worst cost", "over 1.05", "worthwhile"]
    session.table(["plants", "steps", *header, "closed: least", "5%", "median"], rows)
    print(f"{count} plants of each kind, {steps:,} steps. Costs are over that of no control, or the stabiliser alone.")


def _spread(runs: list[Measurement | None], late: int) -> list[object]:
    done = [run for run in runs if run]
    cost, idle, best = (totals(done, name) for name in ("cost", "no_control", "lqg"))
    worthwhile = best[:, -1] < (1 - NOTHING_TO_GAIN) * idle[:, -1]
    closed = [gap_closed([run], late) for run, keep in zip(done, worthwhile, strict=True) if keep]
    whole, last = cost[:, -1] / idle[:, -1], np.diff(cost) / np.diff(idle)
    shares = [f"{share:.1%}" for share in np.quantile(closed, [0, 0.05, 0.5])] if closed else ["-"] * 3
    return [
        len(runs) - len(done),
        sum(bool(run.interventions) for run in done),
        f"{last.max():.3f}",
        f"{whole.max():.3f}",
        sum(whole > 1.05),
        sum(worthwhile),
        *shares,
    ]


if __name__ == "__main__":
    main()

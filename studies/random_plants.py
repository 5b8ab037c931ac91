"""Both default step rules, untuned, on random stable plants with badly scaled channels."""

import numpy as np

import cvx_adapton as ca
from cvx_adapton.evaluation.optimum import no_control_cost
from cvx_adapton.files.plants import save_plant
from cvx_adapton.report.runs import NOTHING_TO_GAIN, gap_closed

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


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("random_plants", __doc__, arguments)
    count, steps = (2, 13_000) if session.quick else (200, 100_000)
    paths, worthwhile, late = [], [], steps * 3 // 4
    for seed in range(count):
        (plant, weights), path = draw(seed), session.out / "random" / f"{seed}.json"
        save_plant(plant, path, **weights)
        loss = ca.QuadraticLoss(**weights)
        paths.append(str(path))
        worthwhile.append(ca.lqg(plant, loss).cost < (1 - NOTHING_TO_GAIN) * no_control_cost(plant, loss))
    controllers = {"gradient": {"kind": "adapton"}, "newton": NEWTON}
    problems = session.run(
        {"plants": paths, "steps": steps, "seeds": 1, "checkpoints": [late], "controllers": controllers}
    )
    rows = []
    for step in controllers:
        runs = [problem[step][0] for problem in problems.values()]
        closed = [gap_closed([run], late) for run, keep in zip(runs, worthwhile, strict=True) if run and keep]
        cost, idle = (np.array([run.totals[name] for run in runs if run]) for name in ("cost", "no_control"))
        spread = (f"{share:.1%}" for share in np.quantile(closed, [0, 0.05, 0.25, 0.5]))
        worst, dearer = np.max(np.diff(cost) / np.diff(idle)), np.sum(cost[:, -1] > 1.05 * idle[:, -1])
        guarded = sum(bool(run and run.interventions) for run in runs)
        rows.append([step, runs.count(None), f"{worst:.3f}", *spread, dearer, guarded])
    header = ["step", "failed", "worst late cost", "closed: least", "5%", "25%", "median", "dearer overall", "guarded"]
    session.table(header, rows)
    print(f"{count} plants, {steps:,} steps. The gap is that of the {sum(worthwhile)} with something to gain.")


if __name__ == "__main__":
    main()

"""Regret against LQG for each step rule, split into the parts that it consists of."""

import cvx_adapton as ca

from .common import Session, mean_cell, oscillator


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("step_rules", __doc__, arguments)
    (plant, loss, ball), (steps, seeds), rows = oscillator(), session.size(512_000, 16), []
    for step in ("gradient", "newton"):
        runs = (ca.simulate(plant, ca.AdaptOn(ball, step=step), loss, steps, seed=seed) for seed in range(seeds))
        parts = [vars(ca.regret_parts(run, ball)) for run in runs]
        rows.append([step, *(mean_cell([part[name] for part in parts]) for name in parts[0])])
    session.table(["steps", "warm-up", "model error", "online learning", "shortfall"], rows)


if __name__ == "__main__":
    main()

"""Regret against LQG for each step rule and warm-up, and the parts that it consists of."""

import cvx_adapton as ca

from .common import NEWTON, Session, mean_cell, oscillator


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("step_rules", __doc__, arguments)
    fixed = {"warmup": 1000}
    literal = {"kind": "adapton", "step": "paper", "guard": False, "identification": "sysid", "excitation": 1.0}
    controllers = {
        "Newton, own warm-up": NEWTON,
        "gradient, own warm-up": {"kind": "adapton"},
        "Newton, 1,000 steps of warm-up": NEWTON | fixed,
        "the same, given the true model": NEWTON | fixed | {"kind": "known-model"},
        "gradient, 1,000 steps of warm-up": {"kind": "adapton"} | fixed,
        "Newton, 1,000 steps of unit inputs": NEWTON | fixed | {"excitation": 1.0},
        "the paper's rule, 1,000 steps of unit inputs": literal | fixed | {"projection": "closed-form"},
        "no control": {"kind": "no-control"},
    }
    session.compare(session.study(controllers, 512_000, 16), "Step rules", "lqg")
    (plant, loss, ball), (steps, seeds), rows = oscillator(), session.size(512_000, 16), []
    for step in ("gradient", "newton"):
        runs = (ca.simulate(plant, ca.AdaptOn(ball, step=step), loss, steps, seed=seed) for seed in range(seeds))
        parts = [vars(ca.regret_parts(run, ball)) for run in runs]
        rows.append([step, *(mean_cell([part[name] for part in parts]) for name in parts[0])])
    session.table(["own warm-up", "warm-up", "model error", "online learning", "shortfall"], rows, "-parts")


if __name__ == "__main__":
    main()

"""The corollary on regret against LQG: sets that hold the LQG policy, and sets that do not."""

import cvx_adapton as ca
from cvx_adapton.report.tables import number
from cvx_adapton.study.recipes import make_sets

from .common import BALL, EXCITING, NEWTON, Session, oscillator


def main(arguments: list[str] | None = None) -> None:
    session, (plant, loss, _) = Session.start("versus_lqg", __doc__, arguments), oscillator()
    sets = {"ball": BALL, "exciting set": EXCITING, "its expansion, r = 0.25": EXCITING | {"r": 0.25}}
    plain, known = NEWTON | {"dither": 0}, NEWTON | {"kind": "known-model"}
    runs = {name: session.study({name: plain}, 4 * 10**6, 8, set=policies)[name] for name, policies in sets.items()}
    session.compare(runs | session.study({"ball, true model": known}, 4 * 10**6, 8), "Newton steps, no dither", "lqg")
    best = {name: ca.design(plant, loss, make_sets(policies, plant)[1]).cost for name, policies in sets.items()}
    rows = [[name, number(cost - ca.lqg(plant, loss).cost, 2)] for name, cost in best.items()]
    session.table(["set", "its best policy over LQG, per step"], rows, "-shortfall")


if __name__ == "__main__":
    main()

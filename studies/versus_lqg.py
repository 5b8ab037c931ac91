"""The corollary on regret against LQG: sets that hold the LQG policy, and sets that do not."""

import cvx_adapton as ca
from cvx_adapton.report.tables import number
from cvx_adapton.study.recipes import make_sets

from .common import BALL, EXCITING, NEWTON, Session, oscillator


def main(arguments: list[str] | None = None) -> None:
    session, (plant, loss, _) = Session.start("versus_lqg", __doc__, arguments), oscillator()
    sets = {"ball of 12 taps": BALL, "ball of 3 taps": BALL | {"length": 3}, "exciting set": EXCITING}
    runs = {name: session.study({name: NEWTON}, set=policies)[name] for name, policies in sets.items()}
    known = NEWTON | {"kind": "known-model", "warmup": None}
    session.compare(runs | session.study({"ball of 12 taps, true model": known}), "Newton steps", "lqg")
    best = {name: ca.design(plant, loss, make_sets(policies, plant)[0]).cost for name, policies in sets.items()}
    rows = [[name, number(cost - ca.lqg(plant, loss).cost, 2)] for name, cost in best.items()]
    session.table(["set", "its best policy over LQG, per step"], rows, "-shortfall")


if __name__ == "__main__":
    main()

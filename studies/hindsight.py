"""The main theorem: regret against the best policy in hindsight, on an exciting set and on the plain ball."""

import numpy as np

from cvx_adapton.report.comparisons import finished
from cvx_adapton.report.tables import number

from .common import BALL, EXCITING, NEWTON, Session


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("hindsight", __doc__, arguments)
    both = {"Newton, doubling": NEWTON, "Newton, one estimate": NEWTON | {"updates": 1}}
    more = {
        "Newton, true model": NEWTON | {"kind": "known-model", "warmup": None},
        "gradient, doubling": {"kind": "adapton"},
    }
    rows = []
    for name, policies, controllers in (("exciting", EXCITING, both | more), ("ball", BALL, both)):
        runs = session.study(controllers, 10**7, 16, set=policies)
        session.compare(runs, "Exciting set" if policies is EXCITING else "Plain ball", suffix=f"-{name}")
        epochs = [run.epochs for run in finished(runs["Newton, doubling"])]
        ends = [np.median([run[at][key] for run in epochs]) for key in ("excitation", "model_error") for at in (0, -1)]
        rows.append([name, *(number(value, 2) for value in ends)])
    session.table(["set", "excitation, first epoch", "last", "model error, first epoch", "last"], rows, "-epochs")


if __name__ == "__main__":
    main()

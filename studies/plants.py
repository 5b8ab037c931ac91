"""The untuned learner, and the LQG check, on every plant file in a folder."""

import numpy as np

import cvx_adapton as ca
from cvx_adapton.evaluation.optimum import no_control_cost
from cvx_adapton.files.plants import load_problem
from cvx_adapton.report.comparisons import finished
from cvx_adapton.report.runs import NOTHING_TO_GAIN, gap_closed, totals
from cvx_adapton.workflows.lqg import check_lqg

from .common import Session


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("plants", __doc__, arguments, folder="a folder of plant files in JSON")
    rows = []
    for path in sorted(session.folder.glob("*.json")):
        plant, weights = load_problem(path)
        loss = ca.QuadraticLoss(**weights)
        gain = 1 - ca.lqg(plant, loss).cost / no_control_cost(plant, loss)
        passed = check_lqg(str(path), {}, {}, None, None, 20_000 if session.quick else 10**6, 0)[0]["passed"]
        rows.append([path.stem, plant.states, "pass" if passed else "FAIL", f"{gain:.1%}"])
        for step, steps in (("gradient", 200_000), ("newton", 300_000)):
            steps, seeds = session.size(steps, 8)
            late, learner = steps * 3 // 4, {step: {"kind": "adapton", "step": step}}
            problem = {"plants": [str(path)], "loss": {}, "set": {}, "checkpoints": [late]}
            runs = finished(session.study(learner, steps, seeds, **problem)[step])
            if len(runs) < seeds:
                rows[-1] += [f"{seeds - len(runs)} FAILED", ""]
                continue
            closed = "-" if gain <= NOTHING_TO_GAIN else f"{min(gap_closed([run], late) for run in runs):.1%}"
            rows[-1] += [closed, f"{np.max(totals(runs, 'cost')[:, -1] / totals(runs, 'no_control')[:, -1]):.3f}"]
    columns = [f"{step}: {name}" for step in ("gradient", "Newton") for name in ("closed", "cost")]
    session.table(["plant", "states", "LQG check", "LQG saves", *columns], rows)
    print("Worst seed. closed: share of the gap, last quarter. cost: total, over that of no control.")


if __name__ == "__main__":
    main()

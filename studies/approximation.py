"""The lemma that an LDC cut to H taps of a DFC policy is close to it, for the LQG controller."""

import numpy as np

import cvx_adapton as ca
from cvx_adapton.evaluation.optimum import norm_sum
from cvx_adapton.report.style import COLOURS, band, panels
from cvx_adapton.report.tables import number

from .common import Session, oscillator

LENGTHS = (1, 2, 4, 6, 8, 12, 16, 20)


def main(arguments: list[str] | None = None) -> None:
    session, (plant, loss, _) = Session.start("approximation", __doc__, arguments), oscillator()
    (steps, seeds), optimum = session.size(seeds=32), ca.lqg(plant, loss)
    taps = optimum.controller.to_dfc(plant, 500)
    tails = np.array([norm_sum(taps[length:]) for length in LENGTHS])
    bounds, found = np.outer([1, norm_sum(plant.markov(500))], tails), np.zeros((2, seeds, len(LENGTHS)))
    for seed in range(seeds):
        exact = ca.simulate(plant, optimum.controller, loss, steps, seed=seed)
        largest = np.linalg.norm(exact.nature, axis=1).max()
        for index, length in enumerate(LENGTHS):
            cut = ca.simulate(plant, taps[:length], loss, steps, seed=seed)
            found[:, seed, index] = [
                np.linalg.norm(it, axis=1).max() / largest for it in (cut.u - exact.u, cut.y - exact.y)
            ]
    figure, (axis,) = panels(1, 1, width=6)
    for index, name in enumerate("uy"):
        band(axis, LENGTHS, found[index], index, f"largest difference in {name}")
        axis.plot(LENGTHS, bounds[index], "--", color=COLOURS[index], label="its bound")
    axis.set(yscale="log", xlabel="taps", xticks=LENGTHS, title="LQG against its first taps, over the largest ‖b‖")
    axis.legend(fontsize="small")
    session.figure(figure)
    shares = found.max(axis=1) / bounds
    excess = [ca.average_cost(plant, taps[:length], loss) - optimum.cost for length in LENGTHS]
    rows = [
        [length, *(number(it, 2) for it in row)] for length, *row in zip(LENGTHS, tails, *shares, excess, strict=True)
    ]
    session.table(["taps", "ψ", "worst u over its bound", "worst y over its bound", "extra cost per step"], rows)


if __name__ == "__main__":
    main()

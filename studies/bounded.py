"""The lemma on bounded signals: the largest norms so far, beside the paper's bounds at δ = 0.05."""

import numpy as np

import cvx_adapton as ca
from cvx_adapton.evaluation.optimum import norm_sum
from cvx_adapton.report.comparisons import finished
from cvx_adapton.report.style import band, panels
from cvx_adapton.report.tables import number
from cvx_adapton.systems.markov import spectral_radius

from .common import Session, oscillator


def bounds(steps: int, delta: float = 0.05) -> dict[str, float]:
    """κ_b, κ_u and κ_y. The warm-up's own bound on u is far below the policy's, so it is left out."""
    plant, loss, ball = oscillator()
    n, m, radius = plant.states, plant.outputs, spectral_radius(plant.A)
    growth = max(np.linalg.norm(np.linalg.matrix_power(plant.A / radius, t), 2) for t in range(500))
    sigma, w, z, C = (np.linalg.norm(it, 2) for it in (ca.lqg(plant, loss).kalman.Sigma, plant.W, plant.V, plant.C))
    state = np.sqrt(sigma * np.log(6 * n / delta)) + np.sqrt(w * np.log(4 * n * steps / delta)) / (1 - radius)
    nature = np.sqrt(2 * m * z * np.log(6 * m * steps / delta)) + C * growth * np.sqrt(2 * n) * state
    u = 2 * ball.radius * nature
    return {"nature": nature, "u": u, "y": nature + norm_sum(plant.markov(500)) * u}


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("bounded", __doc__, arguments)
    seeds = session.study({"AdaptOn": {"kind": "adapton"}})["AdaptOn"]
    runs, (figure, (axis,)), rows = finished(seeds), panels(1, 1, width=6), []
    for index, (name, bound) in enumerate(bounds(runs[0].times[-1]).items()):
        peaks = np.array([run.peaks[name] for run in runs])
        band(axis, runs[0].times, peaks, index, name)
        rows.append([name, number(peaks.max(), 3), number(bound, 3), len(seeds) - len(runs)])
    axis.set(xscale="log", xlabel="steps", ylim=(0, None), title="Largest norm so far (mean, 95% interval)")
    axis.legend()
    session.figure(figure)
    session.table(["signal", "largest on any seed", "the paper's bound", "failed runs"], rows)


if __name__ == "__main__":
    main()

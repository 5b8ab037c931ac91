"""The options, the problem and the output that the studies share."""

import argparse
import timeit
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import control
import numpy as np
from matplotlib.figure import Figure

import cvx_adapton as ca
from cvx_adapton.files.atomic import write_bytes, write_text
from cvx_adapton.report.comparisons import Comparison, growth_of, regrets
from cvx_adapton.report.runs import mean_and_error
from cvx_adapton.report.style import rendered
from cvx_adapton.report.tables import text_table, with_error
from cvx_adapton.study.results import StudyResult

LOSS = {"Q": 1.0, "R": 0.3}
BALL = {"length": 12, "radius": 4.0}
EXCITING = {"length": 16, "radius": 4.0, "exciting": 0.3}
NAIVE_GRID = (0.03, 0.1, 0.3, 1.0)  # the constants of which comparisons give LQG-NAIVE the best
NEWTON = {"kind": "adapton", "step": "newton"}


def oscillator() -> tuple[ca.Plant, ca.QuadraticLoss, ca.NormBall]:
    return (ca.load_plant("oscillator"), ca.QuadraticLoss(**LOSS), ca.NormBall((BALL["length"], 2, 2), BALL["radius"]))


def flipped(plant: ca.Plant) -> ca.Plant:
    """With the sign of the first of its two inputs reversed."""
    return ca.Plant(plant.A, plant.B * [-1, 1], plant.C, plant.W, plant.V)


def oscillator_limit() -> float:
    return ca.exploration_limit(*oscillator()[:2])


def seconds(work: Callable[[], Any], repeats: int = 3, calls: int = 1) -> float:
    """The best of several timings, so that compiling and other processes do not count."""
    return min(timeit.repeat(work, repeat=repeats, number=calls)) / calls


def forced_response_seconds(steps: int = 100_000) -> float:
    """The unit in which searches are timed: python-control's simulation of the bare oscillator."""
    plant = ca.load_plant("oscillator")
    system, inputs = control.ss(plant.A, plant.B, plant.C, 0, 1), np.random.default_rng(0).normal(size=(2, steps))
    return seconds(lambda: control.forced_response(system, inputs=inputs))


def mean_cell(values: Any) -> str:
    """Mean ± standard error."""
    return with_error(*mean_and_error(np.asarray(values)))


@dataclass
class Session:
    name: str
    quick: bool
    out: Path
    workers: int | None
    folder: Path | None
    limit: Callable[[], float] | None = None
    """Gives the c of c√T for the figure of the last study, if that was on the usual problem."""

    @classmethod
    def start(
        cls, name: str, description: str | None, arguments: list[str] | None, folder: str | None = None
    ) -> "Session":
        """``folder`` describes a folder of data that the study needs as its argument."""
        parser = argparse.ArgumentParser(f"python -m studies.{name}", description=description)
        if folder:
            parser.add_argument("folder", type=Path, help=folder)
        parser.add_argument("--quick", action="store_true", help="a size that takes seconds and proves nothing")
        parser.add_argument("--out", type=Path, default=Path("results"), help="where results go (default: results)")
        parser.add_argument("--workers", type=int, help="processes (default: one per core)")
        options = parser.parse_args(arguments)
        return cls(name, options.quick, options.out, options.workers, getattr(options, "folder", None))

    def size(self, steps: int = 10**6, seeds: int = 16, *, quick_seeds: int = 1) -> tuple[int, int]:
        return (1_200, quick_seeds) if self.quick else (steps, seeds)

    def cases(self, cases: dict[str, Any], quick: int = 1) -> dict[str, Any]:
        """All of them, or at the quick size only the first so many."""
        return dict(list(cases.items())[:quick]) if self.quick else cases

    def result(self, study: dict[str, Any]) -> StudyResult:
        """All studies share one store, so none is run twice."""
        usual = (study["plants"], study.get("loss"), study.get("noise")) == (["oscillator"], LOSS, None)
        self.limit = oscillator_limit if usual else None
        workers = self.workers or (1 if self.quick else None)
        return ca.run_study(study, self.out / "store", workers=workers, figures=False)

    def run(self, study: dict[str, Any]) -> dict[str, Any]:
        """The runs by problem, controller and seed."""
        return self.result(study).runs

    def study(
        self, controllers: dict[str, Any], steps: int = 10**6, seeds: int = 16, *, quick_seeds: int = 1, **parts: Any
    ) -> dict[str, Any]:
        """The runs by controller and seed on one problem: the oscillator, unless ``parts`` say otherwise."""
        steps, seeds = self.size(steps, seeds, quick_seeds=quick_seeds)
        study = {"plants": ["oscillator"], "steps": steps, "seeds": seeds, "loss": LOSS, "set": BALL}
        (runs,) = self.run(
            study | ({"checkpoints": 4} if self.quick else {}) | parts | {"controllers": controllers}
        ).values()
        return runs

    def table(self, header: list[str], rows: list[list[Any]], suffix: str = "") -> None:
        text = text_table(header, rows)
        write_text(self.out / f"{self.name}{suffix}.txt", text + "\n")
        print(text, end="\n\n")

    def figure(self, figure: Figure, suffix: str = "") -> None:
        for kind in ("png",) if self.quick else ("png", "pdf"):
            write_bytes(self.out / f"{self.name}{suffix}.{kind}", rendered(figure, kind))

    def compare(self, runs: dict[str, Any], title: str, rival: str = "hindsight", suffix: str = "") -> None:
        """The usual figure, and a table of final regret and growth against ``rival``."""
        rows = []
        for label, seeds in runs.items():
            curves, failed = regrets(seeds, rival), sum(run is None for run in seeds.values())
            final = "-" if curves is None else mean_cell(curves[:, -1])
            rows.append([label + f" ({failed} failed)" * bool(failed), final, growth_of(seeds, rival) or "-"])
        self.table(
            ["controller", f"regret vs {'LQG' if rival == 'lqg' else 'M*'}", "growth exponent [95%]"], rows, suffix
        )
        if figure := Comparison(title, runs, self.limit).figure():
            self.figure(figure, suffix)

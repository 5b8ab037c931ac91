"""Memory and scaling: long logs, long comparators, long studies and two workers. It needs Linux or macOS."""

import resource
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

from loky import ProcessPoolExecutor

import cvx_adapton as ca
from tests.helpers import logged

from .common import BALL, LOSS, Session, oscillator, seconds


def megabytes(work: Callable[..., Any], *arguments: Any) -> float:
    """The peak resident memory of a fresh process that does the work, libraries included."""

    def measured() -> float:
        work(*arguments)
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

    with ProcessPoolExecutor(1) as pool:
        return pool.submit(measured).result()


def study(steps: int, seeds: int = 1, workers: int = 1) -> float:
    problem = {"plants": ["oscillator"], "steps": steps, "seeds": seeds, "loss": LOSS, "set": BALL}
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        ca.run_study(problem | {"controllers": {"adapton": {"kind": "adapton"}}}, folder, workers=workers)
        return time.perf_counter() - start


def smooth_comparator(steps: int) -> None:
    plant, _, ball = oscillator()
    ca.best_in_hindsight(ca.simulate(plant, ca.AdaptOn(ball), ca.HuberLoss(), steps), ball)


def main(arguments: list[str] | None = None) -> None:
    session = Session.start("resources", __doc__, arguments)
    steps, rows = 2_000 if session.quick else 10**6, []
    if not session.quick:  # first, while this process is small: a child starts from its parent's peak
        rows += [[f"study of {size:,} steps, peak", f"{megabytes(study, size):.0f} MB"] for size in (steps, 10 * steps)]
        rows.append(["Huber comparator, 100,000 steps, peak", f"{megabytes(smooth_comparator, 10**5):.0f} MB"])
        alone, paired = (study(steps, 32, workers) for workers in (1, 2))
        rows.append([f"two workers against one ({alone:.0f} s)", f"{alone / paired:.2f}× as fast"])
    y, u = logged(oscillator()[0], 10 * steps, gain=-0.4)
    short, long = (seconds(lambda size=size: ca.identify(y=y[:size], u=u[:size])) for size in (steps, 10 * steps))
    rows.append([f"identify, {10 * steps:,} samples against a tenth", f"{long / short:.1f}× the time"])
    tracemalloc.start()
    ca.identify(y=y, u=u)
    rows.append(["the same, allocated beyond the data", f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f} MB"])
    tracemalloc.stop()
    session.table(["work", "measured"], rows)


if __name__ == "__main__":
    main()

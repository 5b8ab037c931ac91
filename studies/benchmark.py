"""Speed, as ratios measured in one run on one thread. The comparison with SIPPY needs the benchmark extra.

--evaporator FILE also times identify on that DaISy log. --release FOLDER also times the first compilation and a long
run, against those of the earlier release whose source is there.
"""

import argparse
import contextlib
import io
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import control
import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import cvx_adapton as ca
from cvx_adapton import dfc
from cvx_adapton.evaluation.kernels import close_loop
from cvx_adapton.online.compiled.filters import new_filters, zero_system
from cvx_adapton.online.compiled.step import Step
from cvx_adapton.report.tables import number
from cvx_adapton.systems.signals import writable
from tests import transcription
from tests.helpers import random_plant

from . import horizon
from .common import Session, flipped, forced_response_seconds, mean_cell, oscillator, seconds
from .early import Protocol
from .logs import LOGS
from .seeded_logs import furnace

PLANT, LOSS = random_plant(0, states=4, radius=0.7), ca.QuadraticLoss()
SLACK = ca.NormBall((30, 2, 2), 50.0)
FIRST_RUN = """
import cvx_adapton as ca
plant, ball = ca.load_plant("oscillator"), ca.NormBall((12, 2, 2), 4.0)
ca.regret(ca.simulate(plant, ca.AdaptOn(ball), ca.QuadraticLoss(), 3_000), ball)
"""
LONG_RUN = """
import timeit, cvx_adapton as ca
plant, ball, loss = ca.load_plant("oscillator"), ca.NormBall((12, 2, 2), 4.0), ca.QuadraticLoss(1.0, 0.3)
runs = lambda: [ca.simulate(plant, ca.AdaptOn(ball), loss, 10**6, seed=seed) for seed in range(3)]
print(min(timeit.repeat(runs, number=1, repeat=2)) / 3)
"""
TURNS = 5

Row = tuple[str, str, float, float, str]
"""The work, what it is timed against, the seconds of each, and the target."""


def learning(steps: int, policies: ca.PolicySet = SLACK, plant: ca.Plant = PLANT, **options: Any) -> Any:
    return ca.simulate(plant, ca.AdaptOn(policies, **{"markov_length": 20, **options}), LOSS, steps)


def afresh(point: np.ndarray, radius: float) -> np.ndarray:
    """The projection as one would first write it."""
    taps = [cp.Variable(tap.shape) for tap in point]
    distance = sum(cp.sum_squares(tap - target) for tap, target in zip(taps, point, strict=True))
    cp.Problem(cp.Minimize(distance), [sum(cp.norm(tap, 2) for tap in taps) <= radius]).solve(solver=cp.CLARABEL)
    return np.array([tap.value for tap in taps])


def run_rows(steps: int) -> list[Row]:
    slack, run = seconds(lambda: learning(steps)), learning(steps)
    system = control.ss(PLANT.A, PLANT.B, PLANT.C, 0, 1)
    bare = seconds(lambda: control.forced_response(system, inputs=run.u.T), 2)
    paper = {"radius": 50.0, "alpha": 1e5, "order": 4, "lags": 9, "markov_length": 20}
    given = (
        PLANT,
        run.nature[: steps // 10],
        run.u[: run.controller.warmup],
        run.controller.policy,
        np.eye(2),
        np.eye(2),
    )
    plain = 10 * seconds(lambda: transcription.adapton(*given, **paper), 1)  # its steps all cost the same
    tight = ca.NormBall((30, 2, 2), np.linalg.norm(run.controller.policy, 2, axis=(1, 2)).sum() / 4)
    share = (
        sum(epoch.projections for epoch in learning(steps, tight, projection="closed-form").controller.epochs) / steps
    )
    binding = seconds(lambda: learning(steps, tight, projection="closed-form"))
    longer = learning(2 * steps)
    return [
        (f"learning run, {steps:,} steps, slack set", "forced_response, bare plant", slack, bare, "≥ 8× as fast"),
        ("the same", "NumPy transcription", slack, plain, "≥ 100× as fast"),
        (f"binding set ({share:.0%} of steps), closed form", "the slack run", binding, slack, "≤ 6× the time"),
        (
            "700 Markov parameters",
            "20 of them",
            seconds(lambda: learning(steps, markov_length=700)),
            slack,
            "≤ 3× the time",
        ),
        (
            f"regret curve, {2 * steps:,} steps",
            "the run itself",
            seconds(lambda: ca.regret(longer, SLACK)),
            seconds(lambda: learning(2 * steps)),
            "≤ 2× the time",
        ),
        (
            "the same, binding set",
            "the run itself",
            seconds(lambda: ca.regret(longer, tight)),
            seconds(lambda: learning(2 * steps, tight, projection="closed-form")),
            "≤ 2× the time",
        ),
    ]


def clairvoyant_row(steps: int) -> Row:
    run = learning(steps)
    ours, theirs = seconds(lambda: ca.clairvoyant(run)), seconds(lambda: learning(steps), 2)
    return f"the clairvoyant, {steps:,} steps", "the run itself", ours, theirs, "≤ 3× the time"


def batch_rows(steps: int) -> list[Row]:
    plant, loss, ball = oscillator()

    def timed(policies: ca.PolicySet, step: str) -> float:
        return seconds(lambda: ca.simulate(plant, ca.AdaptOn(policies, step=step), loss, steps), 2)

    box, long = ball.with_bounds(-0.25, 0.25), ca.NormBall((100, 2, 2), 50.0)
    rows = [
        (f"entries within ±0.25, {step}", "the slack ball", timed(box, step), timed(ball, step), "≤ 3× the time")
        for step in ("gradient", "newton")
    ]
    return [
        *rows,
        ("Newton, 100 taps", "gradient steps", timed(long, "newton"), timed(long, "gradient"), "≤ 3× the time"),
    ]


def stabiliser_row(steps: int) -> Row:
    stabiliser = ca.lqg(PLANT, ca.QuadraticLoss(1.0, 100.0)).controller
    plain, behind = (seconds(lambda it=it: learning(steps, stabiliser=it), 2) for it in (None, stabiliser))
    return "behind a stabiliser of 4 states", "the plain run", behind, plain, "≤ 2.5× the time"


def watch_row(steps: int) -> Row:
    """The compiled step on a fixed record, with all of the watch's work and with none: a watch of no channels.

    The two take turns, since the machine's speed drifts by more than they differ. Neither raises alarms, which would
    time the way to Python and back.
    """
    run = learning(min(steps, 100_000))
    state, tables, plant = (
        run.controller.state,
        LOSS.tables(2, 2),
        writable(PLANT.A[None], PLANT.B[None], PLANT.C[None]),
    )
    idle = np.hstack([run.nature, 0 * run.u])

    def timed(step: Step) -> float:
        def work() -> None:
            y, u, done = np.empty_like(run.y), np.empty_like(run.u), 0
            rows, arrays = idle.copy(), (*plant, np.zeros((2, PLANT.states)))
            while done < len(rows):
                done += close_loop(arrays, rows[done:], y[done:], u[done:], np.inf, step, state.time + done, tables)[0]

        return seconds(work, 1)

    watch = state.guard.watch._replace(threshold=np.inf)
    blind = watch._replace(
        predictor=new_filters(zero_system(2, 4)),
        whitener=np.zeros((0, 2)),
        cost_weights=np.zeros(0),
        track=watch.track.copy(),
    )
    times = np.min([[timed(state.step._replace(watch=it)) for it in (watch, blind)] for _ in range(15)], axis=0)
    return "the compiled step, with its watch", "the same without", times[0], times[1], "≤ 1.15× the time"


def release_rows(release: Path) -> list[Row]:
    """Each in a process of its own. Compiling is what a first run and its regret take beyond a second one.

    The long runs take turns and the median counts, since processes differ by a tenth and the machine's speed drifts.
    """
    sources = Path(ca.__file__).parents[1], release.resolve()
    with tempfile.TemporaryDirectory() as cache:

        def run(code: str, source: Path) -> bytes:
            variables = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
            return subprocess.check_output([sys.executable, "-c", code], cwd=source, env=variables)

        first, second = np.array([[seconds(partial(run, FIRST_RUN, it), 1) for it in sources] for _ in range(2)])
        long = np.median([[float(run(LONG_RUN, it)) for it in sources] for _ in range(TURNS)], axis=0)
    ours, theirs = zip(first - second, long, strict=True)
    return [
        ("the first run's compilation", "that of the release", ours[0], theirs[0], "≤ 1× the time"),
        ("a million steps on the oscillator", "the release", ours[1], theirs[1], "≤ 1× the time"),
    ]


def protocol_row(seeds: int) -> Row:
    protocol = Protocol("laplacian")
    ours, nominal = (
        [make(seed) for seed in range(seeds)] for make in (protocol.adapton(identification="state"), protocol.nominal)
    )
    times = [seconds(lambda them=them: [protocol.regret(it, 0) for it in them]) / seeds for them in (ours, nominal)]
    return "300 steps of the Laplacian protocol", "the nominal baseline", times[0], times[1], "≤ 3× the time"


def batch_regret(steps: int, seeds: int, step: str) -> list[str]:
    plant, loss, ball = oscillator()
    box, cells = ball.with_bounds(-0.25, 0.25), [step]
    for batch in (None, 1):
        runs = (ca.simulate(plant, ca.AdaptOn(box, step=step, batch=batch), loss, steps, seed=s) for s in range(seeds))
        cells.append(mean_cell([ca.regret(run, box, times=[steps]).vs_hindsight[0] for run in runs]))
    return cells


def projection_rows() -> list[Row]:
    ball, point = ca.NormBall((30, 2, 2), 4.0), np.random.default_rng(0).normal(size=(30, 2, 2)) / 4
    fresh, difference = (
        seconds(lambda: afresh(point, 4.0), 5),
        np.abs(ball.project(point) - ball.project(point, "closed-form")).max(),
    )
    closed = seconds(lambda: ball.project(point, "closed-form"), 5, 200)
    return [
        (
            "one CVXPY projection",
            "a problem written afresh",
            seconds(lambda: ball.project(point), 5, 10),
            fresh,
            "≥ 40× as fast",
        ),
        (f"one closed-form projection (equal to {difference:.0e})", "the same", closed, fresh, "≥ 3,000× as fast"),
    ]


def margins_row(masses: int) -> Row:
    chain = ca.mass_spring_chain(masses)
    controller = ca.lqg(chain, LOSS).controller
    ours, theirs = seconds(lambda: ca.margins(chain, controller), 2), seconds(lambda: ca.lqg(chain, LOSS), 2)
    return f"margins of a chain of {masses} masses", "its lqg", ours, theirs, "≤ 2× the time"


def estimation_rows(quick: bool, evaporator: Path | None) -> list[Row]:
    """The slowest of a few seeds. The logs are not quite linear and drift, so that the search uses all its budget."""
    unit, against = forced_response_seconds(1_000 if quick else 100_000), "forced_response, 100,000 steps"

    def identifying(log: Any, order: int | None = None) -> float:
        with warnings.catch_warnings(action="ignore", category=ca.AdaptOnWarning):
            return seconds(lambda: ca.identify(y=log.y, u=log.u, order=order, effort=0.01 if quick else 1.0), 1)

    # Two slow states that the inputs barely move, and two fast ones.
    A = [[0.985, -0.08, 0, 0], [0.04, 0.999, -0.03, 0.01], [-0.5, 0, -0.3, 0.2], [2.5, -0.1, -0.9, -0.3]]
    slow = ca.Plant(A, [[0.004, 0.001], [-0.09, 0], [-1.2, 0], [-3.2, 0.001]], np.eye(4))
    ball, steps, seeds = ca.lqg_ball(slow, LOSS), 500 if quick else 10_000, range(1 if quick else 3)
    learning_slowly = max(
        seconds(lambda s=s: ca.simulate(slow, ca.AdaptOn(ball), LOSS, steps, seed=s), 2) for s in seeds
    )
    identifying(furnace(np.random.default_rng(0), 100, 1))  # loads the compiled code
    short, long = (
        max(identifying(furnace(np.random.default_rng(seed), *size)) for seed in seeds)
        for size in ((600, 6), (3_152, 3))
    )
    rows = [
        ("identify, 600 rows, 3 inputs and 6 outputs", against, short, unit, "≤ 3× the time"),
        ("identify, 3,152 rows, 3 inputs and 3 outputs", against, long, unit, "≤ 10× the time"),
        (f"learning run, {steps:,} steps, slow and fast modes", against, learning_slowly, unit, "≤ 1× the time"),
    ]
    if evaporator:
        inputs, outputs, given = LOGS["evaporator.dat"]
        log = ca.read_log(evaporator, inputs=inputs, outputs=outputs)
        for order, how in ((given, "given"), (None, "chosen")):
            rows.append(
                (f"identify, the evaporator, order {how}", against, identifying(log, order), unit, "≤ 10× the time")
            )
    return rows


def varying_rows(steps: int) -> list[Row]:
    """On an oscillator whose first input changes sign every thousand steps. The ball of radius 0.5 binds."""
    plant, loss, ball = oscillator()
    plants = plant, flipped(plant)
    switching = ca.VaryingPlant({t: plants[t // 1_000 % 2] for t in range(0, steps, 1_000)})
    short, long = (ca.simulate(switching, np.zeros(ball.shape), loss, it) for it in (steps // 10, steps))
    unit, tight = forced_response_seconds(steps // 10), ca.NormBall(ball.shape, 0.5)
    edges, against = min(20, steps // 1_000), f"forced_response, {steps // 10:,} steps"
    whole, tenth = (seconds(lambda run=run: ca.regret(run, ball), 2) for run in (long, short))
    intervals = seconds(lambda: ca.interval_regret(short, tight, edges), 1)
    sequence = seconds(lambda: ca.best_sequence(short, tight, edges, path_length=0.1), 1)
    return [
        (f"regret on a switching plant, {steps:,} steps", against, whole, unit, "≤ 15× the time"),
        ("the same", "a tenth of the steps", whole, tenth, "≤ 10× the time"),
        (
            f"interval regret, {edges} edges, {steps // 10:,} steps, binding set",
            against,
            intervals,
            unit,
            "≤ 15× the time",
        ),
        ("the best sequence, likewise", against, sequence, unit, "≤ 15× the time"),
    ]


def horizon_rows(quick: bool) -> list[Row]:
    unit, against = forced_response_seconds(1_000 if quick else 100_000), "forced_response, 100,000 steps"
    designs = {f"30 steps, {it}": (horizon.MEASURED, 30, {"objective": it}) for it in horizon.PUBLISHED}
    designs |= {f"10 steps, alternating sensor, ρ = {it}": (horizon.alternating(it), 10, {}) for it in (0.85, 1.05)}
    designs["10 steps, with limits"] = horizon.alternating(0.85), 10, {"require": horizon.limits}
    times = {
        name: seconds(lambda it=it: ca.finite_horizon(it[0], horizon.LOSS, it[1], **it[2]))
        for name, it in designs.items()
    }
    return [(f"finite horizon, {name}", against, taken, unit, "≤ 30× the time") for name, taken in times.items()]


def plain_rows(steps: int) -> list[Row]:
    """Gradient steps of dfc on the oscillator, in a set that does not bind."""
    (plant, loss, ball), rule = oscillator(), dfc.GradientDescent(lambda t: 0.2 / (t + 2_000))
    models = {"a known plant": {"model": plant}, "SysId": {"estimator": dfc.SysId(3, 7), "warmup": 300}}
    learners = {name: dfc.Learner(ball, step=rule, **options) for name, options in models.items()}
    times = {name: seconds(lambda it=it: ca.simulate(plant, it, loss, steps)) for name, it in learners.items()}
    unit = forced_response_seconds(steps)
    return [
        (f"dfc.Learner, {name}, {steps:,} steps", "forced_response", it, unit, "≤ 15× the time")
        for name, it in times.items()
    ]


def other_rows(samples: int, repeats: int) -> list[Row]:
    def command(*words: str) -> float:
        return seconds(lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True), repeats)

    rows = [
        (
            "cvx-adapton --help",
            "import cvxpy",
            command("-m", "cvx_adapton", "--help"),
            command("-c", "import cvxpy"),
            "≥ 1× as fast",
        )
    ]
    try:
        from sippy_unipi import system_identification
    except ImportError:
        print('SIPPY is not installed, so identify is not compared. Install it with: pip install ".[benchmark]"')
        return rows
    run = learning(samples, dither=0.5, dither_decay=0)
    with contextlib.redirect_stdout(io.StringIO()):
        peer = seconds(lambda: system_identification(run.y.T.copy(), run.u.T.copy(), "PARSIM-K", SS_fixed_order=4), 1)
    ours = seconds(lambda: ca.identify(y=run.y, u=run.u, order=4))
    return [(f"identify, {samples:,} closed-loop samples", "SIPPY's PARSIM-K", ours, peer, "≥ 50× as fast"), *rows]


def latency(steps: int, step: str) -> list[str]:
    agent, x, times = ca.AdaptOn(SLACK, markov_length=20, step=step), np.zeros(4), []
    for nature in learning(steps).nature:
        y = nature + PLANT.C @ x
        start = time.perf_counter()
        u = agent.act(y)
        agent.learn(LOSS)
        times.append(time.perf_counter() - start)
        x = PLANT.A @ x + PLANT.B @ u
    return [step, *(number(1e6 * value, 3) for value in np.quantile(times, [0.5, 0.999, 1]))]


def scaling(steps: int, taps: int, channels: int) -> list[Any]:
    plant, policies = (random_plant(0, 4, channels, channels, radius=0.7), ca.NormBall((taps, channels, channels), 1e4))
    cost = [
        seconds(lambda rule=rule: learning(steps, policies, plant, step=rule, warmup=2000), 1)
        for rule in ("gradient", "newton")
    ]
    return [taps, channels, *(number(1e6 * value / steps, 2) for value in cost)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--evaporator", type=Path)
    parser.add_argument("--release", type=Path)
    given, arguments = parser.parse_known_args(arguments)
    if given.release and not (given.release / "cvx_adapton").is_dir():
        parser.error(f"{given.release} holds no cvx_adapton. Give the folder of a release's source.")
    session = Session.start("benchmark", __doc__, arguments)
    steps = 1_500 if session.quick else 500_000
    print(f"{platform.machine()}, Python {platform.python_version()}")
    with threadpool_limits(1):
        rows = []
        timings = [*run_rows(steps), stabiliser_row(steps), *batch_rows(steps * 2 // 5), *projection_rows()]
        timings += estimation_rows(session.quick, given.evaporator)
        timings += [watch_row(steps), protocol_row(1 if session.quick else 8)]
        timings.append(margins_row(3 if session.quick else 60))
        timings.append(clairvoyant_row(2 * steps))
        timings += plain_rows(min(steps, 20_000)) + varying_rows(2 * steps) + horizon_rows(session.quick)
        if given.release:
            timings += release_rows(given.release)
        for work, against, ours, theirs, target in timings + other_rows(min(steps, 20_000), 1 if session.quick else 3):
            ratio = (
                f"{number(theirs / ours, 3)}× as fast" if "fast" in target else f"{number(ours / theirs, 2)}× the time"
            )
            rows.append([work, against, f"{number(1e3 * ours, 3)} ms", ratio, target])
        session.table(["work", "against", "time", "measured", "target"], rows)
        size = (200, 1) if session.quick else (20_000, 2)
        rows = [batch_regret(*size, step) for step in ("gradient", "newton")]
        session.table(["regret vs M*, entries within ±0.25", "in batches", "batch=1"], rows, "-batches")
        latency(200 if session.quick else 3_000, "gradient")  # loads the compiled code
        rows = [latency(300 if session.quick else 100_000, step) for step in ("gradient", "newton")]
        session.table(["act + learn, µs", "median", "99.9%", "worst"], rows, "-latency")
        sizes = [(10, 2)] if session.quick else [(10, 2), (30, 2), (100, 2), (10, 1), (10, 4), (10, 8)]
        rows = [scaling(2_200 if session.quick else 100_000, *size) for size in sizes]
        session.table(["taps", "inputs = outputs", "gradient, µs a step", "Newton, µs a step"], rows, "-scaling")


if __name__ == "__main__":
    main()

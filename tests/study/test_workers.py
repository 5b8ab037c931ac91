"""Real processes, and a real Dask cluster on loopback. Starting one takes seconds, so each serves several checks."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cvx_adapton as ca

SCRIPT = Path(__file__).with_name("own_algorithm.py")


@contextmanager
def started(*words):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would pass on "ignore"
    process = subprocess.Popen([sys.executable, *map(str, words)], start_new_session=True, stderr=subprocess.DEVNULL)
    signal.signal(signal.SIGINT, before)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture(scope="module")
def own():
    """The script's definitions. As in a notebook, no other process can import them."""
    names = {"__name__": "notebook"}
    exec(compile(SCRIPT.read_text(), "<cell>", "exec"), names)
    return SimpleNamespace(**names)


@pytest.fixture(scope="module")
def rows(own, tmp_path_factory):
    """From one worker."""
    folder = tmp_path_factory.mktemp("study")
    return ca.run_study(own.study(folder / "trap"), folder, figures=False, workers=1).rows


def test_one_worker_gives_the_rows_of_simulate(own, rows):
    seed = int(np.random.SeedSequence(1, spawn_key=(3,)).generate_state(1)[0])
    controller = own.make(SimpleNamespace(policy_set=own.SET, seed=seed))
    run = ca.simulate(own.PLANT, controller, own.LOSS, 300, seed=1, noise=own.NOISE)
    found = [row["regret_vs_hindsight"] for row in rows if (row["controller"], row["seed"]) == ("mine", 1)]
    assert found == pytest.approx(ca.regret(run, own.SET, times=[100, 300]).vs_hindsight, rel=1e-10)
    assert {row["status"] for row in rows} == {"ok"}


@pytest.mark.filterwarnings("error::cvx_adapton.AdaptOnWarning")
def test_so_do_two_after_a_kill_a_resume_and_a_dead_worker(own, rows, tmp_path):
    with started(SCRIPT, tmp_path) as script:
        assert script.wait(180) == -signal.SIGKILL
    (trap := tmp_path / "trap").write_text("3")
    done = []
    result = ca.run_study(own.study(trap), tmp_path, figures=False, workers=2, progress=lambda n, _: done.append(n))
    assert done == [2, 3, 4] and not trap.exists() and result.rows == rows


def test_so_does_a_dask_cluster_that_loses_a_worker(own, rows, tmp_path):
    from distributed import LocalCluster

    (trap := tmp_path / "trap").write_text("0")
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        worker = ("-m", "dask", "worker", cluster.scheduler_address, "--nthreads", 1, "--no-nanny", *local)
        with started(*worker), started(*worker):
            result = ca.run_study(own.study(trap), tmp_path, figures=False, scheduler=cluster.scheduler_address)
    assert not trap.exists() and result.rows == rows


def test_what_cannot_travel_is_refused_before_a_process_starts(own, tmp_path):
    with pytest.raises(ca.InputError, match=r"factory cannot be sent.*workers=1"):
        ca.run_study(own.study(threading.Lock()), tmp_path, workers=2)


def test_ctrl_c_stops_a_run_and_keeps_the_finished_seeds(tmp_path):
    with started("-m", "cvx_adapton", "run", "--steps", 20_000, "--seeds", 10_000, "--out", tmp_path) as process:
        while not (tmp_path / "run.json").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) != 0
    assert json.loads((tmp_path / "run.json").read_text())["seeds"][0] == 0

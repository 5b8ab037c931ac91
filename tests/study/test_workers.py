"""Real processes, and a real Dask cluster on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

import cvx_adapton as ca

STUDY = """
plants = ["oscillator"]
steps = 30_000
seeds = 8
[controllers.adapton]
kind = "adapton"
"""


@contextmanager
def started(*words):
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, words)], start_new_session=True, stderr=subprocess.DEVNULL
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The file, and its results from one worker."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    ca.run_study(folder / "study.toml", folder, figures=False, workers=1)
    return folder / "study.toml", (folder / "results.csv").read_text()


def test_two_workers_give_the_same_results_after_a_kill_a_resume_and_a_dead_worker(study, tmp_path):
    (path, expected), calls = study, []

    def kill_a_worker(done, _):
        calls.append(done)
        if len(calls) == 3:
            next(child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())).kill()

    with started("cvx_adapton", "study", path, "--out", tmp_path, "--workers", 2):
        wait_for(lambda: len(list(tmp_path.glob("runs/*.json"))) >= 2)
    ca.run_study(path, tmp_path, figures=False, workers=2, progress=kill_a_worker)
    assert calls[0] >= 2 and len(calls) > 3 and (tmp_path / "results.csv").read_text() == expected


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(study, tmp_path):
    local, contact = (
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        tmp_path / "dask.json",
    )
    worker = ("dask", "worker", "--scheduler-file", contact, "--nthreads", 1, "--no-nanny", *local)
    with (
        started("dask", "scheduler", "--port", 0, "--scheduler-file", contact, *local),
        started(*worker) as doomed,
        started(*worker),
    ):
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        ca.run_study(
            study[0], tmp_path, figures=False, scheduler=address, progress=lambda done, _: done == 2 and doomed.kill()
        )
        assert doomed.wait() == -signal.SIGKILL
    assert (tmp_path / "results.csv").read_text() == study[1]


def test_ctrl_c_stops_a_run_and_keeps_the_finished_seeds(tmp_path):
    with started("cvx_adapton", "run", "--steps", 300_000, "--seeds", 10_000, "--out", tmp_path) as process:
        wait_for((tmp_path / "run.json").exists)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) != 0
    assert json.loads((tmp_path / "run.json").read_text())["seeds"][0] == 0

"""One run of a study. A job is plain data that fixes the result, so its hash names the stored run."""

import hashlib
import json
import platform
import threading
import warnings
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from .. import __version__
from .._errors import AdaptOnError, AdaptOnWarning, DivergenceError
from ..evaluation.rollout import fresh_controller
from ..evaluation.simulate import check_scenario
from ..evaluation.stream import Measurement, measure
from ..systems.plant import Plant
from .recipes import make_controller, make_loss, make_noise, make_sets

Job = dict[str, Any]
Record = dict[str, Any]

_ONE_AT_A_TIME = threading.Lock()  # warning filters are process-wide, and threads would gain nothing


def key_of(job: Job) -> str:
    return hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:32]


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "cvxpy", "clarabel", "control", "numba")}
    return {"cvx-adapton": __version__, "python": platform.python_version()} | libraries


def prepare(job: Job) -> Callable[..., Measurement]:
    """Build and check everything that the job needs, and return the function that runs it."""
    plant, loss, noise = Plant(**job["plant"]), make_loss(job["loss"]), make_noise(job["noise"])
    check_scenario(plant, loss, job["times"][-1], job["seed"], noise)
    comparators, playable = make_sets(job["set"], plant)
    controller = fresh_controller(plant, make_controller(job["controller"], plant, loss, playable), job["times"][-1])
    return lambda progress=None: measure(
        plant, controller, loss, comparators, np.array(job["times"]), seed=job["seed"], noise=noise, progress=progress
    )


def record_of(job: Job, status: str, message: str = "", result: Measurement | None = None) -> Record:
    return {
        "settings": job,
        "versions": versions(),
        "status": status,
        "message": message,
        "result": result and vars(result),
    }


def run_job(job: Job) -> Record:
    """The status is ``ok``, ``diverged`` or ``failed``, which would recur, or ``crashed``, which might not."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AdaptOnWarning)
        try:
            result = prepare(job)()
        except AdaptOnError as error:
            return record_of(job, "diverged" if isinstance(error, DivergenceError) else "failed", str(error))
        except Exception as error:  # one run's fault must not end the study; it is reported with the rest
            return record_of(job, "crashed", repr(error))
    return record_of(job, "ok", " ".join(dict.fromkeys(str(warning.message) for warning in caught)), result)

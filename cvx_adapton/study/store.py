"""Finished runs on disk: one JSON file each, named by the hash of its settings."""

import json
import warnings
from pathlib import Path

from .._errors import AdaptOnWarning, InputError
from ..evaluation.stream import Measurement
from ..files.atomic import write_text
from .jobs import Job, Record, key_of

FORMAT_VERSION = 1


def _path(folder: Path, job: Job) -> Path:
    return folder / "runs" / f"{key_of(job)}.json"


def store(folder: Path, record: Record) -> None:
    write_text(_path(folder, record["settings"]), json.dumps({"format_version": FORMAT_VERSION} | record))


def measurement_of(record: Record) -> Measurement | None:
    return Measurement(**record["result"]) if record["status"] == "ok" else None


def stored(folder: Path, job: Job) -> Record | None:
    """The job's record, or None if it has to be run."""
    path = _path(folder, job)
    try:
        record = json.loads(path.read_bytes())
        later = record["format_version"] > FORMAT_VERSION
        if not later:
            measurement_of(record)
            return record if record["settings"] == job and record["status"] != "crashed" else None
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError):
        warnings.warn(f"{path} is damaged, so that run is done again.", AdaptOnWarning, stacklevel=2)
        return None
    raise InputError(f"{path} was written by a later release. Upgrade cvx-adapton, or use another folder.")

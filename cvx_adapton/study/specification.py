"""Reading and checking a whole study file, and expanding it into jobs."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from .. import _limits
from .._checks import count, unknown
from .._errors import InputError
from ..evaluation.regret import checkpoints
from ..files.matrices import MOST_BYTES, parse_toml
from ..files.plants import load_controller, load_problem, matrices_of
from ..files.text import PathLike, decode, read_bytes
from ..systems.builtin import BUILTIN
from .jobs import Job, prepare
from .recipes import Table, as_table, make_loss, sized

_KEYS = [
    "plants",
    "steps",
    "seeds",
    "checkpoints",
    "loss",
    "set",
    "noise",
    "sweep",
    "controllers",
    "name",
    "description",
    "format_version",
]
_MOST_RUNS = 10**6


@dataclass(frozen=True)
class Arm:
    """One controller, with one choice of its swept options, on one problem."""

    plant: str
    scenario: Table
    """The swept settings of the loss, the set and the noise."""
    controller: str
    options: Table
    """The controller's swept options."""
    job: Job
    """Without the seed."""
    sized_from_lqg: bool

    @property
    def problem(self) -> str:
        return _label(self.plant, self.scenario)

    @property
    def label(self) -> str:
        return _label(self.controller, self.options)


def _label(name: str, swept: Table) -> str:
    return name + f" ({', '.join(f'{key}={value}' for key, value in swept.items())})" * bool(swept)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _combinations(sweep: Any) -> list[Table]:
    """Every combination of the listed values. Nested tables become dotted keys."""
    flat: Table = {}
    for key, values in as_table(sweep, "sweep").items():
        flat |= {f"{key}.{inner}": it for inner, it in values.items()} if isinstance(values, dict) else {key: values}
    total = 1
    for key, values in flat.items():
        if not isinstance(values, list) or not values or len(set(map(str, values))) < len(values):
            raise InputError(f"The sweep over {key} must be a list of different values.")
        total = count(total * len(values), "The number of combinations in a sweep", most=10_000)
    return [dict(zip(flat, values, strict=True)) for values in product(*flat.values())]


def _seeds(value: Any) -> list[int]:
    if not isinstance(value, list):
        return list(range(count(value, "seeds", most=_limits.SEEDS)))
    seeds = [count(seed, "A seed", least=0) for seed in value]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError("seeds must be a number of seeds, or a list of different ones.")
    return seeds


def _controllers(tables: Any, folder: Path) -> list[tuple[str, Table, Table]]:
    """Each controller's name, swept options and full settings."""
    found = []
    for name, given in as_table(tables, "controllers").items():
        with _within(f"controller {name!r}"):
            table = as_table(given, "A controller")
            for swept in _combinations(table.pop("sweep", {})):
                settings = table | swept
                if settings.get("kind") == "fixed" and "file" in settings:
                    ldc = load_controller(folder / str(settings.pop("file")))
                    settings |= matrices_of(ldc, "ABCD" if ldc.A.size else "D")
                found.append((name, swept, settings))
    if not found:
        raise InputError('A study needs a controller, such as [controllers.adapton] with kind = "adapton".')
    return found


def _arms(study: Table, folder: Path, seeds: int) -> Iterator[Arm]:
    plants = [study["plants"]] if isinstance(study["plants"], str) else study["plants"]
    if (
        not isinstance(plants, list)
        or not plants
        or not all(isinstance(p, str) for p in plants)
        or len(set(plants)) < len(plants)
    ):
        raise InputError("plants must be a list of different built-in names or file paths.")
    times = checkpoints(
        steps := count(study["steps"], "steps", most=_limits.STEPS), study.get("checkpoints", 30)
    ).tolist()
    times += [steps] * (times[-1] < steps)
    controllers, scenarios = _controllers(study["controllers"], folder), _combinations(study.get("sweep", {}))
    count(len(plants) * len(scenarios) * len(controllers) * seeds, "The number of runs", most=_MOST_RUNS)
    stems = Counter(Path(name).stem for name in plants)
    for name, scenario in product(plants, scenarios):
        with _within(f"plant {name!r}"):
            plant, weights = load_problem(
                name if name in BUILTIN or not (Path(name).suffix or (folder / name).exists()) else folder / name
            )
            parts = {part: as_table(study.get(part, {}), part) for part in ("loss", "set", "noise")}
            for dotted, value in scenario.items():
                part, _, key = dotted.partition(".")
                if part not in parts or not key:
                    error = unknown("part to sweep", part, parts)
                    raise InputError(
                        f"{error} Write keys like set.radius; sweep a controller's options in its own table."
                    )
                parts[part][key] = value
            parts["loss"] = weights | parts["loss"]
            given, parts["set"] = parts["set"], sized(parts["set"], plant, make_loss(parts["loss"]))
            for controller, swept, settings in controllers:
                job = {"plant": matrices_of(plant, "ABCWVS"), **parts, "controller": settings, "times": times}
                with _within(f"controller {controller!r}"):
                    prepare(job | {"seed": 0})
                shown = Path(name).stem if stems[Path(name).stem] == 1 else name
                yield Arm(shown, scenario, controller, swept, job, given != parts["set"])


def read_study(source: PathLike | Table) -> tuple[list[Arm], list[int]]:
    """The arms and the seeds. Every combination is built once, so a mistake shows before any work starts."""
    if isinstance(source, dict):
        study, folder, place = source, Path(), "The study"
    else:
        study, folder, place = (
            parse_toml(decode(read_bytes(source, MOST_BYTES), source), source),
            Path(source).parent,
            str(source),
        )
    with _within(place):
        # Through JSON, as every job will go: arrays become lists, and paths and dates text.
        study = json.loads(
            json.dumps(
                as_table(study, "the study", _KEYS),
                default=lambda it: it.tolist() if hasattr(it, "tolist") else str(it),
            )
        )
        if missing := [key for key in ("plants", "steps", "seeds", "controllers") if key not in study]:
            raise InputError(f"It needs {', '.join(missing)}. Keys at the top must come before the first [table].")
        if study.get("format_version", 1) != 1:
            raise InputError(
                f"Its format_version is {study['format_version']}; this release reads 1. Upgrade cvx-adapton."
            )
        seeds = _seeds(study["seeds"])
        return list(_arms(study, folder, len(seeds))), seeds

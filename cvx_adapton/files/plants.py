"""Plant files and controller files."""

import json
import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array, numbers, unknown
from .._errors import InputError
from ..convex.losses import QuadraticLoss
from ..systems.builtin import BUILTIN
from ..systems.ldc import LDC
from ..systems.plant import Plant
from .atomic import write_text
from .matrices import read_mapping
from .text import PathLike

FORMAT_VERSION = 1
_PLANT_KEYS = ("A", "B", "C", "D", "W", "V", "S", "Q", "R", "dt")
_ALIASES = {"ts": "dt"}
_DESCRIPTIVE = re.compile(
    "[_$].*|name|source|licen[cs]e|description|comment|notes|author|date|year|version|format|format_version"
    "|inputs|outputs|states|units|identification|id|doi|url"
)


def load_plant(path_or_name: PathLike) -> Plant:
    """A built-in plant, or one from a JSON, TOML, .npz or .mat file with A, B, C and optionally W, V, S, dt."""
    return load_problem(path_or_name)[0]


def load_problem(path_or_name: PathLike) -> tuple[Plant, dict[str, Any]]:
    """The plant, and the weights Q and R of its file, which default to the identity."""
    if isinstance(path_or_name, str) and path_or_name in BUILTIN:
        return BUILTIN[path_or_name](), {"Q": 1.0, "R": 1.0}
    path = Path(path_or_name)
    if not path.suffix and not path.exists():
        raise InputError(f"{unknown('plant', str(path_or_name), BUILTIN)} Or give the path of a file.")
    raw = read_mapping(path)
    try:
        found = _matrices(raw, _PLANT_KEYS, "ABC")
        if found.pop("D", np.zeros(1)).any():
            raise InputError(
                "The plant has feedthrough (D is not zero), but u[t] is chosen after y[t] is seen. "
                "Delay the input by one step, or drop D."
            )
        weights = {name: found.pop(name, np.ones(())).tolist() for name in "QR"}
        dt = found.pop("dt", np.ones(1))
        if dt.size != 1:
            raise InputError("dt must be one number.")
        plant = Plant(**found, dt=1.0 if dt.item() == -1 else dt.item())  # MATLAB's -1: discrete, time not given
        QuadraticLoss(weights["Q"], weights["R"]).check(plant.outputs, plant.inputs, 1)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return plant, weights


def load_controller(path: PathLike) -> LDC:
    """An LDC from a file with A, B, C and D, or with D alone for a static gain."""
    raw = read_mapping(path)
    try:
        static = not {name.strip().upper() for name in raw} & set("ABC")
        found = _matrices(raw, ("A", "B", "C", "D", "dt"), "D" if static else "ABC")
        if not found.get("dt", np.ones(1)).all():
            raise InputError("dt is 0, which marks a continuous-time controller. Sample it first.")
        if static or not found["A"].size:
            return LDC.static(found.get("D", 0.0))
        gain = found.get("D", np.zeros(()))
        shape = (len(found["C"]), found["B"].shape[-1])
        return LDC(
            found["A"],
            found["B"],
            found["C"],
            gain.reshape(shape) if gain.ndim == 1 and gain.size == np.prod(shape) else gain,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def matrices_of(owner: Any, names: Iterable[str]) -> dict[str, Any]:
    """The named arrays as nested lists."""
    return {name: getattr(owner, name).tolist() for name in names}


def save_plant(plant: Plant, path: PathLike, **descriptions: Any) -> None:
    content = {"format_version": FORMAT_VERSION, **matrices_of(plant, "ABCWVS"), "dt": plant.dt, **descriptions}
    lines = [f" {json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in content.items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _matrices(raw: dict[str, Any], keys: tuple[str, ...], required: str) -> dict[str, Array]:
    """The known keys in their own spelling, with scalars and flat vectors given their shape."""
    spelling, found = {key.lower(): key for key in keys} | _ALIASES, dict[str, Array]()
    for given, value in raw.items():
        name = given.strip().lower()
        if name == "format_version" and not np.array_equal(np.ravel(value), [FORMAT_VERSION]):
            raise InputError(
                f"Its format_version is {value}, and this release reads {FORMAT_VERSION}. Upgrade cvx-adapton."
            )
        if name not in spelling:
            # Text describes the plant. Numbers under an unknown name were meant to have an effect.
            near_miss = len(name) > 1 and get_close_matches(name, spelling, cutoff=0.6)
            if not _DESCRIPTIVE.fullmatch(name) and (_is_numeric(value) or (near_miss and not isinstance(value, str))):
                raise unknown("key", given, keys)
        elif spelling[name] in found:
            raise InputError(f"{spelling[name]} is given twice, in different spellings. Keep one.")
        elif value is not None:
            found[spelling[name]] = numbers(value, given)
    if missing := [key for key in required if key not in found]:
        raise InputError(f"{', '.join(missing)} not found. The file needs {', '.join(required)} at its top level.")
    for key in found.keys() & set("WVQR"):
        found[key] = found[key].squeeze() if 1 in found[key].shape else found[key]
    if "A" in found and found["A"].size:
        found["A"] = found["A"].reshape(1, 1) if found["A"].size == 1 else found["A"]
        n = len(found["A"])
        for key in found.keys() & set("BCS"):
            if found[key].ndim < 2 and (n == 1 or found[key].size == n):
                found[key] = found[key].reshape((-1, n) if key == "C" else (n, -1))
            elif key == "S" and found[key].size == 1:
                found[key] = found[key].squeeze()
    return found


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "iufc"
    except ValueError:  # rows of unequal length
        return True

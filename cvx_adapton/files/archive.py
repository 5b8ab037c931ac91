"""Saving runs and learners: an .npz file of plain arrays, and one JSON tree that says how they fit together.

Only the classes in ``_CLASSES`` are ever built, and no code is stored. The tree holds their attributes by name,
so renaming one changes the format: raise ``FORMAT_VERSION``, and migrate the older tree in ``load``.
"""

import json
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from .. import __version__, _limits
from .._errors import AdaptOnWarning, InputError
from ..convex.custom_loss import CustomLoss
from ..convex.expressions import Written
from ..convex.kernels import Factors
from ..convex.losses import HuberLoss, Loss, QuadraticLoss
from ..convex.pieces import Box, GainLimit
from ..convex.sets import NormBall, PolicySet, Widened, as_set
from ..evaluation.simulate import Run
from ..online.adapton import AdaptOn
from ..online.certainty import CertaintyEquivalent, Optimistic
from ..online.estimator import Estimator, Model
from ..online.fixed import FixedController, NoControl
from ..online.kernels import Descent, Linear, Memory, Step, Tape
from ..online.learner import Epoch, Intervention, Learner
from ..online.rivals import ExploreThenCommit, KnownModel
from ..online.settings import Settings
from ..online.state import is_consistent
from ..online.warmup import Warmup
from ..sysid.realisation import Innovations
from ..sysid.regression import RunningMoments
from ..systems.ldc import LDC
from ..systems.plant import Plant
from ..systems.signals import Filter, LaggedSums
from .atomic import replacing
from .matrices import read_npz
from .text import PathLike, read_bytes

FORMAT_VERSION = 1
_MOST_BYTES = _limits.RUN_BYTES + 2**30
_CONTROLLERS = (AdaptOn, KnownModel, ExploreThenCommit, CertaintyEquivalent, Optimistic, FixedController, NoControl)
_PROBLEM = (Run, Plant, LDC, QuadraticLoss, HuberLoss, NormBall, PolicySet, Box, GainLimit, Widened)
_LEARNING = (Settings, Warmup, Estimator, RunningMoments, LaggedSums, Filter, Model, Innovations, Epoch, Intervention)
_COMPILED = (Step, Tape, Memory, Descent, Linear, Factors)
_CLASSES: dict[str, Any] = {cls.__name__: cls for cls in (*_CONTROLLERS, *_PROBLEM, *_LEARNING, *_COMPILED)}
_REBUILT: dict[str, Any] = {"_tables": {"dict": {}}, "_program": None}  # caches, stored empty


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    def each(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: _REBUILT[name] if name in _REBUILT else _encode(item, arrays) for name, item in fields.items()}

    kind = type(value)
    if isinstance(value, np.generic):
        return _encode(value.item(), arrays)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else {"float": str(value)}
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name, "writeable": value.flags.writeable}
    if kind in (list, tuple):
        return {kind.__name__: [_encode(item, arrays) for item in value]}
    if kind is Written:
        return {"code": "policy_set", "text": str(value), "values": _encode(value.fingerprint(), arrays)}
    if kind is CustomLoss:
        return {"code": "loss"}
    if _CLASSES.get(kind.__name__) is kind:
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        kept = {
            name: item for name, item in fields.items() if not isinstance(getattr(kind, name, None), cached_property)
        }
        return {"class": kind.__name__, "fields": each(kept)}
    warnings.warn(
        f"The {kind.__name__} is your own code and is not saved; it loads as None.", AdaptOnWarning, stacklevel=2
    )
    return None


def save(item: Any, path: PathLike) -> None:
    """Write a run, or a controller at any point of its own loop, atomically."""
    if type(item) not in (Run, *_CONTROLLERS):
        raise InputError(
            f"save takes a run or a built-in controller, not {type(item).__name__}. The order is save(item, path)."
        )
    arrays: dict[str, Any] = {}
    header = {"format": "cvx-adapton", "format_version": FORMAT_VERSION, "written_by": __version__}
    tree = json.dumps(header | {"item": _encode(item, arrays)}, allow_nan=False)
    with replacing(path) as stream:
        write = np.savez if isinstance(item, Run) else np.savez_compressed
        write(stream, tree=np.frombuffer(tree.encode(), dtype=np.uint8), **arrays)


def _written(policy_set: PolicySet) -> list[Written]:
    """The set's code, in the order in which it is saved."""
    nested = (_written(piece.base) if isinstance(piece, Widened) else [piece] for piece in policy_set.geometry.pieces)
    return [piece for pieces in nested for piece in pieces if isinstance(piece, Written)]


def load(path: PathLike, *, policy_set: PolicySet | None = None, loss: Loss | None = None) -> Any:
    """The run or controller that :func:`save` wrote. A loaded learner continues bit for bit.

    Code is not stored: pass the learner's ``policy_set`` again if it used ``where``, and a run's ``loss`` again
    if it was a ``CustomLoss``.
    """
    arrays = read_npz(read_bytes(path, _MOST_BYTES), path, _MOST_BYTES)
    code = [] if policy_set is None else _written(as_set(policy_set))

    def supplied(node: dict[str, Any]) -> Any:
        if node["code"] == "loss":
            if not isinstance(loss, CustomLoss):
                raise InputError(f"{path} was made with a CustomLoss. Pass it again: load(path, loss=...).")
            return loss
        saved = decode(node["values"])
        given = code[0].fingerprint() if code else None
        if given is None or given.shape != saved.shape or not np.allclose(given, saved, equal_nan=True):
            raise InputError(
                f"{path} was made with constraints written as code ({node['text'][:200]}). "
                "Pass the same set again: load(path, policy_set=...)."
            )
        return code.pop(0)

    def decode(node: Any) -> Any:
        match node:
            case {"array": name, "writeable": writeable}:
                arrays[name].flags.writeable = writeable
                return arrays[name]
            case {"class": name, "fields": fields}:
                cls, values = _CLASSES[name], {key: decode(item) for key, item in fields.items()}
                if issubclass(cls, tuple):
                    return cls(**values)
                built = object.__new__(cls)
                vars(built).update(values)
                if isinstance(built, Learner) and not is_consistent(built._step, built.outputs, built.inputs):
                    raise ValueError("the learner's arrays do not fit together")
                return built
            case {"list": items}:
                return [decode(item) for item in items]
            case {"tuple": items}:
                return tuple(decode(item) for item in items)
            case {"float": text}:
                return float(text)
            case {"dict": _}:
                return {}
            case {"code": _}:
                return supplied(node)
        return node

    try:
        tree = json.loads(arrays["tree"].tobytes())
        if tree["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {tree['format_version']}, from a later release. Upgrade cvx-adapton."
            )
        item = decode(tree["item"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or was not written by save ({error!r}).") from None
    if code:
        raise InputError(f"policy_set has constraints that the one in {path} lacks. Pass the same set.")
    return item

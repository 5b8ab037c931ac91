"""What all the controllers of a comparison share: a plant, a loss, a set, noise and a stabiliser."""

from typing import Any

from .._errors import InputError
from ..convex.losses import Loss
from ..convex.sets import PolicySet, as_set
from ..evaluation.noise import Noise
from ..files.plants import matrices_of
from ..systems.ldc import LDC
from ..systems.plant import Plant
from .digests import loss_digest, noise_digest, set_digest
from .jobs import Job
from .recipes import Table, make_loss, sized
from .sweeps import at_horizon

PARTS = {"loss": Loss, "set": tuple, "noise": Noise}
"""With the type of each as an object. A set is a pair: the comparator's, and the learner's."""


def is_object(part: Any) -> bool:
    return isinstance(part, Loss | PolicySet | tuple | Noise)


def pose(plant: Plant, weights: Table, parts: Table, stabiliser: LDC | None, times: list[int]) -> tuple[Job, str]:
    """A job that lacks only its controller and seed, and its set and stabiliser in words.

    Each of ``parts`` is a table or an object. ``weights`` are those of the plant's file.
    """
    objects = {part: _checked(part, parts[part], plant) for part in PARTS if is_object(parts[part])}
    tables = {part: at_horizon(parts[part], times[-1]) for part in PARTS if part not in objects}
    if "loss" in tables:
        tables["loss"] = weights | tables["loss"]
    loss = objects.get("loss") or make_loss(tables["loss"])
    loss.check(plant.outputs, plant.inputs, times[-1])
    settings = {"plant": matrices_of(plant, "ABCWVS"), **tables, "times": times}
    if "set" in tables:
        settings["set"] = sized(tables["set"], plant, loss)
    job = Job(settings | {part: _described(it, plant, times[-1]) for part, it in objects.items()}, objects)
    job.setting()
    policies = job.settings["set"]
    about = f"set of {policies['length']} taps and radius {policies['radius']:g}"
    about += ", sized from the true plant's LQG policy (prior knowledge)" * (policies != tables.get("set", policies))
    return job, about


def _checked(part: str, given: Any, plant: Plant) -> Any:
    if part == "set" and isinstance(given, PolicySet):
        given = (given, given)
    if not isinstance(given, PARTS[part]) or (part == "set" and len(given) != 2):
        raise InputError(f"The {part} cannot be this {type(given).__name__}. Give a table, or a {part} object.")
    for policies in given if part == "set" else ():
        as_set(policies, plant.inputs, plant.outputs, feedforward=True)
    return given


def _described(part: Any, plant: Plant, steps: int) -> Table:
    if isinstance(part, Loss):
        return {"digest": loss_digest(part, plant.outputs, plant.inputs, steps)}
    if isinstance(part, Noise):
        return {"digest": noise_digest(part)}
    return {"digest": set_digest(*part), "length": part[0].shape[0], "radius": part[0].radius}

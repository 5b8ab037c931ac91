"""How far a learner has come, as the named fields of a saved file, and back."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._checks import Array, count
from ..online import kernels
from ..online.arrays import new_linear, new_memory
from ..online.model import Model
from ..online.state import Epoch, Intervention, Metric, State
from ..sysid.realisation import Innovations
from ..systems.ldc import LDC

Fields = dict[str, Any]

LAWS = {kernels.PROBING: "probing", kernels.POLICY: "policy", kernels.LINEAR: "ldc"}
_EPOCH = (
    "start",
    "markov",
    "arx_length",
    "excitation",
    "step_size",
    "projections",
    "solver_seconds",
    "closed_form_difference",
)


def newest_first(ring: Array, newest: int, width: int = 1) -> Array:
    """A ring of the compiled step as a plain history that ends at step ``newest``, with ``width`` columns a step."""
    size = ring.shape[1] // 2
    start = size and size - width - newest * width % size
    return ring[:, start : start + size]


def _fill_ring(ring: Array, history: Array, newest: int, width: int = 1) -> None:
    size = ring.shape[1] // 2
    fill(ring, np.tile(np.roll(history, size and size - width - newest * width % size, axis=1), 2))


def fill(array: Array, saved: Any) -> None:
    """The compiled code takes shapes on trust, so saved numbers only ever go into arrays that the learner made."""
    if np.shape(saved) != array.shape:
        raise ValueError("the learner's arrays do not fit together")
    array[...] = saved


def _named(owner: Any, names: Iterable[str] = ("A", "B", "C", "D", "F", "Omega")) -> Fields:
    return {name: getattr(owner, name) for name in names}


def progress_of(state: State) -> Fields:
    (law, tape, memory, descent, linear), newest = state.step, state.time - 1 + state.acted
    model, metric, products = state.model, state.metric, state.sums.products
    return {
        "time": state.time,
        "acted": state.acted,
        "seed": state.seed,
        "playing": LAWS[law],
        "next_review": state.due,
        "epochs": [_named(epoch, _EPOCH) | {"model": _named(epoch.model)} for epoch in state.epochs],
        "interventions": [_named(event, ("time", "action", "reason")) for event in state.interventions],
        "warm_up": {
            "length": state.warmup,
            "running": state.warming,
            "scale": state.probe.scale,
            "top_scale": state.probe.top,
            "rungs_left": state.probe.rungs_left,
        },
        "data": {
            "loss_curvature": tape.weight,
            "lagged_products": products.sums,
            "first_rows": state.sums.first,
            "recent_rows": state.recent,
            "unsummed_rows": state.unsummed,
        },
        "model": model and _named(model.system) | {"markov": model.markov, "noise_response": model.noise},
        "history": {
            "inputs": newest_first(memory.inputs, newest),
            "natures": newest_first(memory.natures, newest),
            "responses": newest_first(memory.features, newest, memory.markov[..., 0].size),
        },
        "guard": {
            "fallbacks": state.fallbacks,
            "power": memory.power,
            "ceiling": memory.ceiling,
            "quiet_power": state.quiet_power,
        },
        "descent": {
            "policy": descent.policy,
            "rate": descent.rate,
            "offset": descent.offset,
            "preconditioner": descent.preconditioner,
            "metric": metric and {"matrix": metric.matrix, "scale": metric.scale},
            "counterfactual": descent.point,
            "last_member": descent.anchor,
            "clearance": descent.clearance,
            "advised": state.advised,
        },
        "ldc": _named(linear, "ABCD") | {"state": linear.state[0]},
    }


def restore(state: State, saved: Fields) -> None:
    """Bring the state of a new learner, made with the saved options, to the saved point."""
    state.time, state.acted = count(saved["time"], "The saved time", least=0), bool(saved["acted"])
    state.seed, state.due = saved["seed"], count(saved["next_review"], "The next review", least=state.time + 1)
    state.epochs = [Epoch(**epoch | {"model": Innovations(**epoch["model"])}) for epoch in saved["epochs"]]
    state.interventions = [Intervention(**event) for event in saved["interventions"]]
    warm_up, guard = saved["warm_up"], saved["guard"]
    state.warmup, state.warming, state.probe.rungs_left = warm_up["length"], warm_up["running"], warm_up["rungs_left"]
    state.fallbacks = guard["fallbacks"]
    state.step = state.step._replace(law={name: law for law, name in LAWS.items()}[saved["playing"]])
    _restore_data(state, saved["data"])
    _restore_model(state, saved["model"], saved["history"])
    _restore_laws(state, saved["descent"], saved["ldc"])
    fill(state.probe.scale, warm_up["scale"])
    fill(state.probe.top, warm_up["top_scale"])
    fill(state.quiet_power, guard["quiet_power"])
    fill(state.step.memory.power, guard["power"])
    fill(state.step.memory.ceiling, guard["ceiling"])


def _restore_data(state: State, saved: Fields) -> None:
    sums, channels = state.sums, state.recent.shape[1]
    sums.products.count = state.time + state.acted - len(saved["unsummed_rows"])
    state.recent, sums.first = (
        np.array(saved[name], float).reshape(-1, channels) for name in ("recent_rows", "first_rows")
    )
    last = state.recent[-sums.products.last.shape[2] :]
    sums.products.last[0, :, sums.products.last.shape[2] - len(last) :] = last.T
    fill(sums.products.sums, saved["lagged_products"])
    fill(state.unsummed, saved["unsummed_rows"])
    fill(state.step.tape.weight, saved["loss_curvature"])


def _restore_model(state: State, saved: Fields | None, history: Fields) -> None:
    if saved is None:
        if not state.probing:
            raise ValueError("the learner controls without a model")
        return
    shape, newest = state.step.memory.markov.shape[:2], state.time - 1 + state.acted
    markov, noise = (np.array(saved.pop(name), float) for name in ("markov", "noise_response"))
    if markov.shape[1:] != shape or len(markov) < 2:
        raise ValueError("the model does not fit the learner")
    has_policy = state.step.law == kernels.POLICY or history["responses"].size
    memory = new_memory(markov, len(state.step.descent.policy) if has_policy else 0)
    _fill_ring(memory.inputs, history["inputs"], newest)
    _fill_ring(memory.natures, history["natures"], newest)
    _fill_ring(memory.features, history["responses"], newest, markov[0].size)
    state.model, state.step = Model(Innovations(**saved), markov, noise), state.step._replace(memory=memory)


def _restore_laws(state: State, saved: Fields, ldc: Fields) -> None:
    size = len(state.step.descent.policy) * bool(saved["preconditioner"].size)
    descent = state.step.descent._replace(
        rate=float(saved["rate"]), offset=float(saved["offset"]), preconditioner=np.zeros((size, size))
    )
    fill(descent.policy, saved["policy"])
    fill(descent.preconditioner, saved["preconditioner"])
    fill(descent.point, saved["counterfactual"])
    fill(descent.anchor, saved["last_member"])
    fill(descent.clearance, saved["clearance"])
    state.metric, state.advised = saved["metric"] and Metric(**saved["metric"]), saved["advised"]
    fill(state.step.linear.D, ldc["D"])
    linear = new_linear(LDC(*(ldc[name] for name in "ABCD")))
    fill(linear.state[0], ldc["state"])
    state.step = state.step._replace(descent=descent, linear=linear)

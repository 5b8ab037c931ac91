"""Telling disturbances from the plant.

A load, a drift, a daily cycle or hum shows as a mode near the unit circle. Left free, such a mode takes a little of the
input by chance, and its slowness turns that little into a large false gain. So it gets no input unless the data
show that it is reached.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from .._checks import Array
from ..systems.markov import spectral_radius
from .realisation import Innovations, with_state
from .search import Candidate, Source

# Within this distance of the unit circle, a mode's false tail can outweigh the true response.
SLOW = 0.03
# Within this distance, a mode is more likely a disturbance's than the plant's.
LASTING = 0.003
# Such a mode needs this much more deviance to count as reached, and more for each row: a step or a drift is no
# Gaussian noise, so the usual bounds on chance do not hold for it.
LASTING_EVIDENCE, LASTING_EVIDENCE_PER_ROW = 20, 2e-3
# The most that is asked of a slow plant's own states. It is what any mode needs at 10,000 rows, so that short records,
# in which a load can pass for the plant, are judged as strictly as ever.
ESTABLISHED_EVIDENCE = 40
# Akaike's price of an unknown. One that lowers the deviance by more is expected to lower the model's error too.
AKAIKE = 2
# A mode that is this many times slower than all the rest stands alone, as a disturbance's does.
SEPARATION = 10


def set_apart(
    free: Candidate[Source],
    refine: Callable[[Candidate[Source], float], Candidate[Source]],
    *,
    drifts: bool = True,
    earlier: Innovations | None = None,
    for_control: bool = False,
) -> Candidate[Source]:
    """With the slow modes that the inputs do not evidently reach as its last states, cut off from them.

    ``refine(start, rival)`` gives the most likely model near a start, unless it cannot reach that criterion. Without
    ``drifts``, only modes that oscillate are tried.

    If an ``earlier`` model has shown the plant itself to be slow, the evidence asked of its states stops growing.
    Under feedback their evidence grows more slowly than the rows, so an integrator would be cut off in the end.

    A model ``for_control`` should err least, and need not be the simplest. A slow mode that neither lasts nor stands
    alone then keeps its input on weaker evidence, since feedback hides much of it and the mode may hold much of the
    cost. The others must not: a false tail gives u a long memory, which can foretell a disturbance and so seem to
    cause it.
    """
    established = _slow_plants_order(earlier) if earlier else 0

    def distance(pole: complex) -> float:
        return abs(abs(pole) - 1) if drifts or abs(pole - 1) > SLOW else 1.0

    distances = np.unique(np.array([distance(pole) for pole in np.linalg.eigvals(free.model.A)], np.float32))
    kept = free
    for inside, outside in zip(distances[distances < SLOW], distances[1:], strict=False):
        try:
            start = _cut_off(free, distance, float(inside + outside) / 2)
        except np.linalg.LinAlgError:  # the modes are too close to be told apart
            continue
        if not start.unreached:
            continue
        margin = evidence_needed(start)
        if start.order - start.unreached < established:
            margin = min(margin, ESTABLISHED_EVIDENCE)
        trial = refine(start, free.criterion + margin)
        reached = not trial.criterion < free.criterion + margin
        if for_control and not margin and outside < SEPARATION * inside:
            reached |= trial.deviance - free.deviance > AKAIKE * (free.unknowns - trial.unknowns)
        # Two slow modes may stand for one disturbance, and come apart only together. So a failure ends nothing.
        if not reached:
            kept = trial
    return kept


def evidence_needed(apart: Candidate) -> float:
    """The margin in the criterion by which a model whose inputs reach every mode must beat this one."""
    first = apart.order - apart.unreached
    lasting = spectral_radius(apart.model.A[first:, first:]) > 1 - LASTING
    return LASTING_EVIDENCE + LASTING_EVIDENCE_PER_ROW * apart.likelihood.rows if lasting else 0.0


def with_load(model: Innovations, error: Array) -> Innovations:
    """With a last state that holds a constant load, of the kind that leaves this steady one-step ``error``."""
    offset = error + model.C @ np.linalg.lstsq(np.eye(len(model.A)) - model.A, model.F @ error)[0]
    return with_state(model, 1.0, offset, SLOW * error / (error @ error))


def unreached_states(model: Innovations) -> int:
    """How many of its last states are cut off from the inputs."""
    n = len(model.A)
    return max(k for k in range(n) if not model.B[n - k :].any() and not model.A[n - k :, : n - k].any())


def _slow_plants_order(model: Innovations) -> int:
    """The number of states that the inputs reach, or zero if all of those are quick."""
    n = len(model.A) - unreached_states(model)
    return n if spectral_radius(model.A[:n, :n]) > 1 - SLOW else 0


def _cut_off(free: Candidate[Source], distance: Callable[[complex], float], edge: float) -> Candidate[Source]:
    """The modes whose distance from the unit circle is within ``edge`` come last, and lose their input."""
    model = free.model
    A, turn, reached = schur(model.A, sort=lambda real, imaginary: distance(complex(real, imaginary)) > edge)
    B = turn.T @ model.B
    B[reached:, : free.likelihood.inputs] = 0.0
    turned = replace(model, A=A, B=B, C=model.C @ turn, F=turn.T @ model.F)
    starts = free.starts.reshape(-1, len(A)) @ turn
    return Candidate(free.likelihood, turned, len(A) - reached, starts)


def fading(estimate: Candidate) -> Innovations:
    """Its model with disturbances that fade, however slowly, so that they make it neither unstable nor unbounded."""
    model, first = estimate.model, estimate.order - estimate.unreached
    radius, most = spectral_radius(model.A[first:, first:]), 1 - 1 / (2 * estimate.likelihood.horizon)
    if radius <= most:
        return model
    A = model.A.copy()
    A[first:, first:] *= most / radius
    return replace(model, A=A)

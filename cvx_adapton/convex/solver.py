"""The one place that calls a solver, and the cones that it is fastest on."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from .._errors import InputError, SolveError

_TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11, "tol_ktratio": 1e-9}
# An interior-point path that stalls short of the tolerances usually gets there with shorter steps.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.8},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
)


class Named(NamedTuple):
    """A constraint, and how to report its price. Constraints that only define helpers have no name."""

    constraint: Any
    name: str | None = None
    unit: float = 1.0
    """What the constraint was divided by."""
    entries: NDArray[np.bool_] | None = None
    """The entries of the policy that the rows of the constraint stand for."""


class Certificate(NamedTuple):
    """Clarabel's conic data (``A x + s = b`` with cost ``cᵀx``) and its primal-dual answer."""

    data: dict[str, Any]
    answer: Any


def conic_form(problem: cp.Problem) -> tuple[dict[str, Any], Any, Any]:
    """CVXPY's data for Clarabel at the parameters' present values, and the way back from its answer."""
    backend = "SCIPY" if any(c.args[0].ndim > 2 for c in problem.constraints) else None  # for stacked cones
    return problem.get_problem_data(cp.CLARABEL, canon_backend=backend, solver_opts={})


def solve(problem: cp.Problem, form: tuple[dict[str, Any], Any, Any] | None = None) -> Certificate:
    """Solve with Clarabel. The answer is judged by its residuals, not by its label."""
    data, chain, inverse = form or conic_form(problem)
    for attempt in _ATTEMPTS:
        options = {**_TIGHT, "chordal_decomposition_enable": False, "max_threads": 1, **attempt}
        answer = chain.solve_via_data(problem, data, warm_start=False, solver_opts=options)
        status = str(answer.status)
        if "PrimalInfeasible" in status:
            raise InputError(
                "The policy set is empty: no policy meets all its constraints. Relax one, or enlarge the radius."
            )
        gap = abs(answer.obj_val - answer.obj_val_dual) / max(1.0, abs(answer.obj_val))
        if status.endswith("Solved") and answer.r_prim <= 1e-8 and answer.r_dual <= 1e-7 and gap <= 1e-8:
            problem.unpack(chain.invert(answer, inverse))
            return Certificate(data, answer)
    raise SolveError(
        f"Clarabel stopped with status {status} (residuals {answer.r_prim:.1e} and {answer.r_dual:.1e}, "
        f"gap {gap:.1e}). Bring the channels and the constraints to similar scales."
    )


def lower_bound(certificate: Certificate) -> float:
    """A bound below the minimum of a linear objective, by weak duality.

    The dual point lies inside its cone. What it lacks in feasibility is charged as if every variable were
    ten times the largest in the answer, and at least ten times the set's radius.
    """
    data, answer = certificate
    dual = np.array(answer.z)
    shortfall = np.abs(data["c"] + data["A"].T @ dual).sum()
    return float(-data["b"] @ dual - 10 * max(1.0, np.abs(answer.x).max()) * shortfall)


def spectral_norms(rows: Any, shape: tuple[int, int]) -> tuple[Any, list[Named]]:
    """Upper bounds on the spectral norms of matrices stored one per row, and the cones that make them so.

    Vectors and 2×2 matrices need only second-order cones, which are stacked in one constraint:
    ``σ_max([[a, b], [c, d]]) = (‖(a + d, b - c)‖ + ‖(a - d, b + c)‖) / 2``.
    """
    blocks = rows.shape[0]
    if min(shape) == 1:
        bounds = cp.Variable(blocks)
        return bounds, [Named(cp.SOC(bounds, rows, axis=1))]
    if shape == (2, 2):
        mix = np.array([[1, 0, 0, 1], [0, 1, -1, 0], [1, 0, 0, -1], [0, 1, 1, 0]]).T / 2
        halves = cp.Variable(2 * blocks)
        pairs = cp.reshape(rows @ mix, (2 * blocks, 2), order="C")
        return halves[::2] + halves[1::2], [Named(cp.SOC(halves, pairs, axis=1))]
    # [[t I, M], [Mᵀ, t I]] is positive semidefinite exactly when t ≥ σ_max(M).
    p, m = shape
    bounds, lift = cp.Variable(blocks), np.zeros((p * m, p + m, p + m))
    lift[:, :p, p:] = np.eye(p * m).reshape(-1, p, m)
    entries = np.concatenate([lift + lift.swapaxes(1, 2), np.eye(p + m)[None]]).reshape(p * m + 1, -1)
    flat = cp.hstack([rows, bounds[:, None]]) @ entries
    return bounds, [Named(cp.PSD(cp.reshape(flat, (blocks, p + m, p + m), order="C")))]

"""A state-space model from measured outputs and inputs."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .. import _limits
from .._checks import Array, choice, count, positive
from .._errors import AdaptOnWarning, InputError
from ..systems.markov import impulse_response, spectral_radius
from ..systems.plant import Plant
from .confidence import Ellipsoid, ellipsoid, weak_excitation
from .data import as_experiments, channel_means, sum_moments, usable_windows
from .open_loop import open_loop_model
from .realisation import REALISATIONS, Innovations
from .regression import Moments, Regression
from .selection import fewest_lags, fit_model
from .validation import Validation, validate

METHODS = (*REALISATIONS, "open-loop")
_MOST_LAGS = 40


@dataclass(frozen=True, eq=False, repr=False)
class IdentifiedModel(Innovations):
    """``x[t+1] = A x + B u + F e``, ``y = C x + D u + e``, for y and u less their offsets."""

    dt: float
    method: str
    lags: int
    singular_values: Array
    y_offset: Array
    u_offset: Array
    windows: int
    """The windows that were fitted."""
    dropped_windows: int
    """The windows left out because they touch a gap."""
    excitation: float
    """``σ_min(Σ φφᵀ) / T`` for the regressor φ, in the data's units."""
    warnings: tuple[str, ...]
    _regression: Regression

    @property
    def order(self) -> int:
        return len(self.A)

    def markov(self, length: int) -> Array:
        """``D, CB, CAB, ...``, as ``(length, outputs, inputs)``."""
        return impulse_response(self.A, self.B, self.C, self.D, count(length, "length", most=10**7))

    def ellipsoid(self, confidence: float = 0.95, *, norm_bound: float | None = None) -> Ellipsoid:
        """The paper's confidence set for the regression's coefficients.

        ``norm_bound`` bounds their Frobenius norm; by default twice the estimate's stands in for it.
        """
        return ellipsoid(self._regression, confidence, norm_bound)

    def validate(self, *, y: Any, u: Any) -> Validation:
        """One-step prediction and free simulation of one held-out record, each from its own best initial state."""
        experiments = as_experiments(y, u)
        if len(experiments) > 1 or [signal.shape[1] for signal in experiments[0]] != list(self.D.shape):
            raise InputError(f"validate takes one record with {len(self.D)} outputs and {self.D.shape[1]} inputs.")
        return validate(self, *experiments[0], np.r_[self.y_offset, self.u_offset])

    def to_plant(self, *, feedthrough: str = "refuse") -> Plant:
        """The plant with the identified noise: ``W = F Ω Fᵀ``, ``V = Ω``, ``S = F Ω``.

        A plant has no feedthrough, so a model with one needs a conversion: ``"delay"`` makes every input act
        one step later, with one more state per input, and ``"drop"`` leaves D out.
        """
        conversion, (m, p) = choice(feedthrough, "conversion", ["refuse", "delay", "drop"]), self.D.shape
        if spectral_radius(self.A) >= 1:
            raise InputError(f"{_unstable(self.A)} It cannot be used as a plant.")
        if not self.D.any() or conversion == "drop":
            return self.as_plant(self.dt)
        if conversion == "refuse":
            raise InputError(
                "The model has feedthrough, but a plant's input is chosen after its output is seen. Identify "
                'without feedthrough, or pass feedthrough="delay" (inputs act a step later) or "drop".'
            )
        A = block_diag(self.A, np.zeros((p, p)))
        A[:-p, -p:] = self.B
        B, C, F = np.eye(len(A))[:, -p:], np.hstack([self.C, self.D]), np.vstack([self.F, np.zeros((p, m))])
        return Innovations(A, B, C, 0 * self.D, F, self.Omega).as_plant(self.dt)

    def __repr__(self) -> str:
        return f"IdentifiedModel(order={self.order}, lags={self.lags}, method={self.method!r})"


def _unstable(A: Array) -> str:
    return (
        f"The estimate is unstable (spectral radius {spectral_radius(A):.4f}). "
        "If the plant is stable, try another order, remove a drift or record more data."
    )


def identify(
    *,
    y: Any,
    u: Any,
    order: int | None = None,
    feedthrough: bool = False,
    lags: int | None = None,
    method: str = "pbsid",
    remove_offsets: bool = True,
    dt: float = 1.0,
) -> IdentifiedModel:
    """Fit a state-space model, in open or closed loop.

    Parameters
    ----------
    y, u
        ``(T, outputs)`` and ``(T, inputs)``, or lists of them for several experiments. NaN marks a gap.
    order, lags
        The number of states and the regression's past steps; chosen from the data by default.
    feedthrough
        Estimate D. Under feedback from ``y[t]`` to ``u[t]`` this biases the whole model.
    method
        ``"pbsid"`` (predictor-based state sequence), ``"sysid"`` (the paper's), or ``"open-loop"``
        (least-squares Markov parameters and Ho-Kalman), which feedback biases.
    remove_offsets
        Subtract each channel's mean, and remember it.
    """
    method, dt = choice(method, "method", METHODS), positive(dt, "dt")
    experiments = as_experiments(y, u)
    m, p = (signal.shape[1] for signal in experiments[0])
    order = None if order is None else count(order, "order", most=_limits.STATES)
    lags = None if lags is None else count(lags, "lags")
    needed = lags or fewest_lags(order or 1, min(m, p) if method == "open-loop" else m, method)
    limit = _limits.REGRESSORS // (m + p)
    count(needed, "The number of lags" if lags else f"The number of lags that order {order} needs", most=limit)
    offset = channel_means(experiments) * bool(remove_offsets)

    usable = usable_windows(experiments, lags or min(limit, max(_MOST_LAGS, 2 * (order or 0) + 1)))
    unknowns = np.arange(len(usable)) * (m + p) + p + m
    if usable[needed] <= unknowns[needed] + 1:
        raise InputError(
            f"Too few rows for {f'order {order}' if order else 'a model'}: {needed} lags need over "
            f"{unknowns[needed] + 1} windows of {needed + 1} rows without a gap, and there are "
            f"{usable[needed]:.0f}. Give more data, or lower the order."
        )
    # More lags are tried only while they leave four windows per unknown, and gaps spare a tenth of the data.
    affordable = (usable >= 4 * unknowns) & (usable >= usable[0] / 10)
    most = max(needed, int(affordable.sum()) - 1)

    @cache
    def moments_of(length: int) -> Moments:
        return sum_moments(experiments, offset, length)

    if method == "open-loop":
        fit = fit_model(moments_of, most, order=order, feedthrough=feedthrough, filtered=True)
        if most < 2 * -(-len(fit.model.A) // min(m, p)) and order:
            raise InputError(f"Order {order} needs more than {most} lags with this method. Raise the lags.")
        used = moments_of(lags or most)
        model, values = open_loop_model(used, min(len(fit.model.A), max(1, used.lags // 2 * min(m, p))), feedthrough)
    else:
        fit = fit_model(
            moments_of,
            most,
            method=method,
            order=order,
            lags=lags,
            feedthrough=feedthrough,
            prefer_stable=True,
            filtered=True,
        )
        model, values, used = fit.model, fit.singular_values, fit.regression.moments

    reason = weak_excitation(moments_of(most), feedthrough)
    notes = [f"Weak excitation: {reason}"] * bool(reason) + [_unstable(model.A)] * (spectral_radius(model.A) >= 1)
    for note in notes:
        warnings.warn(note, AdaptOnWarning, stacklevel=2)
    possible = sum(max(0, len(outputs) - used.lags) for outputs, _ in experiments)
    return IdentifiedModel(
        **vars(model),
        dt=dt,
        method=method,
        lags=used.lags,
        singular_values=values,
        y_offset=offset[:m],
        u_offset=offset[m:],
        windows=used.count,
        dropped_windows=possible - used.count,
        excitation=fit.regression.moments.excitation(),
        warnings=tuple(notes),
        _regression=fit.regression,
    )

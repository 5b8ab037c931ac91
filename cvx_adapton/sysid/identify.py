"""A state-space model from measured outputs and inputs."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .. import _limits
from .._checks import choice, count, positive
from .._errors import AdaptOnWarning, InputError
from .._threads import one_thread
from ..systems.markov import spectral_radius
from . import notes
from .confidence import weak_excitation
from .data import Experiment, as_experiments, centre_and_scale
from .dead_time import with_delays
from .fitting import SEARCHED_ROWS, Fitted, most_likely, operating_point
from .likelihood import Estimate, first_guess, settled
from .model import IdentifiedModel
from .outliers import Cleaned, clean
from .predictor import Predictor
from .realisation import REALISATIONS, Innovations
from .records import SHORTEST_RECORD, Records, unbroken
from .residuals import residual_tests
from .subspace import Subspace
from .uncertainty import Uncertainty

METHODS = (*REALISATIONS, "open-loop")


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
    """Fit a state-space model, in open or closed loop, with its dead times and without the data's outliers.

    Parameters
    ----------
    y, u
        ``(T, outputs)`` and ``(T, inputs)`` as arrays, series or frames, or lists of them for several experiments.
        NaN marks a gap.
    order, lags
        The number of states, those that hold dead time included, and the regression's past steps. Both are chosen
        from the data by default.
    feedthrough
        Estimate D. Under feedback from ``y[t]`` to ``u[t]`` this biases the whole model.
    method
        ``"pbsid"`` (predictor-based state sequence, refined by the likelihood), ``"sysid"`` (the paper's), or
        ``"open-loop"`` (least-squares Markov parameters and Ho-Kalman), which feedback biases.
    remove_offsets
        Estimate the operating point with the model. Otherwise the plant rests at zero.
    """
    method, dt = choice(method, "method", METHODS), positive(dt, "dt")
    experiments = as_experiments(y, u)
    order = None if order is None else count(order, "order", most=_limits.STATES)
    lags = None if lags is None else count(lags, "lags")

    def fit(kept: list[Experiment]) -> tuple[Records, Fitted]:
        centre, scale = centre_and_scale(kept, bool(remove_offsets))
        data = Records(unbroken(kept), centre, scale, bool(feedthrough), bool(remove_offsets))
        plain = _regression(kept, data, order, lags, method)
        if method != "pbsid":  # the likelihood then only finds outliers and intervals
            return data, most_likely(data.excerpt(SEARCHED_ROWS // 2), order, None, plain)
        return data, most_likely(data, order, lags, plain)

    with one_thread():
        cleaned = clean(experiments, fit)
        model = _described(experiments, cleaned, method, dt)
    for note in model.warnings:
        warnings.warn(note, AdaptOnWarning, stacklevel=2)
    return model


def _described(experiments: list[Experiment], cleaned: Cleaned, method: str, dt: float) -> IdentifiedModel:
    """The method's model, with all that is known about it. The intervals are the likelihood's, whatever the method."""
    data, fitted, m = cleaned.data, cleaned.fitted, cleaned.data.outputs
    subspace = fitted.plain
    (realised, values, used), widest = subspace.realised(), subspace.moments(subspace.most_lags)
    estimate, tests = fitted.estimate, fitted.tests
    uncertainty, delays, unheld = Uncertainty.of(estimate, fitted.delays), fitted.delays, fitted.unheld_delays
    if method == "pbsid":
        model = with_delays(estimate.predictor.model.rescaled(data.scale), delays)
    else:
        estimate, model = _with_offsets(realised, data), realised
        delays, unheld = 0 * delays, unheld + delays * (delays.sum() >= len(realised.A))
        tests = residual_tests(estimate) if np.isfinite(estimate.deviance) else tests
    known, reason = uncertainty.known_gains(data.rows), weak_excitation(widest, data.feedthrough)
    outliers, large, point = tuple(sorted(cleaned.left_out)), uncertainty.deviations is None, operating_point(estimate)
    said = [
        outliers and notes.outliers(outliers, notes.by_index(m, len(experiments))),
        reason and f"Weak excitation: {reason}",
        unheld.any() and notes.unheld_dead_time(unheld, method),
        spectral_radius(model.A) >= 1 and notes.instability(model.A),
        method == "pbsid" and fitted.rival_is_unstable and notes.OUSTED,
        notes.TOO_LARGE if large else not known.all() and notes.unknown_gains(known, widest),
    ]
    return IdentifiedModel(
        **vars(model),
        dt=dt,
        method=method,
        lags=used.lags,
        singular_values=values,
        y_offset=point[:m],
        u_offset=point[m:],
        windows=used.count,
        dropped_windows=sum(max(0, len(outputs) - used.lags) for outputs, _ in experiments) - used.count,
        excitation=subspace.fit.regression.moments.excitation(),
        warnings=tuple(note for note in said if isinstance(note, str)),
        delays=delays,
        outliers=outliers,
        residual_tests=tests,
        gain_known=known,
        _regression=None if subspace.interpolated else subspace.fit.regression,
        _uncertainty=uncertainty,
    )


def _regression(
    experiments: list[Experiment], data: Records, order: int | None, lags: int | None, method: str
) -> Subspace:
    """On whole windows if there are enough. Only the likelihood can mend a regression on interpolated gaps."""
    try:
        if data.records:
            return Subspace(experiments, data, order, lags, method)
    except InputError as error:
        filled = Subspace.filled(data, order, lags)  # it refuses in turn if the gaps are not the cause
        if method == "pbsid":
            return filled
        raise InputError(f"{error} The default method can use the samples between gaps.") from None
    raise InputError(f"Too few rows for a model: no {SHORTEST_RECORD} in a row have their inputs. Give more data.")


def _with_offsets(model: Innovations, data: Records) -> Estimate:
    """The model as it is, with its most likely offsets and initial states."""
    guess = first_guess(Predictor.of(model.rescaled(1 / data.scale)), data.excerpt(SEARCHED_ROWS), bool(model.F.any()))
    found = settled(guess, inputs=False)
    return found if np.isfinite(found.deviance) else guess

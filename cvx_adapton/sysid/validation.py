"""How well a model predicts data that it was not fitted to."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._errors import InputError
from ..systems.markov import impulse_response
from ..systems.signals import Filter
from .realisation import Innovations

_START = 2_000  # rows from which the initial state is estimated


@dataclass(frozen=True, eq=False)
class Validation:
    """Fits are ``100 (1 - ‖y - ŷ‖ / ‖y - mean y‖)`` per output: 100 is perfect, 0 no better than the mean."""

    y: Array
    one_step: Array
    """Each output predicted from all earlier outputs and inputs. It flatters any model of a slow plant."""
    simulation: Array
    """The outputs predicted from the inputs alone."""

    @property
    def one_step_fit(self) -> Array:
        return _fit(self.y, self.one_step)

    @property
    def simulation_fit(self) -> Array:
        """Minus infinity if the simulation overflowed."""
        return _fit(self.y, self.simulation)


def _fit(y: Array, predicted: Array) -> Array:
    with np.errstate(all="ignore"):
        error = np.where(np.isnan(y), 0.0, y - predicted)
        fit = 100 * (1 - np.linalg.norm(error, axis=0) / np.sqrt(np.nansum((y - np.nanmean(y, axis=0)) ** 2, axis=0)))
    return np.where(np.isnan(fit), -np.inf, fit)


def _initial_state(A: Array, C: Array, error: Array, spread: Array) -> Array:
    """The state whose free response best explains ``error``, the outputs less the response from rest."""
    with np.errstate(all="ignore"):
        free = impulse_response(A, np.eye(len(A)), C / spread[:, None], 0.0, len(error) + 1)[1:]
        usable = np.isfinite(error) & (np.abs(free).max(axis=2) < 1e8 * np.abs(free[0]).max())
    return np.linalg.lstsq(free[usable], (error / spread)[usable], rcond=1e-10)[0]


def validate(model: Innovations, y: Array, u: Array, offset: Array) -> Validation:
    """A missing input is held at its last value, and a missing output is neither scored nor used."""
    m, (A, B, C, D, F) = y.shape[1], (model.A, model.B, model.C, model.D, model.F)
    spread = np.array([np.std(column[~np.isnan(column)]) if (~np.isnan(column)).any() else 0.0 for column in y.T])
    if len(y) <= 2 * len(A) or not (spread > 0).all():
        raise InputError(f"Validation needs over {2 * len(A)} rows in which every output varies. Hold out more data.")
    latest = np.maximum.accumulate(np.where(np.isnan(u), 0, np.arange(len(u))[:, None]))
    outputs, inputs = y - offset[:m], np.nan_to_num(np.take_along_axis(u, latest, 0) - offset[m:])
    head = slice(_START)
    start = _initial_state(A, C, outputs[head] - Filter(A, B, C, D)(inputs[head]), spread)
    simulation = Filter(A, B, C, D, start)(inputs)

    both, gaps = np.hstack([outputs, inputs]), np.flatnonzero(np.isnan(y).any(axis=1))
    predictor = (A - F @ C, np.hstack([F, B - F @ D]), C, np.hstack([np.zeros((m, m)), D]))
    head = slice(min([_START, *gaps[:1]]))
    if head.stop > len(A):
        start = _initial_state(predictor[0], C, outputs[head] - Filter(*predictor)(both[head]), spread)
    predict, one_step, done = Filter(*predictor, start), np.empty_like(outputs), 0
    for gap in gaps.tolist():
        one_step[done:gap] = predict(both[done:gap])
        both[gap, :m] = np.where(np.isnan(y[gap]), C @ predict.state + D @ inputs[gap], outputs[gap])
        done = gap
    one_step[done:] = predict(both[done:])
    return Validation(y, one_step + offset[:m], simulation + offset[:m])

"""A warm-up that sizes its own excitation and length."""

import numpy as np
from scipy.signal import fftconvolve

from .._checks import Array
from .._errors import InputError
from ..convex.quadratic import free_minimiser
from ..sysid.refinement import shrink_unseen_inputs
from .estimator import Estimator, Model
from .outlook import Outlook
from .settings import Settings

_LISTEN, _RUNG, _RUNGS = 8, 3, 10
_PROBING_COST = 0.7  # per step, in units of the cost of no control
_DOUBT = 0.07  # of the gain from control
_SHORTEST, _LONGEST = 250, 12_000


class Warmup:
    """Decides, at a growing sequence of reviews, how hard to probe and whether to go on.

    *Size.* It listens, then raises the input from almost nothing until the outputs respond. From then on each
    input is sized, under the latest model, so that probing costs about as much as having no control does. That
    is also the size of a good policy's input, and it does not depend on the channels' units.

    *Length.* It ends when the model's likely error is small beside what its best policy would gain, and the
    record is longer than the model's memory.
    """

    def __init__(self, settings: Settings, outputs: int, inputs: int) -> None:
        self._settings, self._outputs = settings, outputs
        self._sizing = settings.excitation is None
        self.scale: Array = np.zeros(inputs) if settings.excitation is None else np.ones(inputs) * settings.excitation
        self._limit = np.ones(inputs) * (settings.excitation_limit or np.inf) / 2
        self._rungs_left = _RUNGS if self._sizing else 0
        self._quiet_cost = 0.0
        self._top = np.zeros(inputs)
        self._fewest = 2 * settings.fewest_samples(outputs, inputs)
        self._first_fit = 8 * (outputs + inputs)
        self.next_review = self._due(_LISTEN if self._sizing else self._first_fit)

    def _due(self, time: int) -> int:
        if self._settings.warmup is None:
            return min(time, max(_LONGEST, self._fewest))
        return min(time, self._settings.warmup) if self._sizing else self._settings.warmup

    def review(self, estimator: Estimator, weight: Array) -> bool:
        """Whether the warm-up is over. ``weight`` is half the mean Hessian of the losses so far."""
        time = estimator.sums.count
        if time == self._settings.warmup:
            return True
        if self._rungs_left:
            self._climb(estimator.recent, weight)
            self.next_review = self._due(time + (_RUNG if self._rungs_left else self._first_fit))
            return False
        fit = estimator.fit(provisional=True)
        model = Model.of(fit.model, time, most=time // 2)
        growth = self._resize(model, estimator.recent, weight)
        self.next_review = self._due(time + time // 3)
        unseen = not shrink_unseen_inputs(fit.model, fit.regression.moments).B.any()
        if unseen and growth.min() > 1.3 and time < 2 * _SHORTEST:  # noise stopped the climb: go on with it
            self._rungs_left = max(0, int(np.log(np.min(self._top / self.scale)) / np.log(4)))
            if self._rungs_left:
                self.next_review = self._due(time + _RUNG)
        if self._settings.warmup is not None or time < max(_SHORTEST, self._fewest):
            return False
        outlook = Outlook(model, weight, max(2, min(12, 256 // model.markov[0].size)), fit.regression)
        hoped, safe = (
            1 - cost.value(free_minimiser(cost)) / (cost.constant or 1.0) for cost in (outlook.cost, outlook.cautious)
        )
        trusted = hoped - safe <= _DOUBT * hoped + 0.002 and model.stable and growth.max() <= 2
        # A small gain takes long to tell from none, and a slow response takes long to see.
        return time >= _LONGEST or (trusted and time >= max(150 / max(safe, 0.06), 2.5 * len(model.markov)))

    def _climb(self, rows: Array, weight: Array) -> None:
        m = self._outputs
        costs = np.einsum("ti,ij,tj->t", rows[:, :m], weight[:m, :m], rows[:, :m])
        self._rungs_left -= 1
        if len(rows) == _LISTEN:
            self._quiet_cost, price = float(costs.mean()), np.diag(weight)[m:]
            if not (self._quiet_cost > 0 and (price > 0).all()):
                raise InputError(
                    "The warm-up cannot size its input: that needs a cost on every input, and outputs that "
                    "cost something when left alone. Give excitation=, the input's standard deviation."
                )
            self._top = np.minimum(self._limit, np.sqrt(_PROBING_COST * self._quiet_cost / (len(price) * price)))
            self.scale = self._top / 2 / 4.0**self._rungs_left
        elif costs[-_RUNG:].mean() > 6 * costs[:-_RUNG].mean():
            self.scale, self._rungs_left = self.scale / 2, 0
        else:
            self.scale = 4 * self.scale

    def _resize(self, model: Model, rows: Array, weight: Array) -> Array:
        """Size each input under ``model``, and return the factors by which they grew."""
        if not self._sizing:
            return np.ones(1)
        m, G = self._outputs, model.markov
        idle = np.einsum("tik,ij,tjk->", model.noise, weight[:m, :m], model.noise, optimize=True)
        if len(rows) >= 2 * _SHORTEST:  # a step in the noise passes for a random walk, whose variance has no end
            nature = rows[:, :m] - fftconvolve(G, rows[:, None, m:], axes=0)[: len(rows)].sum(axis=2)
            idle = min(idle, 2 * np.sum(nature @ weight[:m, :m] * nature) / len(rows))
        price = np.diag(weight)[m:] + np.einsum("tki,kl,tli->i", G, weight[:m, :m], G, optimize=True)
        target = np.minimum(self._limit, np.sqrt(_PROBING_COST * idle / (len(price) * price)))
        target = np.minimum(target, 5 * self.scale)
        growth, self.scale = target / self.scale, target
        return growth

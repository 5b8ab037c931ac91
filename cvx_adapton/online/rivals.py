"""Learners that share AdaptOn's gradient steps but get their model another way."""

from dataclasses import replace
from typing import Any

from .._errors import InputError
from ..convex.sets import PolicySet, as_set
from ..sysid.open_loop import markov_least_squares
from ..sysid.realisation import Innovations
from ..sysid.selection import Fit
from ..systems.lqg import kalman
from ..systems.plant import Plant, as_plant
from .adapton import AdaptOn
from .estimator import Model
from .settings import Settings

_OPEN_LOOP_LAGS = 128


class KnownModel(AdaptOn):
    """AdaptOn given the true plant. It takes AdaptOn's options.

    By default it has no warm-up: it waits one step to see the loss. With ``warmup=None`` or a number it probes
    exactly as AdaptOn would, which isolates the cost of model error.
    """

    def __init__(self, plant: Plant, policy_set: PolicySet, *, warmup: int | None = 0, **options: Any) -> None:
        as_set(policy_set, as_plant(plant).inputs, plant.outputs)
        super().__init__(policy_set, warmup=None if warmup == 0 else warmup, **{**options, "guard": False})
        estimator = kalman(plant)
        self._truth = Innovations(plant.A, plant.B, plant.C, plant.markov(1)[0], estimator.F, estimator.Omega)
        if warmup == 0:
            self._warming, self.warmup, self._event = False, 0, 1
            self._probe.scale[:] = 0.0

    def _estimate(self) -> tuple[Model, Fit | None]:
        return Model.of(self._truth, self.time, self._settings.markov_length), None


class ExploreThenCommit(AdaptOn):
    """Simchowitz, Singh and Hazan (2020): Markov parameters by least squares on the warm-up, never again.

    It takes AdaptOn's options, except ``updates``. The noise model, which sets only the first policy and the
    step size, comes from the same data.
    """

    def __init__(self, policy_set: PolicySet, **options: Any) -> None:
        if options.get("updates", 1) != 1:
            raise InputError("ExploreThenCommit estimates once. Leave updates out, or use AdaptOn.")
        super().__init__(policy_set, **{**options, "updates": 1})
        length, warmup = self._settings.markov_length, self._settings.warmup
        if length and warmup and warmup <= length * (self.inputs + 1):
            raise InputError(f"{length} Markov parameters need a warm-up of over {length * (self.inputs + 1)} steps.")

    def _extra_lags(self, settings: Settings) -> int:
        if (settings.markov_length or 0) > 8 * _OPEN_LOOP_LAGS:
            raise InputError(f"ExploreThenCommit fits at most {8 * _OPEN_LOOP_LAGS} Markov parameters. Use fewer.")
        return settings.markov_length or _OPEN_LOOP_LAGS

    def _estimate(self) -> tuple[Model, Fit | None]:
        model, fit = super()._estimate()
        affordable = max(1, min(len(model.markov) - 1, _OPEN_LOOP_LAGS, self.time // (8 * self.inputs)))
        length = self._settings.markov_length or affordable
        if self.time <= length * (self.inputs + 1):
            raise InputError(f"The warm-up of {self.time} steps is too short for markov_length. Give a longer one.")
        return replace(model, markov=markov_least_squares(self._estimator.sums.moments(length))), fit

"""Learners that play the LQG controller of an estimated model."""

from typing import Any

import numpy as np
from scipy.stats import chi2

from .. import _limits
from .._checks import Array, count, positive
from .._errors import AdaptOnError, InputError, SolveError
from ..sysid.realisation import Innovations, SysId
from ..sysid.regression import Regression
from ..sysid.selection import Fit
from ..systems.kernels import run_filter
from ..systems.ldc import LDC
from ..systems.lqg import LQG, solve_lqg
from . import kernels
from .estimator import Model
from .guard import loop_is_stable
from .learner import Learner
from .settings import Settings
from .state import new_linear


class CertaintyEquivalent(Learner):
    """Mania, Tu and Recht (2019): probe, fit a model, and play its LQG controller as if it were true.

    It takes the options that AdaptOn has for the warm-up, the model, the dither and the guard. It fits once
    unless given ``updates``, such as ``"doubling"``. A loss that is not a constant quadratic is replaced by
    its mean curvature.
    """

    def __init__(self, *, inputs: int, outputs: int, **options: Any) -> None:
        p, m = (count(inputs, "inputs", most=_limits.CHANNELS), count(outputs, "outputs", most=_limits.CHANNELS))
        super().__init__(m, p, Settings.parse({"updates": 1, **options}, m, p))

    @property
    def controller(self) -> LDC:
        """The controller being played; zero during the warm-up."""
        return LDC(*self._step.linear[:4])

    def _optimum(self, system: Innovations) -> LQG | None:
        """None if the model is unstable or its Riccati equations have no solution."""
        m = self.outputs
        try:
            return solve_lqg(system.as_plant(), self._weight[:m, :m], self._weight[m:, m:])
        except AdaptOnError:
            return None

    def _adopt(self, model: Model, evidence: Regression | None, resuming: bool) -> bool:
        optimum = self._optimum(model.system)
        if optimum is None:
            if evidence is None:
                raise SolveError("the model is unstable or has no LQG controller. Turn the guard on, or probe longer.")
            return False
        if evidence is not None:
            taps = optimum.controller.to_dfc(model.system.as_plant(), 2 * (len(model.markov) + len(model.noise)))
            if not loop_is_stable(evidence, model.markov, taps):
                return False
        # Start the controller's state where its Kalman predictor would be after the recent data.
        linear, system, F = new_linear(optimum.controller), model.system, optimum.kalman.F
        n, recent = len(F), self._estimator.recent.copy()
        unused = np.zeros((0, n)), np.zeros((0, recent.shape[1]))
        run_filter(
            system.A - F @ system.C,
            np.hstack([F, system.B]).copy(),
            *unused,
            linear.state,
            recent,
            np.zeros((len(recent), 0)),
        )
        self._step = self._step._replace(law=kernels.LINEAR, linear=linear)
        return True


class Optimistic(CertaintyEquivalent):
    """Lale et al. (2020, optimistic explore-then-commit): play the plausible model with the least LQG cost.

    The search is approximate, because the exact one is not convex. It scores ``candidates`` random models in
    the regression's confidence ellipsoid, fits a direction of descent to their costs, searches along it to the
    boundary, and keeps the best stable model that it met. The ellipsoid is the asymptotic χ² one at
    ``confidence``: the paper's finite-sample radius is so large that it admits almost any model.
    """

    def __init__(
        self, *, inputs: int, outputs: int, confidence: float = 0.95, candidates: int = 48, **options: Any
    ) -> None:
        if options.get("identification", "sysid") != "sysid":
            raise InputError('Optimistic realises each candidate with "sysid". Leave identification out.')
        super().__init__(inputs=inputs, outputs=outputs, **{**options, "identification": "sysid"})
        self._confidence, self._candidates = (
            positive(confidence, "confidence"),
            count(candidates, "candidates", most=10**5),
        )
        if self._confidence >= 1:
            raise InputError(f"confidence is {confidence} but must lie between 0 and 1, such as 0.95.")

    @property
    def settings(self) -> dict[str, Any]:
        return {"confidence": self._confidence, "candidates": self._candidates} | super().settings

    def _estimate(self) -> tuple[Model, Fit | None]:
        fit = self._estimator.fit()
        regression = fit.regression
        shape = (self.outputs, len(regression.factor))
        radius, met = np.sqrt(chi2.ppf(self._confidence, np.prod(shape))), []

        def score(direction: Array, length: float) -> float:
            shift = direction * length / (np.linalg.norm(direction) or 1.0)
            system = SysId(regression.perturbed(shift)).model(len(fit.model.A))
            optimum = self._optimum(system)
            met.append((optimum.cost if optimum else np.inf, system))
            return met[-1][0]

        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(2, self.time)))
        directions = rng.standard_normal((self._candidates, *shape))
        centre = score(directions[0], 0.0)
        with np.errstate(invalid="ignore"):
            gains = np.array([centre - score(direction, radius / 10) for direction in directions])
        descent = np.tensordot(np.where(np.isfinite(gains), gains, 0.0), directions, 1)
        for share in np.linspace(0.125, 1, 8):
            score(descent, share * radius)
        return Model.of(min(met, key=lambda entry: entry[0])[1], self.time, self._settings.markov_length), fit

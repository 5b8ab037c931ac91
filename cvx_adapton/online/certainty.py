"""Learners that play the LQG controller of an estimated model."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from .. import _limits
from .._checks import count, positive
from .._errors import InputError
from ..systems.ldc import LDC
from .algorithm import Estimator, Parts
from .estimators import ClosedLoopFit, OptimisticFit
from .explore import Probing
from .guard import guard_for
from .learner import Learner
from .lqg_law import ModelsLQG
from .settings import ModelOptions, Settings, spelt_out
from .warmup import Warmup


class CertaintyEquivalent(Learner):
    """Mania, Tu and Recht (2019): probe, fit a model, and play its LQG controller as if it were true.

    It takes the options that AdaptOn has for the warm-up, the model, the dither and the guard. It fits once
    unless given ``updates``, such as ``"doubling"``. A loss that is not a constant quadratic is replaced by
    its mean curvature.
    """

    @spelt_out(updates=1)
    def __init__(
        self, *, inputs: int, outputs: int, warmup: int | None = None, **options: Unpack[ModelOptions]
    ) -> None:
        self._assemble(inputs, outputs, {**options, "warmup": warmup})

    def _assemble(
        self,
        inputs: int,
        outputs: int,
        options: Mapping[str, Any],
        estimate: Callable[[ClosedLoopFit], Estimator] = lambda fit: fit,
    ) -> None:
        p, m = count(inputs, "inputs", most=_limits.CHANNELS), count(outputs, "outputs", most=_limits.CHANNELS)
        settings = Settings.parse(options, m, p)
        fit = ClosedLoopFit.of(settings, m)
        explore = Probing(settings, Warmup(fit))
        super().__init__(m, p, Parts(settings, explore, estimate(fit), ModelsLQG(), guard_for(settings.guard)))

    @property
    def controller(self) -> LDC:
        """The controller being played; zero during the warm-up."""
        return LDC(*self.state.step.linear[:4])


class Optimistic(CertaintyEquivalent):
    """Lale et al. (2020, optimistic explore-then-commit): play the plausible model with the least LQG cost.

    The search is approximate, because the exact one is not convex. It scores ``candidates`` random models in
    the regression's confidence ellipsoid, fits a direction of descent to their costs, searches along it to the
    boundary, and keeps the best stable model that it met. The ellipsoid is the asymptotic χ² one at
    ``confidence``: the paper's finite-sample radius is so large that it admits almost any model.
    """

    @spelt_out(updates=1, identification="sysid")
    def __init__(
        self,
        *,
        inputs: int,
        outputs: int,
        confidence: float = 0.95,
        candidates: int = 48,
        warmup: int | None = None,
        **options: Unpack[ModelOptions],
    ) -> None:
        if options["identification"] != "sysid":
            raise InputError('Optimistic realises each candidate with "sysid". Leave identification out.')
        if positive(confidence, "confidence") >= 1:
            raise InputError(f"confidence is {confidence} but must lie between 0 and 1, such as 0.95.")
        confidence, candidates = float(confidence), count(candidates, "candidates", most=10**5)
        self._search = {"confidence": confidence, "candidates": candidates}
        self._assemble(
            inputs, outputs, {**options, "warmup": warmup}, lambda fit: OptimisticFit(fit, confidence, candidates)
        )

    @property
    def settings(self) -> dict[str, Any]:
        return self._search | super().settings

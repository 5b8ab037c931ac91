"""Learners that play the LQG controller of an estimated model."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from scipy.special import chdtri

from .. import _limits
from .._checks import Array, count, positive
from .._errors import InputError, SolveError
from ..dfc.streams import Stream
from ..sysid.realisation import Innovations
from ..systems.ldc import LDC
from ..systems.lqg import innovations_lqg_cost
from .compiled.filters import system_of
from .estimate.costs import model_optimum
from .estimate.data import Data
from .estimate.estimators import ClosedLoopFit
from .estimate.model import Estimate
from .explore.dither import Dither, GivenDither, NaiveDither
from .explore.explorer import Explorer
from .explore.warmup import Warmup
from .guard.guard import Guard
from .improve.lqg import ModelsLQG
from .learner import Learner, usual_or_given
from .parts import Estimator, Parts
from .settings import ModelOptions, Settings, spelt_out
from .stabiliser import Stabiliser

# The points on the optimist's line to the edge of the ellipsoid. The first is also the distance of its trial models.
SEARCH_POINTS = 10


class CertaintyEquivalent(Learner):
    """A learner that probes the plant, fits a model, and plays that model's LQG controller as if it were true.

    It follows Mania, Tu and Recht (2019). It has no policy set, and so obeys no constraint. A loss that is not a
    constant quadratic is replaced by its mean curvature.

    Parameters
    ----------
    inputs, outputs
        The numbers of the plant's inputs and outputs.
    warmup
        The number of steps of random input before the first fit. By default it is chosen from the data.
    **options
        Those that :class:`AdaptOn` has for the warm-up, the model, the dither, the stabiliser and the guard. It fits
        once unless given ``updates``, such as ``"doubling"``, and adds no dither unless given ``dither``.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> plant, loss = ca.Plant(0.8, 1, 1), ca.QuadraticLoss(1, 0.3)
    >>> run = ca.simulate(plant, ca.CertaintyEquivalent(inputs=1, outputs=1, warmup=2000), loss, steps=3000)
    >>> bool(ca.average_cost(plant, run.controller.controller, loss) < 1.1 * ca.lqg(plant, loss).cost)
    True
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
        estimator: Callable[[ClosedLoopFit], Estimator] = usual_or_given,
        dither: Dither | None = None,
    ) -> None:
        p, m = count(inputs, "inputs", most=_limits.CHANNELS), count(outputs, "outputs", most=_limits.CHANNELS)
        settings, stabiliser = Settings.parse(options, m, p), Stabiliser.of(options.get("stabiliser"), p, m)
        parts = Parts(
            settings,
            stabiliser,
            Explorer(Warmup(settings, stabiliser), dither or GivenDither(settings.dither)),
            estimator(ClosedLoopFit(settings, stabiliser)),
            ModelsLQG(m, p, stabiliser),
            Guard(stabiliser, settings.guard),
        )
        super().__init__(parts, (0, p, m))

    def _refuse_search(self, identification: Any) -> None:
        """For a learner that tries many models, where a search for each would take too long."""
        if identification == "pbsid":
            name = type(self).__name__
            raise InputError(f'{name} realises each model with no search. Use identification="sysid" or "state".')

    @property
    def controller(self) -> LDC:
        """The :class:`LDC` being played. During the warm-up that is the stabiliser, or zero."""
        if self.state.estimate is None:
            return self.parts.stabiliser.youla.stabiliser
        A, B, C, D = system_of(self.state.improver.law.controller)
        return LDC(A, B[:, : self.outputs], C, D[:, : self.outputs])


class LQGNaive(CertaintyEquivalent):
    """Certainty equivalence with a new fit whenever the time has doubled, and with fading dither on the input.

    It follows Athrey, Mazhar, Guo, De Schutter and Shi (2024). The controller's observer knows the dither. The
    estimator and the warm-up are those of :class:`AdaptOn`.

    Parameters
    ----------
    inputs, outputs
        The numbers of the plant's inputs and outputs.
    constant
        The dither's variance is ``constant / √t`` times that of the warm-up's inputs.
    warmup, **options
        As for :class:`CertaintyEquivalent`, except ``dither``.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> plant, loss = ca.Plant(0.8, 1, 1), ca.QuadraticLoss(1, 0.3)
    >>> run = ca.simulate(plant, ca.LQGNaive(inputs=1, outputs=1, warmup=1000), loss, steps=3000)
    >>> bool(ca.average_cost(plant, run.controller.controller, loss) < 1.1 * ca.lqg(plant, loss).cost)
    True
    """

    @spelt_out()
    def __init__(
        self,
        *,
        inputs: int,
        outputs: int,
        constant: float = 1.0,
        warmup: int | None = None,
        **options: Unpack[ModelOptions],
    ) -> None:
        if options.get("dither") is not None:
            raise InputError("LQGNaive sizes its dither by constant. Leave dither out, or use CertaintyEquivalent.")
        self._constant = positive(constant, "constant")
        self._assemble(inputs, outputs, {**options, "warmup": warmup}, dither=NaiveDither(self._constant))

    @property
    def settings(self) -> dict[str, Any]:
        return {"constant": self._constant} | super().settings


@dataclass(frozen=True)
class OptimisticFit:
    """The model with the least LQG cost that a search of the regression's confidence ellipsoid meets."""

    base: ClosedLoopFit
    confidence: float
    candidates: int

    @property
    def lags(self) -> int:
        return self.base.lags

    def __call__(self, data: Data, previous: Estimate | None, seed: int) -> Estimate:
        fit = self.base.fit(data, previous)
        shape = (data.outputs, len(fit.regression.factor))
        radius = np.sqrt(chdtri(np.prod(shape), 1 - self.confidence))
        tried: list[tuple[float, Innovations]] = []

        def cost_at(direction: Array, distance: float) -> float:
            shift = direction * distance / (np.linalg.norm(direction) or 1.0)
            system = self.base.realise(fit.regression.perturbed(shift), len(fit.model.A))
            cost = self._promised_cost(system, data.weight)
            tried.append((cost, system))
            return cost

        rng = Stream.OPTIMISM.generator(seed, data.time)
        directions = rng.standard_normal((self.candidates, *shape))
        centre = cost_at(directions[0], 0.0)
        with np.errstate(invalid="ignore"):
            savings = np.array([centre - cost_at(direction, radius / SEARCH_POINTS) for direction in directions])
        descent = np.tensordot(np.where(np.isfinite(savings), savings, 0.0), directions, 1)
        for point in range(1, SEARCH_POINTS + 1):
            cost_at(descent, radius * point / SEARCH_POINTS)
        cheapest_first = (system for cost, system in sorted(tried, key=lambda entry: entry[0]) if cost < np.inf)
        usable = (system for system in cheapest_first if model_optimum(system, data.weight))
        return self.base.estimate(next(usable, tried[0][1]), fit, data)

    def _promised_cost(self, model: Innovations, weight: Array) -> float:
        """Infinite if the model is unstable behind the stabiliser, or has no LQG optimum."""
        m = len(model.C)
        if self.base.stabiliser.radius(model) < 1:
            with suppress(SolveError):
                Q, R = weight[:m, :m], weight[m:, m:]
                return innovations_lqg_cost(model.A, model.B, model.C, model.F, model.Omega, Q, R)
        return np.inf


class Optimistic(CertaintyEquivalent):
    """A learner that plays the LQG controller of the plausible model that promises the least cost.

    It follows the optimistic explore-then-commit of Lale et al. (2020). The search is approximate, because the exact
    one is not convex. It scores random models in the regression's confidence ellipsoid, fits a direction of descent to
    their costs, searches along it to the boundary, and keeps the best stable model that it met.

    Parameters
    ----------
    inputs, outputs
        The numbers of the plant's inputs and outputs.
    confidence
        The level of the ellipsoid, which is the asymptotic χ² one. The finite-sample radius of that paper is so large
        that it admits almost any model.
    candidates
        The number of random models.
    warmup, **options
        As for :class:`CertaintyEquivalent`. ``identification`` is ``"sysid"`` or ``"state"``.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> plant, loss = ca.Plant(0.8, 1, 1), ca.QuadraticLoss(1, 0.3)
    >>> run = ca.simulate(plant, ca.Optimistic(inputs=1, outputs=1, warmup=8000, candidates=8), loss, steps=9000)
    >>> bool(ca.average_cost(plant, run.controller.controller, loss) < 1.1 * ca.lqg(plant, loss).cost)
    True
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
        self._refuse_search(options["identification"])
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

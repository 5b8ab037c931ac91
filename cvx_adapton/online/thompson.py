"""Thompson sampling: play the LQG controller of a model that is drawn at random."""

from dataclasses import dataclass
from typing import Any, Unpack

from .._checks import positive
from ..dfc.streams import Stream
from .certainty import CertaintyEquivalent
from .estimate.costs import model_optimum
from .estimate.data import Data
from .estimate.estimators import ClosedLoopFit
from .estimate.model import Estimate
from .settings import ModelOptions, spelt_out

# If even a quarter of the posterior is usable, so many draws all miss it only once in 300 estimates.
MOST_DRAWS = 20


@dataclass(frozen=True)
class SampledFit:
    """The first usable model that is drawn from the regression's posterior, or else the fitted one."""

    base: ClosedLoopFit
    width: float

    @property
    def lags(self) -> int:
        return self.base.lags

    def __call__(self, data: Data, previous: Estimate | None, seed: int) -> Estimate:
        fit = self.base.fit(data, previous)
        rng = Stream.THOMPSON.generator(seed, data.time)
        for _ in range(MOST_DRAWS):
            standard_errors = self.width * rng.standard_normal((data.outputs, len(fit.regression.factor)))
            system = self.base.realise(fit.regression.perturbed(standard_errors), len(fit.model.A))
            if self.base.stabiliser.radius(system) < 1 and model_optimum(system, data.weight):
                return self.base.estimate(system, fit, data)
        return self.base.estimate(fit.model, fit, data)


class ThompsonSampling(CertaintyEquivalent):
    """A learner that plays the LQG controller of a random plausible model, drawn anew whenever the time has doubled.

    It follows Kargin, Lale, Azizzadenesheli, Anandkumar and Hassibi (2023). The regression's coefficients are drawn
    from their asymptotic posterior, a Gaussian around the least-squares fit. A model that is unstable (behind the
    stabiliser, if there is one) or has no LQG controller is drawn again. After 20 such draws the fitted model is
    played.

    Parameters
    ----------
    inputs, outputs
        The numbers of the plant's inputs and outputs.
    width
        The factor on the posterior's standard errors.
    warmup, **options
        As for :class:`CertaintyEquivalent`. ``identification`` is ``"sysid"`` or ``"state"``.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> plant, loss = ca.Plant(0.8, 1, 1), ca.QuadraticLoss(1, 0.3)
    >>> run = ca.simulate(plant, ca.ThompsonSampling(inputs=1, outputs=1, warmup=4000), loss, steps=5000)
    >>> bool(ca.average_cost(plant, run.controller.controller, loss) < 1.1 * ca.lqg(plant, loss).cost)
    True
    """

    @spelt_out(identification="sysid")
    def __init__(
        self,
        *,
        inputs: int,
        outputs: int,
        width: float = 1.0,
        warmup: int | None = None,
        **options: Unpack[ModelOptions],
    ) -> None:
        self._refuse_search(options["identification"])
        self._width = positive(width, "width")
        self._assemble(inputs, outputs, {**options, "warmup": warmup}, lambda fit: SampledFit(fit, self._width))

    @property
    def settings(self) -> dict[str, Any]:
        return {"width": self._width} | super().settings

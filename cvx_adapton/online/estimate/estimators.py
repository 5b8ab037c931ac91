"""Ways to get a model."""

from dataclasses import dataclass, replace

from ..._checks import Array
from ..._errors import InputError
from ...sysid.open_loop import markov_least_squares
from ...sysid.realisation import Innovations, SysId, unreduced
from ...sysid.regression import Regression, regress
from ...sysid.streaming.fit import Fit, fit_sums, lags_to_keep
from ...sysid.streaming.sums import REGRESSION_LAGS
from ..settings import Settings
from ..stabiliser import Stabiliser
from .data import Data
from .model import Estimate, Model

# The most Markov parameters that are fitted one by one unless a number is given. The fit takes time in their cube.
OPEN_LOOP_LAGS = 128
# Each has this many rows for each input. Nature's whole output is that regression's noise, so it needs more than most.
ROWS_PER_MARKOV = 8
# A model's risk is judged on up to this many times its own lags. With more, a simple plant would seem rough for long.
WIDENING = 4


@dataclass(frozen=True)
class ClosedLoopFit:
    """The regression on past outputs and inputs, realised as a state-space model."""

    settings: Settings
    stabiliser: Stabiliser
    most_lags: int | None = None
    """A cap on the regression's lags."""

    @property
    def lags(self) -> int:
        settings, (p, m) = self.settings, self.stabiliser.youla.stabiliser.D.shape
        lags = settings.arx_length or self.most_lags
        return lags_to_keep(m, p, method=settings.method, order=settings.order, lags=lags)

    def __call__(self, data: Data, previous: Estimate | None, seed: int) -> Estimate:
        fit = self.fit(data, previous)
        return self.estimate(fit.model, fit, data)

    def fit(self, data: Data, previous: Estimate | None) -> Fit:
        most_likely, in_use = (previous.most_likely, previous.model.system) if previous else (None, None)
        return fit_sums(
            data.sums,
            method=self.settings.method,
            order=self.settings.order,
            lags=self.settings.arx_length,
            most_lags=self.most_lags,
            previous=most_likely,
            in_use=in_use,
            radius=self.stabiliser.radius if self.settings.guard and self.settings.identification == "sysid" else None,
            shrink=not self.stabiliser.given,  # behind a stabiliser, less effect would be no safer
        )

    def realise(self, regression: Regression, order: int) -> Innovations:
        """The model of other coefficients than the fitted ones, with no search."""
        return unreduced(regression) if self.settings.identification == "state" else SysId(regression).model(order)

    def estimate(self, system: Innovations, fit: Fit, data: Data) -> Estimate:
        settings, moments = self.settings, fit.regression.moments
        model = Model.of(system, self.stabiliser, data.sums.count, settings.markov_length, literal=not settings.guard)
        return Estimate(model, self._widest(fit.regression, data), fit.most_likely, moments.lags, moments.excitation())

    def _widest(self, regression: Regression, data: Data) -> Regression:
        """With more lags, as far as the rows can bear. A mode that the chosen lags miss then counts as uncertain."""
        if self.settings.arx_length or self.settings.identification == "state":
            return regression
        chosen = regression.moments.lags
        lags = min(self.most_lags or REGRESSION_LAGS, data.affordable_lags, WIDENING * chosen)
        return regress(data.sums.moments(lags).with_sensor_noise()) if lags > chosen else regression


@dataclass(frozen=True)
class TrueModel:
    base: ClosedLoopFit
    system: Innovations

    @property
    def lags(self) -> int:
        return self.base.lags

    def __call__(self, data: Data, previous: Estimate | None, seed: int) -> Estimate:
        length = self.base.settings.markov_length
        return Estimate(Model.of(self.system, self.base.stabiliser, data.time, length, literal=True))


@dataclass(frozen=True)
class OpenLoopFit:
    """Markov parameters by least squares on past inputs. The noise model is that of ``base``."""

    base: ClosedLoopFit

    @property
    def _backward(self) -> Array:
        return self.base.stabiliser.backward[:OPEN_LOOP_LAGS]

    @property
    def lags(self) -> int:
        return max(self.base.lags, (self.base.settings.markov_length or OPEN_LOOP_LAGS) + len(self._backward) - 1)

    def __call__(self, data: Data, previous: Estimate | None, seed: int) -> Estimate:
        estimate, rows, reach = self.base(data, previous, seed), data.sums.usable_rows, data.sums.products().reach
        affordable = min(OPEN_LOOP_LAGS, reach, rows // (ROWS_PER_MARKOV * data.inputs))
        length = self.base.settings.markov_length or max(1, min(len(estimate.model.markov) - 1, affordable))
        if rows <= length * (data.inputs + 1):
            raise InputError(f"The warm-up of {rows} steps is too short for markov_length. Give a longer one.")
        backward = self._backward[: max(1, min((rows - length) // 2, reach - length + 1))]
        moments = data.sums.moments(length + len(backward) - 1).filtered(backward)
        return replace(estimate, model=replace(estimate.model, markov=markov_least_squares(moments)))

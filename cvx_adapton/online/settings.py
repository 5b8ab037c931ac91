"""The options that every learner shares."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from itertools import pairwise
from typing import Any, Literal, TypedDict, TypeVar, cast, get_args

import numpy as np

from .. import _limits
from .._checks import Array, choice, count, optional, positive, unknown
from .._errors import InputError
from ..convex.sets import METHODS
from ..dfc.arguments import as_limits, as_pair, per_input
from ..dfc.parts import Dither, Estimator, StepRule, as_estimator, as_part
from ..sysid.selection import fewest_lags
from ..sysid.streaming.fit import METHODS as IDENTIFICATIONS
from ..systems.ldc import LDC

# Dither whose standard deviation falls as t to minus this power balances its own cost against the model's error.
USUAL_DECAY = 0.25
# So many rows give a rough variance. The first steps are that many with no input, to learn the cost of no control.
LISTENING_STEPS = 8

Part = TypeVar("Part")
Values = float | Sequence[float] | Array
Constructor = TypeVar("Constructor", bound=Callable[..., None])


class ModelOptions(TypedDict, total=False):
    excitation: Values | None
    excitation_limit: Values | None
    markov_length: int | None
    arx_length: int | None
    order: int | None
    identification: Literal["pbsid", "sysid", "state"] | Estimator
    updates: Literal["doubling"] | int | Sequence[int]
    dither: float | Dither | None
    dither_decay: float
    guard: bool
    seed: int | None
    stabiliser: LDC | None
    operating_point: tuple[Values, Values] | None
    input_limits: tuple[Values, Values] | None


class StepOptions(ModelOptions, total=False):
    step: Literal["gradient", "newton", "paper"] | StepRule
    projection: Literal["cvxpy", "closed-form"]
    strong_convexity: float | None
    batch: int | None
    handover: bool | None
    restart: bool | None


def spelt_out(**defaults: Any) -> Callable[[Constructor], Constructor]:
    """List a constructor's ``**options: Unpack[...]`` in its signature, and answer a misspelt one with the nearest.

    ``defaults`` are those that differ from :class:`Settings`.
    """

    def decorate(constructor: Constructor) -> Constructor:
        *named, rest = inspect.signature(constructor).parameters.values()
        usual = vars(Settings()) | vars(StepSettings()) | {"stabiliser": None, "handover": None} | defaults
        for name, kind in get_args(rest.annotation)[0].__annotations__.items():
            named.append(inspect.Parameter(name, rest.KEYWORD_ONLY, default=usual[name], annotation=kind))
        names = [parameter.name for parameter in named[1:]]

        @wraps(constructor)
        def checked(self: Any, /, *arguments: Any, **options: Any) -> None:
            for name in options.keys() - names:
                raise unknown("option", name, names)
            constructor(self, *arguments, **defaults | options)

        checked.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
        return cast(Constructor, checked)

    return decorate


@dataclass
class StepSettings:
    """How a policy is improved."""

    step: str | StepRule = "gradient"
    projection: str = "cvxpy"
    strong_convexity: float | None = None
    batch: int | None = None
    handover: bool | None = None
    restart: bool | None = None

    def __post_init__(self) -> None:
        if callable(self.step):
            as_part(self.step, "step", "M, f, t, allowed")
            if self.batch is not None or self.projection != "cvxpy":
                raise InputError(
                    "A step rule of your own is called at every step, and projects. Leave batch and projection out."
                )
        else:
            choice(self.step, "step", ("gradient", "newton", "paper"))
        self.restart = optional(_flag, self.restart, "restart")
        choice(self.projection, "projection", METHODS)
        self.strong_convexity = optional(positive, self.strong_convexity, "strong_convexity")
        self.batch = optional(count, self.batch, "batch", most=_limits.STEPS)
        if self.step == "paper":
            self.batch = self.batch or 1
        elif self.strong_convexity:
            raise InputError('strong_convexity applies only to step="paper". Leave it out.')
        self.handover = self.step != "paper" if self.handover is None else _flag(self.handover, "handover")
        if self.projection == "closed-form" and self.step == "newton":
            raise InputError(
                "Newton steps are projected in the curvature's norm, which has no closed form. "
                'Use projection="cvxpy", or step="gradient".'
            )


@dataclass
class Settings:
    """None means that the learner chooses from its own data. ``docs/interface.md`` describes each option."""

    warmup: int | None = None
    excitation: float | Sequence[float] | None = None
    excitation_limit: float | Sequence[float] | None = None
    markov_length: int | None = None
    arx_length: int | None = None
    order: int | None = None
    identification: str | Estimator = "pbsid"
    updates: str | int | Sequence[int] = "doubling"
    dither: float | Dither | None = None
    dither_decay: float = USUAL_DECAY
    guard: bool = True
    seed: int | None = None
    operating_point: Sequence[Sequence[float]] | None = None
    input_limits: Array | None = None

    @classmethod
    def parse(cls, options: Mapping[str, Any], outputs: int, inputs: int) -> "Settings":
        """Those of ``options`` that are its own, checked and in plain Python types."""
        self = pick(cls, options)
        most = {
            "warmup": _limits.STEPS,
            "markov_length": _limits.MARKOV_LENGTH,
            "arx_length": _limits.REGRESSORS // (outputs + inputs),
            "order": _limits.STATES,
        }
        for name, limit in most.items():
            setattr(self, name, optional(count, getattr(self, name), name, most=limit))
        self.seed = optional(count, self.seed, "seed", least=0)
        self.excitation = per_input(self.excitation, "excitation", inputs)
        self.excitation_limit = per_input(self.excitation_limit, "excitation_limit", inputs)
        if callable(self.dither):
            as_part(self.dither, "dither", "t, rng")
        else:
            self.dither = optional(positive, self.dither, "dither", zero=True)
        form = f"(u0, y0), with {inputs} inputs first and then {outputs} outputs"
        self.operating_point = optional(
            as_pair, self.operating_point, "operating_point", sizes=(inputs, outputs), form=form
        )
        self.input_limits = as_limits(self.input_limits, inputs, self.at_rest[0])
        self.dither_decay = positive(self.dither_decay, "dither_decay", zero=True)
        if callable(self.identification):
            as_estimator(self.identification)
        choice(self.method, "identification method", IDENTIFICATIONS)
        _flag(self.guard, "guard")
        if self.identification == "state" and (self.order not in (None, outputs) or self.arx_length not in (None, 1)):
            raise InputError(
                f'identification="state" takes the {outputs} outputs for the state, and looks one step back. '
                "Leave order and arx_length out."
            )
        self._check_updates()
        if self.arx_length and self.arx_length < (needed := fewest_lags(self.order or 1, outputs, self.method)):
            raise InputError(f"arx_length is {self.arx_length}, too short for the order. Use at least {needed}.")
        if self.warmup and self.warmup < (least := self.fewest_samples(outputs, inputs)):
            raise InputError(f"A warm-up of {self.warmup} steps is too short to fit a model. Use at least {least}.")
        return self

    @property
    def method(self) -> str:
        """The built-in identification. Beside a user's estimator, it still says how uncertain the model is."""
        return "pbsid" if callable(self.identification) else self.identification

    @property
    def at_rest(self) -> list[Array]:
        """The input and the output."""
        return [np.array(it) for it in self.operating_point or (0.0, 0.0)]

    def fewest_samples(self, outputs: int, inputs: int) -> int:
        """The shortest record with a window for each unknown of the regression, and enough more for a variance."""
        lags = self.arx_length or fewest_lags(self.order or 1, outputs, self.method)
        return (lags + 1) * (outputs + inputs + 1) + LISTENING_STEPS

    def _check_updates(self) -> None:
        if isinstance(self.updates, str):
            choice(self.updates, "update schedule", ["doubling"])
        elif hasattr(self.updates, "__len__"):
            times = [count(time, "An update time") for time in self.updates]  # type: ignore[union-attr]
            if any(a >= b for a, b in pairwise(times)):
                raise InputError(f"The update times {times} must increase. Sort them and drop repeats.")
            self.updates = times
        else:
            self.updates = count(self.updates, "updates")

    def next_update(self, time: int, done: int, start: int) -> int | None:
        """When to estimate again after ``time``, if the data since ``start`` have given ``done`` estimates."""
        if isinstance(self.updates, list):
            return next((later for later in self.updates if later > time), None)
        return None if isinstance(self.updates, int) and done >= self.updates else time + (time - start)


def pick(cls: type[Part], options: Mapping[str, Any]) -> Part:
    """The dataclass, from those of ``options`` that it has a field for."""
    return cls(**{name: options[name] for name in vars(cls()) if name in options})


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return value

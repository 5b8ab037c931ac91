"""The options that every learner shares."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

from .. import _limits
from .._checks import choice, count, numbers, positive, unknown
from .._errors import InputError
from ..sysid.realisation import REALISATIONS
from ..sysid.selection import fewest_lags


@dataclass
class Settings:
    """None means that the learner chooses from its own data. ``docs/interface.md`` describes each option."""

    warmup: int | None = None
    excitation: float | Sequence[float] | None = None
    excitation_limit: float | Sequence[float] | None = None
    markov_length: int | None = None
    arx_length: int | None = None
    order: int | None = None
    identification: str = "pbsid"
    updates: str | int | Sequence[int] = "doubling"
    dither: float = 0.0
    dither_decay: float = 0.25
    guard: bool = True
    seed: int | None = None

    @classmethod
    def parse(cls, options: dict[str, Any], outputs: int, inputs: int, also: Sequence[str] = ()) -> "Settings":
        """Checked settings, in plain Python types. ``also`` names the caller's own options, for suggestions."""
        names = [field.name for field in fields(cls)]
        for name in options:
            if name not in names:
                raise unknown("option", name, [*also, *names])
        self = cls(**options)
        most = {
            "warmup": _limits.STEPS,
            "markov_length": _limits.MARKOV_LENGTH,
            "arx_length": _limits.REGRESSORS // (outputs + inputs),
            "order": _limits.STATES,
        }
        for name, limit in most.items():
            if getattr(self, name) is not None:
                setattr(self, name, count(getattr(self, name), name, most=limit))
        self.seed = None if self.seed is None else count(self.seed, "seed", least=0)
        self.excitation = _per_input(self.excitation, "excitation", inputs)
        self.excitation_limit = _per_input(self.excitation_limit, "excitation_limit", inputs)
        self.dither = positive(self.dither, "dither", zero=True)
        self.dither_decay = positive(self.dither_decay, "dither_decay", zero=True)
        choice(self.identification, "identification method", REALISATIONS)
        if not isinstance(self.guard, bool):
            raise InputError(f"guard must be True or False, not {self.guard!r}.")
        self._check_updates()
        if self.arx_length and self.arx_length < (needed := fewest_lags(self.order or 1, outputs, self.identification)):
            raise InputError(f"arx_length is {self.arx_length}, too short for the order. Use at least {needed}.")
        if self.warmup and self.warmup < (least := self.fewest_samples(outputs, inputs)):
            raise InputError(f"A warm-up of {self.warmup} steps is too short to fit a model. Use at least {least}.")
        return self

    def fewest_samples(self, outputs: int, inputs: int) -> int:
        """The shortest record with more windows than the regression has unknowns."""
        lags = self.arx_length or fewest_lags(self.order or 1, outputs, self.identification)
        return (lags + 1) * (outputs + inputs + 1) + 8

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

    def next_update(self, time: int, done: int) -> int | None:
        """When to estimate again, after ``done`` estimates of which the last was at ``time``."""
        if isinstance(self.updates, list):
            return next((later for later in self.updates if later > time), None)
        return None if isinstance(self.updates, int) and done >= self.updates else 2 * time


def _per_input(value: Any, name: str, inputs: int) -> Any:
    if value is None:
        return None
    array = numbers(value, name)
    if array.shape not in ((), (inputs,)) or (array <= 0).any():
        raise InputError(f"{name} must be one positive number, or one for each of the {inputs} inputs.")
    return array.tolist()

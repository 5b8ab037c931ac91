"""What all learners do alike: probe, keep sums, estimate on a schedule, and fall back when in trouble."""

import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, numbers
from .._errors import DivergenceError, InputError, SolveError
from .._threads import one_thread
from ..convex.losses import Loss, TabledLoss, as_loss
from ..sysid.realisation import Innovations
from ..sysid.regression import Regression
from ..sysid.selection import Fit
from . import kernels
from .estimator import Estimator, Model
from .guard import GROWTH, RISE
from .settings import Settings
from .state import BLOCK, new_memory, new_step
from .warmup import Warmup

_NEVER = 2**62
_CURVATURE_STRIDE = 17


@dataclass
class Epoch:
    """The steps from ``start`` until the next estimate."""

    start: int
    model: Innovations
    markov: Array
    """``G[0], ..., G[markov_length]`` of the model in use."""
    arx_length: int
    excitation: float
    """``σ_min(Σ φφᵀ) / t`` of the data so far."""
    step_size: float = 0.0
    """At the epoch's first step."""
    projections: int = 0
    solver_seconds: float = 0.0
    closed_form_difference: float | None = None
    """The largest entry by which a closed-form projection differed from CVXPY's."""

    @property
    def order(self) -> int:
        return len(self.model.A)

    @property
    def markov_length(self) -> int:
        return len(self.markov) - 1


@dataclass(frozen=True)
class Intervention:
    """Something that the guard did."""

    time: int
    action: str
    reason: str


def as_measurement(y: ArrayLike, outputs: int | None) -> Array:
    measured = np.atleast_1d(numbers(y, "The measurement y"))
    if measured.ndim != 1 or len(measured) != (outputs or len(measured)):
        raise InputError(f"y has shape {measured.shape} but must be ({outputs or 'outputs'},): one step's outputs.")
    if np.abs(measured).max() > 1e100:
        raise InputError("The measurement y is above 1e100. Check the sensor, or whether the loop has diverged.")
    return measured


def check_turn(acting: bool, acted: bool) -> None:
    if acting and acted:
        raise InputError("act was called twice in a row. Call learn(loss) after each act(y).")
    if not acting and not acted:
        raise InputError("learn was called before act. Each step is u = act(y), then learn(loss).")


class Learner(ABC):
    """A controller that sees only outputs, its own inputs and the revealed losses.

    Attributes
    ----------
    time
        The number of finished steps.
    warmup
        The length of the warm-up, or None while the learner is still choosing it.
    epochs, interventions
        One record per model, and one per action of the guard.
    """

    def __init__(
        self,
        outputs: int,
        inputs: int,
        settings: Settings,
        taps: int = 0,
        lag_limit: int | None = None,
        kept_lags: int = 0,
    ) -> None:
        self.outputs, self.inputs, self.time, self.warmup = outputs, inputs, 0, settings.warmup
        self.epochs: list[Epoch] = []
        self.interventions: list[Intervention] = []
        self._settings, self._seed = settings, settings.seed
        self._estimator = Estimator(outputs, inputs, settings, taps, lag_limit, kept_lags)
        self._probe = Warmup(settings, outputs, inputs)
        self._step = new_step(outputs, inputs)
        self._model: Model | None = None
        self._acted, self._warming = False, True
        self._event, self._updates, self._fallbacks = self._probe.next_review, 0, 0
        self._seen_power = np.zeros(outputs)

    @property
    def settings(self) -> dict[str, Any]:
        """The options as given, with defaults filled in."""
        return dict(vars(self._settings))

    @property
    def excitation(self) -> Array:
        """The standard deviation of each probing input, as last sized."""
        return self._probe.scale.copy()

    def act(self, y: ArrayLike) -> Array:
        """The input for this step. A refused measurement leaves the learner as it was."""
        measured, u = as_measurement(y, self.outputs), np.empty(self.inputs)
        check_turn(True, self._acted)
        if not self.time:
            if self._seed is None:  # so that runs on different noise also probe differently
                self._seed = zlib.crc32(np.array2string(measured, formatter={"all": "{:.4e}".format}).encode())
            self._draw_noise()
        kernels.act(self._step, self.time, measured, u)
        self._acted = True
        return u

    def learn(self, loss: Loss) -> None:
        """Reveal this step's loss. A time-varying loss is read at the learner's own ``time``."""
        check_turn(False, self._acted)
        m, t, step = self.outputs, self.time, self._step
        as_loss(loss).check(m, self.inputs, t + 1)
        if isinstance(loss, TabledLoss):
            status = kernels.learn(step, t, loss.tables(m, self.inputs))
        else:
            seen, point, times = step.tape.log[t % BLOCK][None], step.descent.point[None], np.array([t])
            slope = loss.gradient(point[:, :m], point[:, m:], times)[0]
            stride = 1 if t < 4 * _CURVATURE_STRIDE else _CURVATURE_STRIDE
            if t % stride == 0:
                step.tape.weight[:] += stride * loss.hessian(seen[:, :m], seen[:, m:], times)[0] / 2
            step.descent.slope[:] = slope
            status = kernels.descend(step, t)
        self._acted = False
        self._advance(1, status)

    def _free_steps(self) -> int:
        """How many steps the compiled code may take before ``_advance`` has work to do."""
        return min(self._event - self.time, BLOCK - self.time % BLOCK)

    def _advance(self, steps: int, status: int) -> None:
        """Account for compiled steps, the last of which ended with ``status``."""
        self.time += steps
        try:
            self._after_steps(status)
            if status == kernels.GROWING or self.time == self._event or not self.time % BLOCK:
                with one_thread():
                    self._pause(status)
        except (SolveError, np.linalg.LinAlgError) as error:
            raise SolveError(f"At step {self.time:,}: {error}") from error

    def _pause(self, status: int) -> None:
        first = self._estimator.sums.count % BLOCK
        self._estimator.add(self._step.tape.log[first : first + self.time - self._estimator.sums.count])
        if status == kernels.GROWING:
            self._fall_back("estimated nature's output grew far beyond the model's")
        elif self.time == self._event:
            if self._warming and not self._probe.review(self._estimator, self._weight):
                self._event = self._probe.next_review
            else:
                self._warming, self.warmup = False, self.time if self.warmup is None else self.warmup
                self._update()
        self._draw_noise()

    @property
    def _weight(self) -> Array:
        return self._step.tape.weight / self.time

    def _draw_noise(self) -> None:
        """Fill the block's probing noise. It depends only on the seed and the time."""
        settings, block, noise = self._settings, self.time // BLOCK, self._step.tape.noise
        if self._step.law == kernels.PROBING:
            scale = self._probe.scale
        elif settings.dither:
            scale = settings.dither * (block * BLOCK + 1.0 + np.arange(BLOCK)[:, None]) ** -settings.dither_decay
        else:
            noise[:] = 0.0
            return
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(1, block)))
        limit = np.asarray(settings.excitation_limit or np.inf)
        noise[:] = np.clip(scale * rng.standard_normal(noise.shape), -limit, limit)

    def _estimate(self) -> tuple[Model, Fit | None]:
        fit = self._estimator.fit()
        return Model.of(fit.model, self.time, self._settings.markov_length), fit

    def _update(self) -> None:
        """Estimate, and start an epoch with the first safe choice of model and policy."""
        model, fit = self._estimate()
        resuming = self._step.law == kernels.PROBING
        evidence = fit.regression if fit and self._settings.guard else None
        if evidence is not None and not model.stable:
            objection = "the new model is unstable"
        elif not np.abs(model.markov).max() < 1e100:
            raise DivergenceError(f"At step {self.time:,} the model's response overflows. Turn the guard on.")
        elif self._adopt(model, evidence, resuming):
            objection = None
        else:
            objection = "the new model and its policy would close an unstable loop"
        if objection:
            if resuming or self._model is None or not self._adopt(self._model, evidence, False):
                self._fall_back(objection)
                return
            model = self._model
            self.interventions.append(Intervention(self.time, "kept the old model", objection))
        if not self._install(model, resuming):
            self._fall_back("the outputs have not settled yet")
            return
        moments = fit.regression.moments if fit else None
        lags, excitation = (moments.lags, moments.excitation()) if moments else (0, 0.0)
        descent = self._step.descent
        size = descent.rate / (self.time + descent.offset)
        self.epochs.append(Epoch(self.time, model.system, model.markov, lags, excitation, size))
        self._updates += 1
        self._event = self._settings.next_update(self.time, self._updates) or _NEVER

    def _install(self, model: Model, resuming: bool) -> bool:
        """Recompute the recent past under ``model``, and say whether it is calm enough for feedback."""
        parameters = len(self._step.descent.policy) if self._step.law == kernels.POLICY else 0
        memory = new_memory(model.markov, parameters)
        needed = 2 * len(model.markov) + parameters // model.markov[0].size
        kernels.replay(memory, self.time, self._estimator.recent[-needed:].copy())
        if resuming:  # measured with no feedback, so this much is the noise's own doing, or is dying away
            self._seen_power = np.minimum(memory.power, self._step.memory.ceiling * RISE / GROWTH)
        if self._settings.guard:
            memory.ceiling[:] = GROWTH * np.maximum(model.nature_power, self._seen_power)
        self._model, self._step = model, self._step._replace(memory=memory)
        return not (resuming and (memory.power > memory.ceiling).any())

    def _fall_back(self, reason: str) -> None:
        """Probe without feedback, which is safe on a stable plant. Each fall-back is longer than the last."""
        steps = int(max(self.warmup or 0, 200) / 2 * 1.5**self._fallbacks)
        self._fallbacks += 1
        self._event, self._step = self.time + steps, self._step._replace(law=kernels.PROBING)
        self.interventions.append(Intervention(self.time, f"probed without feedback for {steps:,} steps", reason))

    def _after_steps(self, status: int) -> None:  # noqa: B027
        """A hook for work that follows every stretch of steps."""

    @abstractmethod
    def _adopt(self, model: Model, evidence: Regression | None, resuming: bool) -> bool:
        """Set the control law for ``model``, unless it would be unstable on the regression ``evidence``."""

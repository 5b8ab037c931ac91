"""What users see of every learner."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from .._errors import AdaptOnWarning, InputError
from ..convex.losses import Loss, QuadraticLoss, TabledLoss, as_loss, is_tabled, rows_at
from ..dfc.arguments import as_reference, as_signal, check_turn
from ..systems.ldc import LDC
from . import algorithm
from .compiled import step as compiled
from .compiled.filters import new_filters
from .compiled.step import BLOCK, linear_law
from .estimate.data import Data
from .estimate.estimators import ClosedLoopFit
from .estimate.given import GivenFit
from .explore.dither import GivenDither
from .parts import Estimator, Parts, State
from .records import Epoch, Intervention, Phase
from .settings import USUAL_DECAY
from .stabiliser import MOST_MARKOV

# A custom loss's Hessian is slow, so after this number's square it is sampled once in so many steps. A prime keeps
# clear of the loss's periods.
CURVATURE_STRIDE = 17
_ANY_LOSS = QuadraticLoss()  # the compiled step wants tables even if it does not read them


def usual_or_given(fit: ClosedLoopFit) -> Estimator:
    """The estimator of a learner that has none of its own."""
    return GivenFit(fit, given) if callable(given := fit.settings.identification) else fit


class Learner:
    """A controller that sees only outputs, its own inputs and the revealed losses.

    ``parts`` and ``state`` are no part of the public interface.
    """

    def __init__(self, parts: Parts, shape: tuple[int, int, int]) -> None:
        """``shape`` is that of its policies."""
        (taps, p, sources), stabiliser = shape, parts.stabiliser
        m = stabiliser.youla.stabiliser.D.shape[1]
        if (
            isinstance(given := parts.explorer.dither, GivenDither)
            and not given.fading_size
            and parts.settings.dither_decay != USUAL_DECAY
        ):
            message = (
                "dither_decay has no effect, since it is given no size of dither. Give dither= too, or leave it out."
            )
            warnings.warn(message, AdaptOnWarning, stacklevel=5)
        is_given = isinstance(parts.estimator, GivenFit)
        if callable(parts.settings.identification) and not is_given:
            raise InputError("This learner is defined by its estimator. To use your own, give it to AdaptOn.")
        self.outputs, self.inputs, self.parts = m, p, parts
        self._input_offset, self._output_offset = parts.settings.at_rest
        longest = max(parts.settings.markov_length or 0, MOST_MARKOV)
        kept = 2 * longest + taps + len(stabiliser.forward) + len(stabiliser.backward)
        self.state = State(
            data=Data.empty(m, p, sources - m, lags=parts.estimator.lags, kept=kept, whole=is_given),
            explorer=parts.explorer.init(p),
            improver=parts.improver.init(),
            guard=parts.guard.init(m, p),
            stabiliser=new_filters(stabiliser.youla.forward),
            baseline=linear_law(stabiliser.alone, m),
            due=parts.explorer.warmup.first_review,
        )

    @property
    def stabiliser(self) -> LDC | None:
        """The :class:`LDC` that the learner acts behind, or None."""
        return self.parts.stabiliser.youla.stabiliser if self.parts.stabiliser.given else None

    @property
    def feedforward(self) -> bool:
        """Whether ``act`` needs the reference."""
        return bool(self.state.data.largest_reference.size)

    @property
    def time(self) -> int:
        """The number of finished steps."""
        return self.state.time

    @property
    def acted(self) -> bool:
        """Whether it is between ``act`` and ``learn``.

        :meta private:
        """
        return self.state.acted

    @property
    def warmup(self) -> int | None:
        """The length of the warm-up, or None while the learner is still choosing it."""
        return self.state.explorer.warmup

    @property
    def epochs(self) -> list[Epoch]:
        """One record for each model that was put to use.

        It has its first step as ``start``, the ``model``, its ``order``, its impulse response ``markov``, and the
        ``arx_length``, ``excitation``, ``step_size``, ``dither`` and ``projections`` of that time.
        """
        return self.state.epochs

    @property
    def interventions(self) -> list[Intervention]:
        """One record for each surprise that the learner answered, with its ``time``, ``action`` and ``reason``."""
        return self.state.interventions

    @property
    def settings(self) -> dict[str, Any]:
        """The options as given, with defaults filled in."""
        return dict(vars(self.parts.settings))

    @property
    def own_parts(self) -> list[str]:
        """The options that were given as code.

        :meta private:
        """
        return [name for name, option in self.settings.items() if callable(option)]

    @property
    def is_compiled(self) -> bool:
        """Whether a simulation may take many steps without calling ``act`` and ``learn``.

        :meta private:
        """
        return self.parts.settings.operating_point is None and set(self.own_parts) <= {"identification"}

    @property
    def excitation(self) -> Array:
        """The standard deviation of each probing input, as last sized."""
        return self.state.explorer.probing.scale.copy()

    def act(self, y: ArrayLike | None, *, reference: ArrayLike | None = None) -> Array:
        """The input for this step. A refused measurement leaves the learner as it was.

        ``y`` is None for a lost measurement, which the model's prediction replaces. A policy with feedforward taps
        needs the ``reference``, in the same units as y.
        """
        state, m = self.state, self.outputs
        measured = np.zeros(m) if y is None else as_signal(y, m) - self._output_offset
        target = as_reference(reference, m, self.feedforward)
        check_turn(True, state.acted)
        if not state.time:
            algorithm.begin(state, self.parts, measured)
        if state.phase is Phase.CONTROLLING:
            self.parts.explorer.add_own_dither(state.explorer, state.time)
        block, row = state.data.block, state.time % BLOCK
        block.signals[row, :m] = measured
        if self.feedforward:
            block.reference[row] = target - self._output_offset
        compiled.act_once(state.step, state.time, y is None)
        state.acted = True
        u, limits = block.signals[row, m:] + self._input_offset, self.parts.settings.input_limits
        return u if limits is None else u.clip(*limits)  # the offset may have added round-off

    def learn(self, loss: Loss, *, applied: ArrayLike | None = None) -> None:
        """Reveal this step's loss. A time-varying loss is read at the learner's own ``time``.

        ``applied`` is the input that the plant really got, if that is not what ``act`` returned. If the arguments are
        refused, the learner still waits for this call. After any other error the step is over, and it can go on.
        """
        state, m, t = self.state, self.outputs, self.state.time
        check_turn(False, state.acted)
        as_loss(loss).check(m, self.inputs, t + 1)
        played = None if applied is None else as_signal(applied, self.inputs, "The applied input") - self._input_offset
        if self.feedforward and isinstance(loss, TabledLoss):
            self._compare_references(loss)
        if is_tabled(loss):
            tabled = loss
        else:
            tabled = _ANY_LOSS
            self._take_custom_loss(loss)
        if played is not None:
            algorithm.replace_input(state, self.parts, played)
        status = compiled.learn_once(state.step, t, tabled.tables(m, self.inputs), tabled is loss)
        try:
            if state.feedback:
                self.parts.improver.take_own_step(state.improver, t, loss)
        finally:
            algorithm.advance(state, self.parts, 1, status, loss)

    def reset(self) -> None:
        """Begin a new episode: the plant's state has jumped, and the plant is the same.

        Call it between ``learn`` and the next ``act``. The learner keeps its data, its model and its policy. It forgets
        the recent signals and the stabiliser's state, and learns nothing from the jump.
        """
        if self.state.acted:
            raise InputError("reset was called between act and learn. Finish the step with learn(loss) first.")
        if self.state.time:
            algorithm.begin_episode(self.state, self.parts)

    def _take_custom_loss(self, loss: Loss) -> None:
        m, t, data, law = self.outputs, self.state.time, self.state.data, self.state.law
        tracker = law.tracker

        def at(*points: Array) -> tuple[Array, Array, Array]:
            rows = np.array(points)
            return rows[:, :m], rows[:, m:], np.full(len(rows), t)

        if tracker.departure.size and not tracker.hedge["resting"][0]:
            quick = tracker.descent
            law.descent.slope[:], quick.slope[:] = loss.gradient(*at(law.descent.counterfactual, quick.counterfactual))
            values = loss.value(*at(tracker.rival, quick.counterfactual))
            tracker.hedge["slow"] += values[0]
            tracker.hedge["quick"] += values[1]
        else:
            law.descent.slope[:] = loss.gradient(*at(law.descent.counterfactual))[0]
        stride = 1 if t < CURVATURE_STRIDE**2 else CURVATURE_STRIDE
        if t % stride == 0:
            data.curvature += stride * loss.hessian(*at(data.block.signals[t % BLOCK]))[0] / 2

    def _compare_references(self, loss: TabledLoss) -> None:
        """Warn once if the reference that ``act`` was given is not the one that the loss asks for."""
        state = self.state
        given = state.data.block.reference[state.time % BLOCK]
        asked = rows_at(loss.tables(self.outputs, self.inputs).reference, np.array([state.time]))[0]
        if not np.allclose(given, asked):
            algorithm.warn_once(
                state,
                "reference",
                f"At step {state.time:,} the reference given to act, less the operating point, is {given.tolist()}, "
                f"but the loss asks for {asked.tolist()}. The learner follows the loss: give it that reference too.",
            )

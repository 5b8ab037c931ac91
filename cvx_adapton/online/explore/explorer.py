"""The noise that a learner adds to its input."""

import sys
import zlib
from dataclasses import dataclass, field, replace
from enum import IntFlag, auto

import numpy as np
from scipy.signal import lfilter

from ..._checks import Array
from ...dfc.parts import next_dither
from ...dfc.streams import Stream
from ..compiled.step import BLOCK, Excitation
from ..estimate.data import Data
from ..estimate.model import Model
from ..settings import USUAL_DECAY
from .dither import Dither, DitherShape
from .warmup import ProbingSize, Warmup

# An actuator has saturated if it was asked for this many times the most that it ever gave. Rounding never does that.
REFUSAL = 2
# Probing under feedback is this many times as large. The feedback steers its effect away, so it costs no more.
UNDER_FEEDBACK = 2
# A limit on the noise lies this many standard deviations out, so that few draws are clipped.
DEVIATIONS_IN_LIMIT = 2
# Noise may use this share of an actuator's range, and leaves the rest to the feedback.
RANGE_SHARE = 0.5


class Side(IntFlag):
    """Of an actuator's range."""

    UPPER = auto()
    LOWER = auto()


@dataclass(eq=False)
class ExplorerState:
    excitation: Excitation
    probing: ProbingSize
    dither: DitherShape
    seed: int | None
    warmup: int | None
    """Its length, once that is known."""
    largest_applied: Array
    saturated: Array
    """For each actuator, the sides on which it has refused to go well beyond its largest input."""
    drawn: list[float] = field(default_factory=list, init=False)
    """What the noise in ``excitation`` was drawn for."""
    generator: np.random.Generator | None = field(default=None, init=False)
    """For a user's dither."""


@dataclass(frozen=True)
class Explorer:
    warmup: Warmup
    dither: Dither
    movable: Array | bool = True
    """For each input, whether any policy may move it. Nothing is added to the others."""

    def init(self, inputs: int) -> ExplorerState:
        settings = self.warmup.settings
        limit = np.where(self.movable, np.full(inputs, settings.excitation_limit or np.inf, float), 0.0)
        sides = () if settings.input_limits is None else settings.input_limits - settings.at_rest[0]
        return ExplorerState(
            excitation=Excitation(np.zeros((BLOCK, inputs)), limit, True, *sides),
            probing=self.warmup.init(inputs),
            dither=DitherShape(np.zeros((inputs, inputs))),
            seed=settings.seed,
            warmup=self.warmup.length(settings.warmup),
            largest_applied=np.zeros(inputs),
            saturated=np.zeros(inputs, int),
        )

    def choose_seed(self, state: ExplorerState, measured: Array) -> None:
        """With no seed given, take one from the first measurement, so that runs on other noise probe differently."""
        if state.seed is None:
            with np.printoptions(linewidth=75, threshold=sys.maxsize, legacy=False):
                digits = np.array2string(measured, formatter={"all": "{:.4e}".format})  # too few for round-off to show
            state.seed = zlib.crc32(digits.encode())

    def review_warmup(self, state: ExplorerState, data: Data) -> int:
        """Size the probing anew. Returns the steps until the next review, or zero if the warm-up is over."""
        state.probing, wait = self.warmup.review(state.probing, data, self._largest_scale(state))
        return wait

    def end_warmup(self, state: ExplorerState, time: int) -> None:
        state.warmup = self.warmup.length(time)

    def prepare_probing(self, state: ExplorerState, data: Data) -> None:
        """If no warm-up has sized the probing, it is as large as the inputs have been."""
        if not state.probing.scale.any():
            scale = self.warmup.settings.excitation or data.sums.scale[data.outputs :]
            state.probing = ProbingSize(np.full(data.inputs, scale, float))

    def plan_dither(self, state: ExplorerState, model: Model, data: Data, until: int | None, detuned: bool) -> float:
        """Choose the dither up to the next estimate, and return its largest standard deviation now.

        While the model is so rough that the policy is ``detuned``, it cannot size dither either. The warm-up's
        probing then goes on, and fades.
        """
        if detuned:
            faded = (
                min(1.0, self.warmup.usual_rows(data) / (data.time - data.start)) ** USUAL_DECAY * state.probing.scale
            )
            root, pole = np.diag(faded) * data.time**USUAL_DECAY, 0.0
        else:
            # A young learner's probing is still fresh, and a short run would never earn dither back.
            root, pole = self.dither.shape(
                model, data, None if self.warmup.is_young(data) else until, state.probing.scale
            )
        now = np.linalg.norm(root, axis=1) * data.time**-self.warmup.settings.dither_decay
        allowed = np.minimum(1.0, self._actuator_scale(state) / np.where(now > 0, now, 1.0))
        if not self.dither.corrected:  # the user gave its size
            allowed[:] = 1.0
        state.dither, state.drawn = DitherShape(root * allowed[:, None], pole), []
        return float((now * allowed).max())

    def note_applied(self, state: ExplorerState, chosen: Array, applied: Array) -> None:
        """Learn the actuators' limits. A limit on one side only does not count, since the other side leaves room."""
        largest = np.maximum(state.largest_applied, np.abs(applied))
        known = np.where(largest > state.largest_applied, 0, state.saturated).astype(int)
        refused = (np.abs(chosen) > REFUSAL * largest) & (largest > 0)
        state.saturated = known | refused * np.where(chosen > 0, Side.UPPER.value, Side.LOWER.value)
        state.largest_applied = largest
        if refused.any():
            state.probing = replace(state.probing, scale=np.minimum(state.probing.scale, self._largest_scale(state)))

    def draw(self, state: ExplorerState, time: int, probing: bool, feedback: bool) -> None:
        """Fill in the noise of the block that holds this step. The draws depend only on the seed and the time."""
        noise, block = state.excitation.noise, time // BLOCK
        wanted = [block, probing, feedback, state.probing.ramping, *state.probing.scale.tolist()]
        if wanted == state.drawn:
            return
        corrected = (probing or self.dither.corrected) if feedback else self.warmup.through_stabiliser
        state.excitation, state.drawn = state.excitation._replace(corrected=corrected), wanted
        noise[:] = (self._probing(state, block, feedback) if probing else self._dither(state, block)).T

    def _probing(self, state: ExplorerState, block: int, feedback: bool) -> Array:
        white, scale = _white(state, block), state.probing.scale
        if state.probing.ramping:  # a small draw would hide the response, and a large one would overshoot
            white = np.sign(white)
        if feedback and self.warmup.settings.excitation is None:
            scale = np.minimum(UNDER_FEEDBACK * scale, self._largest_scale(state))
        return scale[:, None] * white

    def _dither(self, state: ExplorerState, block: int) -> Array:
        root, pole = state.dither
        if not root.any():
            return np.zeros((len(root), BLOCK))
        white = _white(state, block)
        white[:, 1:] *= np.sqrt(1 - pole**2)
        fading = (block * BLOCK + 1.0 + np.arange(BLOCK)) ** -self.warmup.settings.dither_decay
        return root @ lfilter([1.0], [1.0, -pole], white) * fading

    def add_own_dither(self, state: ExplorerState, time: int) -> None:
        """If the dither is a user's function, put its value in this step's row."""
        if callable(dither := self.warmup.settings.dither):
            noise = state.excitation.noise
            state.generator = state.generator or Stream.DITHER.generator(state.seed, 0)
            noise[time % BLOCK] = next_dither(dither, time + 1, state.generator, noise.shape[1])

    def _largest_scale(self, state: ExplorerState) -> Array:
        """Well within the limits. A size that the user gave stands."""
        if self.warmup.settings.excitation is not None:
            return np.full(len(state.saturated), np.inf)
        return np.minimum(state.excitation.limit / DEVIATIONS_IN_LIMIT, self._actuator_scale(state))

    def _actuator_scale(self, state: ExplorerState) -> Array:
        """The most that each actuator's range allows, as it was given or has been seen."""
        reach = np.where(state.saturated == Side.UPPER | Side.LOWER, state.largest_applied, np.inf)
        if state.excitation.lowest.size:
            reach = np.minimum(reach, np.maximum(state.excitation.highest, -state.excitation.lowest))
        return RANGE_SHARE * reach / DEVIATIONS_IN_LIMIT


def _white(state: ExplorerState, block: int) -> Array:
    """A row for each input, since NumPy is slow along short rows."""
    return Stream.EXCITATION.generator(state.seed, block).standard_normal(state.excitation.noise.shape).T.copy()

"""Controllers that do not learn, behind the same interface as those that do."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._checks import Array, count
from .._errors import InputError
from ..convex.losses import Loss, as_loss
from ..systems.ldc import LDC
from ..systems.plant import Plant, as_plant
from ..systems.signals import Filter
from .learner import as_measurement, check_turn


class FixedController:
    """An LDC, or a policy array together with the plant on which it recovers nature's output."""

    def __init__(self, controller: LDC | ArrayLike, plant: Plant | None = None) -> None:
        if not isinstance(controller, LDC):
            if plant is None:
                raise InputError("A fixed policy needs the plant, to recover nature's output. Pass it too.")
            controller = LDC.from_dfc(as_plant(plant), controller)
        self.controller, self.acted = controller, False
        self.inputs, self.outputs = controller.D.shape
        self.filter = Filter(controller.A, controller.B, controller.C, controller.D)

    def act(self, y: ArrayLike) -> Array:
        measured = as_measurement(y, self.outputs)
        check_turn(True, self.acted)
        self.acted = True
        return self.filter(measured[None])[0]

    def learn(self, loss: Loss) -> None:
        check_turn(False, self.acted)
        as_loss(loss)
        self.acted = False


class NoControl(FixedController):
    """``u = 0``."""

    def __init__(self, *, inputs: int, outputs: int) -> None:
        shape = (count(inputs, "inputs", most=_limits.CHANNELS), count(outputs, "outputs", most=_limits.CHANNELS))
        super().__init__(LDC.static(np.zeros(shape)))

"""How a closed loop responds to disturbances: under one controller, and as an affine function of a policy.

Both have the rows ``(y, u)``. Their columns are a disturbance added to each output, then one added to each input.
"""

from functools import cached_property

import numpy as np

from .._checks import Array
from .cost import ldc_cost
from .frequency import frequency_response, resolving_grid
from .ldc import LDC, closed_loop
from .loop import Loop, System
from .markov import impulse_response, nonzero, stationary_covariance
from .plant import Plant


class RealLoop:
    """A plant and a whole controller from y to u. It knows nothing of policies, so it can check a design."""

    def __init__(self, plant: Plant, controller: LDC) -> None:
        A, from_output, to_input = closed_loop(plant, controller)
        self.plant, self._controller, to_state = plant, controller, np.eye(plant.states, len(A))
        D = np.pad(np.vstack([np.eye(plant.outputs), controller.D]), ((0, 0), (0, plant.inputs)))
        B, C = np.hstack([from_output, to_state.T @ plant.B]), np.vstack([plant.C @ to_state, to_input])
        self.system = System(A, B, C, D)

    @cached_property
    def variances(self) -> Array:
        """Of each output, then of each input, under the plant's noise."""
        channels = np.eye(len(self.system.C))
        return np.array([ldc_cost(self.plant, self._controller, np.diag(channel)) for channel in channels])

    def grid(self, band: tuple[float, float]) -> Array:
        return resolving_grid(np.linalg.eigvals(self.system.A), len(self.system.A) // self.plant.outputs, band)

    def at(self, frequencies: Array) -> Array:
        """The frequency response to the output disturbances."""
        return frequency_response(self.system, frequencies)[:, :, : self.plant.outputs]

    def impulse(self, steps: int) -> Array:
        return impulse_response(*self.system, steps)


class PolicyLoop:
    """The same responses for every policy M of ``length`` taps: ``idle + from_v · M · to_eta``.

    The three factors are responses of the stabilised loop, so they are finite whatever the plant's poles.
    """

    def __init__(self, loop: Loop, length: int) -> None:
        plant, (A, B, C, D), disturbed = loop.plant, loop.driven, loop.disturbed
        n, self.outputs, self.inputs = plant.states, plant.outputs, plant.inputs
        self.shape = (length, self.inputs, self.outputs)
        into = np.hstack([disturbed.B[:, n:], disturbed.B[:, :n] @ plant.B, B])
        self._system = System(A, into, C, np.hstack([disturbed.D[:, n:], np.zeros_like(D), D]))
        self.units = _units(loop)
        """A natural size for each of ``(y, u)``."""
        self.tap_units = np.resize(np.outer(self.units[self.outputs :], 1 / self.units[: self.outputs]), self.shape)

    def grid(self, band: tuple[float, float]) -> Array:
        return resolving_grid(np.linalg.eigvals(self._system.A), self.shape[0], band)

    def _factors(self, response: Array, columns: slice) -> tuple[Array, Array, Array]:
        m, p = self.outputs, self.inputs
        return response[:, :-m, columns], response[:, :-m, -p:], response[:, -m:, columns]

    def _in_frequency(self, frequencies: Array) -> tuple[Array, Array, Array, Array]:
        factors = self._factors(frequency_response(self._system, frequencies), slice(self.outputs))
        return *factors, np.exp(-1j * np.outer(frequencies, np.arange(self.shape[0])))

    def at(self, frequencies: Array, flat: Array) -> Array:
        """The frequency response to the output disturbances, under one flat policy."""
        idle, from_v, to_eta, delays = self._in_frequency(frequencies)
        return idle + from_v @ np.tensordot(delays, flat.reshape(self.shape), 1) @ to_eta

    def frequency_map(self, frequencies: Array, rows: slice) -> tuple[Array, Array]:
        """Some rows of the same, as ``offset + matrix @ flat``."""
        idle, from_v, to_eta, delays = self._in_frequency(frequencies)
        matrix = np.einsum("wra,wi,wbc->wrciab", from_v[:, rows], delays, to_eta)
        return idle[:, rows], matrix.reshape(*matrix.shape[:3], -1)

    def impulse_map(self, steps: int, rows: slice, column: int) -> tuple[Array, Array]:
        """Some rows of the response to an impulse in one disturbance, as ``offset + matrix @ flat``."""
        idle, from_v, to_eta = self._factors(impulse_response(*self._system, steps), slice(column, column + 1))
        paths = from_v[:, rows].reshape(steps, -1).T
        first = np.array([np.convolve(path, eta)[:steps] for path in paths for eta in to_eta[:, :, 0].T])
        first = np.pad(first.T, ((self.shape[0], 0), (0, 0))).reshape(-1, len(paths) // self.inputs, *self.shape[1:])
        matrix = np.stack([first[self.shape[0] - i :][:steps] for i in range(self.shape[0])], axis=2)
        return idle[:, rows, 0], matrix.reshape(*matrix.shape[:2], -1)


def _units(loop: Loop) -> Array:
    """For an output, its RMS under the stabiliser alone. For an input, the white noise that would add as much."""
    (A, B, C, _), m = loop.driven, loop.plant.outputs
    outputs = nonzero(np.sqrt(RealLoop(loop.plant, loop.youla.stabiliser).variances[:m]))
    seen = C[:m] / outputs[:, None]
    reach = np.diag(B.T @ stationary_covariance(A.T, seen.T @ seen) @ B)
    return np.r_[outputs, 1 / np.sqrt(nonzero(reach))]

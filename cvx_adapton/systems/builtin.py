"""Plants that need no file."""

from collections.abc import Callable

import numpy as np

from .. import _limits
from .._checks import count, positive
from .plant import Plant


def oscillator() -> Plant:
    """A damped oscillator driven by a lag: 3 states, 2 inputs, 2 outputs."""
    A = [[0.8, 0.3, 0], [-0.3, 0.8, 0.2], [0, 0, 0.7]]
    B, C = np.array([[1, 0], [0, 0.5], [0.5, 1]]), np.array([[1, 0, 0.5], [0, 1, 0]])
    return Plant(A, B, C, W=1.0, V=0.25)


def quadruple_tank() -> Plant:
    """Johansson's (2000) four tanks, linearised at the minimum-phase point and held for 10 s."""
    import control

    area = np.array([28.0, 32.0, 28.0, 32.0])  # cm²
    outlet = np.array([0.071, 0.057, 0.071, 0.057])  # cm²
    level = np.array([12.4, 12.7, 1.8, 1.4])  # cm
    pump, (first, second) = np.array([3.33, 3.35]), (0.70, 0.60)
    drain = outlet * np.sqrt(981.0 / (2 * level))  # slope of Torricelli's outflow
    A = (np.eye(4, k=2) - np.eye(4)) * drain / area[:, None]  # tanks 3 and 4 drain into 1 and 2
    B = np.array([[first, 0], [0, second], [0, 1 - second], [1 - first, 0]]) * pump / area[:, None]
    return Plant.from_control(control.ss(A, B, 0.5 * np.eye(2, 4), 0), dt=10.0)


def mass_spring_chain(
    masses: int = 3, *, mass: float = 1.0, stiffness: float = 1.0, damping: float = 0.5, dt: float = 0.5
) -> Plant:
    """Equal masses in a row between two walls, joined by springs and dampers.

    ``mass q'' = -T (stiffness q + damping q') + forces``, with T the second-difference matrix. Inputs push
    the two end masses and outputs are their positions. The state is ``(q, q')``; W and V are identities.
    """
    import control

    k = count(masses, "masses", most=_limits.STATES // 2)
    mass = positive(mass, "mass")
    T = (2 * np.eye(k) - np.eye(k, k=1) - np.eye(k, k=-1)) / mass
    A = np.block([[0 * T, np.eye(k)], [-positive(stiffness, "stiffness") * T, -positive(damping, "damping") * T]])
    ends = np.eye(k)[sorted({0, k - 1})]
    system = control.ss(A, np.vstack([0 * ends.T, ends.T / mass]), np.hstack([ends, 0 * ends]), 0)
    return Plant.from_control(system, dt=dt)


BUILTIN: dict[str, Callable[[], Plant]] = {
    "oscillator": oscillator,
    "quadruple-tank": quadruple_tank,
    "mass-spring-chain": mass_spring_chain,
}

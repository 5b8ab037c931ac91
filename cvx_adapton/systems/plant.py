"""The plant: a discrete-time linear system with Gaussian noise."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._checks import Array, count, frozen, matrix, numbers, positive, semidefinite, show, square
from .._errors import InputError
from .markov import impulse_response


class Plant:
    """``x[t+1] = A x + B u + w``, ``y = C x + z``.

    Parameters
    ----------
    A, B, C
        The system matrices.
    W, V
        Covariances of ``w`` and ``z``. A scalar means that multiple of the identity, a vector a diagonal.
    S
        The cross-covariance ``E[w zᵀ]``; zero by default.
    dt
        The sample time. It labels results and changes no number.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        W: ArrayLike = 1.0,
        V: ArrayLike = 1.0,
        *,
        S: ArrayLike | None = None,
        dt: float = 1.0,
    ) -> None:
        self.A, self.B, self.C = (frozen(matrix(*pair)) for pair in ((A, "A"), (B, "B"), (C, "C")))
        check_state_space(self.A, self.B, self.C)
        n = count(self.states, "The number of states", most=_limits.STATES)
        m = count(self.outputs, "The number of outputs", most=_limits.CHANNELS)
        count(self.inputs, "The number of inputs", most=_limits.CHANNELS)
        if isinstance(dt, int | float) and dt == 0:
            raise InputError(
                "dt is 0, which marks a continuous-time plant. Sample it with Plant.from_control(sys, dt=...)."
            )
        self.dt = positive(1.0 if dt is True else dt, "dt")
        self.W = frozen(square(W, "W", n, "state"))
        self.V = frozen(square(V, "V", m, "output"))
        cross = numbers(0.0 if S is None else S, "S")
        if cross.ndim == 0 and (cross == 0 or n == m):
            cross = cross * np.eye(n, m)
        if cross.shape != (n, m):
            raise InputError(f"S is {show(cross.shape)} but must be {n}×{m}: states by outputs.")
        self.S = frozen(cross)
        semidefinite(self.noise_covariance, "The joint noise covariance [[W, S], [Sᵀ, V]]")

    @classmethod
    def from_control(
        cls, sys: Any, *, W: ArrayLike = 1.0, V: ArrayLike = 1.0, S: ArrayLike | None = None, dt: float | None = None
    ) -> "Plant":
        """From a python-control system. A continuous one is sampled by zero-order hold at ``dt``.

        W, V and S are the covariances of the sampled plant: they are not converted.
        """
        system = discrete_state_space(sys, dt)
        if np.any(system.D != 0):
            raise InputError(
                "The system has feedthrough (D is not zero), but u[t] is chosen after y[t] is seen. "
                "Delay the input by one step, or drop D."
            )
        return cls(system.A, system.B, system.C, W, V, S=S, dt=system.dt)

    @property
    def states(self) -> int:
        return self.A.shape[0]

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.C.shape[0]

    @property
    def noise_covariance(self) -> Array:
        """The covariance of ``(w, z)``."""
        return np.block([[self.W, self.S], [self.S.T, self.V]])

    def markov(self, length: int) -> Array:
        """``G[0] = 0`` and ``G[j] = C A^(j-1) B``, as an array ``(length, outputs, inputs)``."""
        return impulse_response(self.A, self.B, self.C, 0.0, count(length, "length", most=10**7))

    def __repr__(self) -> str:
        return f"Plant(states={self.states}, inputs={self.inputs}, outputs={self.outputs}, dt={self.dt:g})"


def as_plant(plant: Any) -> Plant:
    if not isinstance(plant, Plant):
        raise InputError(f"Expected a Plant, not {type(plant).__name__}. Use Plant, Plant.from_control or load_plant.")
    return plant


def check_state_space(A: Array, B: Array, C: Array) -> None:
    """Refuse matrices that do not fit together."""
    n = len(A)
    if A.shape != (n, n):
        raise InputError(f"A is {show(A.shape)} but must be square, with one row and column per state.")
    if len(B) != n:
        raise InputError(f"B has {len(B)} rows but A is {n}×{n}. B needs one row per state; is it transposed?")
    if C.shape[1] != n:
        raise InputError(
            f"C has {C.shape[1]} columns but A is {n}×{n}. C needs one column per state; is it transposed?"
        )


def discrete_state_space(sys: Any, dt: float | None) -> Any:
    """A python-control system as a discrete ``StateSpace``, by zero-order hold if it is continuous."""
    import control

    if not isinstance(sys, control.StateSpace | control.TransferFunction):
        raise InputError(f"Expected a python-control StateSpace or TransferFunction, not {type(sys).__name__}.")
    try:
        system = control.ss(sys)
    except (NotImplementedError, ValueError) as error:
        raise InputError(f"The system has no state-space form ({error}). Build it with control.ss.") from None
    if dt is not None:
        dt = positive(dt, "dt")
    if system.dt is None:
        raise InputError("The system's dt is None. Set it to 0 if it is continuous, or to its sample time.")
    if system.dt == 0:
        if dt is None:
            raise InputError("The system is continuous-time. Give dt, and it is sampled by zero-order hold.")
        return system.sample(dt, method="zoh")
    if dt is None or system.dt is True:
        return control.ss(system.A, system.B, system.C, system.D, dt or system.dt)
    if not np.isclose(dt, system.dt, rtol=1e-9, atol=0):
        raise InputError(f"The system is already discrete with dt={system.dt}, not {dt}. Leave dt out.")
    return system

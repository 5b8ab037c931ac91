"""AdaptOn: online convex optimisation of a disturbance feedback policy, on a model estimated in closed loop."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from .._checks import Array
from .._errors import InputError
from .._values import snapshot
from ..convex.sets import PolicySet, as_set
from ..convex.sets.geometry import Geometry
from ..dfc.arguments import movable_inputs
from .estimate.estimators import ClosedLoopFit
from .explore.dither import Dither, GivenDither, SizedDither
from .explore.explorer import Explorer
from .explore.warmup import NoWarmup, Warmup
from .guard.guard import Guard
from .improve.descent import ProjectedDescent
from .learner import Learner, usual_or_given
from .parts import Estimator, Parts
from .settings import Settings, StepOptions, StepSettings, pick, spelt_out
from .stabiliser import Stabiliser


class AdaptOn(Learner):
    """The learner of Lale, Azizzadenesheli, Hassibi and Anandkumar (2020), for an unknown plant and a convex loss.

    It sees only outputs and losses. After a *warm-up* of random inputs it fits a model, whose impulse response Ĝ
    recovers *nature's output* ``b = y - Ĝ * u``: what the plant would have shown with no input. It plays
    ``u[t] = Σ_i M[i] b[t-i]``. The loss that the policy M would have had, if it had always been played, is convex in
    M, so each step moves M against that gradient and projects it on the set. Whenever the time has doubled, a new
    *epoch* begins with a model fitted to all the data. While its model is rough, it plays only as much of the best
    policy as the small-gain theorem allows.

    Give it to :func:`simulate`, or call ``u = agent.act(y)`` and then ``agent.learn(loss)`` at each step of your own
    loop. Options left out are chosen from the learner's own data, never from the horizon.

    Parameters
    ----------
    policy_set
        The policies that it may play.
    step
        A step rule of :mod:`dfc`, ``"gradient"``, ``"newton"`` (preconditioned by the curvature of the model), or
        ``"paper"``, the literal ``12 / (α t)`` from the first model's best policy. :mod:`dfc` has the plain algorithm.
    projection
        ``"cvxpy"``, or ``"closed-form"`` for Euclidean steps on a norm ball or its expansion.
    batch
        The steps for which the policy is held between two projections. By default batches grow with time.
    strong_convexity
        The α of ``step="paper"``. By default it is the loss's least curvature times the innovation's least variance.
    warmup, excitation, excitation_limit
        The warm-up's length, its inputs' standard deviation, and a bound on the size of any probing input.
    markov_length, arx_length, order, identification
        The Markov parameters used, the regression's lags, the model's states, and ``"pbsid"``, ``"sysid"`` or,
        if y is the state itself, ``"state"``. ``identification`` may also be an estimator of :mod:`dfc`.
    updates
        ``"doubling"``, a number of estimates (the first so many of those), or the times of re-estimation.
    dither, dither_decay
        White noise of standard deviation ``dither × t^-dither_decay`` is added to the input after the warm-up. By
        default the learner sizes its own, and corrects it by feedback; ``dither=0`` adds none. It may also be a
        function ``dither(t, rng)``. A learner with such a part of your own is slower, and cannot be saved.
    restart
        Move to each new model's best policy. False leaves the policy to the steps, and so detunes nothing.
    handover
        Steer the plant onto the path of each new policy. It is on by default, except with ``step="paper"``.
    stabiliser
        An LDC that stabilises the plant. The learner starts as this controller, and falls back to it.
    operating_point
        ``(u0, y0)``. ``act`` then takes and returns absolute values, and the loss is on the deviations.
    input_limits
        ``(low, high)``, to which the whole input is clipped at every step, in absolute values.
    guard
        Notice wild readings, loads, changes of the plant and signals that grow. False also stops detuning and early
        estimates. The other additions stay, and step sizes still start again when the model's errors grow.
    seed
        Of the probing noise. By default it is derived from the first measurement.

    Examples
    --------
    >>> import cvx_adapton as ca
    >>> plant, loss = ca.Plant(0.8, 1, 1), ca.QuadraticLoss(1, 0.3)
    >>> run = ca.simulate(plant, ca.AdaptOn(ca.NormBall((8, 1, 1), radius=2)), loss, steps=20_000)
    >>> bool(run.cost[10_000:].mean() < 1.05 * ca.lqg(plant, loss).cost)
    True
    """

    @spelt_out()
    def __init__(self, policy_set: PolicySet, *, warmup: int | None = None, **options: Unpack[StepOptions]) -> None:
        self._assemble(policy_set, {**options, "warmup": warmup})

    def _assemble(
        self,
        policy_set: PolicySet,
        options: Mapping[str, Any],
        estimator: Callable[[ClosedLoopFit], Estimator] = usual_or_given,
        warm_up: Callable[[Settings, Stabiliser], Warmup] = Warmup,
    ) -> None:
        """``estimator`` makes the learner's own from the usual one."""
        geometry = as_set(policy_set, feedforward=True).geometry
        p, m, lag_limit = geometry.shape[1], geometry.outputs, geometry.exciting_lag
        self.policy_set, self._step_settings = policy_set, pick(StepSettings, options)
        settings, stabiliser = Settings.parse(options, m, p), Stabiliser.of(options.get("stabiliser"), p, m)
        if lag_limit and (settings.arx_length or 0) > lag_limit:
            raise InputError(f"This set excites only if arx_length is at most {lag_limit}. Lower it, or add taps.")
        warmup = warm_up(settings, stabiliser)
        needs_dither = not (isinstance(warmup, NoWarmup) or _excites(geometry))
        sized = needs_dither and settings.dither is None and self._step_settings.step != "paper"
        dither: Dither = SizedDither(stabiliser) if sized else GivenDither(settings.dither)
        parts = Parts(
            settings,
            stabiliser,
            Explorer(warmup, dither, movable_inputs(policy_set)),
            estimator(ClosedLoopFit(settings, stabiliser, lag_limit)),
            ProjectedDescent(policy_set, self._step_settings, stabiliser),
            Guard(stabiliser, settings.guard),
            # A rough model is of use only if dither and further estimates will soon improve it.
            detunes=sized
            and settings.guard
            and settings.updates == "doubling"
            and not settings.warmup
            and self._step_settings.restart is not False,
        )
        super().__init__(parts, geometry.shape)
        self._unstarted = snapshot(self.settings)

    def unstarted_settings(self) -> dict[str, Any]:
        """A copy of them as they were before the first step, since a user's part may change as it runs.

        :meta private:
        """
        return snapshot(self._unstarted)

    @property
    def policy(self) -> Array:
        """The current taps, ``(length, inputs, outputs)``."""
        return self.state.improver.law.played.reshape(self.policy_set.shape)

    @property
    def settings(self) -> dict[str, Any]:
        """The options as given, with defaults filled in."""
        return vars(self._step_settings) | super().settings


def _excites(geometry: Geometry) -> bool:
    """Whether every member does. In an expansion of an exciting set, the pinned tap can move again."""
    lag, free = geometry.exciting_lag, geometry.hull.free.reshape(geometry.shape)
    return lag is not None and not free[lag, :, : geometry.outputs].any()

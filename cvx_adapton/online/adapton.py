"""AdaptOn: online convex optimisation of a disturbance feedback policy, on a model estimated in closed loop."""

import time
import warnings
from typing import Any

import numpy as np

from .._checks import Array, choice, positive
from .._errors import AdaptOnWarning, DivergenceError, InputError, SolveError
from ..convex.program import Program
from ..convex.quadratic import Quadratic, minimise
from ..convex.sets import METHODS, PolicySet, as_set
from ..sysid.regression import Regression
from . import kernels, steps
from .estimator import Model
from .guard import loop_is_stable
from .learner import Intervention, Learner
from .outlook import Outlook
from .settings import Settings
from .state import new_descent


class AdaptOn(Learner):
    """The learner of Lale, Azizzadenesheli, Hassibi and Anandkumar (2020).

    Each step is ``u = agent.act(y)``, then ``agent.learn(loss)``. Options left out are chosen from the
    learner's own data, never from the horizon.

    Parameters
    ----------
    policy_set
        The policies that it may play.
    step
        ``"gradient"``, ``"newton"`` (preconditioned by the estimated curvature and projected in its norm), or
        ``"paper"``, the literal ``12 / (α t)``.
    projection
        ``"cvxpy"``, or ``"closed-form"`` for Euclidean steps on a norm ball or its expansion.
    strong_convexity
        The α of ``step="paper"``.
    warmup, excitation, excitation_limit
        The warm-up's length, its inputs' standard deviation, and a bound on the size of any probing input.
    markov_length, arx_length, order, identification
        The Markov parameters used, the regression's lags, the model's states, and ``"pbsid"`` or ``"sysid"``.
    updates
        ``"doubling"``, a number of estimates (the first so many of those), or the times of re-estimation.
    dither, dither_decay
        Noise of standard deviation ``dither × t^-dither_decay`` is added to the input after the warm-up.
    guard
        Refuse unstable loops and fall back when signals grow. False gives the literal algorithm.
    seed
        Of the probing noise. By default it is derived from the first measurement.
    """

    def __init__(
        self,
        policy_set: PolicySet,
        *,
        step: str = "gradient",
        projection: str = "cvxpy",
        strong_convexity: float | None = None,
        **options: Any,
    ) -> None:
        self.policy_set = as_set(policy_set)
        length, p, m = policy_set.shape
        self._rule, self._projection = (choice(step, "step", steps.RULES), choice(projection, "projection", METHODS))
        self._alpha = None if strong_convexity is None else positive(strong_convexity, "strong_convexity")
        if self._alpha and step != "paper":
            raise InputError('strong_convexity applies only to step="paper". Leave it out.')
        if projection == "closed-form" and step == "newton":
            raise InputError(
                "Newton steps are projected in the curvature's norm, which has no closed form. "
                'Use projection="cvxpy", or step="gradient".'
            )
        settings = Settings.parse(options, m, p, ["step", "projection", "strong_convexity"])
        lag_limit = policy_set.geometry.exciting_lag
        if lag_limit and (settings.arx_length or 0) > lag_limit:
            raise InputError(f"This set excites only if arx_length is at most {lag_limit}. Lower it, or add taps.")
        super().__init__(m, p, settings, length, lag_limit, self._extra_lags(settings))
        first = policy_set.project(np.zeros(policy_set.shape))
        self._step = self._step._replace(descent=new_descent(first, policy_set, projection == "closed-form"))
        self._metric: tuple[Array, float] | None = None
        self._program: Program | None = None
        self._advised = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_program": None}  # a solved problem cannot be copied; it is rebuilt when needed

    @property
    def policy(self) -> Array:
        """The current taps, ``(length, inputs, outputs)``."""
        return self._step.descent.policy.reshape(self.policy_set.shape).copy()

    @property
    def settings(self) -> dict[str, Any]:
        own = {"step": self._rule, "projection": self._projection, "strong_convexity": self._alpha}
        return own | super().settings

    def _extra_lags(self, settings: Settings) -> int:
        """Lags to keep sums for, beyond the regression's."""
        return 0

    def _adopt(self, model: Model, evidence: Regression | None, resuming: bool) -> bool:
        policy_set, hull = self.policy_set, self.policy_set.geometry.hull
        outlook, policy = Outlook(model, self._weight, policy_set.shape[0], evidence), self.policy
        cost, objection = outlook.cautious, None
        if evidence and not resuming:
            if not loop_is_stable(evidence, model.markov, policy):
                objection = "the learned policy would close an unstable loop"
            elif self._would_suffer(cost, policy.ravel()):
                objection = "the learned policy would do much worse under the new model"
        if resuming or objection:
            policy = self._best_under(cost, guarded=bool(evidence)).reshape(policy_set.shape)
            if evidence and not loop_is_stable(evidence, model.markov, policy):
                return False
            if objection:
                self.interventions.append(Intervention(self.time, "restarted from the model's best policy", objection))
        descent = new_descent(policy, policy_set, self._projection == "closed-form")
        if self._rule == "newton":
            damping = 3 * cost.value(policy.ravel()) * policy.size * len(policy) / policy_set.radius**2
            rate, offset, metric, preconditioner = steps.newton_rule(cost.hessian, hull, model, self.time, damping)
            self._metric, self._program = (metric, cost.constant), None
        else:
            preconditioner = np.zeros((0, 0)) if hull.basis is None else hull.basis @ hull.basis.T
            if self._rule == "paper":
                rate, offset = steps.paper_rule(self._weight, model, self._alpha)
            else:
                rate, offset = steps.gradient_rule(outlook.cost.hessian, hull, model, self.time, outlook.jitter(policy))
        descent = descent._replace(rate=rate, offset=offset, preconditioner=preconditioner)
        self._step = self._step._replace(law=kernels.POLICY, descent=descent)
        return True

    def _best_under(self, cost: Quadratic, guarded: bool) -> Array:
        """Of policies that the model can hardly tell apart, the guard prefers the small ones."""
        ridge = guarded * 0.01 * cost.constant / self.policy_set.radius**2 * np.eye(len(cost.linear))
        return minimise(Quadratic(cost.constant, cost.linear, cost.hessian + ridge), self.policy_set)[0]

    def _would_suffer(self, cost: Quadratic, policy: Array) -> bool:
        """Whether the policy, tuned to the old model, would cost far more than it has been and than it need."""
        recent = self._estimator.recent[-(self.time - self.epochs[-1].start) :]
        expected = cost.value(policy) - 0.1 * cost.constant
        paid = np.einsum("ti,ti->", recent @ self._weight, recent) / len(recent)
        return expected > 1.25 * paid and expected > 1.25 * cost.value(self._best_under(cost, guarded=True))

    def _after_steps(self, status: int) -> None:
        descent = self._step.descent
        if status == kernels.PROJECT:
            self._return_to_set()
        elif descent.projections[0]:
            epoch = self.epochs[-1]
            epoch.projections += int(descent.projections[0])
            descent.projections[0] = 0
            if epoch.closed_form_difference is None:
                self._check_closed_form()

    def _refuse_runaway(self, flat: Array) -> None:
        if not np.abs(flat).max() < 1e12 * self.policy_set.radius:
            raise DivergenceError(
                f"The run diverged at step {self.time:,}: a step threw the policy out of all proportion. "
                'Use the guard, step="gradient", a longer warm-up or a smaller set.'
            )

    def _return_to_set(self) -> None:
        """The compiled test could not show that the policy is a member: test exactly, and project if need be."""
        descent, policy_set, epoch = self._step.descent, self.policy_set, self.epochs[-1]
        self._refuse_runaway(descent.policy)
        flat = policy_set.geometry.hull.project(descent.policy)
        clearance = policy_set.geometry.clearance(flat.reshape(policy_set.shape))
        if not clearance >= 0:
            started = time.perf_counter()
            if self._metric is None:
                flat = policy_set.geometry.program().minimiser(-flat)
            else:
                self._program = self._program or Program(policy_set.geometry, *self._metric)
                flat = self._program.minimiser(-self._metric[0] @ flat)
            epoch.projections += 1
            epoch.solver_seconds += time.perf_counter() - started
            clearance = 0.0
            self._advise()
        descent.policy[:] = descent.anchor[:] = flat
        descent.clearance[0] = clearance

    def _advise(self) -> None:
        """Say once that the closed form would be faster. A solve costs as much as thousands of steps."""
        if self._advised or self._metric is not None or self.policy_set.geometry.closed_form is None:
            return
        solves = sum(epoch.projections for epoch in self.epochs)
        if solves >= 200 and solves * 1000 >= self.time:
            self._advised = True
            warnings.warn(
                'This run spends most of its time in the solver. projection="closed-form" gives the same '
                "projections on this set, far faster.",
                AdaptOnWarning,
                stacklevel=2,
            )

    def _check_closed_form(self) -> None:
        """Compare the closed form with its definition, on the last point that it projected."""
        started, epoch, policy_set = time.perf_counter(), self.epochs[-1], self.policy_set
        point = self._step.descent.outside.reshape(policy_set.shape)
        self._refuse_runaway(point)
        difference = float(np.abs(policy_set.project(point) - policy_set.project(point, "closed-form")).max())
        epoch.closed_form_difference = difference
        epoch.solver_seconds += time.perf_counter() - started
        if difference > 1e-4 * policy_set.radius:
            raise SolveError(f'The closed form differs from CVXPY by {difference:.1e}. Use projection="cvxpy".')

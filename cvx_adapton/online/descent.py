"""Improving a policy by online convex optimisation: the step for each model, and the way back into the set."""

import time
import warnings
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._errors import AdaptOnWarning, DivergenceError, SolveError
from ..convex.geometry import built
from ..convex.program import Program
from ..convex.quadratic import Quadratic, minimise
from ..convex.sets import PolicySet
from ..sysid.regression import Regression
from . import kernels, steps
from .arrays import new_descent
from .model import Model
from .outlook import Outlook
from .settings import StepSettings
from .stability import loop_is_stable
from .state import Metric, State

RESTART_RATIO = 1.25  # a smaller rise in predicted cost is within the model's own error ...
RESTART_MARGIN = 0.1  # ... and so is this share of the cost of no control
RIDGE = 0.01  # of the cost of no control, charged to a policy as large as the set
RUNAWAY = 1e12  # radii from the set, beyond which floating point cannot project
ADVICE_SOLVES, STEPS_PER_SOLVE = 200, 1000  # a solve costs as much as thousands of steps
CLOSED_FORM_TOLERANCE = 1e-4  # of the radius: the root of the solver's accuracy


@dataclass(frozen=True)
class ProjectedDescent:
    policy_set: PolicySet
    settings: StepSettings

    def at_rest(self, policy: Array) -> kernels.Descent:
        return new_descent(policy, self.policy_set, self.settings.projection == "closed-form")

    def adopt(self, state: State, model: Model, evidence: Regression | None, resuming: bool) -> bool:
        shape = self.policy_set.shape
        outlook, policy = Outlook(model, state.weight, shape[0], evidence), state.step.descent.policy.reshape(shape)
        objection = None
        if evidence and not resuming:
            if not loop_is_stable(evidence, model.markov, policy):
                objection = "the learned policy would close an unstable loop"
            elif self._would_suffer(state, outlook.cautious, policy.ravel()):
                objection = "the learned policy would do much worse under the new model"
        if resuming or objection:
            policy = self._best_under(outlook.cautious, guarded=bool(evidence)).reshape(shape)
            if evidence and not loop_is_stable(evidence, model.markov, policy):
                return False
            if objection:
                state.note("restarted from the model's best policy", objection)
        rule = steps.rule_for(self.settings, self.policy_set.geometry, model, outlook, policy, state.time)
        descent = self.at_rest(policy)._replace(rate=rule.rate, offset=rule.offset, preconditioner=rule.preconditioner)
        state.metric = None if rule.metric is None else Metric(rule.metric, outlook.cost.constant)
        state.step = state.step._replace(law=kernels.POLICY, descent=descent)
        return True

    def _best_under(self, cost: Quadratic, guarded: bool) -> Array:
        """Of policies that the model can hardly tell apart, the guard prefers the small ones."""
        ridge = guarded * RIDGE * cost.constant / self.policy_set.radius**2 * np.eye(len(cost.linear))
        return minimise(Quadratic(cost.constant, cost.linear, cost.hessian + ridge), self.policy_set)[0]

    def _would_suffer(self, state: State, cost: Quadratic, policy: Array) -> bool:
        """Whether the policy, tuned to the old model, would cost far more than it has been and than it need."""
        recent = state.recent[-(state.time - state.epochs[-1].start) :]
        expected = (cost.value(policy) - RESTART_MARGIN * cost.constant) / RESTART_RATIO
        paid = np.einsum("ti,ti->", recent @ state.weight, recent) / len(recent)
        return expected > paid and expected > cost.value(self._best_under(cost, guarded=True))

    def project(self, state: State, status: int) -> None:
        counted = state.step.descent.projections
        if status == kernels.PROJECT:
            self._return_to_set(state)
        elif counted[0]:
            state.epochs[-1].projections += int(counted[0])
            counted[0] = 0
            if state.epochs[-1].closed_form_difference is None:
                self._check_closed_form(state)

    def _refuse_runaway(self, state: State, flat: Array) -> None:
        if not np.abs(flat).max() < RUNAWAY * self.policy_set.radius:
            raise DivergenceError(
                f"The run diverged at step {state.time:,}: a step threw the policy out of all proportion. "
                'Use the guard, step="gradient", a longer warm-up or a smaller set.'
            )

    def _return_to_set(self, state: State) -> None:
        """The compiled test could not show that the policy is a member: test exactly, and project if need be."""
        descent, geometry, metric = state.step.descent, self.policy_set.geometry, state.metric
        self._refuse_runaway(state, descent.policy)
        flat = geometry.hull.project(descent.policy)
        clearance = geometry.clearance(flat.reshape(geometry.shape))
        if not clearance >= 0:
            started, clearance = time.perf_counter(), 0.0
            if metric is None:
                flat = geometry.program().minimiser(-flat)
            else:
                flat = built(metric, lambda: Program(geometry, metric.matrix, metric.scale)).minimiser(
                    -metric.matrix @ flat
                )
            state.epochs[-1].projections += 1
            state.epochs[-1].solver_seconds += time.perf_counter() - started
            self._advise(state)
        descent.policy[:] = descent.anchor[:] = flat
        descent.clearance[0] = clearance

    def _advise(self, state: State) -> None:
        """Say once that the closed form would be faster."""
        if state.advised or state.metric or self.policy_set.geometry.closed_form is None:
            return
        if sum(epoch.projections for epoch in state.epochs) >= max(ADVICE_SOLVES, state.time / STEPS_PER_SOLVE):
            state.advised = True
            warnings.warn(
                'This run spends most of its time in the solver. projection="closed-form" gives the same '
                "projections on this set, far faster.",
                AdaptOnWarning,
                stacklevel=2,
            )

    def _check_closed_form(self, state: State) -> None:
        """Compare the closed form with its definition, on the last point that it projected."""
        started, epoch, policy_set = time.perf_counter(), state.epochs[-1], self.policy_set
        point = state.step.descent.outside.reshape(policy_set.shape)
        self._refuse_runaway(state, point)
        difference = float(np.abs(policy_set.project(point) - policy_set.project(point, "closed-form")).max())
        epoch.closed_form_difference = difference
        epoch.solver_seconds += time.perf_counter() - started
        if difference > CLOSED_FORM_TOLERANCE * policy_set.radius:
            raise SolveError(f'The closed form differs from CVXPY by {difference:.1e}. Use projection="cvxpy".')

"""Improving a policy by online convex optimisation: where each epoch starts, and how it steps."""

from dataclasses import dataclass, field, replace

import numpy as np

from ... import _limits
from ..._checks import Array
from ...convex.losses import Loss
from ...convex.problems.quadratic import Quadratic, minimise
from ...convex.sets import PolicySet
from ..compiled.descent import Descent, StepRule, new_bounds, new_descent
from ..compiled.filters import state_of, system_of, zero_system
from ..compiled.step import BLOCK, Law, empty_law
from ..estimate.costs import PredictedCosts, recent_costs
from ..estimate.data import Data
from ..estimate.model import Estimate, Model, Regime
from ..judgement import MARGIN
from ..records import Epoch, SolverWork
from ..settings import StepSettings
from ..stabiliser import Stabiliser
from . import step_rules
from .playing import correction_of, recall, steps_remembered
from .projection import SOLVER_BATCH_SHARE, Projector, return_to_set
from .step_rules import LocalCost

# Curvature below this share of an entry's own is round-off.
FLAT = 1e-10


@dataclass(eq=False)
class DescentState:
    law: Law
    models_best: Array
    """The flat policy that is best under the model in use."""
    promised: float = np.inf
    """The cost per step that the model expects."""
    risk: float = 0.0
    """How near the model's error may come to making the loop unstable, under its best policy."""
    projector: Projector = field(default_factory=Projector)
    fallback_cost: float = 0.0
    """What the stabiliser's own part of u would cost per step. The guard watches that too."""
    detuned: bool = False
    """Whether only a part of the best policy is played, because the whole is too risky."""


@dataclass(frozen=True)
class ProjectedDescent:
    policy_set: PolicySet
    settings: StepSettings
    stabiliser: Stabiliser

    def init(self) -> DescentState:
        """It stands still at the member nearest to zero."""
        geometry = self.policy_set.geometry
        policy, law = self.policy_set.project(np.zeros(geometry.shape)), empty_law(geometry.outputs, geometry.shape[1])
        descent = new_descent(policy, geometry.hull.free, len(law.descent.slope))
        return DescentState(law._replace(descent=descent), policy.ravel())

    def adopt(
        self, state: DescentState | None, estimate: Estimate, data: Data, regime: Regime, loss: Loss, most_risk: float
    ) -> DescentState:
        """Restart from the model's best policy, with steps that suit the present noise."""
        model, taps = estimate.model, self.policy_set.shape[0]
        predicted = steps_predicted = PredictedCosts(estimate, data, self.stabiliser, taps)
        best = steps_best = minimise(predicted.cost, self.policy_set)[0]
        risk = predicted.risk(best)
        if risk > most_risk:
            share = predicted.safe_share(best, most_risk)
            policy = self._nearest_member(share * best)
            law = self._detuned_law(policy, share, predicted, model, data)
            promised, fallback_cost = predicted.cost.value(policy), predicted.fallback_cost(policy)
            return DescentState(law, best, promised, risk, Projector(), fallback_cost, detuned=True)
        if regime.noise is not None:  # it is rough, but the model's own noise is out of date
            disturbed = Estimate(replace(model, noise=regime.noise))
            steps_predicted = PredictedCosts(disturbed, data, self.stabiliser, taps, predicted.weight_with_error(best))
            steps_best = minimise(steps_predicted.cost, self.policy_set)[0]
        cost = self._local_cost(steps_predicted, steps_best, model, data, regime.age)
        if state is not None and self.settings.step == "paper":
            policy = state.law.descent.policy
        else:
            carried = self._with_what_was_learned(state, best, cost) if state and not state.detuned else best
            policy = self._best_lately([best, carried, steps_best], model, data, loss, regime.age)
        metric = Projector(cost.hessian, cost.value) if self.settings.step == "newton" else Projector()
        law = self._law(self._descent(model, data, policy, cost, regime.age), predicted, model, data)
        return DescentState(law, best, cost.value, risk, metric, steps_predicted.fallback_cost(policy))

    def _detuned_law(self, policy: Array, share: float, predicted: PredictedCosts, model: Model, data: Data) -> Law:
        """A share of the best policy. It is held, since steps would only lead back to the whole.

        The model's account of what earlier inputs have left in the plant is trusted by the same share.
        """
        held = new_descent(policy, self.policy_set.geometry.hull.free, len(data.weight))
        law = self._law(held._replace(rule=StepRule(least_batch=BLOCK, held=True)), predicted, model, data)
        state_of(law.handover.correction)[:] *= share
        return law

    def _nearest_member(self, policy: Array) -> Array:
        return self.policy_set.project(policy.reshape(self.policy_set.shape)).ravel()

    def begin_episode(self, state: DescentState, model: Model, data: Data) -> DescentState:
        """Forget the past signals. The steps go on as they were."""
        law = state.law
        policy, correction = law.descent.policy.reshape(self.policy_set.shape), system_of(law.handover.correction)
        memory, handover = recall(model, data, self.stabiliser, policy, correction, len(law.handover.sources))
        return replace(state, law=law._replace(memory=memory, handover=handover))

    def project(self, state: DescentState, time: int, outside: bool) -> SolverWork:
        state.law, work = return_to_set(state.law, state.projector, self.policy_set, self.settings, time, outside)
        return work

    def advice(self, epochs: list[Epoch]) -> str | None:
        settings, solves = self.settings, sum(epoch.projections for epoch in epochs)
        avoidable = settings.batch and settings.step != "newton" and settings.projection == "cvxpy"
        most_in_growing_batches = np.log(_limits.STEPS) / SOLVER_BATCH_SHARE
        if avoidable and self.policy_set.geometry.closed_form and solves > most_in_growing_batches:
            return (
                f'This run has needed {solves:,} projections by the solver. projection="closed-form" gives the same '
                "projections on this set, far faster."
            )
        return None

    def _local_cost(self, predicted: PredictedCosts, policy: Array, model: Model, data: Data, age: int) -> LocalCost:
        taps, cost = self.policy_set.shape[0], predicted.cost
        count = step_rules.first_count(self.policy_set.geometry.hull, model, age)
        return LocalCost(
            hull=self.policy_set.geometry.hull,
            hessian=cost.hessian + np.diag(taps * self._ridge(cost, policy) / count),
            gradient_noise=predicted.gradient_noise(policy),
            curvature_weights=2 * taps * np.diag(data.weight),
            value=cost.value(policy),
            memory=step_rules.memory_of(model),
            steps=count,
        )

    def _ridge(self, cost: Quadratic, best: Array) -> Array:
        """Per entry, the curvature that keeps the jitter of a flat direction inside the set.

        A set counts only until it is clearly larger than the best policy, since a larger one is as good as none.
        """
        least = np.sqrt(np.finfo(float).tiny)
        diagonal = np.maximum(np.diag(cost.hessian), least)
        value = max(cost.value(best), FLAT * cost.constant)
        sizes = np.abs(best) + np.sqrt(value / diagonal / len(best))
        useful = MARGIN * np.linalg.norm(sizes.reshape(self.policy_set.shape), 2, axis=(1, 2)).sum()
        ridge = value * len(best) / min(self.policy_set.radius, useful or 1.0) ** 2
        return FLAT * diagonal + max(ridge, least)

    def _with_what_was_learned(self, state: DescentState, best: Array, cost: LocalCost) -> Array:
        """The model's best policy, plus what the steps had learned beyond the last model's, less their likely jitter.

        They may have learned what no model shows, such as a loss that is not quadratic.
        """
        learned = state.law.descent.policy - state.models_best
        saving, chance = learned @ cost.hessian @ learned / 2, MARGIN * cost.jitter()
        if saving <= chance:
            return best
        return self._nearest_member(best + (1 - chance / saving) * learned)

    def _best_lately(self, policies: list[Array], model: Model, data: Data, loss: Loss, age: int) -> Array:
        """Of three policies, the one that would have paid least on the rows since the noise changed.

        The third was fitted to those very rows, so it must pay clearly less.
        """
        if all(policy is policies[0] for policy in policies):
            return policies[0]
        taps = [policy.reshape(self.policy_set.shape) for policy in policies]
        paid = np.multiply(recent_costs(model, data, self.stabiliser, loss, taps, age), [1, 1, MARGIN])
        return policies[int(np.argmin(paid))]

    def _law(self, descent: Descent, predicted: PredictedCosts, model: Model, data: Data) -> Law:
        """The policy in play, with its hand-over. The paper's algorithm corrects nothing, unless it is asked to."""
        settings, geometry, policy = self.settings, self.policy_set.geometry, descent.policy
        if settings.step == "paper" and not settings.handover:
            correction = zero_system(data.inputs, data.inputs)
        else:
            correction = correction_of(model, predicted.weight_with_error(policy))
        remembered = steps_remembered(correction, geometry.shape[0]) if settings.handover else 0
        memory, handover = recall(model, data, self.stabiliser, policy.reshape(geometry.shape), correction, remembered)
        return empty_law(data.outputs, data.inputs)._replace(
            memory=memory,
            descent=descent,
            bounds=new_bounds(policy, geometry, settings.projection == "closed-form"),
            handover=handover,
            reference_ceiling=(MARGIN * data.largest_reference) ** 2,
        )

    def _descent(self, model: Model, data: Data, policy: Array, cost: LocalCost, age: int) -> Descent:
        settings, hull = self.settings, self.policy_set.geometry.hull
        descent = new_descent(policy, hull.free, len(data.weight))
        if settings.step == "paper":
            descent = step_rules.paper_rule(descent, hull, data.weight, model, settings.strong_convexity)
        elif settings.step == "newton":
            descent = step_rules.newton_rule(descent, cost, data.time, age)
        else:
            descent = step_rules.gradient_rule(descent, cost, data.time, age)
        if settings.batch:
            return descent._replace(rule=descent.rule._replace(least_batch=settings.batch, batch_share=0.0, held=True))
        return descent

"""Improving a policy by online convex optimisation: where each epoch starts, and how it steps."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from ... import _limits
from ..._checks import Array
from ...convex.losses import Loss
from ...convex.problems.quadratic import Quadratic, minimise
from ...convex.sets import PolicySet
from ...dfc.arguments import movable_inputs
from ...dfc.nature import Counterfactual
from ...dfc.parts import next_policy
from ..compiled.descent import Descent, StepRule, end_batch, new_bounds, new_descent
from ..compiled.filters import state_of, system_of, zero_system
from ..compiled.handover import follow_policy
from ..compiled.nature import affine_signals
from ..compiled.step import BLOCK, Law, empty_law
from ..compiled.tracker import NO_TRACKER, Tracker, mixture
from ..estimate.costs import PredictedCosts
from ..estimate.data import Data
from ..estimate.model import Estimate, Model, Regime
from ..records import Epoch, SolverWork
from ..settings import StepSettings
from ..stabiliser import Stabiliser
from . import step_rules
from .playing import correction_of, recall, steps_remembered
from .projection import SOLVER_BATCH_SHARE, Projector, return_to_set
from .step_rules import LocalCost
from .tracking import QuickDescent

# Curvature below this share of an entry's own is round-off.
FLAT = 1e-10
# A smaller share of a policy is as good as none.
LEAST_SHARE = 0.01
# A set counts as this many times the size of the best policy at most, since a larger one is as good as none.
USEFUL_RADIUS = 2
# What the steps have learned is carried over if it saves this many times their jitter, which chance seldom does.
CARRY_OVER_EVIDENCE = 2
# It is dropped if the new model finds it riskier than this, and than its own best policy. The steps know no risk.
CARRY_OVER_RISK = 0.2
# The steps are sized for a reference up to this many times the largest so far, so that few new ones restart them.
REFERENCE_ROOM = 2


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
        self, state: DescentState, going_on: bool, estimate: Estimate, data: Data, regime: Regime, most_risk: float
    ) -> DescentState:
        """The slow descent restarts from the model's best policy, and the quick one from that for the present noise."""
        model, taps = estimate.model, self.policy_set.shape[0]
        predicted = present = PredictedCosts(estimate, data, self.stabiliser, taps, data.weight)
        best = present_best = minimise(predicted.cost, self.policy_set)[0]
        risk = predicted.risk(best)
        if risk > most_risk and (detuned := self._detuned(best, risk, most_risk, predicted, model, data)):
            return detuned
        if regime.noise is not None:  # it is rough, but the model's own noise is out of date
            disturbed = Estimate(replace(model, noise=regime.noise))
            present = PredictedCosts(disturbed, data, self.stabiliser, taps, predicted.weight_with_error(best))
            present_best = minimise(present.cost, self.policy_set)[0]
        cost = self._local_cost(present, present_best, model, data, regime.age)
        policy, last = best, state.law.tracker if going_on else NO_TRACKER
        if not self._restarts(going_on):
            policy = present_best = state.law.descent.policy
        elif going_on and not state.detuned:
            policy = self._with_what_was_learned(state, best, cost)
            if predicted.risk(mixture(policy, last)) > max(risk, CARRY_OVER_RISK):
                policy, last = best, NO_TRACKER
        quick = QuickDescent(self.policy_set.geometry, self.settings.batch or 1, present_best, last)
        descent, tracker, projector = self._steps(policy, quick, cost, model, data, regime.age)
        law = self._law(self._in_given_batches(descent), predicted, model, data, tracker)
        return DescentState(law, best, cost.value, risk, projector, present.fallback_cost(present_best))

    def _restarts(self, going_on: bool) -> bool:
        """Unless it is told, the paper's rule starts from a model's best policy only when feedback begins."""
        restart = self.settings.restart
        return not (going_on and self.settings.step == "paper") if restart is None else restart

    def _detuned(
        self, best: Array, risk: float, most_risk: float, predicted: PredictedCosts, model: Model, data: Data
    ) -> DescentState | None:
        """The member nearest to the largest share of the best policy for which that member is safe. None if none is.

        It is held, since steps would only lead back to the whole. The model's account of what earlier inputs have
        left in the plant is trusted by the same share.
        """
        share = predicted.safe_share(best, most_risk)
        policy = self._nearest_member(share * best)
        while predicted.risk(policy) > most_risk:  # only in a set that does not hold zero
            if share < LEAST_SHARE:
                return None
            share /= 2
            policy = self._nearest_member(share * best)
        held = new_descent(policy, self.policy_set.geometry.hull.free, len(data.weight))
        law = self._law(held._replace(rule=StepRule(least_batch=BLOCK, held=True)), predicted, model, data)
        state_of(law.handover.correction)[:] *= share
        promised, fallback_cost = predicted.cost.value(policy), predicted.fallback_cost(policy)
        return DescentState(law, best, promised, risk, Projector(), fallback_cost, detuned=True)

    def _nearest_member(self, policy: Array) -> Array:
        return self.policy_set.project(policy.reshape(self.policy_set.shape)).ravel()

    def begin_episode(self, state: DescentState, model: Model, data: Data) -> DescentState:
        """Forget the past signals. The steps go on as they were."""
        law = state.law
        policy, correction = law.played.reshape(self.policy_set.shape), system_of(law.handover.correction)
        memory, handover = recall(model, data, self.stabiliser, policy, correction, len(law.handover.sources))
        return replace(state, law=law._replace(memory=memory, handover=handover))

    def take_own_step(self, state: DescentState, time: int, loss: Loss) -> None:
        if not callable(rule := self.settings.step) or state.detuned:
            return
        law, shape = state.law, self.policy_set.shape
        f = Counterfactual(copy.copy(loss), np.array([time]), *affine_signals(law.memory, time), shape)
        policy = next_policy(rule, law.descent.policy.reshape(shape), f, time + 1, self.policy_set)
        law.descent.iterate[:] = law.bounds.member[:] = policy.ravel()
        end_batch(law.descent, time)
        follow_policy(law.handover, time, law.descent.move)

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
        """Per entry, the curvature that keeps the jitter of a flat direction inside the set."""
        least = np.sqrt(np.finfo(float).tiny)
        diagonal = np.maximum(np.diag(cost.hessian), least)
        value = max(cost.value(best), FLAT * cost.constant)
        sizes = np.abs(best) + np.sqrt(value / diagonal / len(best))
        useful = USEFUL_RADIUS * np.linalg.norm(sizes.reshape(self.policy_set.shape), 2, axis=(1, 2)).sum()
        ridge = value * len(best) / min(self.policy_set.radius, useful or 1.0) ** 2
        return FLAT * diagonal + max(ridge, least)

    def _with_what_was_learned(self, state: DescentState, best: Array, cost: LocalCost) -> Array:
        """The model's best policy, plus what the steps had learned beyond the last model's, less their likely jitter.

        They may have learned what no model shows, such as a loss that is not quadratic.
        """
        learned = state.law.descent.policy - state.models_best
        saving, chance = learned @ cost.hessian @ learned / 2, CARRY_OVER_EVIDENCE * cost.jitter()
        if saving <= chance:
            return best
        return self._nearest_member(best + (1 - chance / saving) * learned)

    def _law(
        self, descent: Descent, predicted: PredictedCosts, model: Model, data: Data, tracker: Tracker = NO_TRACKER
    ) -> Law:
        """The policy in play, with its hand-over. The paper's algorithm corrects nothing, unless it is asked to."""
        settings, geometry = self.settings, self.policy_set.geometry
        law = empty_law(data.outputs, data.inputs)._replace(descent=descent, tracker=tracker)
        policy = law.played
        if settings.step == "paper" and not settings.handover:
            correction = zero_system(data.inputs, data.inputs)
        else:
            correction = correction_of(model, predicted.weight_with_error(policy), movable_inputs(self.policy_set))
        remembered = steps_remembered(correction, geometry.shape[0]) if settings.handover else 0
        memory, handover = recall(model, data, self.stabiliser, policy.reshape(geometry.shape), correction, remembered)
        return law._replace(
            memory=memory,
            bounds=new_bounds(descent.policy, geometry, settings.projection == "closed-form"),
            handover=handover,
            reference_ceiling=(REFERENCE_ROOM * data.largest_reference) ** 2,
        )

    def _steps(
        self, policy: Array, quick: QuickDescent, cost: LocalCost, model: Model, data: Data, age: int
    ) -> tuple[Descent, Tracker, Projector]:
        """All that depends on the step rule. Only the tuned rules have a quick descent beside them."""
        rule, hull = self.settings.step, self.policy_set.geometry.hull
        descent = new_descent(policy, hull.free, len(data.weight))
        if callable(rule):  # the compiled steps stand still
            return descent._replace(rule=StepRule(least_batch=_limits.STEPS, held=True)), NO_TRACKER, Projector()
        if rule == "paper":
            alpha = self.settings.strong_convexity
            return step_rules.paper_rule(descent, hull, data.weight, model, alpha), NO_TRACKER, Projector()
        tracker = quick.start(policy, model, data.weight, age)
        if rule == "newton":
            return step_rules.newton_rule(descent, cost, data.time, age), tracker, Projector(cost.hessian, cost.value)
        return step_rules.gradient_rule(descent, cost, data.time, age), tracker, Projector()

    def _in_given_batches(self, descent: Descent) -> Descent:
        if batch := self.settings.batch:
            return descent._replace(rule=descent.rule._replace(least_batch=batch, batch_share=0.0, held=True))
        return descent

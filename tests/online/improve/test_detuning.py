"""Control by a rough model: as much of its best policy as is safe."""

from copy import deepcopy
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cvx_adapton as ca
from cvx_adapton.convex.problems.quadratic import free_minimiser
from cvx_adapton.online.estimate.costs import PredictedCosts
from cvx_adapton.online.explore.warmup import MOST_RISK
from tests.helpers import drive

# Slow, with a cheap input: the best policy is far bolder than any probing that the warm-up can afford.
SLOW, CHEAP = ca.Plant(np.diag([0.97, 0.9]), [[1.0, 0.5], [-0.3, 1.0]], np.eye(2)), ca.QuadraticLoss(1, 0.01)
BALL = ca.NormBall((6, 2, 2), 5.0)


def predictions(agent):
    return PredictedCosts(
        agent.state.estimate,
        agent.state.data,
        agent.parts.stabiliser,
        agent.policy_set.shape[0],
        agent.state.data.weight,
    )


@cache
def just_started(seed, policy_set=BALL):
    """The learner at the end of its warm-up."""
    warmup = ca.simulate(SLOW, ca.AdaptOn(policy_set), CHEAP, 500, seed=seed).controller.warmup
    return ca.simulate(SLOW, ca.AdaptOn(policy_set), CHEAP, warmup, seed=seed).controller


def test_a_first_policy_is_within_the_bound_on_its_risk_and_not_far_within():
    detuned = [agent for agent in map(just_started, range(8)) if agent.state.improver.detuned]
    assert len(detuned) >= 4
    for agent in detuned:
        predicted, policy = predictions(agent), agent.policy.ravel()
        assert predicted.risk(policy) <= MOST_RISK < predicted.risk(policy / np.sqrt(0.8))
        assert agent.epochs[0].dither > 0 and agent.epochs[0].step_size == 0


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(1e-4, 10))
def test_a_share_of_the_best_policy_keeps_the_bound_and_gives_the_stated_saving(most_risk):
    predicted = predictions(just_started(0))
    best, cost = free_minimiser(predicted.cost), predicted.cost
    share = predicted.safe_share(best, most_risk)
    assert 0 < share <= 1 and predicted.risk(share * best) <= most_risk
    saving = (cost.constant - cost.value(share * best)) / (cost.constant - cost.value(best))
    assert saving == pytest.approx(2 * share - share**2, rel=1e-6)


def test_a_detuned_policy_is_a_member_of_a_set_that_does_not_hold_zero():
    away = BALL.where(lambda M: [M[0][0, 0] <= -0.3])
    assert all(away.contains(just_started(seed, away).policy) for seed in range(3))


def test_starting_on_a_rough_model_costs_less_than_waiting_for_a_better_one():
    def cost(**options):
        return sum(ca.simulate(SLOW, ca.AdaptOn(BALL, **options), CHEAP, 1_500, seed=it).cost.sum() for it in range(6))

    assert cost() < 0.8 * cost(dither=0)  # which may not probe under control, and so waits


def test_the_policy_is_played_whole_once_the_model_is_good():
    ours, best = (ca.simulate(SLOW, it, CHEAP, 10_000) for it in (ca.AdaptOn(BALL), ca.lqg(SLOW, CHEAP).controller))
    assert not ours.controller.state.improver.detuned
    assert ours.cost[5_000:].sum() < 1.05 * best.cost[5_000:].sum()


def test_a_detuned_learner_is_saved_and_goes_on_bit_for_bit(tmp_path):
    agent = next(it for it in map(just_started, range(8)) if it.state.improver.detuned)
    ca.save(agent, tmp_path / "agent.npz")
    loaded, nature = ca.load(tmp_path / "agent.npz"), np.random.default_rng(0).normal(size=(200, 2))
    assert loaded.state.improver.detuned
    assert_allclose(*(drive(SLOW, it, CHEAP, nature)[1] for it in (loaded, deepcopy(agent))), rtol=0)


def test_the_hand_over_is_charged_for_an_input_that_the_data_have_hardly_shown():
    """An input of variance σ² over N rows leaves its effect with a variance in 1 / (N σ²)."""
    faint = ca.AdaptOn(BALL, warmup=400, excitation=[1.0, 0.01])
    agent = ca.simulate(SLOW, faint, CHEAP, 400).controller
    charge = np.diag(predictions(agent).weight_with_error(agent.policy) - agent.state.data.weight)[2:]
    assert 0.3e4 < charge[1] / charge[0] < 3e4
    gains = np.linalg.norm(agent.state.law.handover.correction.matrix[-2:], axis=1)
    assert gains[1] < 0.3 * gains[0]

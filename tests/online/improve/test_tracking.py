"""The quick descent, and its weight in the policy."""

from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvx_adapton as ca
from cvx_adapton.online import epochs
from cvx_adapton.online.compiled.tracker import NO_TRACKER
from cvx_adapton.online.estimate.costs import PredictedCosts
from cvx_adapton.online.improve.descent import CARRY_OVER_RISK
from studies import tracking
from studies.tracking import BALL, PLANT
from tests.helpers import drive

WITHOUT = patch("cvx_adapton.online.improve.tracking.QuickDescent.start", return_value=NO_TRACKER)


@pytest.mark.parametrize("name", ["hop", "chirp"])
def test_on_a_tone_that_changes_it_beats_the_best_fixed_policy(name):
    ours = tracking.over_best(ca.KnownModel(PLANT, BALL), name, seed=1)
    with WITHOUT:
        assert ours < 1 < 1.5 < tracking.over_best(ca.KnownModel(PLANT, BALL), name, seed=1)


@pytest.mark.parametrize("plant", [PLANT, ca.Plant(0.98, 0.1, 1)])
def test_on_steady_noise_it_is_never_played(plant):
    loss = ca.QuadraticLoss(1.0, 5.0)
    learner = ca.KnownModel(plant, ca.lqg_ball(plant, loss))
    ours = ca.simulate(plant, learner, loss, 50_000)
    with WITHOUT:
        assert np.array_equal(ours.u, ca.simulate(plant, learner, loss, 50_000).u)


def test_the_mixture_is_a_member_is_what_is_played_and_is_saved(tmp_path):
    (loss, noise), allowed = tracking.scenario("hop", 0, 3_000), ca.NormBall(BALL.shape, 2.0)
    nature = ca.simulate(PLANT, ca.NoControl(inputs=2, outputs=2), loss, 3_000, noise=noise).nature
    agent, x, weights = ca.KnownModel(PLANT, allowed, handover=False, markov_length=200), np.zeros(3), []
    x = drive(PLANT, agent, loss, nature[:1_500])[2]
    for t in range(1_500, 2_500):
        policy = agent.policy
        _, u, x = drive(PLANT, agent, loss, nature[t : t + 1], x)
        assert allowed.contains(policy)
        assert_allclose(u[0], np.einsum("lij,lj->i", policy, nature[t : t - 8 : -1]), atol=1e-8)
        weights.append(agent.state.law.tracker.hedge["weight"][0])
    ca.save(agent, tmp_path / "agent.npz")
    ours, loaded = (drive(PLANT, it, loss, nature[2_500:], x)[1] for it in (agent, ca.load(tmp_path / "agent.npz")))
    assert weights[-1] > 0.5 and np.array_equal(ours, loaded)


def test_a_custom_loss_weighs_the_descents_as_a_built_in_one_does():
    loss, noise = tracking.scenario("hop", 0, 3_000)
    custom = ca.CustomLoss(loss.value, lambda y, u, t: (2 * y, 0.6 * u), outputs=2, inputs=2)
    built_in, own = (ca.simulate(PLANT, ca.KnownModel(PLANT, BALL), it, 3_000, noise=noise) for it in (loss, custom))
    assert own.cost.sum() == pytest.approx(built_in.cost.sum(), rel=0.02)
    assert own.controller.state.law.tracker.hedge["weight"][0] > 0.5


@pytest.mark.parametrize(("departure", "is_kept"), [(0.01, True), (5.0, False)])
def test_what_the_steps_learned_outlives_a_model_only_if_it_is_safe(departure, is_kept):
    agent = ca.simulate(PLANT, ca.AdaptOn(ca.NormBall(BALL.shape, 1e3)), ca.QuadraticLoss(1, 0.3), 3_000).controller
    state, quick = agent.state, agent.state.law.tracker
    state.data.collect(state.time)
    quick.descent.policy[:], quick.hedge["weight"] = state.law.descent.policy + departure, 1.0
    learned = agent.policy
    epochs.start_epoch(state, agent.parts, epochs.estimate_plant(state, agent.parts))
    predicted = PredictedCosts(state.estimate, state.data, agent.parts.stabiliser, len(learned), state.data.weight)
    assert np.allclose(agent.policy, learned) == is_kept
    assert predicted.risk(agent.policy.ravel()) <= max(state.improver.risk, CARRY_OVER_RISK)

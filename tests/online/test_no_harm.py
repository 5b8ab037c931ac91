"""Limits on the input, dead time, and the warnings of a learner that does harm."""

import warnings

import numpy as np
import pytest

import cvx_adapton as ca
from cvx_adapton import dfc
from cvx_adapton.online.estimate.costs import PredictedCosts
from studies.dead_time import LOSS as CHEAP
from studies.dead_time import delayed_lag
from tests.helpers import drive, oscillator

PLANT, LOSS, _ = oscillator()
BALL, SIZES = ca.NormBall((4, 2, 2), 4.0), {"inputs": 2, "outputs": 2}
WITH_A_SET = {
    "adapton": ca.AdaptOn,
    "given sizes": lambda allowed, **more: ca.AdaptOn(allowed, warmup=100, excitation=1.0, dither=1.0, **more),
    "known": lambda allowed, **more: ca.KnownModel(PLANT, allowed, **more),
    "commit": lambda allowed, **more: ca.ExploreThenCommit(allowed, warmup=300, **more),
    "bandit": lambda allowed, **more: ca.Bandit(PLANT, allowed, **more),
    "drc": lambda allowed, **more: dfc.drc(allowed, rate=1e-4, markov_length=20, warmup=300, **more),
}
LEARNERS = WITH_A_SET | {"naive": lambda _, **more: ca.LQGNaive(**SIZES, **more)}


def over_no_control(run, steps=None):
    return run.cost[:steps].sum() / np.sum(run.nature[:steps] ** 2)


@pytest.mark.parametrize("name", LEARNERS)
def test_input_limits_hold_at_every_step(name):
    low, high = np.array([-0.6, -np.inf]), np.array([0.9, 0.4])
    u = ca.simulate(PLANT, LEARNERS[name](BALL, input_limits=(low, high)), LOSS, 1_500).u
    assert (u >= low).all() and (u <= high).all() and (u[:, 1] == 0.4).any()


def test_input_limits_are_absolute_and_survive_saving(tmp_path):
    agent, rng = ca.AdaptOn(BALL, operating_point=(30.1, 0.0), input_limits=(29.3, np.inf)), np.random.default_rng(0)
    resting = ca.Plant(PLANT.A, 0 * PLANT.B, PLANT.C)
    drive(resting, agent, LOSS, rng.normal(size=(60, 2)))
    ca.save(agent, tmp_path / "agent.npz")
    nature = 30 * rng.normal(size=(200, 2))
    ours, loaded = (drive(resting, it, LOSS, nature)[1] for it in (agent, ca.load(tmp_path / "agent.npz")))
    assert np.array_equal(ours, loaded) and ours.min() == 29.3


def test_a_limited_learner_still_learns():
    run = ca.simulate(PLANT, ca.AdaptOn(BALL, input_limits=(-1.5, 1.5)), LOSS, 8_000)
    assert run.cost[4_000:].sum() < 0.6 * np.sum(run.nature[4_000:] ** 2)


@pytest.mark.parametrize("limits", [(1.0, -1.0), (0.5, 2.0), 3.0, ([-1.0] * 3, 1.0), (np.nan, 1.0)])
def test_bad_input_limits_are_refused(limits):
    with pytest.raises(ca.InputError, match="input_limits"):
        ca.AdaptOn(BALL, input_limits=limits)


@pytest.mark.parametrize("name", WITH_A_SET)
def test_an_input_that_no_member_moves_is_never_moved(name):
    allowed = BALL.where(lambda M: [tap[0] == 0 for tap in M])
    u = ca.simulate(PLANT, WITH_A_SET[name](allowed), LOSS, 1_500).u
    assert np.abs(u[:, 0]).max() < 1e-9 < np.abs(u[:, 1]).max()


@pytest.mark.parametrize(("pole", "delay"), [(0.95, 4), (0.98, 13)])
def test_dead_time_is_learned_with_no_harm(pole, delay):
    plant = delayed_lag(pole, delay)
    for seed in range(4):
        run = ca.simulate(plant, ca.AdaptOn(ca.lqg_ball(plant, CHEAP)), CHEAP, 10_000, seed=seed)
        assert over_no_control(run, 2_000) < 3 and over_no_control(run) < 1


def test_the_papers_realisation_finds_a_dead_time_too():
    for seed in range(3):
        run = ca.simulate(delayed_lag(0.95, 6), ca.ThompsonSampling(inputs=1, outputs=1), CHEAP, 10_000, seed=seed)
        assert over_no_control(run) < 1


def test_a_detuned_policy_is_safe_after_its_projection():
    plant, judged = ca.Plant(np.diag([0.97, 0.9]), [[1.0, 0.5], [-0.3, 1.0]], np.eye(2)), 0
    allowed, loss = ca.NormBall((6, 2, 2), 5.0).with_pinned(0, -0.8), ca.QuadraticLoss(1, 0.01)
    for seed in range(3):
        with warnings.catch_warnings(action="ignore"):
            run = ca.simulate(plant, ca.AdaptOn(allowed), loss, 1_500, seed=seed)
            agent = ca.simulate(plant, ca.AdaptOn(allowed), loss, run.controller.warmup, seed=seed).controller
        state, parts = agent.state, agent.parts
        risk = PredictedCosts(state.estimate, state.data, parts.stabiliser, 6, state.data.weight).risk(
            agent.policy.ravel()
        )
        judged += risk <= parts.explorer.warmup.most_risk(state.data)
    assert judged == 3


def test_simulate_warns_of_harm_that_the_learners_own_model_hides():
    """Its model has the input's sign reversed, so by that account every step saves something."""
    plant, ball = ca.Plant(0.8, 1, 1), ca.NormBall((1, 1, 1), 0.08)
    with pytest.warns(ca.AdaptOnWarning, match="From step .* times as much as no control"):
        ca.simulate(plant, dfc.Learner(ball, step=dfc.FollowTheLeader(), model=ca.Plant(0.8, -1, 1)), CHEAP, 5_000)


def test_a_warm_up_that_the_user_sized_is_no_harm():
    with warnings.catch_warnings(action="error"):
        run = ca.simulate(PLANT, ca.AdaptOn(BALL, warmup=200, excitation=5.0), LOSS, 1_000)
    assert over_no_control(run) > 2


def test_episodes_too_short_to_learn_from_are_named():
    agent, rng = ca.AdaptOn(BALL), np.random.default_rng(0)
    with pytest.warns(ca.AdaptOnWarning, match="episodes are too short"):
        for _ in range(20):
            drive(PLANT, agent, LOSS, rng.normal(size=(6, 2)))
            agent.reset()

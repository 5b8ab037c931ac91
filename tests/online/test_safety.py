"""The warm-up and the guard."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvx_adapton as ca
from cvx_adapton.online.stability import loop_is_stable
from cvx_adapton.sysid.regression import Moments, Regression
from tests.helpers import drive, oscillator, random_plant

PLANT, LOSS, BALL = oscillator()


def test_explicit_values_and_the_input_limit_are_obeyed():
    run = ca.simulate(PLANT, ca.AdaptOn(BALL, warmup=3000, excitation=[0.5, 4.0]), LOSS, 3_100)
    assert run.controller.epochs[0].start == 3000
    assert run.u[:3000].std(axis=0) == pytest.approx([0.5, 4.0], rel=0.05)
    run = ca.simulate(PLANT, ca.AdaptOn(BALL, excitation_limit=0.4), LOSS, 13_000)
    assert 0.3 < np.abs(run.u[: run.controller.warmup]).max() <= 0.4


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_warm_up_does_not_depend_on_units(unit):
    scaled = ca.Plant(PLANT.A, PLANT.B / unit, PLANT.C, PLANT.W, PLANT.V)
    agent = ca.AdaptOn(ca.NormBall(BALL.shape, 4 * unit))
    found = ca.simulate(scaled, agent, ca.QuadraticLoss(1, 0.3 / unit**2), 3_000).controller
    plain = ca.simulate(PLANT, ca.AdaptOn(BALL), LOSS, 3_000).controller
    assert found.warmup == plain.warmup
    assert found.excitation == pytest.approx(unit * plain.excitation, rel=1e-4)


def test_a_step_in_the_noise_does_not_inflate_the_probing():
    run = ca.simulate(PLANT, ca.AdaptOn(BALL, warmup=6_000), LOSS, 6_000, noise=ca.Noise.switching(0.5, 500))
    assert run.cost.sum() < 3 * np.sum(run.nature**2)


@given(st.floats(-0.95, 0.95), st.floats(-3, 3), st.floats(-3, 3), st.floats(-2, 2))
def test_the_loop_test_agrees_with_polynomial_roots(pole, first, second, modelled):
    evidence = Regression(Moments(np.eye(4), 1, 1, 1), False, np.array([[0, 0, pole, 1.0]]), np.eye(1), np.eye(2))
    # (1 - pole q)(1 + M Ĝ) - q M, in the delay q
    own = np.convolve([1, -pole], [1, first * modelled, second * modelled]) - np.array([0, first, second, 0])
    radius = np.abs(np.roots(own)).max(initial=0)
    stable = loop_is_stable(
        evidence, np.reshape([0, modelled], (2, 1, 1)), np.reshape([first, second], (2, 1, 1)), np.eye(2)[None]
    )
    assert stable == (radius < 1) or abs(radius - 1) < 0.02


def test_a_poor_model_diverges_without_the_guard_and_not_with_it():
    plant, loss = ca.Plant([[0.98]], [[1.0]], [[1.0]]), ca.QuadraticLoss(1, 0.01)
    wide, poor = ca.NormBall((8, 1, 1), 50), {"warmup": 60, "excitation": 0.02, "updates": 1, "identification": "sysid"}
    diverged, interventions = 0, []
    for seed in range(6):
        try:
            ca.simulate(plant, ca.AdaptOn(wide, guard=False, **poor), loss, 5_000, seed=seed)
        except ca.DivergenceError as error:
            assert "at step" in str(error).lower() and "guard" in str(error)
            diverged += 1
            guarded = ca.simulate(plant, ca.AdaptOn(wide, **poor), loss, 5_000, seed=seed)
            assert np.abs(guarded.y).max() < 100 * np.abs(guarded.nature).max()
            interventions += guarded.controller.interventions
    assert diverged and interventions


def test_when_the_plant_changes_the_learner_falls_back_and_resumes():
    agent, nature = ca.AdaptOn(BALL, warmup=400), ca.simulate(PLANT, np.zeros((1, 2, 2)), LOSS, 6_000).nature
    state = drive(PLANT, agent, LOSS, nature[:500])[2]
    y, *_ = drive(ca.Plant(PLANT.A, -PLANT.B, PLANT.C), agent, LOSS, nature[500:], state)
    assert "grew" in agent.interventions[0].reason and "probed" in agent.interventions[0].action
    assert agent.epochs[-1].start > agent.interventions[0].time
    assert np.mean(y[-1000:] ** 2) < np.mean(nature[-1000:] ** 2)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("step", ["gradient", "newton"])
def test_random_badly_scaled_plants_do_no_harm(seed, step):
    rng = np.random.default_rng(seed)
    base = random_plant(seed, rng.integers(1, 7), rng.integers(1, 3), rng.integers(1, 3), radius=0.95)
    into, out = (10 ** rng.uniform(-3, 3, size) for size in (base.inputs, base.outputs))
    plant, loss = ca.Plant(base.A, base.B * into, out[:, None] * base.C), ca.QuadraticLoss()
    run = ca.simulate(plant, ca.AdaptOn(ca.lqg_ball(plant, loss), step=step), loss, 40_000)
    assert run.cost[30_000:].sum() < 1.05 * np.sum(run.nature[30_000:] ** 2)


@pytest.mark.filterwarnings("ignore:The horizon")  # of the twin that regret_parts runs
def test_a_long_horizon_that_ends_in_the_warm_up_gets_a_warning_and_keeps_its_run():
    faint = ca.Plant(PLANT.A, 0.01 * PLANT.B, PLANT.C)
    with pytest.warns(ca.AdaptOnWarning, match="shorter than the warm-up"):
        run = ca.simulate(faint, ca.AdaptOn(BALL, updates=1), LOSS, 1_200)
    assert run.controller.warmup is None and ca.regret_parts(run, BALL).model_error == 0

"""Wild readings, loads, outages, resets, plants that change, and errors on the way."""

import warnings
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvx_adapton as ca
from cvx_adapton.evaluation.stream import model_error
from cvx_adapton.online import epochs
from cvx_adapton.online.estimate.model import Estimate, Model
from cvx_adapton.online.guard.diagnosis import is_dearer
from studies import changes, pendulum
from tests.helpers import drive, oscillator

PLANT, LOSS, BALL = oscillator()
STEPS = pytest.mark.parametrize("step", ["gradient", "newton"])
LAG, CHEAP, TAPS = ca.Plant(0.9, 0.2, 1, W=0.0025, V=0.0025), ca.QuadraticLoss(1, 0.01), ca.NormBall((8, 1, 1), 20.0)
PI = ca.LDC(A=1, B=1, C=-0.1, D=-1.0)


def actions(agent):
    return " | ".join(it.action for it in agent.interventions)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def loaded(controller, size, at=1_500, steps=3_500, seed=0):
    """A run on the lag, with a load that comes on."""
    w, z = 0.05 * np.random.default_rng(seed).normal(size=(2, steps, 1))
    w[at:] += size
    return ca.simulate(LAG, controller, CHEAP, steps, noise=ca.Noise.from_arrays(w, z))


def on_the_lag(agent, steps, reading):
    """The lag's states, when the learner is given ``reading(t, y)``."""
    x, rng, states = 0.0, np.random.default_rng(0), []
    for t in range(steps):
        u = agent.act(reading(t, x + 0.05 * rng.normal()))
        agent.learn(CHEAP)
        x = 0.9 * x + 0.2 * u[0] + 0.05 * rng.normal()
        states.append(x)
    return np.array(states)


@pytest.mark.parametrize("times", [[50], [700], [700, 701, 702]], ids=["in the warm-up", "later", "a burst"])
def test_a_wild_reading_is_exactly_a_lost_one(times):
    wild, lost = (ca.AdaptOn(TAPS, warmup=100, stabiliser=PI) for _ in range(2))
    states = [
        on_the_lag(agent, 900, lambda t, y, stand_in=stand_in: stand_in if t in times else y)
        for agent, stand_in in ((wild, 32_767.0), (lost, None))
    ]
    assert_allclose(*states, atol=1e-3)
    assert [it.time for it in wild.interventions if "as lost" in it.action] == times


def test_without_the_guard_every_reading_is_believed():
    agent = ca.AdaptOn(TAPS, warmup=300, guard=False)
    assert np.abs(on_the_lag(agent, 420, lambda t, y: 1e3 if t == 400 else y)).max() > 10 and not agent.interventions


@STEPS
@pytest.mark.parametrize("size", [0.3, 1.0, 100.0])
def test_a_load_is_rejected_with_the_feedback_on(step, size):
    """About one run in ten stops for a while: tight feedback has hidden the static gain, which the load needs."""
    runs = [loaded(ca.AdaptOn(TAPS, step=step), size, seed=seed) for seed in range(9)]
    assert np.median([rms(run.y[2_500:]) / rms(run.nature[2_500:]) for run in runs]) < 0.1
    assert all(run.controller.interventions for run in runs)
    assert sum("without feedback" in actions(run.controller) for run in runs) <= 4


@pytest.mark.parametrize("size", [0.2, 1.0])
def test_a_young_learner_usually_rejects_a_load_too(size):
    runs = [loaded(ca.AdaptOn(TAPS, warmup=100), size, at=250, steps=1_500, seed=seed) for seed in range(9)]
    assert np.median([rms(run.y[1_000:]) / rms(run.nature[1_000:]) for run in runs]) < 0.2
    assert sum("without feedback" in actions(run.controller) for run in runs) <= 4


def test_the_guard_expects_the_stabilisers_own_input():
    plant, gain = ca.Plant(1.2, 1.0, 1.0), ca.LDC.static(-1.5)
    run = ca.simulate(plant, ca.KnownModel(plant, TAPS, stabiliser=gain), CHEAP, 20_000)
    assert run.controller.state.improver.fallback_cost == pytest.approx(0.01 * np.mean((1.5 * run.y) ** 2), rel=0.05)


@pytest.mark.filterwarnings("ignore:The learner keeps falling back")
def test_errors_that_outlast_a_pause_are_excused_only_once(monkeypatch):
    """They do on a slow plant, even if they are the model's own. Here they always seem to."""
    monkeypatch.setattr("cvx_adapton.online.guard.diagnosis.persists", lambda *_: True)
    monkeypatch.setattr("cvx_adapton.online.guard.diagnosis.was_sudden", lambda *_: True)
    agent, x, rng, largest = ca.AdaptOn(TAPS), 0.0, np.random.default_rng(0), 0.0
    for t in range(1_500):
        u = agent.act(x + 0.05 * rng.normal())
        agent.learn(CHEAP)
        x = 0.9 * x + (0.2 if t < 1_000 else -0.2) * u[0] + 0.05 * rng.normal()
        largest = max(largest, abs(x))
    assert actions(agent).count("paused") == 2 and "without feedback" in actions(agent) and largest < 100


@STEPS
@pytest.mark.parametrize("size", [1.0, 1e4])
def test_steps_on_the_true_model_stay_stable_under_signals_of_any_size(step, size):
    run = loaded(ca.KnownModel(LAG, TAPS, step=step), size)
    assert rms(run.y[2_500:]) < 0.1 * rms(run.nature[2_500:]) and np.abs(run.y).max() < np.abs(run.nature).max()


def test_a_sinusoid_with_no_other_noise_is_learned():
    plant, steps, loss = ca.Plant([[1, 1], [0, 1]], [[0], [1]], np.eye(2), V=0.0), 4_000, ca.QuadraticLoss()
    lqr, w = ca.LDC.static(-ca.lqg(plant, loss).K), np.outer(np.sin(np.arange(steps) / 40), [1.0, 1.0])
    noise, ball = ca.Noise.from_arrays(w, 0 * w, np.zeros(2)), ca.NormBall((5, 1, 2), 10.0)
    ours, alone = (ca.simulate(plant, it, loss, steps, noise=noise) for it in (ca.AdaptOn(ball, stabiliser=lqr), lqr))
    assert ours.cost[3_000:].sum() < 0.5 * alone.cost[3_000:].sum()


def test_a_slow_sinusoid_with_no_other_noise_is_learned_and_false_states_are_shed():
    plant, steps, loss = ca.Plant([[1, 1], [0, 1]], [[0], [1]], np.eye(2), V=0.0), 10_000, ca.QuadraticLoss()
    lqr, w = ca.LDC.static(-ca.lqg(plant, loss).K), np.outer(np.sin(np.arange(steps) / 100), [1.0, 1.0])
    noise, ball = ca.Noise.from_arrays(w, 0 * w, np.zeros(2)), ca.NormBall((5, 1, 2), 10.0)
    learners = [ca.AdaptOn(ball, stabiliser=lqr, seed=seed) for seed in range(3)]
    alone, *runs = (ca.simulate(plant, it, loss, steps, noise=noise) for it in (lqr, *learners))
    assert np.median([run.cost[7_500:].sum() for run in runs]) < 0.5 * alone.cost[7_500:].sum()
    orders = [len(run.controller.state.estimate.model.system.A) for run in runs]
    assert np.median(orders) < 12  # it needs four, and the regression gives about 20


@STEPS
def test_after_a_change_of_the_plant_the_old_data_are_forgotten(step):
    errors, regrets = [], {"the first actuator dies": [], "the first input changes sign": []}
    for seed in range(4):
        for name in regrets:
            regret, learner = changes.after_change(name, step, seed)
            assert "forgot the data" in actions(learner) and regret < 15_000
            regrets[name].append(regret)
            errors.append(model_error(ca.Plant(*changes.CHANGES[name], PLANT.C), learner.epochs[-1].markov))
    assert np.median(errors) < 0.3  # the learner explores only what its cost depends on, so single models vary
    assert np.mean(regrets["the first actuator dies"]) < 4_500  # 6,000 if it explored for a plant that never changes


def test_nothing_is_noticed_where_nothing_happens_and_heavy_tails_cost_little():
    assert not ca.simulate(PLANT, ca.AdaptOn(BALL), LOSS, 300_000).controller.interventions
    rng, best = np.random.default_rng(0), ca.lqg(PLANT, LOSS).controller
    noise = ca.Noise.from_arrays(rng.standard_t(3, (40_000, 3)), 0.5 * rng.standard_t(3, (40_000, 2)))
    ours, least = (ca.simulate(PLANT, it, LOSS, 40_000, noise=noise).cost[20_000:] for it in (ca.AdaptOn(BALL), best))
    assert ours.sum() < 1.05 * least.sum()


@pytest.mark.filterwarnings("ignore::cvx_adapton.AdaptOnWarning")
def test_no_poor_model_is_excused_as_a_disturbance_or_made_bolder_by_one():
    plant, loss = ca.Plant([[0.98]], [[1.0]], [[1.0]]), ca.QuadraticLoss(1, 0.01)
    poor = ca.AdaptOn(ca.NormBall((8, 1, 1), 50), warmup=60, excitation=0.02, updates=1, identification="sysid")
    for seed in range(24):
        run = ca.simulate(plant, poor, loss, 2_500, seed=seed)
        assert np.abs(run.y).max() < 20 * np.abs(run.nature).max()


def test_a_poor_model_diverges_without_the_guard_and_is_stopped_early_with_it():
    plant, loss = ca.Plant([[0.98]], [[1.0]], [[1.0]]), ca.QuadraticLoss(1, 0.01)
    wide, poor = ca.NormBall((8, 1, 1), 50), {"warmup": 60, "excitation": 0.02, "updates": 1, "identification": "sysid"}
    diverged = 0
    for seed in range(8):
        try:
            ca.simulate(plant, ca.AdaptOn(wide, guard=False, **poor), loss, 5_000, seed=seed)
        except ca.DivergenceError as error:
            assert "at step" in str(error).lower() and "guard" in str(error)
            diverged += 1
            with warnings.catch_warnings(action="ignore"):
                guarded = ca.simulate(plant, ca.AdaptOn(wide, **poor), loss, 5_000, seed=seed)
            assert np.abs(guarded.y).max() < 20 * np.abs(guarded.nature).max()
    assert diverged


@pytest.mark.parametrize("start", [20, 500], ids=["in the warm-up", "later"])
def test_an_outage_winds_nothing_up_and_teaches_nothing(start):
    agent = ca.AdaptOn(TAPS, warmup=300, excitation=1.0, stabiliser=PI)
    states = on_the_lag(agent, 1_300, lambda t, y: None if start <= t < start + 200 else y)
    assert np.abs(states[start + 40 : start + 200]).max() < 3 * np.abs(np.r_[states[:20], states[220:300]]).max()
    assert "until readings return" in actions(agent) and agent.epochs[-1].model.B @ agent.epochs[-1].model.C > 0
    assert model_error(LAG, ca.Plant(*(getattr(agent.epochs[-1].model, it) for it in "ABC")).markov(99)) < 0.3


def test_after_a_reset_a_jump_of_the_state_teaches_nothing():
    agent, rng = ca.AdaptOn(BALL), np.random.default_rng(0)
    for episode in range(20):
        agent.reset()
        nature = ca.simulate(PLANT, np.zeros((1, 2, 2)), LOSS, 150, seed=episode).nature
        drive(PLANT, agent, LOSS, nature, 30 * rng.normal(size=3))
    model = agent.epochs[-1].model
    assert {it.action for it in agent.interventions} == {"began a new episode"}
    assert_allclose(model.Omega, ca.lqg(PLANT, LOSS).kalman.Omega, atol=0.3)
    agent.act([0, 0])
    with pytest.raises(ca.InputError, match="between act and learn"):
        agent.reset()


@pytest.mark.parametrize("seed", range(3))
def test_the_pendulum_stays_up_and_nears_lqr(seed):
    (ours, angle), (best, _) = (pendulum.episodes(it, seed, 10) for it in (pendulum.learner(), pendulum.lqr()))
    assert angle < 0.3 and ours[-5:].sum() < 1.1 * best[-5:].sum()


def test_a_learner_that_keeps_falling_back_warns_in_a_users_loop():
    agent, x, rng = ca.AdaptOn(ca.NormBall((4, 1, 1), 20.0)), 0.0, np.random.default_rng(0)
    with pytest.warns(ca.AdaptOnWarning, match="keeps falling back"):
        for t in range(2_000):
            u = agent.act(x + 0.05 * rng.normal())
            agent.learn(CHEAP)
            x = 0.9 * x + (-1) ** (t // 500) * 0.2 * u[0] + 0.05 * rng.normal()


def test_a_learner_that_does_worse_than_no_control_warns():
    with pytest.warns(ca.AdaptOnWarning, match="times as much as no control"):
        ca.simulate(PLANT, ca.AdaptOn(BALL, dither=3.0, dither_decay=0), LOSS, 5_000)


@pytest.mark.parametrize("broken", ["explore.warmup._ramp", "estimate.estimators.fit_sums", "improve.descent.recall"])
def test_after_an_error_the_learner_can_go_on_and_be_saved(broken, monkeypatch, tmp_path):
    agent, nature = ca.AdaptOn(BALL), ca.simulate(PLANT, np.zeros((1, 2, 2)), LOSS, 3_000).nature
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(f"cvx_adapton.online.{broken}", lambda *_, **__: 1 / 0)
        drive(PLANT, agent, LOSS, nature)
    ca.save(agent, tmp_path / "agent.npz")
    (y, u, _), twin = (drive(PLANT, it, LOSS, nature) for it in (deepcopy(agent), ca.load(tmp_path / "agent.npz")))
    assert np.array_equal(u, twin[1]) and LOSS(y, u)[2_000:].sum() < 0.7 * np.sum(nature[2_000:] ** 2)


def test_a_warm_up_that_heard_nothing_says_so_and_tries_again():
    agent = ca.AdaptOn(TAPS)
    with pytest.raises(ca.InputError, match="cannot size"):
        on_the_lag(agent, 50, lambda t, y: 0.0)
    on_the_lag(agent, 1_000, lambda t, y: y)
    assert agent.epochs


@pytest.mark.parametrize("seed", range(3))
def test_an_estimate_that_falls_due_during_a_check_follows_it_at_once(seed):
    agent = loaded(ca.AdaptOn(TAPS, updates=[400, 1_540]), 1.0, steps=2_000, seed=seed).controller
    assert 1_540 < agent.interventions[-1].time <= agent.epochs[-1].start <= agent.interventions[-1].time + 1


@pytest.mark.parametrize(
    ("gain", "noise", "options", "is_used"),
    [
        (1.2, 4.0, {}, True),
        (2.0, 4.0, {}, False),
        (2.0, 0.25, {}, True),
        (2.0, 4.0, {"updates": 30}, True),
        (2.0, 4.0, {"guard": False}, True),
    ],
    ids=["near", "far", "far but promising", "on the user's schedule", "with no guard"],
)
def test_a_fit_far_from_a_model_that_costs_less_than_the_fit_expects_is_refused(gain, noise, options, is_used):
    agent = ca.simulate(LAG, ca.AdaptOn(TAPS, **options), CHEAP, 4_000).controller
    state, present = agent.state, agent.epochs[-1].model
    state.data.collect(state.time)
    system = replace(present, B=gain * present.B, Omega=noise * present.Omega)
    model = Model.of(system, agent.parts.stabiliser, state.time, None, literal=True)
    epochs.start_epoch(state, agent.parts, Estimate(model))
    assert (state.estimate.model is model) == is_used


@pytest.mark.parametrize(("pole", "is_used"), [(0.999, True), (1.001, False)])
def test_a_far_fit_is_refused_if_it_is_unstable(pole, is_used):
    agent = ca.simulate(LAG, ca.AdaptOn(TAPS), CHEAP, 4_000).controller
    state, present = agent.state, agent.epochs[-1].model
    state.data.collect(state.time)
    model = Model.of(
        replace(present, A=np.diag([pole] * len(present.A))), agent.parts.stabiliser, 4_000, None, literal=True
    )
    assert agent.parts.guard.accepts(state.guard, model, state.estimate.model, state.data, (0.0, 0.0), True) == is_used


def test_a_cost_that_every_model_overstates_is_not_held_against_a_new_one():
    data = ca.simulate(LAG, ca.AdaptOn(TAPS), CHEAP, 4_000).controller.state.data
    assert is_dearer(2.0, 1.0, data) and not is_dearer(1.0, 1.0, data) and not is_dearer(2e-9, 1e-9, data)


def test_a_model_of_forgotten_data_is_never_preferred_to_a_new_fit():
    agent = ca.simulate(LAG, ca.AdaptOn(TAPS), CHEAP, 4_000).controller
    state, present = agent.state, agent.epochs[-1].model
    state.data.collect(state.time)
    state.data = state.data.since(agent.epochs[-1].start + 1)
    system = replace(present, B=2 * present.B, Omega=4 * present.Omega)
    model = Model.of(system, agent.parts.stabiliser, state.time, None, literal=True)
    epochs.start_epoch(state, agent.parts, Estimate(model))
    assert state.estimate.model is model

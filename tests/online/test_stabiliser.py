"""Learning, and measuring regret, behind a stabiliser."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cvx_adapton as ca
from cvx_adapton.systems.detuned import detuned_stabiliser
from cvx_adapton.systems.loop import Loop
from cvx_adapton.systems.signals import Filter
from tests.helpers import convolve, random_plant

LOSS = ca.QuadraticLoss()
INTEGRATOR, PI = ca.Plant([[1.0]], [[0.5]], [[1.0]]), ca.LDC([[1.0]], [[1.0]], [[-0.03]], [[-0.3]])
# Its pole at 1.2 lies beyond its zero at 1.1, so only an unstable controller stabilises it.
AWKWARD = ca.Plant([[1.2, 1.0], [0.0, 0.5]], [[0.0], [1.0]], [[0.1, 1.0]])
BALL, SIZES = ca.NormBall((16, 1, 1), 5.0), {"inputs": 1, "outputs": 1}


def drive(plant, agent, w, z):
    """The plant's own equations, which share nothing with simulate."""
    x, rows = np.zeros(plant.states), []
    for into_state, into_output in zip(w, z, strict=True):
        y = plant.C @ x + into_output
        rows.append(np.r_[y, u := agent.act(y)])
        agent.learn(LOSS)
        x = plant.A @ x + plant.B @ u + into_state
    return np.array(rows)


def gap_closed(plant, run):
    costs = [
        ca.simulate(plant, it, LOSS, len(run.y), stabiliser=run.stabiliser).cost
        for it in (run.stabiliser, ca.lqg(plant, LOSS).controller)
    ]
    idle, best, cost = (it[len(it) // 2 :].sum() for it in (*costs, run.cost))
    return (idle - cost) / (idle - best)


@given(st.integers(0, 1000))
def test_the_youla_form_is_invertible_and_reaches_lqg(seed):
    plant = random_plant(seed, radius=1.2)
    optimum = ca.lqg(plant, LOSS)
    loop = Loop.of(plant, ca.lqg(plant, ca.QuadraticLoss(1, 30)).controller)
    signals = np.random.default_rng(seed).normal(size=(50, 4))
    assert_allclose(Filter(*loop.youla.backward)(Filter(*loop.youla.forward)(signals)), signals, atol=1e-7)
    taps = loop.taps_of(optimum.controller, 300)
    assert ca.average_cost(plant, taps, LOSS, stabiliser=loop.stabiliser) == pytest.approx(optimum.cost, rel=1e-6)


LEARNERS = {
    "gradient": lambda: ca.AdaptOn(BALL, stabiliser=PI),
    "newton": lambda: ca.AdaptOn(BALL, step="newton", stabiliser=PI),
    "known model": lambda: ca.KnownModel(INTEGRATOR, BALL, stabiliser=PI),
    "explore then commit": lambda: ca.ExploreThenCommit(BALL, warmup=6000, step="newton", stabiliser=PI),
    "certainty equivalent": lambda: ca.CertaintyEquivalent(**SIZES, warmup=2000, stabiliser=PI),
    "naive": lambda: ca.LQGNaive(**SIZES, stabiliser=PI),
    "optimistic": lambda: ca.Optimistic(**SIZES, warmup=6000, candidates=8, stabiliser=PI),
}


@pytest.mark.parametrize("name", [name for name in LEARNERS if name != "explore then commit"])
def test_learners_with_a_state_space_model_improve_on_pi(name):
    assert gap_closed(INTEGRATOR, ca.simulate(INTEGRATOR, LEARNERS[name](), LOSS, 40_000)) > 0.8


def test_explore_then_commit_uses_least_squares_from_v_to_eta():
    run = ca.simulate(INTEGRATOR, ca.ExploreThenCommit(BALL, warmup=2000, markov_length=10, stabiliser=PI), LOSS, 2000)
    port = run.controller.parts.stabiliser
    eta, v = Filter(*port.youla.backward)(np.hstack([run.y, run.u])).T
    first = 9 + len(port.backward)
    past = np.column_stack([v[first - lag : -lag] for lag in range(1, 11)])
    assert_allclose(run.controller.epochs[0].markov[1:, 0, 0], np.linalg.lstsq(past, eta[first:])[0], atol=1e-4)


@pytest.mark.parametrize("name", LEARNERS)
def test_a_run_obeys_the_plants_equations(name):
    w, z = np.random.default_rng(0).normal(size=(2, 6_200, 1))
    run = ca.simulate(INTEGRATOR, LEARNERS[name](), LOSS, len(w), noise=ca.Noise.from_arrays(w, z))
    assert_allclose(drive(INTEGRATOR, LEARNERS[name](), w, z), np.hstack([run.y, run.u]), atol=1e-5)


@pytest.mark.parametrize("plant", [AWKWARD, ca.load_plant("cart-pole")], ids=["awkward", "cart-pole"])
def test_newton_steps_reach_lqg_behind_the_detuned_stabiliser(plant):
    stabiliser = detuned_stabiliser(plant, 1.0, 1.0)
    agent = ca.AdaptOn(ca.lqg_ball(plant, LOSS, stabiliser=stabiliser), step="newton", stabiliser=stabiliser)
    assert gap_closed(plant, ca.simulate(plant, agent, LOSS, 150_000)) > 0.9


@pytest.mark.parametrize("radius", [0.3, 50.0])
def test_the_comparator_equals_a_brute_force_solve(radius):
    stabiliser, policies = detuned_stabiliser(AWKWARD, 1.0, 1.0), ca.NormBall((4, 1, 1), radius)
    w, z = np.hsplit(np.random.default_rng(1).normal(size=(400, 3)), [2])
    idle, *units = (
        drive(AWKWARD, ca.FixedController(taps.reshape(4, 1, 1), AWKWARD, stabiliser=stabiliser), w, z).ravel()
        for taps in np.eye(5, 4, -1)
    )
    taps = cp.Variable(4)
    brute = cp.Problem(cp.Minimize(cp.sum_squares(idle + (units - idle).T @ taps)), [cp.norm1(taps) <= radius])
    run = ca.simulate(AWKWARD, stabiliser, LOSS, 400, noise=ca.Noise.from_arrays(w, z))
    best = ca.best_in_hindsight(run, policies)
    assert best.cost == pytest.approx(brute.solve(solver=cp.CLARABEL), rel=1e-7) and best.gap < 1e-6 * best.cost
    assert ca.regret(run, policies, times=[400]).no_control[0] == pytest.approx(idle @ idle - best.cost)


def test_the_step_follows_finite_differences_of_the_counterfactual_loss():
    agent = ca.AdaptOn(ca.NormBall((3, 1, 1), 1e3), step="paper", strong_convexity=1e4, warmup=300, stabiliser=PI)
    before, run = (ca.simulate(INTEGRATOR, agent, LOSS, steps) for steps in (399, 400))
    youla, G = run.controller.parts.stabiliser.youla, run.controller.epochs[-1].markov
    eta, v = np.hsplit(Filter(*youla.backward)(np.hstack([run.y, run.u])), 2)
    nature = eta - convolve(G, v)

    def counterfactual(policy):
        played = convolve(policy, nature)
        return np.sum(Filter(*youla.forward)(np.hstack([nature + convolve(G, played), played]))[-1] ** 2)

    policy = before.controller.policy
    gradient = [
        (counterfactual(policy + d) - counterfactual(policy - d)) / 2e-6 for d in 1e-6 * np.eye(3)[..., None, None]
    ]
    assert_allclose((policy - run.controller.policy).ravel() * 1e4 * 400 / 12, gradient, rtol=1e-5)


def test_a_kick_is_met_with_the_feedback_on():
    agent, (w, z) = ca.AdaptOn(BALL, warmup=300, stabiliser=PI), np.random.default_rng(0).normal(size=(2, 1500, 1))
    w[500] = 500.0
    signals, alone = (drive(INTEGRATOR, it, w, z) for it in (agent, ca.FixedController(PI)))
    assert not any("stabiliser alone" in it.action for it in agent.interventions)
    assert np.sum(signals[510:] ** 2) < np.sum(alone[510:] ** 2) and np.abs(signals[-500:]).max() < 15


def test_what_cannot_work_is_refused_before_the_run():
    for controller, options, message in (
        (ca.AdaptOn(BALL), {}, "Pass stabiliser="),
        (ca.AdaptOn(BALL, stabiliser=ca.LDC.static([[0.3]])), {}, "does not stabilise"),
        (ca.AdaptOn(BALL), {"stabiliser": PI}, "Give it to the learner"),
        (ca.NoControl(**SIZES), {}, "plant is unstable"),
    ):
        with pytest.raises(ca.InputError, match=message):
            ca.simulate(INTEGRATOR, controller, LOSS, 1000, **options)
    with pytest.raises(ca.InputError, match="unstable"):
        ca.LDC.from_dfc(INTEGRATOR, np.zeros((1, 1, 1)))
    with pytest.raises(ca.InputError, match="must be an LDC"):
        ca.AdaptOn(BALL, stabiliser=[[-0.3]])


def test_an_unstable_plant_with_a_further_slow_mode_is_learned():
    plant = ca.Plant(np.diag([1.03, 0.985, 0.6]), [[1.0], [0.2], [1.0]], [[1.0, 1.0, 1.0]], W=[1.0, 0.3, 1.0])
    stabiliser = detuned_stabiliser(plant, 1.0, 1.0)
    agent = ca.AdaptOn(ca.lqg_ball(plant, LOSS, stabiliser=stabiliser), step="newton", stabiliser=stabiliser)
    assert gap_closed(plant, ca.simulate(plant, agent, LOSS, 60_000)) > 0.9


@pytest.mark.filterwarnings("ignore::cvx_adapton.AdaptOnWarning")
@pytest.mark.parametrize("seed", [141, 198, 301, 327, 329])  # on these, a new model makes the loop unstable at once
def test_a_new_models_errors_are_no_disturbance_though_they_outlast_a_pause(seed):
    stabiliser = detuned_stabiliser(AWKWARD, LOSS.Q, LOSS.R)
    learner = ca.AdaptOn(ca.lqg_ball(AWKWARD, LOSS, stabiliser=stabiliser), stabiliser=stabiliser)
    ours, alone = (ca.simulate(AWKWARD, it, LOSS, 2_500, seed=seed).cost.sum() for it in (learner, stabiliser))
    assert ours < 4 * alone

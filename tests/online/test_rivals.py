import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvx_adapton as ca
from tests.helpers import convolve, drive, oscillator

PLANT, LOSS, BALL = oscillator()
SIZES, OPTIMUM = {"inputs": 2, "outputs": 2}, ca.lqg(PLANT, LOSS)
RIVALS = {
    "known model": lambda: ca.KnownModel(PLANT, BALL),
    "explore then commit": lambda: ca.ExploreThenCommit(BALL, warmup=3000),
    "certainty equivalent": lambda: ca.CertaintyEquivalent(**SIZES, warmup=3000),
    "certainty equivalent, each epoch": lambda: ca.CertaintyEquivalent(**SIZES, updates="doubling"),
    "optimistic": lambda: ca.Optimistic(**SIZES, warmup=3000),
    "fixed LDC": lambda: ca.FixedController(OPTIMUM.controller),
    "fixed policy": lambda: ca.FixedController(OPTIMUM.controller.to_dfc(PLANT, 12), PLANT),
}


@pytest.mark.parametrize("name", RIVALS)
def test_rivals_see_the_same_noise_work_in_a_users_loop_and_control(name):
    run, idle = (ca.simulate(PLANT, it, LOSS, 30_000) for it in (RIVALS[name](), ca.NoControl(**SIZES)))
    assert np.array_equal(run.nature, idle.y)
    assert_allclose(drive(PLANT, RIVALS[name](), LOSS, run.nature[:3_200])[1], run.u[:3_200], atol=1e-6)
    assert run.cost[-10_000:].mean() < 1.2 * OPTIMUM.cost


def test_explore_then_commit_uses_least_squares_on_the_warm_up():
    run = ca.simulate(PLANT, ca.ExploreThenCommit(BALL, warmup=1000, markov_length=10), LOSS, 5_000)
    past = np.hstack([run.u[10 - lag : 1000 - lag] for lag in range(1, 11)])
    (epoch,) = run.controller.epochs
    assert_allclose(
        epoch.markov[1:], np.linalg.lstsq(past, run.y[10:1000])[0].reshape(10, 2, 2).swapaxes(1, 2), atol=1e-8
    )


def test_the_optimists_model_promises_less_cost_than_the_estimate():
    options = SIZES | {"warmup": 2000, "identification": "sysid"}
    hoped, plain = (
        ca.lqg(ca.simulate(PLANT, kind(**options), LOSS, 2001).controller.epochs[0].model.as_plant(), LOSS).cost
        for kind in (ca.Optimistic, ca.CertaintyEquivalent)
    )
    assert hoped < plain


def test_a_fixed_policy_acts_on_natures_output():
    policy = np.random.default_rng(0).normal(size=(4, 2, 2))
    run = ca.simulate(PLANT, policy, LOSS, 300)
    assert_allclose(run.u, convolve(policy, run.nature), atol=1e-9)


class Proportional:
    def __init__(self, gain):
        self.gain, self.losses = gain, 0

    def act(self, y):
        return self.gain * y

    def learn(self, loss):
        self.losses += 1


def test_a_users_own_class():
    own, static = (ca.simulate(PLANT, it, LOSS, 500) for it in (Proportional(-0.3), ca.LDC.static(-0.3 * np.eye(2))))
    assert own.controller.losses == 500
    assert_allclose(ca.regret(own, BALL).vs_lqg, ca.regret(static, BALL).vs_lqg)


@pytest.mark.parametrize(
    ("controller", "error", "message"),
    [
        (Proportional(3.0), ca.DivergenceError, "diverged at step"),
        (ca.LDC.static(3 * np.eye(2)), ca.DivergenceError, "diverged at step"),
        (Proportional(np.nan), ca.InputError, "input at step 0 has a NaN"),
        (Proportional, ca.InputError, "not a controller"),
    ],
)
def test_a_faulty_controller_stops_the_run(controller, error, message):
    with pytest.raises(error, match=message):
        ca.simulate(PLANT, controller, LOSS, 2_000)

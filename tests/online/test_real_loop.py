"""Operating points, saturation, lost measurements and references."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvx_adapton as ca
from cvx_adapton.evaluation.stream import model_error
from tests.helpers import convolve, oscillator

PLANT, LOSS, BALL = oscillator()
NATURE = ca.simulate(PLANT, np.zeros((1, 2, 2)), LOSS, 12_000).nature
SQUARE = np.repeat([[3.0, -2.0], [-3.0, 2.0]], 150, axis=0)
TRACKING = ca.QuadraticLoss(1.0, 0.3, reference=SQUARE, periodic=True)


def operate(agent, steps, limit=np.inf, lost=0.0, u0=0.0, y0=lambda t: 0.0):
    """The deviations y and u, and the share of steps that were clipped."""
    x, rows, rng, clipped = np.zeros(3), [], np.random.default_rng(0), 0
    for t, nature in enumerate(NATURE[:steps]):
        y = nature + PLANT.C @ x
        wanted = agent.act(None if rng.random() < lost else y + y0(t)) - u0
        u = np.clip(wanted, -limit, limit)
        agent.learn(LOSS, applied=u + u0)
        x, clipped = PLANT.A @ x + PLANT.B @ u, clipped + (u != wanted).any()
        rows.append(np.r_[y, u])
    return *np.hsplit(np.array(rows), 2), clipped / steps


class Observer:
    """LQG whose Kalman filter knows the applied input, and skips a lost measurement."""

    def __init__(self):
        self.optimum, self.x = ca.lqg(PLANT, LOSS), np.zeros(3)

    def act(self, y):
        self.x = PLANT.A @ self.x + (0 if y is None else self.optimum.kalman.F @ (y - PLANT.C @ self.x))
        return -self.optimum.K @ np.linalg.solve(PLANT.A, self.x)

    def learn(self, loss, applied):
        self.x = self.x + PLANT.B @ applied


@pytest.mark.parametrize(
    "agent", [ca.AdaptOn(BALL), ca.LQGNaive(inputs=2, outputs=2)], ids=lambda it: type(it).__name__
)
def test_clipping_and_lost_measurements_cost_little_more_than_they_cost_lqg(agent):
    (y, u, clipped), best = operate(agent, 12_000, 1.2, 0.02), operate(Observer(), 12_000, 1.2, 0.02)
    idle, cost, least = (LOSS(*signals)[6_000:].sum() for signals in ((NATURE, 0 * u), (y, u), best[:2]))
    assert clipped > 0.2 and idle - cost > 0.95 * (idle - least)


def test_a_right_operating_point_changes_nothing():
    moved = ca.AdaptOn(BALL, seed=1, operating_point=([40.0, 50.0], 20.0))
    shifted = operate(moved, 1_000, u0=np.array([40.0, 50.0]), y0=lambda t: 20.0)
    assert_allclose(shifted[1], operate(ca.AdaptOn(BALL, seed=1), 1_000)[1], atol=1e-5)


@pytest.mark.parametrize("offset", [lambda t: 5.0, lambda t: t / 2_000], ids=["wrong", "drifting"])
def test_an_offset_does_not_spoil_the_model(offset):
    operate(agent := ca.AdaptOn(BALL, step="newton", operating_point=(0.0, 0.0)), 12_000, y0=offset)
    assert model_error(PLANT, agent.epochs[-1].markov) < 0.4 and agent.epochs[-1].markov_length < 200


def test_a_lost_measurement_is_replaced_by_the_models_prediction():
    run = ca.simulate(PLANT, ca.AdaptOn(BALL, warmup=300), LOSS, 400)
    model, state, twin = (
        run.controller.epochs[-1].model,
        0 * run.controller.epochs[-1].model.B[:, 0],
        ca.simulate(PLANT, ca.AdaptOn(BALL, warmup=300), LOSS, 400),
    )
    for y, u in zip(run.y, run.u, strict=True):
        state = model.A @ state + model.B @ u + model.F @ (y - model.C @ state)
    assert_allclose(run.controller.act(None), twin.controller.act(model.C @ state))
    assert np.isfinite(ca.AdaptOn(BALL).act(None)).all()


@pytest.mark.parametrize("step", ["gradient", "newton"])
def test_feedforward_follows_a_square_wave_and_survives_saving(step, tmp_path):
    policies = BALL.with_feedforward(6.0)
    run = ca.simulate(PLANT, ca.AdaptOn(policies, step=step), TRACKING, 20_000)
    best = ca.best_in_hindsight(run, policies)
    replayed = ca.simulate(PLANT, best.policy, TRACKING, 20_000)
    assert replayed.cost.sum() == pytest.approx(best.cost) and best.cost < 0.5 * ca.best_in_hindsight(run, BALL).cost
    assert run.cost[15_000:].sum() < 1.02 * replayed.cost[15_000:].sum()
    ca.save(run, tmp_path / "run.npz")
    twin = ca.load(tmp_path / "run.npz").controller
    for t in range(20_000, 20_200):
        inputs = [agent.act([1.0, t % 3], reference=SQUARE[t % 300]) for agent in (run.controller, twin)]
        assert np.array_equal(*inputs)
        run.controller.learn(TRACKING)
        twin.learn(TRACKING)


def test_the_best_policy_with_feedforward_equals_a_brute_force_solve():
    run = ca.simulate(PLANT, ca.NoControl(inputs=2, outputs=2), TRACKING, 300)
    u = np.array([convolve(unit, np.hstack([run.nature, SQUARE])) for unit in np.eye(16).reshape(16, 2, 2, 4)])
    y, taps = np.array([convolve(PLANT.markov(200), it) for it in u]), cp.Variable(16)
    cost = cp.sum_squares((run.nature - SQUARE).ravel() + y.reshape(16, -1).T @ taps)
    cost += 0.3 * cp.sum_squares(u.reshape(16, -1).T @ taps)
    rows = cp.reshape(taps, (4, 4), order="C")
    balls = [
        cp.norm(rows[:2, half], 2) + cp.norm(rows[2:, half], 2) <= radius
        for half, radius in ((slice(2), 0.4), (slice(2, 4), 0.3))
    ]
    best = ca.best_in_hindsight(run, ca.NormBall((2, 2, 2), 0.4).with_feedforward(0.3))
    assert best.cost == pytest.approx(cp.Problem(cp.Minimize(cost), balls).solve(solver=cp.CLARABEL), rel=1e-6)


def test_a_reference_that_first_appears_late_and_large_is_followed():
    reference = np.vstack([np.zeros((5_000, 2)), 20 * np.tile(SQUARE, (50, 1))])
    loss, policies = ca.QuadraticLoss(1.0, 0.3, reference=reference), BALL.with_feedforward(6.0)
    run = ca.simulate(PLANT, ca.AdaptOn(policies, step="newton"), loss, 20_000)
    best = ca.simulate(PLANT, ca.best_in_hindsight(run, policies).policy, loss, 20_000).cost
    assert run.cost[5_000:5_300].sum() < 0.5 * np.sum(reference[5_000:5_300] ** 2)  # at once
    assert run.cost[15_000:].sum() < 1.05 * best[15_000:].sum()


def test_a_reference_is_never_ignored_in_silence():
    with pytest.raises(ca.InputError, match="with_feedforward"):
        ca.AdaptOn(BALL).act([0, 0], reference=[1, 1])
    agent = ca.AdaptOn(BALL.with_feedforward(1.0))
    with pytest.raises(ca.InputError, match="needs the reference"):
        agent.act([0, 0])
    agent.act([1, 0], reference=[1, 1])
    with pytest.raises(ca.InputError, match="applied input has a NaN"):
        agent.learn(LOSS, applied=[np.nan, 0])
    with pytest.warns(ca.AdaptOnWarning, match="follows the loss"):
        agent.learn(LOSS)

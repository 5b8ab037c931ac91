import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import cvx_adapton as ca
from cvx_adapton.systems.signals import LaggedSums, windows

GOOD = {"A": [[0.5, 0], [0, 0.2]], "B": [[1], [1]], "C": [[1, 0]]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": [[1, 1]]}, "transposed"),
        ({"C": [[1], [0]]}, "transposed"),
        ({"A": [[0.5, 0]]}, "square"),
        ({"A": [[0.5, np.nan], [0, 0]]}, "NaN"),
        ({"A": [[0.5, 0], [0]]}, "equal length"),
        ({"W": [[1, 2], [2, 1]]}, "indefinite"),
        ({"W": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"V": np.eye(2)}, "1×1"),
        ({"S": [[5], [0]]}, "joint"),
        ({"dt": 0}, "continuous"),
        ({"B": np.ones((2, 33))}, "limit"),
    ],
)
def test_bad_plants_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        ca.Plant(**GOOD | change)


def test_arguments_are_copied():
    A = np.array(GOOD["A"])
    plant = ca.Plant(**GOOD | {"A": A})
    A[0, 0] = 9
    assert plant.A[0, 0] == 0.5


def test_zero_order_hold():
    plant = ca.Plant.from_control(control.tf(1, [1, 2]), dt=0.1)
    assert_allclose(plant.markov(3).ravel(), (1 - np.exp(-0.2)) / 2 * np.array([0, 1, np.exp(-0.2)]))
    with pytest.raises(ca.InputError, match="continuous"):
        ca.Plant.from_control(control.tf(1, [1, 2]))
    with pytest.raises(ca.InputError, match="feedthrough"):
        ca.Plant.from_control(control.ss(0.5, 1, 1, 1, 1))


def test_quadruple_tank_has_johanssons_time_constants_and_gains():
    """Johansson (2000) rounds them: T = 62, 90, 23, 30 s and gains 2.6, 1.5, 1.4, 2.8."""
    plant = ca.load_plant("quadruple-tank")
    assert_allclose(-10 / np.log(np.diag(plant.A)), [62, 90, 23, 30], atol=1)
    assert_allclose(plant.markov(2000).sum(axis=0), [[2.6, 1.5], [1.4, 2.8]], atol=0.05)


def test_chain_obeys_newtons_law():
    def motion(_, state):
        links = 2.0 * np.diff(np.r_[0, state[:3], 0]) + 0.3 * np.diff(np.r_[0, state[3:], 0])
        return np.r_[state[3:], (np.diff(links) + np.array([1, 0, 0])) / 1.5]

    plant = ca.mass_spring_chain(3, mass=1.5, stiffness=2.0, damping=0.3, dt=0.5)
    positions = solve_ivp(motion, (0, 5), np.zeros(6), rtol=1e-10, atol=1e-12).y[[0, 2], -1]
    assert_allclose(plant.markov(11).sum(axis=0)[:, 0], positions, atol=1e-8)


def test_lagged_sums_in_pieces_equal_the_gram_matrix():
    signal, sums = np.random.default_rng(0).normal(size=(1300, 3)), LaggedSums(5, 3)
    for piece in np.split(signal, [2, 3, 700]):
        sums.add(piece)
    rows = windows(np.pad(signal, ((4, 0), (0, 0))), 5).reshape(1300, -1)
    assert_allclose(sums.gram(5).reshape(15, 15), rows.T @ rows, atol=1e-9)

import numpy as np
import pytest

import cvx_adapton as ca

TIMES = np.geomspace(100, 1e6, 30)
SHAPES = {"logarithmic": (0, 300 * np.log(TIMES)), "√T": (0.5, 3 * TIMES**0.5), "linear": (1, 0.003 * TIMES)}


def curves(mean, seed, noise=0.3):
    """A large warm-up constant, a size of its own for each seed, and a random walk."""
    rng = np.random.default_rng(seed)
    walk = np.cumsum(noise * np.diff(TIMES, prepend=0) ** 0.5 * rng.normal(size=(32, 30)), axis=1)
    return 1e5 * rng.random((32, 1)) + mean * rng.gamma(4, 1 / 4, (32, 1)) + walk


@pytest.mark.parametrize("name", SHAPES)
def test_known_growth_is_named_and_the_interval_covers_it(name):
    exponent, mean = SHAPES[name]
    found = [ca.growth(TIMES, curves(mean, seed)) for seed in range(100)]
    assert sum(it.low <= exponent <= it.high and it.verdict == name for it in found) >= 90
    assert not {it.verdict for it in found} & (SHAPES.keys() - {name})


def test_it_says_when_it_cannot_tell():
    mean = SHAPES["logarithmic"][1]
    assert sum("cannot tell" in ca.growth(TIMES, curves(mean, seed, 300)).verdict for seed in range(40)) >= 36
    assert "3 seeds" in ca.growth(TIMES, curves(mean, 0)[:2]).verdict
    assert "too short" in ca.growth(TIMES, curves(mean, 0), start=5e5).verdict
    assert ca.growth(TIMES, curves(-mean, 0)).verdict == "falling"


def test_a_rate_in_between_is_not_rounded_to_a_name():
    assert ca.growth(TIMES, curves(TIMES**0.75, 0)).verdict == "between √T and linear"

import numpy as np
import pytest

import cvx_adapton as ca
from cvx_adapton.evaluation.growth import log_slope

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


def test_a_rate_in_between_is_given_in_numbers():
    found = ca.growth(TIMES, curves(TIMES**0.75, 0))
    assert found.low < 0.75 < found.high
    assert found.verdict == f"rules out exponents below {found.low:.2f} and above {found.high:.2f}"


LONG = np.geomspace(1e5, 1e7, 12)
LOG = np.log(LONG)
# Seeds, the growth over the two decades, and the spread of the logarithm of a seed's size.
STUDIES = [(16, 5_000, 0.0), (16, 30_000, 0.3), (8, 130_000, 1.5), (3, 130_000, 0.5), (4, 30_000, 1.0)]


def unit(shape):
    return (shape - shape[0]) / (shape[-1] - shape[0])


def verdicts(shape, seeds, size, skew, repeats):
    """With a spread of 3,900 between seeds at ten million steps, as in the study of regret in hindsight."""
    rng = np.random.default_rng(0)
    for _ in range(repeats):
        walk = np.cumsum(3_900 * np.sqrt(np.diff(LONG, prepend=0) / 1e7) * rng.normal(size=(seeds, 12)), axis=1)
        yield ca.growth(LONG, walk + size * unit(shape) * rng.lognormal(-(skew**2) / 2, skew, (seeds, 1))).verdict


def mixture(slow, fast, share):
    """With its exponents at the start and the end, from the second derivative of the curve itself."""
    shape = (1 - share) * unit(LONG**slow if slow else LOG) + share * unit(LONG**fast)
    local = np.diff(np.log(np.diff(shape))) / np.diff(LOG)[0]
    return shape, [local.mean(), local[-1]] if share > 0.5 else [local.mean()]


CURVES = {f"T^{power:.2f}": (LONG**power if power else LOG, [power]) for power in (0, 0.17, 0.25, 1 / 3, 0.5, 2 / 3)}
CURVES |= {f"T^{power:.2f}": (LONG**power, [power]) for power in (0.83, 1)}
CURVES |= {f"log^{power}": (LOG**power, [0]) for power in (2, 3, 5)}
CURVES |= {f"{it}": mixture(*it) for it in [(0, 1, 0.3), (0, 1, 0.7), (0, 0.5, 0.5), (0.5, 1, 0.5)]}


@pytest.mark.parametrize("name", CURVES)
def test_a_wrong_rate_is_named_at_most_one_time_in_twenty(name):
    shape, exponents = CURVES[name]
    wrong = [rate for rate, (at, _) in SHAPES.items() if max(abs(at - it) for it in exponents) > 0.15]
    found = [verdict for study in STUDIES for verdict in verdicts(shape, *study, 24)]
    assert np.mean([any(rate in verdict for rate in wrong) for verdict in found]) <= 0.05
    assert all(verdict in SHAPES or not any(rate in verdict for rate in SHAPES) for verdict in found)


def test_linear_growth_is_recognised_when_the_seeds_sizes_are_skewed():
    assert list(verdicts(LONG, 8, 130_000, 1.5, 100)).count("linear") >= 80


def test_one_seed_that_carries_the_mean_is_not_outvoted():
    found = ca.growth(TIMES, curves(SHAPES["logarithmic"][1], 0) + np.eye(32, 1) * TIMES)
    assert found.verdict not in SHAPES and found.high >= 1


def test_a_sum_of_two_rates_is_not_one_power():
    found = list(verdicts(mixture(0, 1, 0.7)[0], 16, 30_000, 0.3, 50))
    assert sum("one power does not fit" in verdict for verdict in found) >= 40


@pytest.mark.filterwarnings("error")
def test_curves_without_noise_at_any_scale_and_on_even_times():
    for times in (TIMES, np.arange(1.0, 41)):
        for scale in (1e-200, 1e200):
            assert ca.growth(times, scale * np.tile(times**0.5, (3, 1))).verdict == "√T"
    assert "no growth" in ca.growth(TIMES, np.ones((3, 30))).verdict


def test_the_interval_of_a_slope_covers_it():
    rng, times = np.random.default_rng(0), np.array([1e3, 1e4, 1e5])
    found = [log_slope(times, times**0.6 * rng.gamma(4, 1, (8, 3))) for _ in range(400)]
    assert 0.92 <= np.mean([abs(slope - 0.6) <= margin for slope, margin in found]) <= 0.98
    assert log_slope(times, np.array([[1.0, 2, -1], [1, 2, 3]])) is None

"""How often the 95% interval holds the steady gain, and the order is right, on short logs that start from rest.

Each log has 600 rows of random steps through a first- or second-order plant, with offsets on the input and output.
"""

import warnings

import numpy as np
from scipy.signal import lfilter

import cvx_adapton as ca

from .common import Session

ROWS = 600
NOISES = {"white": 0.0, "coloured": 0.7}
"""The pole of the noise. One that is not zero counts as a state, which a slow plant may not need."""


def short_log(seed: int, noise_pole: float = 0.0) -> tuple[np.ndarray, np.ndarray, float, int]:
    """y, u, the true gain and the true order. Second-order plants are in turn two lags and a resonance."""
    rng = np.random.default_rng(seed)
    slow, gain = np.exp(-1 / rng.uniform(5, 60)), rng.uniform(0.5, 3) * rng.choice([-1, 1])
    ringing = slow * np.exp(1j * rng.uniform(0.05, 0.4))
    poles = [[slow], [slow, slow ** rng.uniform(2, 5)], [slow], [ringing, ringing.conjugate()]][seed % 4]
    hold, denominator = rng.choice([10, 20, 50, 100]), np.poly(poles).real
    steps = np.repeat(rng.uniform(0, 10, ROWS // hold), hold)
    response = lfilter([0, gain * denominator.sum()], denominator, steps)
    noise = lfilter([np.sqrt(1 - noise_pole**2)], [1, -noise_pole], rng.normal(size=ROWS))
    y = rng.uniform(-50, 50) + response + rng.uniform(0.01, 0.1) * response.std() * noise
    return y, rng.uniform(-20, 20) + steps, gain, len(poles) + bool(noise_pole)


def outcome(seed: int, noise_pole: float = 0.0) -> tuple[bool, bool, float]:
    """Whether the interval holds the gain, whether the order is right, and the interval's relative half-width."""
    y, u, gain, order = short_log(seed, noise_pole)
    with warnings.catch_warnings(action="ignore", category=ca.AdaptOnWarning):  # few steps are weak excitation
        model = ca.identify(y=y, u=u)
    low, high = (end.item() for end in model.gain_interval())
    return low <= gain <= high, model.order == order, (high - low) / 2 / abs(gain)


def main(arguments: list[str] | None = None) -> None:
    session, rows = Session.start("intervals", __doc__, arguments), []
    seeds = session.size(seeds=100)[1]
    for name, pole in NOISES.items():
        held, right, widths = zip(*(outcome(seed, pole) for seed in range(seeds)), strict=True)
        rows.append([name, seeds, sum(held), sum(right), f"{np.median(widths):.1%}"])
    session.table(["noise", "logs", "interval holds the gain", "order is right", "median half-width"], rows)


if __name__ == "__main__":
    main()

"""Plants and plain NumPy routes that several test modules use."""

import numpy as np
from click.testing import CliRunner

import cvx_adapton as ca
from cvx_adapton.cli.main import main
from cvx_adapton.sysid.realisation import Innovations
from cvx_adapton.systems.lqg import kalman
from cvx_adapton.systems.signals import Filter


def random_plant(seed, states=3, inputs=2, outputs=2, radius=0.8, correlated=False):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(states, states))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    root = rng.normal(size=(states + outputs, 2 * (states + outputs)))
    joint = root @ root.T / root.shape[1]
    B, C = rng.normal(size=(states, inputs)), rng.normal(size=(outputs, states))
    S = joint[:states, states:] if correlated else None
    return ca.Plant(A, B, C, joint[:states, :states], joint[states:, states:], S=S)


def convolve(taps, signal):
    """out[t] = sum_j taps[j] @ signal[t - j], from rest."""
    out = np.zeros((len(signal), taps.shape[1]))
    for lag, tap in enumerate(taps[: len(signal)]):
        out[lag:] += signal[: len(signal) - lag] @ tap.T
    return out


def oscillator():
    """The plant, loss and set on which most figures are measured."""
    return ca.load_plant("oscillator"), ca.QuadraticLoss(1.0, 0.3), ca.NormBall((12, 2, 2), 4.0)


def norm_sum(policy):
    return np.linalg.norm(policy, 2, axis=(1, 2)).sum()


def drive(plant, agent, loss, nature, state=None):
    """A user's own act/learn loop. Returns y, u and the state of the response to u."""
    x, y, u = np.zeros(plant.states) if state is None else state, [], []
    for b in nature:
        y.append(b + plant.C @ x)
        u.append(agent.act(y[-1]))
        agent.learn(loss)
        x = plant.A @ x + plant.B @ u[-1]
    return np.array(y), np.array(u), x


def logged(plant, steps, seed=0, gain=0.0, dither=1.0):
    """y and u under u = gain y + dither."""
    rng, (n, p) = np.random.default_rng(seed), plant.B.shape
    nature = ca.simulate(plant, np.zeros((1, p, plant.outputs)), ca.QuadraticLoss(), steps, seed=seed).nature
    K = gain * np.eye(p, plant.outputs)
    driven = nature @ K.T + dither * rng.normal(size=(steps, p))
    loop = Filter(plant.A + plant.B @ K @ plant.C, plant.B, plant.C, np.zeros((plant.outputs, p)), np.zeros(n))
    forced = loop(driven)
    return nature + forced, driven + forced @ K.T


def innovations(plant):
    return Innovations(plant.A, plant.B, plant.C, plant.markov(1)[0], kalman(plant).F, kalman(plant).Omega)


def true_coefficients(plant, lags):
    """The regression's, laid out as the centre of an ellipsoid."""
    blocks = innovations(plant).predictor(lags).reshape(plant.outputs, lags + 1, -1)[:, 1:]
    return np.hstack([part.reshape(plant.outputs, -1) for part in np.split(blocks, [plant.outputs], axis=2)])


def markov_error(model, plant, length=30):
    return np.linalg.norm(model.markov(length) - plant.markov(length)) / np.linalg.norm(plant.markov(length))


def command(*words):
    """The result of the command line, with exit_code, stdout and stderr."""
    return CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)

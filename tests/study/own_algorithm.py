"""A user's script. Given a folder, it runs its study there, and is killed after two runs."""

import os
import signal
import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvx_adapton as ca

PLANT = ca.Plant([[0.8, 0.2], [0.0, 0.5]], [[1.0], [0.5]], np.eye(2))
SET = ca.NormBall((3, 1, 2), 2.0).where(lambda M: [cp.norm(M[0] - M[1]) <= 0.3, M[2][0, 0] == M[2][0, 1]])
LOSS = ca.CustomLoss(
    lambda y, u, t: (y**2 + 0.01 * y**4).sum(axis=1) + (u**2).sum(axis=1),
    lambda y, u, t: (2 * y + 0.04 * y**3, 2 * u),
    outputs=2,
    inputs=1,
)
NOISE = ca.Noise.sinusoid(0.5, 20)


class Dithered:
    def __init__(self, gain, seed):
        self.policy, self.epochs, self.rng = gain.tolist(), 0, np.random.default_rng(seed)

    def act(self, y):
        return self.policy @ y + 0.1 * self.rng.normal()

    def learn(self, loss):
        self.epochs += 1


def make(problem):
    return Dithered(problem.policy_set.project(-np.ones(problem.policy_set.shape))[0] / 2, problem.seed)


def trapped(trap):
    """The same factory, but the first process to find the file ``trap`` dies, once it sees that many runs stored."""

    def factory(problem):
        try:
            runs = int(Path(trap).read_text())
            Path(trap).unlink()
        except FileNotFoundError:
            return make(problem)
        while len(list(Path(trap).parent.glob("runs/*.json"))) < runs:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGKILL)

    return factory


def study(trap):
    controllers = {"mine": {"factory": trapped(trap), "version": "1"}, "adapton": {"kind": "adapton", "warmup": 290}}
    parts = {"plants": [PLANT], "loss": LOSS, "set": SET, "noise": NOISE, "controllers": controllers}
    return parts | {"steps": 300, "seeds": 2, "checkpoints": [100]}


if __name__ == "__main__":
    ca.run_study(
        study(Path(sys.argv[1], "trap")),
        sys.argv[1],
        workers=1,
        progress=lambda done, _: done == 2 and os.kill(os.getpid(), signal.SIGKILL),
    )

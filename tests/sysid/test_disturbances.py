"""The evidence on which a slow mode keeps its input."""

from dataclasses import replace

import numpy as np
import pytest

from cvx_adapton.sysid.disturbances import set_apart
from cvx_adapton.sysid.realisation import Innovations
from cvx_adapton.sysid.search import Candidate
from cvx_adapton.sysid.streaming.likelihood import SummedLikelihood
from cvx_adapton.sysid.streaming.sums import Sums


@pytest.mark.parametrize(
    ("poles", "evidence", "for_control", "reached"),
    [
        ((0.985, 0.9), 1.5, True, False),
        ((0.985, 0.9), 2.5, True, True),  # over Akaike's 2 for the one unknown
        ((0.985, 0.9), 2.5, False, False),
        ((0.985, 0.5), 2.5, True, False),  # it stands alone
        ((0.985, 0.5), 4.5, True, True),  # over Hannan and Quinn's 2 log log 1000, which is 3.9
        ((0.985, 0.9), 4.5, False, True),
        ((0.999, 0.5), 24.0, True, False),
        ((0.999, 0.5), 28.0, True, True),  # over that, and a further 20 + 2 for a mode that lasts
    ],
)
def test_a_slow_mode_is_reached_if_cutting_it_off_raises_the_deviance_enough(poles, evidence, for_control, reached):
    sums = Sums.empty(1, 1, 64, 4096)
    sums.add(np.random.default_rng(0).normal(size=(1_000, 2)))
    column = np.ones((2, 1))
    model = Innovations(np.diag(poles), column, column.T, np.zeros((1, 1)), 0.1 * column, np.eye(1))
    free = Candidate(SummedLikelihood(sums.products()), model, deviance=0.0)
    kept = set_apart(free, lambda start, _: replace(start, deviance=evidence), for_control=for_control)
    assert kept.unreached == (0 if reached else 1)

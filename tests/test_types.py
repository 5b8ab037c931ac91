"""What editors, mypy and help() see."""

import inspect
import pydoc
from pathlib import Path

import pytest
from mypy import api

import cvx_adapton as ca

SCRIPT = """
import cvx_adapton as ca

ball = ca.NormBall((12, 2, 2), 4.0)
agent = ca.AdaptOn(ball, step="newton", warmup=500, dither=0.1)
run = ca.simulate(ca.load_plant("oscillator"), agent, ca.QuadraticLoss(1.0, 0.3), 1000)
final: float = ca.regret(run, ball).vs_hindsight[-1]
ca.AdaptOn(ball, dihter=0.1)  # wrong
ca.AdaptOn(ball, step="newtons")  # wrong
ca.CertaintyEquivalent(inputs=2, outputs=2, step="newton")  # wrong
run.regrets  # wrong
ca.simulated  # wrong
"""


def test_mypy_accepts_a_users_script_but_for_its_mistakes(monkeypatch, tmp_path):
    monkeypatch.chdir(Path(__file__).parents[1])  # to share the cache of the project's own check
    (tmp_path / "script.py").write_text(SCRIPT)
    report = api.run([str(tmp_path / "script.py")])[0]
    refused = {int(line.split(":")[1]) for line in report.splitlines() if "script.py" in line and "error" in line}
    assert refused == {number for number, line in enumerate(SCRIPT.splitlines(), 1) if "# wrong" in line}, report


@pytest.mark.parametrize("name", ["AdaptOn", "KnownModel", "ExploreThenCommit", "CertaintyEquivalent", "Optimistic"])
def test_a_learners_options_are_in_its_signature(name):
    parameters = inspect.signature(getattr(ca, name)).parameters
    assert parameters["dither_decay"].default == 0.25 and "options" not in parameters


def test_help_shows_no_array_unions():
    assert [name for name in ca.__all__ if "_SupportsArray" in pydoc.render_doc(getattr(ca, name))] == []

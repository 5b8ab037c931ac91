"""Files as a release wrote them. They are never rewritten: a new format version adds its own beside them."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import cvx_adapton as ca

STORED = Path(__file__).parent / "stored" / "1"


def test_a_run_opens_and_its_learner_goes_on_as_it_did():
    run, later = ca.load(STORED / "run.npz"), ca.load(STORED / "longer-run.npz")
    agent = run.controller
    for y, u in zip(later.y[agent.time :], later.u[agent.time :], strict=True):
        assert_allclose(agent.act(y), u, atol=1e-6)
        agent.learn(run.loss)
    assert [epoch.start for epoch in agent.epochs] == [100, 200]
    assert_allclose(run.loss(run.y, run.u), run.cost)
    assert agent.policy_set.contains(ca.best_in_hindsight(run, agent.policy_set).policy)


def test_a_learner_in_its_warm_up_opens_and_finishes_it():
    agent, run = ca.load(STORED / "warming-up.npz"), ca.load(STORED / "longer-run.npz")
    for y, u in zip(run.y[agent.time : 120], run.u[agent.time : 120], strict=True):
        assert_allclose(agent.act(y), u, atol=1e-6)
        agent.learn(run.loss)
    assert agent.epochs


def test_a_study_is_resumed_without_running_anything(tmp_path, monkeypatch):
    shutil.copytree(STORED / "study", tmp_path / "study")
    monkeypatch.setattr("cvx_adapton.study.execute.locally", None)
    ca.run_study(tmp_path / "study" / "study.toml", tmp_path / "study", figures=False)
    assert (tmp_path / "study" / "results.csv").read_text() == (STORED / "study" / "results.csv").read_text()


def test_an_identified_plant_opens_with_its_noise_model():
    plant = ca.load_plant(STORED / "plant.json")
    assert plant.markov(3).ravel() == pytest.approx([0, 1, 0.8], abs=0.1) and plant.S.any()

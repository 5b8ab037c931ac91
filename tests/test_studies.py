"""Each command behind the docs runs at its quick size."""

import importlib
import runpy
import sys
import timeit
from pathlib import Path

import numpy as np
import pytest

from cvx_adapton.files.plants.plant_file import save_plant
from studies.logs import LOGS
from tests.helpers import logged, random_plant

NAMES = sorted(
    {path.stem for path in Path(__file__).parents[1].glob("studies/*.py")} - {"__init__", "common", "lesson"}
)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Stands in for the folder of plants and logs. The studies also share its store of runs, as they do in earnest."""
    folder = tmp_path_factory.mktemp("studies")
    save_plant(random_plant(0), folder / "plant.json")
    for file, (inputs, outputs, order) in LOGS.items():
        y, u = logged(random_plant(0, order, len(inputs), len(outputs)), 600)
        np.savetxt(folder / file, np.hstack([u, y]))
    return folder


@pytest.mark.filterwarnings("ignore::cvx_adapton.AdaptOnWarning")
@pytest.mark.parametrize("name", NAMES)
def test_quick_size(name, data, monkeypatch):
    monkeypatch.setitem(sys.modules, "sippy_unipi", None)
    monkeypatch.setattr("timeit.repeat", lambda work, **_: [timeit.timeit(work, number=1)])
    folder = [str(data)] * (name in ("plants", "logs", "starts", "special_cases"))
    importlib.import_module(f"studies.{name}").main([*folder, "--quick", "--out", str(data / "out")])
    tables = [path.read_text() for path in (data / "out").glob(f"{name}*.txt")]
    assert tables and all(len(table.splitlines()) > 2 and "nan" not in table for table in tables)


def test_the_lesson_shows_what_it_says():
    results = runpy.run_module("studies.lesson")["results"]
    assert results["spectral radius of the average gain"] > 1
    assert results["cost of their average, as taps"] < results["cost of either controller"]
    assert results["largest difference between b and the run with no control"] < 1e-9
    assert results["distance to the projected point"] < results["distance to the rescaled point"]
    idle, best = results["cost of no control, where both start"], results["exact cost of LQG"]
    assert idle - results["cost after 10,000 online steps"] > 0.9 * (idle - best)
    assert results["the sensitivity's peak is at most 1.3: peak"] <= 1.3 < results["a step leaves no offset: peak"]
    assert results["PI: peak"] <= 1.3
    assert results["entries left by the penalty, of 32"] < 24 and results["cost of the sparse policy"] < 1.1 * best
    winners = {"expected cost": "LQG", "worst cost": "H∞", "worst regret": "regret-optimal"}
    for measure, winner in winners.items():
        assert winner == min(winners.values(), key=lambda name, measure=measure: results[f"{name}: {measure}"])
    assert results["least output variance for PI's effort"] < 0.9 * results["PI: output variance"]
    assert all(cost < 1.01 * results["exact cost of LQG"] for name, cost in results.items() if "exact cost" in name)

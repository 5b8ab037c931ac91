import json

import numpy as np
import pytest
from scipy.io import savemat

import cvx_adapton as ca
from cvx_adapton.files.atomic import replacing
from cvx_adapton.files.plants import load_problem, matrices_of, save_plant
from tests.helpers import random_plant

FULL = {
    "A": [[0.5, 0.1], [0.0, 0.2]],
    "B": [[1.0], [2.0]],
    "C": [[3.0, 4.0]],
    "W": [[2, 0], [0, 2]],
    "V": [[0.5]],
    "R": 3,
}
SHORT = {"a": FULL["A"], "b": [1, 2], "c": [3, 4], "w": 2, "v": 0.5, "r": 3, "source": "a textbook"}
WRITERS = {
    "plant.json": lambda path, content: path.write_text(json.dumps(content)),
    "utf16.json": lambda path, content: path.write_text(json.dumps(content), encoding="utf-16"),
    "plant.toml": lambda path, content: path.write_text(
        "".join(f"{k} = {json.dumps(v)}\n" for k, v in content.items())
    ),
    "plant.npz": lambda path, content: np.savez(path, **content),
    "plant.mat": lambda path, content: savemat(path, content),
    "struct.mat": lambda path, content: savemat(path, {"sys": content}),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("content", [FULL, SHORT])
def test_every_form_reads_as_the_clean_file(tmp_path, name, content):
    WRITERS[name](tmp_path / name, content)
    plant, weights = load_problem(tmp_path / name)
    assert matrices_of(plant, "ABCWV") | weights == FULL | {"Q": 1}


def test_a_saved_plant_loads_exactly(tmp_path):
    save_plant(plant := random_plant(0, correlated=True), tmp_path / "plant.json")
    assert matrices_of(ca.load_plant(tmp_path / "plant.json"), "ABCWVS") == matrices_of(plant, "ABCWVS")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(FULL | {"D": 1}), "feedthrough"),
        (json.dumps(FULL | {"dt": 0}), "continuous"),
        (json.dumps(FULL | {"Qq": 1}), "Unknown key 'Qq'. Did you mean 'Q'"),
        (json.dumps(FULL | {"a": 1}), "twice"),
        (json.dumps(FULL | {"Q": -1}), "negative"),
        (json.dumps(FULL | {"format_version": 2}), "Upgrade"),
        (json.dumps(FULL | {"A": "__import__('os')"}), "real numbers"),
        ('{"A": 0.5, "B": 1}', "C not found"),
        ('{"A": 0.5,\n"B": }', "line 2"),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_files_are_named(tmp_path, content, message):
    (tmp_path / "plant.json").write_text(content)
    with pytest.raises(ca.InputError, match=message):
        ca.load_plant(tmp_path / "plant.json")


def test_pickles_and_misspelt_names_are_refused(tmp_path):
    np.savez(tmp_path / "plant.npz", A=np.array([{}]))
    with pytest.raises(ca.InputError, match="never loaded"):
        ca.load_plant(tmp_path / "plant.npz")
    with pytest.raises(ca.InputError, match="Did you mean 'oscillator'"):
        ca.load_plant("oscilator")


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [(it.name, it.read_text()) for it in tmp_path.iterdir()] == [("file", "old")]

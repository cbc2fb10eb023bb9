import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from jaxfit import InputError
from jaxfit.models.description import to_table
from jaxfit.results import storage


def test_a_result_comes_back_whole(hh_result, tmp_path):
    recording = hh_result.recordings[0].masked([(3, 4)]).with_junction_potential(7)
    named = [dataclasses.replace(sweep, name="number 7, Noise") for sweep in recording.sweeps]
    recording = dataclasses.replace(recording, sweeps=named)
    saved = dataclasses.replace(hh_result, recordings=(recording,), arrays={"a/b": np.eye(2)})
    loaded = jaxfit.load(saved.save(tmp_path))
    for name in ("status", "method", "message", "rmse", "parameters", "scores", "history"):
        assert getattr(loaded, name) == getattr(saved, name)
    for name in ("warnings", "provenance", "details", "initial_states"):
        assert getattr(loaded, name) == getattr(saved, name)
    assert to_table(loaded.model) == to_table(saved.model)
    np.testing.assert_equal(loaded.covariance, saved.covariance)
    np.testing.assert_equal(loaded.arrays, saved.arrays)
    np.testing.assert_equal(dataclasses.asdict(loaded.recordings[0]), dataclasses.asdict(recording))


def test_the_index_is_strict_json(hh_result, tmp_path):
    dataclasses.replace(hh_result, rmse=np.nan, covariance=None).save(tmp_path)
    index = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert (index["format_version"], index["rmse"]) == (1, None)
    assert index["parameters"]["na.g"].items() >= {"unit": "mS/cm2", "stderr": None}.items()
    assert len(index["provenance"]["inputs"][0]["sha256"]) == 64


def test_format_1_still_opens():
    result = jaxfit.load(Path(__file__).parent / "format_1")
    assert result.converged
    assert result.parameters["na.g"].value == pytest.approx(105, rel=0.05)
    assert jaxfit.score(result.fitted()[0])["rmse"] == pytest.approx(result.rmse, rel=1e-3)


def test_a_result_is_replaced_only_on_request(hh_result, tmp_path):
    hh_result.save(tmp_path)
    changed = dataclasses.replace(hh_result, covariance=None)
    with pytest.raises(InputError, match="already holds a result"):
        changed.save(tmp_path)
    assert jaxfit.load(tmp_path).covariance is not None
    changed.save(tmp_path, overwrite=True)
    assert jaxfit.load(tmp_path).covariance is None
    assert len(list(tmp_path.glob("*.npz"))) == 1


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("result.json", lambda text: text[:200], "damaged"),
        ("result.json", lambda text: text.replace(b'version": 1', b'version": 9'), "Upgrade"),
        ("result.json", lambda text: text.replace(b'"arrays-', b'"../arrays-'), "damaged"),
        ("*.npz", lambda content: content[:500], "damaged"),
    ],
)
def test_damage_is_reported(hh_result, tmp_path, pattern, damage, message):
    (path,) = hh_result.save(tmp_path).glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        jaxfit.load(tmp_path)


@pytest.fixture(scope="module")
def stored():
    return jaxfit.load(Path(__file__).parent / "format_1")


@pytest.mark.parametrize("overwrite", [False, True])
def test_files_that_it_did_not_write_are_kept(stored, tmp_path, caplog, overwrite):
    mine = dict.fromkeys(("model.toml", f"arrays-{'0' * 16}.npz"), "mine")
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    stored.save(tmp_path, overwrite=overwrite)
    changed = dataclasses.replace(stored, model=stored.model.with_values({"na.g": 99.0}))
    changed.save(tmp_path, overwrite=True)
    assert {name: (tmp_path / name).read_text() for name in mine} == mine
    assert jaxfit.load_model(tmp_path / "model-fitted.toml").values["na.g"] == 99
    assert len(list(tmp_path.glob("*.toml"))) == 2
    assert "model-fitted.toml" in caplog.text


def test_a_saved_model_is_replaced_until_someone_edits_it(stored, tmp_path):
    shutil.copytree(Path(__file__).parent / "format_1", tmp_path, dirs_exist_ok=True)
    changed = dataclasses.replace(stored, model=stored.model.with_values({"na.g": 99.0}))
    path = changed.save(tmp_path, overwrite=True) / "model.toml"
    assert jaxfit.load_model(path).values["na.g"] == 99
    path.write_text(edited := "# A note\n" + path.read_text())
    stored.save(tmp_path, overwrite=True)
    storage.remove(tmp_path)
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"model.toml": edited}


def test_an_index_of_another_program_is_never_replaced(stored, tmp_path):
    (tmp_path / "result.json").write_text('{"accuracy": 1}')
    with pytest.raises(InputError, match="not a jaxfit result"):
        stored.save(tmp_path, overwrite=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ['{"accuracy": 1}']

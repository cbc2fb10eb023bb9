import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from jaxfit import InputError
from jaxfit.models.description import to_table


def test_a_result_comes_back_whole(hh_result, tmp_path):
    recording = hh_result.recordings[0].masked([(3, 4)]).with_junction_potential(7)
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

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxfit
from jaxfit.cli.main import app
from jaxfit.report.voltage_clamp import sections


def run(*arguments):
    outcome = CliRunner().invoke(app, [str(one) for one in arguments], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


@pytest.fixture
def command(tmp_path):
    rows = [np.repeat([-92.0, level], [20, 300]) for level in range(-80, -7, 8)]
    sweeps = [jaxfit.Sweep(0.5, voltage=row) for row in rows]
    jaxfit.write_csv(jaxfit.Recording(sweeps, clamp="voltage"), tmp_path / "steps.csv")
    return tmp_path / "steps.csv"


def test_simulate_fit_and_predict(command, tmp_path):
    data, out = tmp_path / "data.csv", tmp_path / "fit"
    model = ("--model", "csercsik")
    run("simulate", *model, "--stimulus", command, "--out", data, "--noise", 0.001, "--details")
    run("fit", data, *model, "--method", "decomposition", "--option", "blank=1", "--out", out)
    result = jaxfit.load(out)
    assert result.model.values["channel.g"] == pytest.approx(0.067, rel=0.05)
    assert json.loads(run("predict", out, data, "--json"))["rmse"] == pytest.approx(result.rmse)
    run("predict", out, command, "--out", tmp_path / "again.csv")
    again, recorded = (jaxfit.read(path).sweeps[-1] for path in (tmp_path / "again.csv", data))
    np.testing.assert_allclose(again.current, recorded.current, atol=0.05)
    assert (out / "fit.png").stat().st_size > 10_000
    by_title = {one.title: one for one in sections(result, result.fitted())}
    peaks = by_title["Current and voltage"].figures[0].axes[0].lines[0].get_xydata()
    assert peaks[-1] == pytest.approx([-8, recorded.current.max()])
    assert by_title["Protocol"].table[-1][:2] == ["holding", "no"]


def test_identify(command):
    assert "not identifiable" in run("identify", "--model", "herg")
    found = json.loads(run("identify", command, "--model", "csercsik", "--json"))
    assert len(found["structural"]["channel"]) == 31
    assert [one["met"] for one in found["protocol"]] == [True, True, False]

import dataclasses
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from jaxfit.cli.main import main
from jaxfit.results.display import bound_warning


@pytest.fixture
def run(monkeypatch, capsys, tmp_path, hh_twin):
    """Run a command line in a folder that holds cell.csv; give its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFIT_CACHE", "off")
    jaxfit.write_csv(hh_twin[1], "cell.csv")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxfit", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_fit_then_predict_then_simulate(run, tmp_path):
    status, out, messages = run("fit cell.csv --model hh --free *.g --fix leak.g=0.36 --out fit")
    assert (status, out) == (0, "")
    assert "na.g" in messages
    index = json.loads((tmp_path / "fit/result.json").read_text())
    assert (index["status"], index["method"]) == ("converged", "auto")
    assert index["parameters"]["na.g"]["value"] == pytest.approx(105, rel=0.02)
    assert index["parameters"]["leak.g"].items() >= {"value": 0.36, "free": False}.items()
    assert (tmp_path / "fit/fit.png").read_bytes().startswith(b"\x89PNG")

    status, out, _ = run("predict fit cell.csv --window 40:120 --json --out later.csv")
    scores = json.loads(out)
    assert (status, scores["gamma"]) == (0, pytest.approx(1))
    assert scores["rmse"] < 0.5
    assert scores["measures"]["peak"]["within"]
    assert scores["features"]["recorded"]["rheobase"] is None
    assert run("simulate --model fit --stimulus cell.csv --details --out all.csv")[0] == 0
    later, whole = jaxfit.read("later.csv").sweeps[0], jaxfit.read("all.csv").sweeps[0]
    np.testing.assert_allclose(later.voltage, whole.voltage[800:], atol=0.1)
    assert "na.current_uA/cm2" in (tmp_path / "all.csv").read_text().partition("\n")[0]

    status, _, messages = run("fit cell.csv --model hh --out fit")
    assert status == 2
    assert "--overwrite" in messages
    assert json.loads((tmp_path / "fit/result.json").read_text()) == index


def test_a_fit_of_many_parameters_ends_in_a_short_summary(run, monkeypatch, hh_result):
    model = jaxfit.load_model("hh")
    pinned = [name for name, one in model.parameters.items() if one.free][:5]
    model = model.with_values({name: model.parameters[name].at(0) for name in pinned})
    warnings = (bound_warning(pinned),)
    result = dataclasses.replace(hh_result, model=model, covariance=None, warnings=warnings)
    monkeypatch.setattr("jaxfit.cli.fit.fit_into", lambda *_: result)
    short = run("fit cell.csv --out fit")[2]
    assert all(text in short for text in ("Spike peak", "converged", "and 2 more", "report.html"))
    assert not set(result.free[3:]) & set(short.replace(",", " ").split())
    assert len(short.splitlines()) < 40
    full = run("fit cell.csv --out fit --parameters")[2]
    assert all(name in full for name in result.free)


def test_a_printed_model_is_a_model_file(run, tmp_path):
    assert {"soma", "rvlm", "hh"} <= json.loads(run("models --json")[1]).keys()
    (tmp_path / "mine.toml").write_text(run("models hh --toml")[1])
    assert jaxfit.load_model("mine.toml").values == jaxfit.load_model("hh").values


def test_a_failed_fit_is_saved_and_exits_3(run):
    status, _, _ = run(
        "fit cell.csv --model hh --free *.g --bounds na.g=0.1:1 --method shooting --out f"
    )
    assert (status, jaxfit.load("f").status) == (3, "not_converged")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model hhh", "Did you mean 'hh'"),
        ("--model none.toml", "none.toml"),
        ("--model hh --fix na.g", "NAME="),
        ("--model hh --fix na.g=1mS", "without a unit"),
        ("--model hh --bounds na.g=9:1", "inverted"),
        ("--model hh --option serch=false", "Did you mean 'search'"),
        ("--model hh --out cell.csv/fit", "Cannot write"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, tmp_path, options, message):
    status, _, messages = run(f"fit cell.csv --out fit {options}")
    assert status == 2
    assert message in messages.splitlines()[-1]
    assert not (tmp_path / "fit").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_saves_the_best_fit_so_far(run):
    # A background job inherits a shell's order to ignore Ctrl-C.
    program = (
        "import signal as s; s.signal(s.SIGINT, s.default_int_handler); import jaxfit.__main__"
    )
    command = [sys.executable, "-c", program, "fit", "cell.csv", "--model", "hh", "--out", "fit"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as fit:
        next(line for line in fit.stderr if "free runs of" in line)
        fit.send_signal(signal.SIGINT)
        assert "Traceback" not in fit.stderr.read()
    result = jaxfit.load("fit")
    assert (fit.returncode, result.status) == (3, "interrupted")
    assert result.model.values["k.reversal"] == pytest.approx(-77, abs=3)


@pytest.mark.slow
def test_the_demo_fits_a_family_and_finds_its_block(run):
    assert run("demo")[0] == 0
    capacitance = jaxfit.load("jaxfit-demo").findings["capacitance"]
    assert capacitance.low < 150 < capacitance.high
    found = json.loads(Path("jaxfit-demo/block/comparison.json").read_text())
    assert (found["main"], found["classes"]["slow_outward"]["verdict"]) == (
        "slow_outward",
        "reduced",
    )


@pytest.mark.slow
def test_the_demo_recovers_a_twin(run):
    assert run("demo --twin")[0] == 0
    fitted, truth = jaxfit.load("jaxfit-demo").model.values, jaxfit.load_model("rvlm").values
    assert fitted == pytest.approx(truth, rel=0.1)

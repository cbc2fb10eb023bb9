"""Whole fits by a diffrax solver and an optax optimizer."""

import json

import optax
import pytest
from typer.testing import CliRunner

import jaxfit
from jaxfit.cli.main import app
from jaxfit.simulation.predict import predict

TRUTH = {"na.g": 120.0, "k.g": 36.0}


@pytest.fixture(scope="module")
def recording():
    stimulus = jaxfit.stimuli.steps(12, start=1, stop=11, duration=12, dt=0.05, unit="uA/cm2")
    return predict(jaxfit.load_model("hh"), stimulus).to_recording(0.05)


def test_the_command_recovers_conductances_by_adam_on_an_implicit_solver(recording, tmp_path):
    jaxfit.write_csv(recording, tmp_path / "cell.csv")
    flags = "--model hh --free na.g,k.g --method rpda --solver kvaerno5 --optimizer adam --out"
    command = ["fit", str(tmp_path / "cell.csv"), *flags.split(), str(tmp_path / "fit")]
    done = CliRunner().invoke(app, command)
    assert done.exit_code == 0, done.output
    saved = json.loads((tmp_path / "fit" / "result.json").read_text("utf-8"))
    assert saved["status"] == "converged"
    assert saved["provenance"]["options"]["solver"] == "kvaerno5"
    found = {name: saved["parameters"][name]["value"] for name in TRUTH}
    assert found == pytest.approx(TRUTH, rel=0.01)


@pytest.mark.parametrize(
    "route",
    [
        pytest.param(
            {"method": "multiple-shooting", "solver": "kvaerno5", "optimizer": "lbfgs"},
            marks=pytest.mark.slow,
        ),
        {"method": "multiple-shooting", "solver": "bosh3", "tolerance": 0},
        {"method": "rpda", "optimizer": optax.adamax(0.03)},
    ],
    ids=["lbfgs", "gauss-newton", "adamax"],
)
def test_other_routes_recover_them_from_mid_range(recording, route):
    result = jaxfit.fit(recording, "hh", free=TRUTH, **route)
    assert result.status == "converged"
    assert {name: result.model.values[name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.01)


def test_the_chosen_solver_and_optimizer_are_the_ones_that_run(recording):
    given = {"free": TRUTH, "method": "shooting"}
    usual = jaxfit.fit(recording, "hh", **given)
    rough = jaxfit.fit(recording, "hh", solver="euler", **given)
    assert rough.history[-1]["residual"] > 2 * usual.history[-1]["residual"]
    still = jaxfit.fit(recording, "hh", optimizer=optax.set_to_zero(), steps=3, **given)
    assert (usual.status, still.status) == ("converged", "not_converged")


@pytest.mark.parametrize("route", [{"solver": "tsit5"}, {"optimizer": "adam"}])
def test_a_method_that_would_ignore_them_refuses_them(recording, route):
    with pytest.raises(jaxfit.InputError, match="has its own"):
        jaxfit.fit(recording, "hh", method="variational", **route)

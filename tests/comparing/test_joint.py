"""Comparisons by a model whose kinetics are not the cell's."""

import dataclasses
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxfit
from jaxfit import stimuli
from jaxfit.cli.main import app
from jaxfit.comparing.differences import applied, differences
from jaxfit.simulation.predict import predict

STEPS = (-0.1, -0.05, 0.1, 0.25, 0.35, 0.5)


@pytest.fixture(scope="module")
def record(adapting_cell):
    def record(values=None, seed=1, steps=STEPS, stop=300):
        stimulus = stimuli.steps(steps, start=30, stop=stop, duration=stop + 60, dt=0.05)
        return predict(adapting_cell.with_values(values or {}), stimulus).to_recording(0.15, seed)

    return record


@pytest.fixture(scope="module")
def control(adapting_cell, record):
    wrong = adapting_cell.with_values(
        {"k.n.beta.slope": -25, "km.p.width": 26, "na.h.beta.slope": 7}
    )
    bounds = {"na.g": (10, 200), "k.g": (1, 30), "km.g": (0.01, 1), "leak.g": (0.01, 0.3)}
    bounds |= {"leak.reversal": (-90, -50), "k.n.alpha.v_half": (-55, -30), "area": (5e3, 4e4)}
    result = jaxfit.fit(record(seed=0), wrong.with_bounds(bounds))
    assert result.details["route"] == "predictive"
    return result


def effects(changes):
    return {n: one.verdict for n, one in changes.items() if one.verdict in ("reduced", "increased")}


def test_a_repeat_with_drift_shows_no_effect(control, record):
    found = jaxfit.compare(control, record({"leak.reversal": -68.5, "leak.g": 0.064}))
    assert (found.main, effects(found.classes), effects(found.channels)) == (None, {}, {})
    assert all(one.low <= 0 <= one.high for one in found.classes.values())


@pytest.mark.parametrize(
    ("channel", "left", "kind"), [("km", 0.036, "slow_outward"), ("k", 3.0, "repolarizing")]
)
def test_a_block_is_found_in_its_class_alone(control, record, adapting_cell, channel, left, kind):
    found = jaxfit.compare(control, record({f"{channel}.g": left}))
    assert (found.main, effects(found.classes)) == (kind, {kind: "reduced"})
    assert effects(found.channels) == {channel: "reduced"}
    true = 100 * (left / adapting_cell.values[f"{channel}.g"] - 1)
    assert found.classes[kind].low < true < found.classes[kind].high
    assert found.sensitive_current.mean() > 0


def test_the_fit_may_be_of_the_later_condition(control, record):
    found = jaxfit.compare(record({"km.g": 0.036}), control)
    assert effects(found.classes) == {"slow_outward": "increased"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"values": {"km.p.v_half": -47}}, "shift in the gating of the slow outward"),
        ({"values": {"area": 24_000}}, "different cells"),
        ({"stop": 700}, "differ in length"),
        ({"steps": (0.4, 0.7, 1.0, 1.3)}, "differ in their currents"),
        ({"steps": (-0.1, 0.5)}, "too few sweeps"),
    ],
)
def test_what_is_no_block_gets_a_message(control, record, options, said):
    found = jaxfit.compare(control, record(**options))
    assert said in str(found)
    assert (found.main, effects(found.classes), effects(found.channels)) == (None, {}, {})


def test_noise_is_not_compared_with_steps(control, adapting_cell):
    noise = stimuli.ornstein_uhlenbeck(1000, mean=0.15, sd=0.12, dt=0.1, seed=0)
    found = jaxfit.compare(control, predict(adapting_cell, noise).to_recording(0.15))
    assert "in the shape of their stimuli" in str(found)


def test_a_change_that_the_repeat_shows_too_is_no_effect(control, record):
    after, repeat = record({"km.g": 0.06}), record({"km.g": 0.065}, seed=2)
    found = jaxfit.compare(control, after, repeat=repeat)
    assert found.main is None
    assert "changed between its controls" in found.warnings[-1]


def test_the_command_takes_several_conditions(control, record, tmp_path):
    control.save(tmp_path / "fit")
    for name, values in (("drug", {"km.g": 0.036}), ("<wash>", {})):
        jaxfit.write_csv(record(values), tmp_path / f"{name}.csv")
    paths = [str(tmp_path / name) for name in ("fit", "drug.csv", "<wash>.csv")]
    done = CliRunner().invoke(app, ["compare", *paths, "--json", "--out", str(tmp_path / "out")])
    found = json.loads(done.stdout)
    assert [one["main"] for one in found["conditions"].values()] == ["slow_outward", None]
    assert found["classes"]["slow_outward"]["high_percent"] < 0
    page = (tmp_path / "out" / "comparison.html").read_text(encoding="utf-8")
    assert "Drug-sensitive current" in page
    assert "<wash>" not in page


def test_a_voltage_clamp_is_refused(control, record):
    with pytest.raises(jaxfit.InputError, match="current-clamp"):
        jaxfit.compare(control, dataclasses.replace(record(), clamp="voltage"))


def test_differences_have_the_slopes_of_finite_ones(adapting_cell):
    listed, names = differences(adapting_cell, ["leak"], 0.8), list(adapting_cell.parameters)
    values = np.array([float(adapting_cell.values[name]) for name in names])
    shares, step = np.random.default_rng(0).uniform(-0.3, 0.3, (2, len(listed)))
    ends = [applied(names, values, listed, shares + side * 1e-6 * step)[0] for side in (1, -1)]
    slopes = applied(names, values, listed, shares)[2]
    assert slopes @ step == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5, abs=1e-7)

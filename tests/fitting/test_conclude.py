import numpy as np
import pytest

import jaxfit
from jaxfit import stimuli
from jaxfit.fitting.conclude import conclude
from jaxfit.fitting.monitor import Monitor
from jaxfit.fitting.task import Estimate, Task
from jaxfit.report.verdict import verdict
from jaxfit.simulation.predict import predict


@pytest.fixture(scope="module")
def cell():
    return jaxfit.load_model("hh").with_values({"leak.reversal": -70.0})


def concluded(model, truth, amplitudes=(-0.3, 1.5, 3), offset=0.0, **estimate):
    stimulus = stimuli.steps(amplitudes, start=40, stop=160, duration=200, dt=0.05)
    recording = predict(truth, stimulus).to_recording(noise=0.05).with_junction_potential(-offset)
    task = Task(model, (recording,), True, np.random.default_rng(0), Monitor(None))
    return conclude(task, Estimate(model, **{"converged": True} | estimate), "auto", {}, False)


def test_the_true_model_meets_every_limit(cell):
    result = concluded(cell, cell)
    assert result.converged
    assert [one["within"] for one in result.scores["fitted"]["measures"].values()] == [True] * 7


def test_an_offset_misses_just_the_limits_below_it(cell):
    result = concluded(cell, cell, offset=3.6)
    measures = result.scores["fitted"]["measures"]
    assert result.status == "not_converged"
    assert [name for name in measures if not measures[name]["within"]] == [
        "level",
        "rest",
        "trough",
    ]
    own, recorded = measures["rest"]["predicted"], measures["rest"]["recorded"]
    assert own == pytest.approx(predict(cell, result.recordings[0]).voltage[600], abs=0.01)
    said = f"rest {own:.1f} mV for the cell's {recorded:.1f} (off by 3.6 mV, limit 3 mV)"
    assert said in result.message
    assert "peak" not in result.message
    tone, (headline, message, *_) = verdict(result)
    assert (tone, message) == ("bad", result.message)
    assert "misses the cell's voltage level, rest and spike trough." in headline


def test_a_low_peak_fails_though_the_count_is_right(cell):
    low = cell.with_values({"na.reversal": 40.0})
    result = concluded(low, cell, amplitudes=(-0.3, 3))
    assert result.scores["fitted"]["measures"]["count"]["within"]
    assert result.status == "not_converged"
    assert "spike peak" in result.message
    stalled = concluded(low, cell, converged=False, message="It stalled.")
    assert stalled.message.startswith("It stalled.")
    assert "spike peak" in stalled.message


def test_a_small_response_is_still_judged_against_its_spread(cell):
    result = concluded(cell, cell, amplitudes=(-0.02, 0.02), offset=2.0)
    assert all(one["within"] for one in result.scores["fitted"]["measures"].values())
    assert result.status == "not_converged"
    assert "against a spread" in result.message


def test_a_model_with_noise_of_its_own_is_not_judged(cell):
    result = concluded(cell, cell, offset=8.0, judge_free_run=False)
    assert result.converged
    assert result.scores["fitted"]["measures"] == {}


def test_an_unusual_recording_is_named_in_the_verdict(cell):
    result = concluded(cell, cell, offset=60.0)
    (said,) = [warning for warning in result.warnings if "plateau" in warning]
    assert said in verdict(result)[1]


def test_free_gates_are_suggested_only_where_all_kinetics_are_fixed(cell):
    assert "--free-gates" not in concluded(cell, cell, offset=3.6).message
    assert "--free-gates" in concluded(cell.with_free("*.g"), cell, offset=3.6).message

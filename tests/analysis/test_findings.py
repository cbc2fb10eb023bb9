import copy
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import jaxfit
from jaxfit import stimuli
from jaxfit.analysis.findings import Evidence, findings
from jaxfit.analysis.groups import group_differences
from jaxfit.analysis.jackknife import jackknife_covariance, leaving_out, shortened
from jaxfit.optimize.objective import Linearization
from jaxfit.results.findings import (
    DeferredFindings,
    Finding,
    finding_columns,
    finding_rows,
    findings_in,
)
from jaxfit.simulation.predict import predict


def family(cell, amplitudes):
    stimulus = stimuli.steps(amplitudes, start=50, stop=550, duration=600, dt=0.1)
    return predict(cell, stimulus).to_recording(noise=0.05, seed=0)


def test_a_passive_cell_has_its_closed_forms():
    leak = jaxfit.Channel("leak", jaxfit.Parameter(0.05, (0.01, 1)), -68)
    cell = jaxfit.Neuron("passive", [jaxfit.Compartment("soma", [leak], 1.0)], 20_000)
    steps = [family(cell, [-0.05, 0.05])]
    # With a fixed area the capacitance is assumed, and not found.
    assert "capacitance" not in findings(cell, steps, Evidence(np.array([[0.001**2]])))
    cell = cell.with_bounds({"area": (1e4, 4e4)})
    found = findings(cell, steps, Evidence(np.diag([0.001**2, 1.0])))
    expected = {"capacitance": 200, "input_resistance": 100, "time_constant": 20, "rest": -68}
    assert {name: found[name].value for name in expected} == pytest.approx(expected, rel=5e-3)
    # The conductance is known to 2%, and so is the resistance.
    assert found["input_resistance"].high == pytest.approx(100 * np.exp(1.96 * 0.02), rel=1e-3)
    assert not {"rheobase", "spike_peak", "sodium_charge"} & set(found)


@pytest.fixture(scope="module")
def firing(adapting_cell):
    cell = adapting_cell.with_bounds({"km.g": (0.01, 1)})
    return cell, [family(cell, [-0.1, 0.3, 0.5])]


def test_the_rheobase_parts_silence_from_firing(firing):
    cell, recordings = firing
    rheobase = findings(cell, recordings, Evidence(np.array([[1e-6]])))["rheobase"].value / 1e3
    sweeps = family(cell, [0.98 * rheobase, 1.02 * rheobase]).sweeps
    assert [len(jaxfit.find_spikes(one.voltage, one.dt)) > 0 for one in sweeps] == [False, True]


def test_a_rival_widens_only_what_it_disagrees_on(firing):
    cell, recordings = firing
    rival, small = cell.with_values({"km.g": 0.24}), np.array([[1e-6]])
    alone, both = (findings(cell, recordings, Evidence(small, one)) for one in ((), (rival,)))
    assert both["slow_outward_current"].high > 1.3 * alone["slow_outward_current"].high
    assert both["passive_conductance"] == pytest.approx(alone["passive_conductance"])


def test_a_model_that_fires_wrongly_gives_no_rheobase(firing):
    found = findings(*firing, Evidence(np.array([[1e-6]])), {"count"})
    assert "rheobase" not in found
    assert "input_resistance" in found


def test_the_jackknife_of_a_mean_is_its_standard_error():
    data = np.random.default_rng(0).normal(size=9)
    parts = [Linearization(0.0, np.array([2 * (data.mean() - x)]), 2 * np.eye(1)) for x in data]
    variance = jackknife_covariance(leaving_out(parts, np.zeros((1, 1))))
    assert variance.item() == pytest.approx(stats.sem(data) ** 2)


def test_findings_survive_a_table_and_an_open_one_shows_no_value():
    found = {"rest": Finding(-65.0, -66.0, -64.0, "mV"), "rheobase": Finding(5.0, 0.0, None, "pA")}
    assert findings_in({"cell": "a", "rheobase_low_recorded": 1, **finding_columns(found)}) == found
    assert finding_rows(found)[2][1:3] == ("–", "undetermined")


def test_groups_differ_by_welchs_interval():
    rests = {"a": [-65.0, -66.5, -64.0, -67.0], "b": [-58.0, -61.0, -59.5]}
    labels = [{"kind": kind, "day": str(v)} for kind, row in rests.items() for v in row]
    cells = [{"rest": Finding(v, v - 1, v + 1, "mV")} for row in rests.values() for v in row]
    (found,) = group_differences(labels, cells)
    expected = stats.ttest_ind(rests["b"], rests["a"], equal_var=False).confidence_interval()
    assert (found.low, found.high) == pytest.approx(tuple(expected))
    assert (found.label, found.verdict) == ("kind", "higher")
    assert not group_differences(labels[2:], cells[2:])


def test_a_part_on_a_cliff_does_not_blow_up_the_jackknife():
    steps, curvature = np.array([[0.1], [-0.1], [0.0], [0.0]]), np.eye(1)
    assert shortened(steps, curvature, 0.1) == pytest.approx(steps)
    steps[0] = 1e3
    assert (shortened(steps, curvature, 0.1) ** 2).sum() / 2 == pytest.approx(0.1)


def test_the_slopes_and_trough_of_a_gaussian_spike(firing):
    time = np.arange(0, 40, 0.01)
    spread = np.where(time < 20, 0.3, 0.6)
    voltage = -65 + 100 * np.exp(-(((time - 20) / spread) ** 2) / 2)
    recording = jaxfit.Recording([jaxfit.Sweep(0.01, 0 * time, voltage)])
    found = findings(firing[0], [recording], Evidence(np.array([[1e-6]])))
    measured = [found[f"spike_{name}"].value for name in ("trough", "rise", "fall")]
    assert measured == pytest.approx([-65, *(100 * np.exp(-0.5) / np.array([0.3, 0.6]))], rel=2e-3)


def test_threads_that_ask_together_share_one_working_out():
    calls, found = [], {"rest": Finding(-65.0, -66.0, -64.0, "mV")}

    def work_out():
        calls.append(time.sleep(0.05))
        return found

    deferred = DeferredFindings(work_out)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(dict, [deferred] * 2)) == [found] * 2
    assert copy.deepcopy(deferred) == found
    assert len(calls) == 1

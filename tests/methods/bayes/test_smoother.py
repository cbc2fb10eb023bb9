import dataclasses

import numpy as np
import pytest

import jaxfit
from jaxfit.recordings import stimuli
from jaxfit.report.posterior import sections
from jaxfit.report.style import png

KNOWN = {"method": "smoother", "free": [], "particles": 2000, "lag": 20}


@pytest.mark.parametrize(("lag", "noise"), [(0, 1.0), (20, 1.0), (20, 0.01)])
def test_states_and_evidence_match_the_exact_smoother(passive, lag, noise):
    data = passive.recording(1.0, noise).masked([(10, 11)])
    options = KNOWN | {"lag": lag, "voltage_noise": 1.0, "observation_noise": noise}
    result = jaxfit.fit(data, passive.membrane(), **options)
    mean, deviation, evidence = passive.exact_smoother(data.sweeps[0], 1.0, noise, lag)
    found = result.arrays["states/0/soma_voltage"]
    assert result.converged
    assert np.sqrt(np.mean(((found[0] - mean) / deviation) ** 2)) < 0.1
    assert np.mean(found[1] / deviation) == pytest.approx(1, abs=0.03)
    assert result.details["log_evidence"] == pytest.approx(evidence, abs=0.8)


def test_sweeps_of_different_lengths_each_keep_their_own_states(passive):
    data = [passive.recording(1.0, 1.0, 25.0, 1), passive.recording(1.0, 1.0, 12.0, 2)]
    result = jaxfit.fit(data, passive.membrane(), **KNOWN, voltage_noise=1, observation_noise=1)
    exact = [passive.exact_smoother(one.sweeps[0], 1.0, 1.0, 20) for one in data]
    for sweep, (mean, deviation, _) in enumerate(exact):
        miss = (result.arrays[f"states/{sweep}/soma_voltage"][0] - mean) / deviation
        assert np.sqrt(np.mean(miss**2)) < 0.15
    assert result.details["log_evidence"] == pytest.approx(exact[0][2] + exact[1][2], abs=1)


def test_collapse_is_reported(passive):
    options = KNOWN | {"voltage_noise": 0, "observation_noise": 0.001, "resample_below": 0}
    result = jaxfit.fit(passive.recording(1.0, 1.0), passive.membrane(), **options)
    assert not result.converged
    assert "collapsed" in result.message


def test_a_model_that_only_its_noise_keeps_on_track_fails(passive):
    wrong = passive.membrane().with_values({"leak.reversal": -78})
    result = jaxfit.fit(
        passive.recording(0.0, 0.1), wrong, **KNOWN, voltage_noise=2, observation_noise=0.1
    )
    assert not result.converged
    assert "misses the cell's voltage" in result.message


@pytest.fixture(scope="module")
def spiking():
    stimulus = stimuli.random_steps(600, amplitudes=(-5, 20), dt=0.1, unit="uA/cm2")
    truth = jaxfit.simulate_noisy(jaxfit.load_model("hh"), stimulus, voltage_noise=1.0)
    options = {"method": "smoother", "free": ["na.g", "k.g"], "particles": 600}
    return truth, truth.to_recording(1.0), options


def test_conductances_noise_and_gates_of_a_spiking_cell(spiking, tmp_path):
    truth, data, options = spiking
    result = jaxfit.load(jaxfit.fit(data, "hh", **options).save(tmp_path))
    assert result.converged
    assert result.parameters["na.g"].value == pytest.approx(120, rel=0.08)
    assert result.parameters["k.g"].value == pytest.approx(36, rel=0.08)
    assert result.details["noise"]["observation_noise"] == pytest.approx(1, rel=0.1)
    assert np.abs(result.arrays["states/0/na.h"][0] - truth.gates["na.h"])[3000:].max() < 0.05
    assert result.arrays["samples/na.g"].max() <= 150
    parts = sections(result, result.fitted())
    assert [one.title for one in parts][1:3] == ["Parameter paths", "Hidden states"]
    assert all(png(figure) for one in parts for figure in one.figures)


def test_a_resumed_run_equals_an_unbroken_one(spiking, interrupt, tmp_path):
    data, options, path = spiking[1].window(0, 60), spiking[2], tmp_path / "run.npz"
    stopped = interrupt("smoothing", 400, data, "hh", checkpoint=path, **options)
    assert stopped.status == "interrupted"
    with pytest.raises(jaxfit.InputError, match="other data, model, seed or options"):
        jaxfit.fit(data, "hh", checkpoint=path, seed=1, **options)
    done = []
    resumed = jaxfit.fit(data, "hh", checkpoint=path, on_progress=done.append, **options)
    assert done[1].done > 400
    assert not path.exists()
    for name, array in jaxfit.fit(data, "hh", **options).arrays.items():
        np.testing.assert_array_equal(resumed.arrays[name], array)


def test_a_start_at_the_peak_has_errors_no_smaller_than_the_likelihoods(passive):
    data, model = passive.recording(1.0, 0.5), passive.membrane()
    peak = jaxfit.fit(data, model, method="kalman")
    result = jaxfit.fit(data, model, method="smoother", origin="optimum", particles=500)
    for name in peak.free:
        found, expected = result.parameters[name], peak.parameters[name]
        assert found.value == pytest.approx(expected.value, abs=expected.stderr)
        assert 0.9 < found.stderr / expected.stderr < 2


def test_a_file_that_is_no_checkpoint_is_left_alone(passive, tmp_path):
    (path := tmp_path / "notes.npz").write_text("mine")
    with pytest.raises(jaxfit.InputError, match="not a checkpoint"):
        jaxfit.fit(passive.recording(1, 1), passive.membrane(), **KNOWN, checkpoint=path)
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ({"lag": -1}, "lag"),
        ({"origin": "peak"}, "origin"),
        ({"particles": 10**6}, "particles"),
        ({"scale": [2, 1]}, "low, high"),
        ({"observation_noise": 0}, "observation_noise"),
        ({"voltage_noise": "loud"}, "voltage_noise"),
        ({"mean_rate": float("nan")}, "mean_rate"),
        ({"lag": 10_000, "particles": 60_000}, "limit"),
    ],
)
def test_bad_options_are_refused(passive, option, cause):
    with pytest.raises(jaxfit.InputError, match=cause):
        jaxfit.fit(passive.recording(1, 1), passive.membrane(), **KNOWN | option)


@pytest.mark.parametrize("method", ["smoother", "kalman"])
def test_two_electrodes_give_each_compartment_its_noise(passive, method):
    soma = passive.membrane().compartments[0]
    dendrite = dataclasses.replace(soma, name="dendrite", coupling=jaxfit.Parameter(0.3))
    model = jaxfit.Neuron("pair", [soma, dendrite])
    stimulus = stimuli.random_steps(300, amplitudes=(-5, 5), dt=0.1, unit="uA/cm2")
    truth = jaxfit.simulate_noisy(model, stimulus, voltage_noise={"soma": 0.5, "dendrite": 2})
    data = truth.to_recording(0.2, observe=("dendrite_voltage",))
    result = jaxfit.fit(data, model, method=method, free="leak.g")
    assert list(result.details["noise"].values()) == pytest.approx([0.5, 2, 0.2], rel=0.2)
    assert result.parameters["leak.g"].value == pytest.approx(0.2, rel=0.25)

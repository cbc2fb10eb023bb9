import dataclasses

import numpy as np
import pytest
from scipy import signal

import jaxfit
from jaxfit import InputError, stimuli
from jaxfit.simulation.predict import predict

CONDUCTANCES = ("leak.g", "na.g", "k.g")


def with_voltage(recording, voltage):
    sweep = dataclasses.replace(recording.sweeps[0], voltage=voltage)
    return dataclasses.replace(recording, sweeps=(sweep,))


def errors_in_stderrs(result, truth):
    fitted = result.parameters
    return [(fitted[name].value - truth.values[name]) / fitted[name].stderr for name in result.free]


def test_all_forty_parameters_of_another_neuron_come_back_from_a_window_of_its_activity():
    truth = jaxfit.load_model("rvlm").with_values({"nat.g": 80, "k.n.v_half": -37, "hcn.g": 0.18})
    stimulus = stimuli.random_steps(330, amplitudes=(-5, 5), lengths=(5, 40), seed=1)
    result = jaxfit.fit(
        predict(truth, stimulus).to_recording().window(30, 330), "rvlm", start="random"
    )
    assert result.converged
    assert result.model.values == pytest.approx(truth.values, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"method": "shooting"}, {"method": "rpda", "search": False}], ids=str
)
def test_methods_recover_conductances_within_their_errors(hh_twin, options):
    truth, recording = hh_twin
    result = jaxfit.fit(recording, "hh", free="*.g", start="random", **options)
    assert result.converged
    assert result.rmse == pytest.approx(0.2, rel=0.05)
    assert np.abs(errors_in_stderrs(result, truth)).max() < 4
    assert all(result.parameters[name].trust == "good" for name in CONDUCTANCES)


@pytest.mark.parametrize("kept", [0.0, 0.9], ids=["white", "correlated"])
def test_standard_errors_describe_the_scatter(hh_twin, kept):
    truth, recording = hh_twin
    clean, errors = predict(truth, recording).voltage, []
    for white in np.random.default_rng(0).standard_normal((20, len(clean))):
        noise = 0.2 * np.sqrt(1 - kept**2) * signal.lfilter([1], [1, -kept], white)
        noisy = with_voltage(recording, clean + noise)
        result = jaxfit.fit(noisy, "hh", free="*.g", method="shooting", start=truth, search=False)
        errors += errors_in_stderrs(result, truth)
    # One factor widens all errors, which is too much for what rests on a spike's fast edges.
    assert (0.4 if kept else 0.7) < np.sqrt(np.mean(np.square(errors))) < 1.35


def test_files_of_different_rates_share_one_set_of_parameters(hh_twin):
    truth, first = hh_twin
    family = stimuli.steps([-4, 6], start=5, stop=30, duration=40, dt=0.2, unit="uA/cm2")
    second = predict(truth, family).to_recording(0.2)
    result = jaxfit.fit([first, second], "hh", free="*.g")
    assert result.converged
    assert len(result.initial_states) == 3
    assert np.abs(errors_in_stderrs(result, truth)).max() < 4


def test_free_parameters_do_not_start_from_the_models_values(hh_twin, hh_result):
    moved = jaxfit.load_model("hh").with_values(dict.fromkeys(CONDUCTANCES, 1.0))
    assert jaxfit.fit(hh_twin[1], moved, free="*.g").model.values == hh_result.model.values


@pytest.mark.parametrize("method", ["auto", "rpda", "shooting"])
def test_a_model_that_cannot_fire_is_not_called_converged(hh_twin, method):
    result = jaxfit.fit(hh_twin[1], "hh", free="*.g", bounds={"na.g": (0.1, 1)}, method=method)
    assert result.status == "not_converged"
    assert result.rmse > 5


def test_a_recording_without_spikes_is_fitted_with_a_warning(hh_twin):
    stimulus = stimuli.random_steps(100, amplitudes=(-9, -7), dt=0.05, unit="uA/cm2")
    recording = predict(hh_twin[0], stimulus).to_recording(0.05)
    result = jaxfit.fit(recording, "hh", free="*.g")
    assert result.converged
    assert any("no spikes" in warning for warning in result.warnings)
    assert result.parameters["leak.g"].trust == "good"


def test_an_interruption_carries_the_best_fit_so_far(hh_twin):
    def press_ctrl_c(progress):
        if progress.stage.startswith("free runs") and progress.done:
            raise KeyboardInterrupt

    with pytest.raises(jaxfit.FitInterrupted) as caught:
        jaxfit.fit(hh_twin[1], "hh", free="*.g", on_progress=press_ctrl_c)
    assert caught.value.result.status == "interrupted"
    assert caught.value.result.model.values == pytest.approx(hh_twin[0].values, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rdpa"}, "Did you mean 'rpda'"),
        ({"free": "na.gg"}, "Did you mean 'na.g'"),
        ({"bounds": {"na.g": (5, 1)}}, "inverted"),
        ({"free": []}, "No parameter is free"),
        ({"start": "middle"}, "Unknown start"),
        ({"method": "rpda", "blok": 4}, "Did you mean 'block'"),
        ({"method": "rpda", "block": "many"}, "give a value like 2"),
        ({"seed": -1}, "whole number"),
    ],
)
def test_bad_options_are_refused(hh_twin, options, message):
    with pytest.raises(InputError, match=message):
        jaxfit.fit(hh_twin[1], "hh", **options)


def test_bad_data_are_refused(hh_twin):
    recording = hh_twin[1]
    voltage = recording.sweeps[0].voltage.copy()
    voltage[100] = np.nan
    with pytest.raises(InputError, match="NaN or infinite samples, first at 5 ms"):
        jaxfit.fit(with_voltage(recording, voltage), "hh")
    with pytest.raises(InputError, match="nothing to fit"):
        jaxfit.fit(with_voltage(recording, None), "hh")
    with pytest.raises(InputError, match="only 11 samples"):
        jaxfit.fit(recording.window(0, 0.5), "hh")

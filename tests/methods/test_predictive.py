import dataclasses

import numpy as np
import pytest

import jaxfit
from jaxfit import stimuli
from jaxfit.fitting.holdout import hold_out
from jaxfit.losses.grids.sampling import Trace
from jaxfit.methods.excerpts import informative_excerpts
from jaxfit.simulation.predict import predict


def noise(seed):
    return stimuli.ornstein_uhlenbeck(2500, mean=-4, sd=5, dt=0.1, seed=seed, unit="uA/cm2")


def test_a_wrong_model_still_predicts_another_stimulus(hh_twin):
    truth = hh_twin[0]
    wrong = truth.with_values({"k.n.tau_max": 7.0, "na.h.tau_min": 0.7})
    recording = predict(truth, noise(0)).to_recording(0.1)
    result = jaxfit.fit(recording, wrong, free=["*.g", "*.reversal", "na.m.v_half"])
    assert result.converged
    assert result.details["route"] == "predictive"
    assert result.details["held_out"][0][1] == pytest.approx(2000, abs=5)
    assert result.details["correlation_samples"] > 2
    assert all(one["needed"] for one in result.details["channels"].values())

    other = predict(truth, noise(1)).to_recording()
    scores = jaxfit.score(result.predict(other))
    assert scores["gamma"] > 0.85
    assert scores["spikes_predicted"] == pytest.approx(scores["spikes_recorded"], rel=0.1)


def test_a_channel_that_the_cell_lacks_is_reported_as_needless(hh_twin):
    gate = jaxfit.Gate("p", jaxfit.Boltzmann(-45, 8, 1.0, 15.0, 0.5))
    extra = jaxfit.Channel("km", jaxfit.Parameter(bounds=(1e-4, 5), scale="log"), -77, [gate])
    result = jaxfit.fit(hh_twin[1], jaxfit.load_model("hh").with_channel(extra), free="*.g")
    needed = {name: one["needed"] for name, one in result.details["channels"].items()}
    assert needed == {"na": True, "k": True, "km": False}


def test_a_calibrated_electrode_is_held_fixed(hh_twin):
    cell = dataclasses.replace(hh_twin[0], electrode=jaxfit.Electrode(25, 0.3))
    quiet = stimuli.ornstein_uhlenbeck(300, mean=-0.1, sd=0.1, tau=0.3, dt=0.1)
    steps = stimuli.random_steps(100, amplitudes=(-0.8, 1.2), dt=0.1)
    calibration = predict(cell.with_values({"*.g": 0.05, "na.g": 0}), quiet).to_recording(0.05)
    recording = predict(cell, steps).to_recording(0.05)
    result = jaxfit.fit(recording, "hh", free="*.g", electrode=calibration)
    resistance = result.parameters["electrode.resistance"]
    assert (resistance.value, resistance.free) == (pytest.approx(25, rel=0.1), False)
    assert result.model.values["k.g"] == pytest.approx(41, rel=0.15)


def trace(voltage):
    ones = np.ones((len(voltage), 1))
    return Trace(0.1, 0 * ones, voltage[:, None], ones, np.zeros(1))


def test_excerpts_find_the_rare_spikes_and_the_rare_sag():
    time = 0.1 * np.arange(400_000)
    voltage = -65 + 90 * np.exp(-(((time % 50 - 25) / 0.6) ** 2)) * (abs(time - 31_500) < 200)
    voltage -= 30 * (abs(time - 8_500) < 200)
    excerpts = informative_excerpts([trace(voltage)], 2000, count=2)
    assert [round(np.ptp(one.observed)) for one in excerpts] == [30, 90]


def test_what_is_held_out():
    def cuts(count, samples):
        return hold_out([trace(np.zeros(samples))] * count).cuts

    assert cuts(1, 10_000) == [10_000]
    assert cuts(2, 30_000) == pytest.approx([24_000] * 2, abs=1)
    assert cuts(6, 5_000) == [5_000] * 3 + [0] + [5_000] * 2


def test_a_few_steps_are_fitted_whole():
    def cuts(drive):
        one = trace(np.zeros(30_000))._replace(injected=drive[:, None])
        return hold_out([one] * 2).cuts

    assert cuts(np.repeat([0.0, 1.0, 0.0], 10_000)) == [30_000] * 2
    assert max(cuts(np.repeat([0.0, 1.0] * 10, 1_500))) < 25_000

"""The ways in which the right model can look wrong to the exact route."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from jaxfit.benchmarking.suite import load_suite
from jaxfit.simulation.predict import predict

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def worst_error(result, truth):
    return max(abs(result.model.values[name] / truth.values[name] - 1) for name in result.free)


@pytest.mark.parametrize(
    ("suite", "problem", "seed"),
    [
        pytest.param("recovery", "neurons", 0, id="a marginal spike traps long blocks"),
        pytest.param("model_twins", "b4", 1, id="two channels swap roles", marks=pytest.mark.slow),
    ],
)
def test_a_hard_twin_is_recovered(suite, problem, seed):
    case = load_suite(BENCHMARKS / f"{suite}.py").problem(problem)(seed)
    result = jaxfit.fit(case.recording, case.model, start="random", seed=seed)
    assert result.details["route"] == "exact"
    assert worst_error(result, case.truth) < 1e-4


def test_one_stray_spike_leaves_the_parameters_right_and_is_reported():
    truth = jaxfit.load_model("rvlm").with_free(["nat.g", "k.g", "leak.g"])
    stimulus = jaxfit.stimuli.random_steps(2500, amplitudes=(-5, 4), lengths=(5, 40), dt=0.05)
    (sweep,) = stimulus.sweeps
    current = np.where(sweep.time > 2440, 0.0, sweep.current)
    # A pulse that fires the cell, and that the recorded current lacks.
    kicked = current + 12.0 * (np.abs(sweep.time - 2490) < 1)
    given = dataclasses.replace(stimulus, sweeps=[dataclasses.replace(sweep, current=kicked)])
    (seen,) = predict(truth, given).to_recording(noise=0.5).sweeps
    recording = dataclasses.replace(given, sweeps=[dataclasses.replace(seen, current=current)])
    result = jaxfit.fit(recording, truth)
    assert result.details["route"] == "exact"
    assert worst_error(result, truth) < 0.01
    assert any("A few spikes differ" in warning for warning in result.warnings)

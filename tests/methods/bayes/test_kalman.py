import numpy as np
import pytest

import jaxfit
from jaxfit.losses.problem import Problem
from jaxfit.methods.bayes.innovations import InnovationLoss
from jaxfit.methods.bayes.noisy_state import mesh, noise_levels, with_noise
from jaxfit.recordings import stimuli


def test_likelihood_and_gradient_match_the_exact_filter(passive):
    data = passive.recording(1.0, 0.5).masked([(10, 11)])
    problem = Problem(passive.membrane(), data)
    space, names = with_noise(problem, noise_levels(problem.equations, (0, 4), (0.1, 2)))
    system = (problem.model, problem.equations, problem.signals, space, names)
    loss = InnovationLoss(*system, *mesh(problem.traces, 0.025))
    totals = loss.totals(space.locate(np.r_[problem.space.values, 0.8, 0.5]))
    below, at, above = (
        passive.exact_smoother(data.sweeps[0], noise, 0.5, 0)[2] for noise in (0.799, 0.8, 0.801)
    )
    assert -totals.surprise == pytest.approx(at, abs=1e-5)
    assert -totals.gradient[2] / 4 == pytest.approx((above - below) / 0.002, rel=1e-3)


def test_errors_cover_the_truth_of_a_noisy_spiking_cell():
    model = jaxfit.load_model("hh")
    stimulus = stimuli.random_steps(200, amplitudes=(-5, 20), dt=0.1, unit="uA/cm2")
    data = jaxfit.simulate_noisy(model, stimulus, voltage_noise=2.0).to_recording(0.5)
    result = jaxfit.fit(data, model, method="kalman", free=["*.g", "*.reversal"])
    assert result.converged
    for name in result.free:
        found = result.parameters[name]
        assert abs(found.value - model.values[name]) < 3.5 * found.stderr
    assert result.parameters["k.g"].stderr < 1
    assert list(result.details["noise"].values()) == pytest.approx([2, 0.5], rel=0.1)

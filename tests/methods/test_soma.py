"""The default fit of the default model, judged on steps that it did not see."""

import jaxfit
from jaxfit import stimuli
from jaxfit.analysis.agreement import missed
from jaxfit.simulation.predict import predict


def assert_predicts(fitted, others):
    result = jaxfit.fit(fitted)
    assert result.details["route"] == "predictive"
    assert result.converged, result.message
    scores = jaxfit.score(result.predict(others))
    assert scores["spikes_recorded"] > 10
    assert {"count", "level", "threshold", "peak", "trough", "width"} <= set(scores["measures"])
    assert not missed(scores)
    return result


def test_a_simulated_family_of_other_kinetics(adapting_cell):
    def family(*amplitudes):
        stimulus = stimuli.steps(amplitudes, start=50, stop=400, duration=480, dt=0.05)
        return predict(adapting_cell, stimulus).to_recording(noise=0.2, seed=0)

    result = assert_predicts(family(-0.1, 0.15, 0.3, 0.5), family(-0.05, 0.25, 0.35, 0.45))
    assert result.findings["capacitance"].low < 150 < result.findings["capacitance"].high
    # The cell has no A-current and no sag, so nothing may claim that it does.
    assert not any(result.details["channels"][name]["needed"] for name in ("ka", "hcn", "cat"))


def test_a_real_family(data):
    path = data / "recordings" / "steps" / "171116sh_0018.abf"
    assert_predicts(*(jaxfit.read(path, sweeps=sweeps) for sweeps in ([0, 8, 12, 16], [2, 10, 14])))

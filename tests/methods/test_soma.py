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


def test_a_simulated_family_of_other_kinetics():
    def rate(form, scale, v_half, slope):
        return jaxfit.Rate(form, scale, v_half, slope)

    # Traub and Miles's sodium and potassium currents, with an M-current.
    m = jaxfit.AlphaBeta(rate("linoid", 1.28, -43, 4), rate("linoid", 1.4, -16, -5))
    h = jaxfit.AlphaBeta(rate("exponential", 0.128, -39, -18), rate("sigmoid", 4, -16, 5))
    n = jaxfit.AlphaBeta(rate("linoid", 0.16, -41, 5), rate("exponential", 0.5, -46, -40))
    p = jaxfit.Tanh(-35, 20, tau_width=40, tau_min=20, tau_amp=120)
    channels = [
        jaxfit.Channel("leak", 0.06, -70),
        jaxfit.Channel("na", 50, 50, [jaxfit.Gate("m", m, 3), jaxfit.Gate("h", h)]),
        jaxfit.Channel("k", 6, -90, [jaxfit.Gate("n", n, 4)]),
        jaxfit.Channel("km", 0.12, -90, [jaxfit.Gate("p", p)]),
    ]
    cell = jaxfit.Neuron("adapting", [jaxfit.Compartment("soma", channels, 1.0)], 15_000)

    def family(*amplitudes):
        stimulus = stimuli.steps(amplitudes, start=50, stop=400, duration=480, dt=0.05)
        return predict(cell, stimulus).to_recording(noise=0.2, seed=0)

    assert_predicts(family(-0.1, 0.15, 0.3, 0.5), family(-0.05, 0.25, 0.35, 0.45))


def test_a_real_family(data):
    path = data / "recordings" / "steps" / "171116sh_0018.abf"
    assert_predicts(*(jaxfit.read(path, sweeps=sweeps) for sweeps in ([0, 8, 12, 16], [2, 10, 14])))

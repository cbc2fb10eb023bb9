import numpy as np
import pytest

import jaxfit
from jaxfit.recordings import stimuli
from jaxfit.simulation.predict import predict


def patch():
    """A leak with a 2 ms time constant, and a gate that carries no current and feels no voltage."""
    gate = jaxfit.Gate("x", jaxfit.Boltzmann(-60.0, 1e6, 1.0))
    channels = [jaxfit.Channel("leak", 1.0, -60.0), jaxfit.Channel("idle", 0.0, 0.0, [gate])]
    return jaxfit.Neuron("patch", [jaxfit.Compartment("soma", channels, 2.0)])


def at_rest(duration=20_000, step=0.1, **options):
    silence = stimuli.steps(0, start=0, stop=1, duration=duration, dt=0.5, unit="uA/cm2")
    return jaxfit.simulate_noisy(patch(), silence, step=step, **options)


def correlation(row, lag):
    return np.corrcoef(row[:-lag], row[lag:])[0, 1]


@pytest.mark.parametrize("step", [0.07, 0.5])
def test_voltage_noise_is_an_ornstein_uhlenbeck_process_at_any_step(step):
    voltage = at_rest(voltage_noise=1.5, step=step).voltage
    assert voltage.var() == pytest.approx(1.5**2 * 2 / 2, rel=0.05)
    assert correlation(voltage, 4) == pytest.approx(np.exp(-1), abs=0.03)


def test_channel_noise_has_the_binomial_variance():
    gate = at_rest(channel_counts={"idle": 400}).gates["idle.x"]
    assert gate.mean() == pytest.approx(0.5, abs=0.002)
    assert gate.var() == pytest.approx(0.25 / 400, rel=0.05)
    assert correlation(gate, 2) == pytest.approx(np.exp(-1), abs=0.03)


def test_weak_synapses_follow_campbells_theorem():
    rate, weight, tau = 2.0, 0.001, 5.0
    voltage = at_rest(synapses=[jaxfit.Synapses(1e3 * rate, weight, tau, 0.0)], step=0.05).voltage
    mean = rate * weight * tau
    assert voltage.mean() + 60 == pytest.approx(60 * mean / (1 + mean), rel=0.03)
    area = 60 * weight * tau
    assert voltage.var() == pytest.approx(rate * area**2 / (2 * (tau + 2)), rel=0.12)


def test_without_noise_it_is_the_deterministic_model():
    model = jaxfit.load_model("hh")
    stimulus = stimuli.random_steps(100, amplitudes=(-5, 20), dt=0.1, unit="uA/cm2")
    run = jaxfit.simulate_noisy(model, stimulus, step=0.003)
    assert np.abs(run.voltage - predict(model, stimulus).voltage).max() < 0.5


def test_the_seed_decides_the_run():
    first, again, other = (at_rest(50, voltage_noise=1, seed=seed).voltage for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"voltage_noise": -1}, "0 or more"),
        ({"voltage_noise": {"axon": 1}}, "compartment"),
        ({"channel_counts": {"leak": 100}}, "gating"),
        ({"channel_counts": {"idle": 0}}, "1 or more"),
        ({"step": 1e-9}, "lengthen the step"),
    ],
)
def test_bad_noise_is_refused(options, cause):
    with pytest.raises(jaxfit.InputError, match=cause):
        at_rest(**options)


def test_bad_synapses_are_refused():
    with pytest.raises(jaxfit.InputError, match="tau above 0"):
        jaxfit.Synapses(10, 0.1, 0, 0)


def test_the_recording_names_the_models_own_first_compartment():
    leak = [jaxfit.Channel("leak", 0.1, -65.0)]
    parts = [
        jaxfit.Compartment("body", leak, 1.0),
        jaxfit.Compartment("tuft", leak, 1.0, coupling=1),
    ]
    stimulus = jaxfit.stimuli.steps(1.0, start=1, stop=4, duration=5, unit="uA/cm2")
    run = jaxfit.simulate_noisy(jaxfit.Neuron("two", parts), stimulus, voltage_noise=0.1)
    assert run.to_recording(observe=("tuft_voltage",)).site == "body"

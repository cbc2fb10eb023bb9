import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfit
from jaxfit import InputError, stimuli
from jaxfit.simulation.predict import predict

STEP = stimuli.steps(2.5, start=1, stop=14, duration=15, dt=0.05)


@pytest.mark.parametrize(("name", "file"), [("rvlm", "rvlm_clean.csv"), ("hh", "hh.csv")])
def test_reference_traces_are_matched(data, name, file):
    reference = jaxfit.read(data / "twin" / file)
    run = jaxfit.simulate(jaxfit.load_model(name), reference, tolerance=1e-9)
    np.testing.assert_allclose(run.voltage, reference.sweeps[0].voltage, rtol=0, atol=1e-3)


def test_a_passive_cell_charges_through_its_electrode_as_in_closed_form():
    soma = jaxfit.Compartment("soma", [jaxfit.Channel("leak", 0.01, -70)], 0.1)
    cell = jaxfit.Neuron("rc", [soma], electrode=jaxfit.Electrode(20, 0.5), units="whole-cell")
    run = jaxfit.simulate(cell, stimuli.steps(0.2, start=0, stop=99, duration=30, holding=-0.05))
    t = run.time
    expected = -76 + 20 * (1 - np.exp(-t / 10)) + 4 * (1 - np.exp(-t / 0.5))
    np.testing.assert_allclose(run.voltage, expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(run.currents["leak"], 0.15 - 0.2 * np.exp(-t / 10), atol=1e-10)


def test_every_part_agrees_with_equations_written_out_for_scipy(every_part):
    def field(_, y):
        v, dendrite, ca, drop, h, n, q, c = y
        m = 1 / (1 + np.exp((-35 - v) / 8))
        x = v * 2 * 96485.33212 / (8314.462618 * 298.15)
        i_ca = 0.3 * q**2 * 200 * 96485.33212 * x * (2.4e-10 - 2e-6 * np.exp(-x)) / -np.expm1(-x)
        ionic = 0.2 * (v + 65) + 30 * m**3 * h * (v - 50) + (15 * n**4 + 0.5 * c) * (v + 85) + i_ca
        alpha, beta = 0.01 * (v + 45) / -np.expm1(-(v + 45) / 10), 0.125 * np.exp(-(v + 55) / 80)
        return [
            1e5 * 0.6 / 5000 - ionic - 0.2 * (v - dendrite),
            -0.1 * (dendrite + 65) - 0.1 * (dendrite - v),
            -0.005 * i_ca + (0.05 - ca) / 30,
            (10 * 0.6 - drop) / 0.3,
            ((1 + np.tanh((v + 55) / -14)) / 2 - h) / (0.6 + 8 / np.cosh((v + 55) / 25) ** 2),
            alpha * (1 - n) - beta * n,
            ((1 + np.tanh((v + 25) / 15)) / 2 - q) / 2,
            (ca**2 / (ca**2 + 0.16) - c) / 5,
        ]

    (run,) = predict(every_part, stimuli.steps(0.6, start=0, stop=99, duration=40, dt=0.05)).sweeps
    core = ("soma_voltage", "dendrite_voltage", "soma_calcium", "electrode")
    start = [run.signals[name][0] for name in core]
    start += [run.gates[name][0] for name in ("na.h", "k.n", "cal.q", "sk.c")]
    np.testing.assert_allclose(field(0, start), [12, 0, 0, 20, 0, 0, 0, 0], atol=1e-6)
    y = solve_ivp(field, (0, 40), start, "LSODA", run.time, rtol=1e-10, atol=1e-12).y
    assert y[0].max() > 0
    np.testing.assert_allclose(run.voltage, y[0] + y[3], rtol=0, atol=0.02)
    np.testing.assert_allclose(run.signals["soma_calcium"], y[2], atol=1e-4)


def test_the_scan_route_and_other_solvers_agree_with_the_default():
    model = jaxfit.load_model("rvlm")
    usual = jaxfit.simulate(model, STEP, step=0.025)
    assert usual.voltage.max() > 0
    np.testing.assert_allclose(predict(model, STEP).voltage, usual.voltage, rtol=0, atol=1e-7)
    other = jaxfit.simulate(model, STEP, solver=diffrax.Tsit5(), tolerance=1e-9)
    np.testing.assert_allclose(other.voltage, usual.voltage, rtol=0, atol=1e-3)


def test_gradients_match_finite_differences_and_are_finite_across_the_bounds():
    model = jaxfit.load_model("rvlm")
    free = {name: one for name, one in model.parameters.items() if one.free}

    def summary(values):
        run = jaxfit.simulate(model.with_values(dict(zip(free, values, strict=True))), STEP)
        return jnp.mean(run.voltage**2) + jnp.mean(run.currents["k"])

    alone, both = jax.jit(summary), jax.jit(jax.value_and_grad(summary))
    values = np.array([one.value for one in free.values()])
    moves = 1e-5 * np.diag(values)
    differences = [(alone(values + move) - alone(values - move)) / 2e-5 for move in moves]
    np.testing.assert_allclose(both(values)[1] * values, differences, rtol=1e-4, atol=1e-4)

    places = np.random.default_rng(0).random((100, len(free)))
    places[::2] = places[::2].round()
    for row in places:
        point = np.array([one.at(place) for one, place in zip(free.values(), row, strict=True)])
        value, gradient = both(point)
        assert np.isfinite(value)
        assert np.isfinite(gradient).all()


def test_interpolation_is_the_limit_of_a_finely_sampled_ramp():
    def ramp(dt):
        current = 0.2 * (np.arange(round(15 / dt) + 1) * dt + (dt / 2 if dt < 0.1 else 0))
        return jaxfit.Recording((jaxfit.Sweep(dt, current=current, holding=0.0),))

    model = jaxfit.load_model("rvlm")
    ramped = jaxfit.simulate(model, ramp(1.0), step=0.05, interpolate=True)
    fine = jaxfit.simulate(model, ramp(0.05), step=0.05)
    np.testing.assert_allclose(ramped.voltage, fine.voltage[::20], atol=1e-6)


def test_a_prediction_ignores_the_recorded_response(hh_twin):
    truth, recording = hh_twin
    (sweep,) = recording.sweeps
    stimulus = jaxfit.Sweep(sweep.dt, current=sweep.current, holding=sweep.holding)
    blind = predict(truth, jaxfit.Recording((stimulus,), current_unit="uA/cm2"))
    np.testing.assert_array_equal(blind.voltage, predict(truth, recording).voltage)


def test_a_current_in_the_wrong_unit_is_refused():
    cell = jaxfit.Neuron("x", [jaxfit.Compartment("soma", [jaxfit.Channel("leak", 0.1, -70)], 1)])
    with pytest.raises(InputError, match="add an area"):
        jaxfit.simulate(cell, STEP)

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxfit
from jaxfit import InputError, Recording, Sweep
from jaxfit.simulation.protocol import family_steps, mask_transients

PAPER = jaxfit.load_model("csercsik")


def command(*rows, dt=0.1, holding=None):
    return Recording([Sweep(dt, voltage=row, holding=holding) for row in rows], clamp="voltage")


def paper_gates(v):
    """The steady states and time constants of the paper's Eqs. 3 to 7."""
    steady = 1 / (1 + np.exp((np.array([-31.932, -44.354]) - v) / [13.033, -5.139]))
    bell = np.exp(-((np.array([-78, -23]) - v) ** 2) / np.array([34, 24]) ** 2)
    return steady, np.array([0.8, 9]) + np.array([8.7, 6.9]) * bell


def integrate(field, start, time):
    span = (time[0], time[-1])
    return solve_ivp(field, span, start, "LSODA", time, rtol=1e-10, atol=1e-12).y


@settings(max_examples=15)
@given(st.floats(-110, 40), st.floats(-110, 40), st.integers(2, 3000))
def test_a_step_follows_the_closed_form(holding, level, count):
    run = jaxfit.simulate(PAPER, command(np.full(count, level), holding=holding))
    (initial, _), (steady, tau) = paper_gates(holding), paper_gates(level)
    gates = steady + (initial - steady) * np.exp(-run.time[:, None] / tau)
    expected = 0.067 * gates.prod(axis=1) * (level + 93)
    np.testing.assert_allclose(run.current, expected, rtol=1e-9, atol=1e-14)


def test_appendix_a_two_channels_give_one_current_for_one_step_only():
    changes = {"channel.m.v_half": -41.056, "channel.m.slope": 10.555, "channel.g": 0.04467}
    models = PAPER, PAPER.with_values(changes)
    same, other = (command(np.repeat([-40.0, level], 1000)) for level in (-50, -10))
    first, second = (jaxfit.simulate(model, same) for model in models)
    np.testing.assert_allclose(second.current, first.current, rtol=3e-4)
    np.testing.assert_allclose(second.gates["channel.m"], 1.5 * first.gates["channel.m"], rtol=3e-4)
    first, second = (jaxfit.simulate(model, other) for model in models)
    assert np.abs(second.current / first.current - 1).max() > 0.2


def test_a_sine_wave_matches_an_ode_solver():
    def voltage(t):
        return -40 + 35 * np.sin(t / 8)

    def field(t, gates):
        steady, tau = paper_gates(voltage(t))
        return (steady - gates) / tau

    time = 0.05 * np.arange(3000)
    gates = integrate(field, paper_gates(-40)[0], time)
    expected = 0.067 * gates.prod(axis=0) * (voltage(time) + 93)
    for interpolate, error in ((False, 1e-2), (True, 2e-5)):
        run = jaxfit.simulate(PAPER, command(voltage(time), dt=0.05), interpolate=interpolate)
        assert np.abs(run.current - expected).max() < error * expected.max()


def test_series_resistance_matches_an_ode_solver():
    resistance, lag = 8.0, 0.3

    def current(v, m, h):
        return 0.067 * m * h * (v + 93)

    def towards(level):
        def field(_, state):
            steady, tau = paper_gates(state[0])
            drift = (level - state[0] - resistance * current(*state)) / lag
            return [drift, *(steady - state[1:]) / tau]

        return field

    rest = integrate(towards(-60), [-60, 0, 1], np.array([0, 1000.0]))[:, -1]
    time = 0.1 * np.arange(400)
    expected = integrate(towards(0), rest, time)
    model = dataclasses.replace(PAPER, electrode=jaxfit.Electrode(resistance, lag))
    run = jaxfit.simulate(model, command(np.zeros(400), holding=-60))
    assert expected[0, 30:].min() < -15
    np.testing.assert_allclose(run.sweeps[0].signals["soma_voltage"], expected[0], atol=5e-3)
    np.testing.assert_allclose(run.current, current(*expected), atol=1e-3)


def test_a_dendrite_charges_through_its_coupling_and_the_area_converts_the_current():
    def leak():
        return [jaxfit.Channel("leak", 0.1, -70.0)]

    dendrite = jaxfit.Compartment("dendrite", leak(), 1.0, coupling=0.4, size=2.0)
    model = jaxfit.Neuron("cell", [jaxfit.Compartment("soma", leak(), 1.0), dendrite], area=5000.0)
    run = jaxfit.simulate(model, command(np.full(200, -60.0), holding=-70))
    far = 10 * 0.2 / 0.3 * (1 - np.exp(-0.3 * run.time))
    np.testing.assert_allclose(run.current, 0.05 * (0.1 * 10 + 0.4 * (10 - far)), rtol=1e-6)


def test_the_gradient_matches_finite_differences():
    steps = command(np.repeat([-90.0, -20, -60], 100))

    def charge(tau):
        return jaxfit.simulate(PAPER.with_values({"channel.h.tau_base": tau}), steps).current.sum()

    slope = (charge(9.001) - charge(8.999)) / 0.002
    assert jax.grad(charge)(9.0) == pytest.approx(slope, rel=1e-6)


def test_transients_are_masked_after_jumps_but_not_along_a_ramp():
    row = np.r_[np.repeat([-80.0, -78, 0], 50), np.linspace(0, -80, 100)]
    masked = mask_transients(command(row), 0.3).sweeps[0].mask
    assert np.flatnonzero(masked).tolist() == [50, 51, 52, 100, 101, 102]


def test_the_test_steps_of_a_family_follow_a_shared_prepulse():
    levels = (-60, -40, -20)
    noise = np.random.default_rng(0).normal(0, 0.05, 200)
    rows = [np.repeat([-80.0, -120, level, -80], 50) + noise for level in levels]
    steps = family_steps([command(*rows)])
    assert [(s.first, s.stop, round(s.holding), round(s.level)) for s in steps] == [
        (100, 150, -120, level) for level in levels
    ]


def test_bad_commands_are_refused():
    with pytest.raises(InputError, match="NaN"):
        jaxfit.simulate(PAPER, command(np.array([-80, np.nan, -80])))
    with pytest.raises(InputError, match="own solver"):
        jaxfit.simulate(PAPER, command(np.zeros(5)), tolerance=1e-6)

import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfit
from jaxfit import AlphaBeta, Channel, Gate, Rate, Tanh, stimuli
from jaxfit.models.equations import Equations, value_vector
from jaxfit.simulation import lasting
from jaxfit.simulation.inputs import starting_state, starting_states
from jaxfit.simulation.predict import predict, state_names
from jaxfit.simulation.steady import resting_state

RVLM = jaxfit.load_model("rvlm")
# In uA/cm2. When `rvlm` fires it also has a stable steady state, at -31 mV.
RESTS, FIRES, BLOCKED = 0.0, 8.0, 40.0


def interneuron(slow_g=0.0, slow_tau=1.0):
    """Wang and Buzsáki's, with a sodium gate that takes time and a slow potassium current."""

    def gate(name, power, alpha, beta):
        return Gate(name, AlphaBeta(Rate(*alpha), Rate(*beta)), power)

    m = gate("m", 3, ("linoid", 5.0, -35, 10), ("exponential", 20.0, -60, -18))
    h = gate("h", 1, ("exponential", 0.35, -58, -20), ("sigmoid", 5.0, -28, 10))
    n = gate("n", 4, ("linoid", 0.5, -34, 10), ("exponential", 0.625, -44, -80))
    channels = [
        Channel("na", 35, 55, [m, h]),
        Channel("k", 9, -90, [n]),
        Channel("slow", slow_g, -90, [Gate("w", Tanh(-20, 10, tau_min=slow_tau))]),
        Channel("leak", 0.1, -65),
    ]
    return jaxfit.Neuron("interneuron", [jaxfit.Compartment("soma", channels, 1.0)])


def scipy_run(start, current, slow_g, slow_tau, duration):
    """The same cell written out. Its events are the spikes' peaks."""

    def field(_, y):
        v, m, h, n, w = y
        ionic = 35 * m**3 * h * (v - 55) + (9 * n**4 + slow_g * w) * (v + 90) + 0.1 * (v + 65)
        return [
            current - ionic,
            0.5 * (v + 35) / -np.expm1(-(v + 35) / 10) * (1 - m) - 20 * np.exp(-(v + 60) / 18) * m,
            0.35 * np.exp(-(v + 58) / 20) * (1 - h) - 5 / (1 + np.exp(-(v + 28) / 10)) * h,
            0.05 * (v + 34) / -np.expm1(-(v + 34) / 10) * (1 - n)
            - 0.625 * np.exp(-(v + 44) / 80) * n,
            ((1 + np.tanh((v + 20) / 10)) / 2 - w) / slow_tau,
        ]

    def peak(time, y):
        return field(time, y)[0] if y[0] > -30 else 1.0

    peak.direction = -1
    run = solve_ivp(
        field, (0, duration), start, "LSODA", events=peak, rtol=1e-9, atol=1e-11, dense_output=True
    )
    high = run.y_events[0][:, 0] > -29
    return run.t_events[0][high], run.sol


def start_of(model, current):
    equations = Equations(model, "uA/cm2")
    state = starting_state(model, equations, value_vector(model), np.array([current]))
    return state_names(equations, state)


def rest_of(model, current):
    equations = Equations(model, "uA/cm2")
    state = resting_state(equations, value_vector(model), np.array([current]))
    return state_names(equations, state)


def in_order(named):
    return [named[name] for name in ("soma_voltage", "na.m", "na.h", "k.n", "slow.w")]


def held(current, duration, dt=0.02):
    sweep = jaxfit.Sweep(dt, current=np.full(round(duration / dt), current), holding=current)
    return jaxfit.Recording((sweep,), current_unit="uA/cm2")


def crossings(run, level=-20.0):
    v = run.voltage
    at = np.flatnonzero((v[:-1] < level) & (v[1:] >= level))
    return run.time[at] + run.time[1] * (level - v[at]) / (v[at + 1] - v[at])


@pytest.mark.parametrize(
    ("current", "slow_g", "duration", "rates"),
    [(0.16025, 0.0, 6500, (0.4, 0.8)), (1.0, 1.0, 900, (10, 50)), (12.0, 0.5, 500, (180, 300))],
)
def test_the_start_is_half_way_through_an_interval_of_a_long_run(current, slow_g, duration, rates):
    peaks, path = scipy_run([-70, 0, 1, 0, 0], current, slow_g, 50.0, duration)
    period = peaks[-1] - peaks[-2]
    assert rates[0] < 1e3 / period < rates[1]
    start = in_order(start_of(interneuron(slow_g, 50.0), current))
    np.testing.assert_allclose(start, path(peaks[-1] - period / 2), rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize(("current", "slow_g"), [(1.0, 5.0), (12.0, 0.5)])
def test_adaptation_that_takes_seconds_has_settled(current, slow_g):
    start = in_order(start_of(interneuron(slow_g, 3000.0), current))
    peaks, path = scipy_run(start, current, slow_g, 3000.0, 250)
    period = peaks[1] - peaks[0]
    assert peaks[0] == pytest.approx(period / 2, rel=5e-3)
    # The slow gate's drift, kept up for its whole time constant, would move it by under 0.5%.
    drift = (path(peaks[-1])[4] - path(peaks[0])[4]) / (peaks[-1] - peaks[0])
    assert abs(drift) * 3000 < 5e-3 * start[4]


def test_every_route_starts_on_a_cycle_that_surrounds_a_stable_steady_state():
    stimulus = held(FIRES, 100)
    stuck = predict(RVLM, stimulus, [rest_of(RVLM, FIRES)])
    assert np.ptp(stuck.voltage) < 1e-6
    spikes = crossings(jaxfit.simulate(RVLM, stimulus))
    assert len(spikes) == 6
    np.testing.assert_allclose(np.diff(spikes), spikes[-1] - spikes[-2], atol=2e-3)
    np.testing.assert_allclose(crossings(predict(RVLM, stimulus)), spikes, atol=1e-3)
    np.testing.assert_allclose(crossings(jaxfit.simulate_noisy(RVLM, stimulus)), spikes, atol=0.05)
    assert jaxfit.simulate(RVLM, stimulus, initial_voltage=-80).voltage[0] == -80


def test_a_cell_that_stops_firing_starts_at_its_steady_state():
    assert predict(RVLM, held(BLOCKED, 20), [rest_of(RVLM, RESTS)]).voltage.max() > 0
    assert start_of(RVLM, BLOCKED) == rest_of(RVLM, BLOCKED)


def test_a_cell_at_rest_is_not_run_even_under_grad(monkeypatch):
    equations = Equations(RVLM, "uA/cm2")

    def first_voltage(g):
        model = RVLM.with_values({"leak.g": g})
        return starting_state(model, equations, value_vector(model), np.array([RESTS])).core[0]

    monkeypatch.delattr(lasting, "run_until_settled")
    assert start_of(RVLM, RESTS) == rest_of(RVLM, RESTS)
    g = RVLM.values["leak.g"]
    difference = float(first_voltage(g + 1e-5) - first_voltage(g - 1e-5)) / 2e-5
    assert jax.grad(first_voltage)(g) == pytest.approx(difference, rel=1e-5)


def test_a_burster_starts_within_the_range_of_its_later_bursts():
    cell = jaxfit.load_model("soma")
    run = predict(cell, stimuli.steps(0.0, start=0, stop=1, duration=3000, dt=0.05))
    intervals = np.diff(crossings(run))
    assert intervals.max() > 5 * intervals.min()
    for name, row in run.gates.items():
        later = row[len(row) // 2 :]
        margin = 0.02 * np.ptp(later)
        assert later.min() - margin <= row[0] <= later.max() + margin, name


@pytest.mark.parametrize(("level", "distinct"), [(RESTS, 31), (FIRES, 2)])
def test_levels_that_differ_by_noise_share_a_cycle_but_not_a_rest(level, distinct):
    random = np.random.default_rng(0)
    step = np.repeat([0.0, 5.0, 0.0], 200)
    currents = [level + step + random.normal(0, 0.02, len(step)) for _ in range(30)]
    sweeps = [jaxfit.Sweep(0.05, current=one) for one in [*currents, level + 0.2 + step]]
    recording = jaxfit.Recording(tuple(sweeps), current_unit="uA/cm2")
    states = starting_states(RVLM, Equations(RVLM, "uA/cm2"), value_vector(RVLM), recording)
    assert len({float(state.core[0]) for state in states}) == distinct


@pytest.mark.slow
def test_transformations_give_the_same_trace_and_hold_a_start_on_the_cycle_fixed():
    model, stimulus = interneuron(), held(0.0, 20, dt=0.05)

    def voltage(reversal, **options):
        changed = model.with_values({"leak.reversal": reversal})
        return jaxfit.simulate(changed, stimulus, step=0.025, **options).voltage

    reversals = np.array([-70.0, -50.0])
    resting, firing = plain = np.array([voltage(one) for one in reversals])
    assert np.ptp(resting) < 1e-6 < 50 < np.ptp(firing)
    np.testing.assert_allclose(jax.jit(jax.vmap(voltage))(reversals), plain, rtol=0, atol=1e-6)

    def from_fixed_start(reversal):
        start = start_of(model.with_values({"leak.reversal": -50.0}), 0.0)
        return predict(model.with_values({"leak.reversal": reversal}), stimulus, [start]).voltage

    expected = (from_fixed_start(-50 + 1e-5) - from_fixed_start(-50 - 1e-5)) / 2e-5
    forward = jax.jacfwd(lambda one: voltage(one, adjoint=diffrax.ForwardMode()))(-50.0)
    np.testing.assert_allclose(forward, expected, rtol=1e-4, atol=1e-5)
    backward = jax.jit(jax.grad(lambda one: voltage(one).mean()))
    assert backward(-50.0) == pytest.approx(expected.mean(), rel=1e-4)
    shift = (voltage(-70 + 1e-4).mean() - voltage(-70 - 1e-4).mean()) / 2e-4
    assert backward(-70.0) == pytest.approx(shift, rel=1e-5)

import re

import numpy as np
import pytest
from scipy.signal import find_peaks, lfilter

from jaxfit.recordings import Recording, find_spikes
from jaxfit.recordings.spikes import noise_level


def passive(current, dt, tau, resistance=100):
    decay = np.exp(-dt / tau)
    return -70 + resistance * lfilter([0, 1 - decay], [1, -decay], current)


def test_peaks_are_those_of_a_simulated_axon(cell):
    expected, _ = find_peaks(cell.voltage, height=0)
    assert len(expected) == 3
    np.testing.assert_array_equal(find_spikes(cell.voltage, cell.dt), expected)


@pytest.mark.parametrize(
    ("scale", "stretch", "offset"),
    [(1, 1, 60), (1, 1, -60), (0.2, 1, -55), (0.3, 2, -50), (0.6, 5, -30), (1, 10, 0), (1, 0.2, 0)],
)
@pytest.mark.parametrize("noise", [0, 0.5])
def test_small_broad_and_shifted_spikes(cell, scale, stretch, offset, noise):
    jitter = noise * np.random.default_rng(0).standard_normal(len(cell.voltage))
    found = find_spikes(scale * cell.voltage + offset + jitter, cell.dt * stretch)
    np.testing.assert_allclose(found, find_peaks(cell.voltage, height=0)[0], atol=5)


@pytest.mark.parametrize("dt", [0.01, 0.05, 0.25])
def test_a_train_that_fades(dt):
    time = np.arange(0, 300, dt)
    heights, times = np.linspace(90, 18, 10), 20.0 + 25 * np.arange(10)
    voltage = -60 + np.exp(-(((time[:, None] - times) / 0.8) ** 2)) @ heights
    np.testing.assert_allclose(find_spikes(voltage, dt) * dt, times, atol=dt)


@pytest.mark.parametrize("noise", [0, 0.1, 1, 5])
def test_none_in_noise(noise):
    voltage = -65 + noise * np.random.default_rng(1).standard_normal(200_000)
    assert len(find_spikes(voltage, 0.1)) == 0
    assert noise_level(voltage) == pytest.approx(noise, rel=0.05)


@pytest.mark.parametrize("tau", [3, 20])
@pytest.mark.parametrize("electrode", [0, 40, 150])
@pytest.mark.parametrize("width", [1, 3, 10, 200])
@pytest.mark.parametrize("amplitude", [-0.3, 0.3])
def test_none_in_passive_responses_to_pulses(tau, electrode, width, amplitude):
    time = np.arange(0, 1000, 0.05)
    current = amplitude * ((time > 50) & (time % 250 < width))
    noise = 0.1 * np.random.default_rng(2).standard_normal(len(time))
    assert len(find_spikes(passive(current, 0.05, tau) + electrode * current + noise, 0.05)) == 0


@pytest.mark.parametrize("tau", [3, 20])
def test_none_in_a_passive_response_to_noise(tau):
    white = np.random.default_rng(3).standard_normal(300_000)
    current = 0.04 * lfilter([1], [1, -np.exp(-0.1 / 3)], white)
    voltage = passive(current, 0.1, tau) + 37 * current
    assert np.ptp(voltage) > 60
    assert len(find_spikes(voltage, 0.1)) == 0


def test_none_in_synaptic_potentials_or_glitches():
    since = np.arange(0, 1000, 0.1) % 200
    voltage = -70 + 22 * (np.exp(-since / 15) - np.exp(-since / 1))
    voltage[[1500, 5500]] += 60
    assert len(find_spikes(voltage, 0.1)) == 0


def test_a_diverged_simulation_keeps_its_earlier_spikes(cell):
    assert len(find_spikes(np.append(cell.voltage, [1e30, np.inf, np.nan]), cell.dt)) == 3


@pytest.mark.parametrize("voltage", [[], [1.0], [np.nan] * 50, [0, 0, 1, 0, 0, 0]])
def test_degenerate_traces(voltage):
    found = find_spikes(voltage, 0.1)
    assert (found.shape, found.dtype.kind) == ((0,), "i")


def bumps(time, centres, width):
    """Gaussians of this full width at half height."""
    return np.exp(-4 * np.log(2) * ((time[:, None] - centres) / width) ** 2).sum(axis=1)


@pytest.mark.parametrize(("rate", "width"), [(300, 0.8), (500, 0.5), (700, 0.4)])
@pytest.mark.parametrize("height", [15, 20, 35])
@pytest.mark.parametrize("dt", [0.02, 0.1])
def test_small_spikes_in_a_fast_train(rate, width, height, dt):
    time, centres = np.arange(0, 200, dt), np.arange(3, 197, 1000 / rate)
    noise = 0.3 * np.random.default_rng(0).standard_normal(len(time))
    voltage = -45 + height * bumps(time, centres, width) + noise
    np.testing.assert_allclose(dt * find_spikes(voltage, dt), centres, atol=0.2)


@pytest.mark.parametrize("width", [15, 25, 40, 70])
@pytest.mark.parametrize("noise", [0, 1])
def test_broad_spikes_alone_and_among_narrow_ones(width, noise):
    time, centres = np.arange(0, 2000, 0.2), np.array([300.0, 800, 1300])
    voltage = -65 + 85 * bumps(time, centres, width)
    voltage += noise * np.random.default_rng(0).standard_normal(len(time))
    np.testing.assert_allclose(0.2 * find_spikes(voltage, 0.2), centres, atol=width / 8)
    mixed = find_spikes(voltage + 90 * bumps(time, [1700], 1), 0.2)
    np.testing.assert_allclose(0.2 * mixed, [*centres, 1700], atol=width / 8)


@pytest.mark.parametrize("width", [5, 10, 40])
@pytest.mark.parametrize("tau", [10, 50])
def test_no_broad_spikes_in_large_passive_responses(width, tau):
    time = np.arange(0, 1500, 0.1)
    voltage = passive(1.0 * (time % 500 > 200) * (time % 500 < 200 + width), 0.1, tau) + 70
    assert len(find_spikes(-70 + 80 * voltage / voltage.max(), 0.1)) == 0
    assert len(find_spikes(-60 + 40 * np.sin(time / (2 * width)), 0.1)) == 0


@pytest.mark.parametrize("dt", [0.02, 0.05, 0.1])
@pytest.mark.parametrize("size", [15, 30])
@pytest.mark.parametrize("fires", [False, True])
def test_none_where_a_bridge_kicks_at_the_end_of_a_pulse(dt, size, fires):
    time = np.arange(0, 400, dt)
    current = 0.2 * ((time >= 50) & (time < 250))
    # The bridge subtracts at once what the electrode takes a moment to develop.
    kick = 5 * size * (passive(current, dt, 0.3, resistance=1) + 70 - current)
    voltage = passive(current, dt, 10) + kick + fires * 90 * bumps(time, [100, 180], 1.2)
    voltage += 0.1 * np.random.default_rng(0).standard_normal(len(time))
    np.testing.assert_allclose(dt * find_spikes(voltage, dt), [100, 180][: 2 * fires], atol=0.2)


def test_large_events_that_are_not_counted_are_warned_of():
    time = np.arange(0, 1000, 0.1)
    voltage = -65 + 90 * bumps(time, [100], 1) + 50 * bumps(time, [400, 700], 30)
    signals = {"voltage": voltage, "current": 0 * time, "dt": 0.1}
    (warning,) = Recording.from_arrays(**signals).warnings
    assert re.match(r"2 large event.*not counted.*sweep 0 at 38\d", warning)
    assert Recording.from_arrays(**signals, mask="350:450,650:750").warnings == ()

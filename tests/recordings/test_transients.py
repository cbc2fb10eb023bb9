import numpy as np
import pytest
from scipy.signal import lfilter

from jaxfit.recordings import Recording, find_spikes

DT = 0.05
TIME = DT * np.arange(8000)


def noisy(signal, level=0.002):
    return signal + level * np.random.default_rng(0).standard_normal(len(signal))


def read_current(voltage, current, **options):
    recording = Recording.from_arrays(voltage=voltage, current=current, dt=DT, **options)
    return recording.sweeps[0].current, " ".join(recording.warnings)


@pytest.fixture(scope="module")
def stepped(axon):
    current = np.repeat(np.random.default_rng(4).uniform(0.2, 2.5, 40), 200)
    return axon(current, DT), current


@pytest.mark.parametrize("shape", ["slope", "inverted, late slope", "blip"])
def test_a_transient_is_removed_and_the_steps_are_kept(stepped, shape):
    voltage, current = stepped
    slope = np.gradient(voltage) / np.gradient(voltage).max()
    blips = np.zeros(len(voltage))
    upstrokes = np.flatnonzero((voltage[:-1] < -15) & (voltage[1:] >= -15))
    blips[upstrokes[:, None] + np.arange(8, 16)] = 1
    transient = (
        0.2 * {"slope": slope, "inverted, late slope": -np.roll(slope, 2), "blip": blips}[shape]
    )
    cleaned, warnings = read_current(voltage, noisy(current) + transient)
    assert "transient" in warnings
    error = cleaned - noisy(current)
    # A blip placed by another rule than the reader's alignment can be one sample off.
    assert np.std(error) < (0.4 if shape == "blip" else 0.1) * np.std(transient)
    distance = np.abs(np.arange(len(voltage))[:, None] - find_spikes(voltage, DT)).min(axis=1)
    np.testing.assert_array_equal(
        cleaned[distance * DT > 12], (noisy(current) + transient)[distance * DT > 12]
    )


def test_the_user_can_keep_it(stepped):
    voltage, current = stepped
    measured = current + 0.01 * np.gradient(voltage)
    kept, warnings = read_current(voltage, measured, keep_transients=True)
    np.testing.assert_array_equal(kept, measured)
    assert warnings == ""


STIMULI = {
    "steps": np.repeat(np.random.default_rng(5).uniform(0, 2.5, 80), 100),
    "pulses of 1 ms": 2.0 * (TIME % 25 > 24),
    "pulses of 0.3 ms": 10.0 * (TIME % 25 > 24.7),
    "pulses that end during the spike": 2.0 * (TIME % 25 > 23.4),
    "sine": 2 * np.sin(TIME / 3),
    "noise": 0.7 + 0.2 * lfilter([1], [1, -0.98], np.random.default_rng(6).standard_normal(8000)),
}


@pytest.mark.parametrize("name", STIMULI)
def test_a_real_stimulus_is_never_touched(axon, name):
    current = STIMULI[name]
    voltage = axon(current, DT)
    assert len(find_spikes(voltage, DT)) >= 10
    for measured, electrode in ((current, 0), (noisy(current), 0), (noisy(current), 3)):
        read, warnings = read_current(voltage + electrode * current, measured)
        np.testing.assert_array_equal(read, measured)
        assert warnings == ""

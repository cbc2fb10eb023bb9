"""Whether a response answers its stimulus, on a passive membrane and a squid axon."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

from jaxfit.recordings import Recording, read

DT = 0.1
TIME = DT * np.arange(10_000)
STEP = 1.0 * ((TIME >= 200) & (TIME < 600))
WHITE = np.random.default_rng(1).standard_normal(len(TIME))
STIMULI = {
    "step": 0.1 * STEP,
    "pulses": 1.0 * np.isin(TIME // 2, [100, 160, 290]),
    "noise": 0.02 * lfilter([1], [1, -0.97], WHITE),
    "smooth noise": 2e-6 * lfilter([1], np.poly([0.98] * 3), WHITE),
}


def membrane(current, seed=0):
    """100 MΩ and 10 ms."""
    decay, noise = np.exp(-DT / 10), np.random.default_rng(seed).standard_normal(len(current))
    return -70 + 100 * lfilter([0, 1 - decay], [1, -decay], current) + 0.1 * noise


def doubts(voltage, current, **options):
    warnings = Recording.from_arrays(voltage=voltage, current=current, dt=DT, **options).warnings
    return " ".join(each for each in warnings if "does not answer" in each)


@pytest.mark.parametrize("name", STIMULI)
@pytest.mark.parametrize("electrode", [0, 30])
def test_sign_and_timing(name, electrode):
    current = STIMULI[name]
    voltage = membrane(current) + electrode * current
    assert doubts(voltage, current) == ""
    assert "sign is wrong" in doubts(voltage, -current)
    delay = re.search(r"(\d+) ms too early", doubts(voltage, np.roll(current, 800)))
    assert int(delay[1]) == pytest.approx(80, abs=10)


@pytest.mark.parametrize("current", [TIME / 5000, 0.1 * np.sin(TIME**2 / 8000), 0.0002 * STEP])
def test_ramps_chirps_and_faint_steps_pass(current):
    assert doubts(membrane(current), current, current_unit="uA/cm2") == ""


def test_a_firing_cell(axon):
    voltage = axon(1.2 * STEP, DT)
    assert doubts(voltage, 1.2 * STEP) == ""
    assert "sign is wrong" in doubts(voltage, -1.2 * STEP)
    assert "where the stimulus changes" in doubts(voltage, np.roll(1.2 * STEP, -200))


@pytest.mark.parametrize(
    "order",
    [[1, 2, 3, 4, 5, 0], [0, 1, 5, 4, 3, 2], [0, 1, 2, 5, 4, 5], [1, 2, 3, 4, 5, 6], [5] * 6],
)
def test_the_stimuli_of_other_sweeps(order):
    steps = [0.03 * (level - 1) * STEP for level in range(7)]
    voltages = [membrane(step, seed) for seed, step in enumerate(steps[:6])]
    assert doubts(voltages, steps[:6]) == ""
    assert "sweep" in doubts(voltages, [steps[index] for index in order])


@pytest.mark.parametrize(("level", "width"), [(5, 2), (2, 3), (10, 0.5)])
def test_a_train_of_pulses_that_each_evoke_a_spike(axon, level, width):
    current = level * (20 - width < TIME % 20)
    voltage = axon(current, DT)
    assert doubts(voltage, current) == ""
    assert doubts(voltage, -current)
    assert doubts(voltage, np.roll(current, 500))


def test_a_stimulus_that_went_elsewhere():
    assert "hardly moves" in doubts(membrane(0 * STEP), STEP)


def test_a_response_with_no_cause_unless_it_is_left_out():
    test_pulse = -0.05 * ((TIME > 50) & (TIME < 100))
    voltage = membrane(test_pulse + 0.25 * (TIME > 700))
    assert re.search(r"jumps by \+25 mV near (69|70|71)\d ms", doubts(voltage, test_pulse))
    assert doubts(voltage, test_pulse, window="0:690") == ""
    assert doubts(voltage, test_pulse, mask="690:") == ""


def test_spikes_from_pulses_that_the_stimulus_lacks(axon):
    test_pulse, pulses = -0.1 * (np.abs(TIME - 100) < 50), 5.0 * (TIME % 100 < 1) * (TIME > 300)
    voltage = axon(test_pulse + pulses, DT)
    assert doubts(voltage, test_pulse + pulses) == ""
    assert "7 spikes leap from rest" in doubts(voltage, test_pulse)


def test_timing_in_voltage_clamp():
    command = -80 + 40 * STEP
    current = lfilter([0.05, -0.049], [1, -0.8], command + 80) + 0.005 * WHITE
    assert doubts(command, current, clamp="voltage") == ""
    assert doubts(command, -current, clamp="voltage") == ""
    assert "50 ms too early" in doubts(np.roll(command, 500), current, clamp="voltage")


def test_a_spiking_voltage_is_a_command_only_if_the_user_says_so(axon):
    current = {"I_nA": 1.2 * STEP + 0.01 * WHITE}
    voltage = {"V_mV": axon(1.2 * STEP, DT) + 0.2 * WHITE[::-1]}
    swapped = read(current, stimulus=voltage, dt=DT)
    assert (swapped.clamp, "action-potential" in swapped.warnings[0]) == ("current", True)
    assert read(current, stimulus=voltage, dt=DT, clamp="voltage").clamp == "voltage"
    unrelated = read({"I_nA": 0.1 * WHITE}, stimulus=voltage, dt=DT)
    assert (unrelated.clamp, "action-potential" in unrelated.warnings[0]) == ("voltage", True)


def test_brief_command_pulses_are_not_spikes():
    command = {"V_mV": -80 + 100 * STIMULI["pulses"]}
    assert read({"I_nA": STIMULI["pulses"] + 0.01 * WHITE}, stimulus=command, dt=DT).warnings == ()


def test_a_stated_clamp_that_the_signals_deny(axon):
    def said(**signals):
        return " ".join(Recording.from_arrays(dt=DT, **signals).warnings)

    spiking, command = axon(1.2 * STEP, DT) + 0.1 * WHITE, -80 + 40 * STEP
    assert "as in current clamp" in said(voltage=spiking, current=1.2 * STEP, clamp="voltage")
    assert "as in voltage clamp" in said(voltage=command, current=membrane(STEP) / 100)
    assert "as a voltage in mV" in said(voltage=command, current=spiking / 1e3, clamp="voltage")

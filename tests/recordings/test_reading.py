"""Stimuli, channels, units, sampling and corrections, on tables held in memory."""

import hashlib

import numpy as np
import pytest

from jaxfit.errors import InputError
from jaxfit.recordings import read, read_stimulus, write_csv

UNITS = {"voltage_unit": "mV", "current_unit": "nA"}


@pytest.fixture
def table(cell):
    return {"time_ms": cell.time, "current_nA": cell.current, "voltage_mV": cell.voltage}


def test_channels_are_found_by_unit_and_not_by_name(cell, assert_is_cell):
    swapped = {"t (s)": cell.time / 1e3, "Im (mV)": cell.voltage, "Vm (pA)": 1e3 * cell.current}
    recording = read(swapped | {"Temp (C)": 20 + cell.time, "TTL (V)": 4 * cell.current})
    assert_is_cell(recording)
    assert (recording.stimulus_source, recording.warnings) == ("channel 'Vm'", ())


def test_two_cells_need_a_choice(table, cell, assert_is_cell):
    table["other (mV)"] = cell.voltage + 5
    with pytest.raises(InputError, match=r"ambiguous.*--response-channel.*2 = other \(mV\)"):
        read(table)
    assert_is_cell(read(table, response_channel="VOLTAGE"))
    assert read(table, response_channel=2).sweeps[0].voltage[0] == -60
    with pytest.raises(InputError, match="Did you mean 'other'"):
        read(table, response_channel="othr")


def test_a_stimulus_in_a_second_file(cell, tmp_path, assert_is_cell):
    np.savetxt(tmp_path / "v.dat", cell.voltage)
    np.savetxt(tmp_path / "i.dat", cell.current)
    recording = read(tmp_path / "v.dat", stimulus=tmp_path / "i.dat", dt=0.05, **UNITS)
    assert_is_cell(recording)
    both = (tmp_path / "v.dat").read_bytes() + (tmp_path / "i.dat").read_bytes()
    assert recording.checksum == hashlib.sha256(both).hexdigest()
    assert recording.stimulus_source.endswith("i.dat")


def test_a_stimulus_at_another_rate_is_held(cell, assert_is_cell):
    slow = {"time_ms": cell.time[::20], "I_pA": 1e3 * cell.current[::20]}
    assert_is_cell(read({"time_ms": cell.time, "V_mV": cell.voltage}, stimulus=slow))


def test_a_short_stimulus_is_refused_unless_the_window_avoids_its_end(cell):
    options = {"stimulus": cell.current[:900], "dt": 0.05, **UNITS}
    with pytest.raises(InputError, match="900 samples"):
        read(cell.voltage, **options)
    assert len(read(cell.voltage, window=(0, 40), **options).sweeps[0]) == 801
    with pytest.raises(InputError, match="NaN"):
        read(cell.voltage, window=(0, 50), **options)


def test_a_missing_stimulus(table):
    del table["current_nA"]
    for reader in (read, read_stimulus):
        with pytest.raises(InputError, match=r"stimulus is missing.*--stimulus.*--steps"):
            reader(table)
    assert read(table, require_stimulus=False).sweeps[0].current is None


def test_a_bare_stimulus(cell):
    recording = read_stimulus(1e3 * cell.current, dt=0.05, current_unit="pA")
    assert (recording.clamp, recording.sweeps[0].voltage) == ("current", None)
    np.testing.assert_allclose(recording.sweeps[0].current, cell.current)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": "0:10,1.25nA:40,0:10"},
        {"steps": "0:10, 1250 pA:40ms"},
        {"steps": "0:10,1250:40,0", "current_unit": "pA"},
    ],
)
def test_steps(cell, assert_is_cell, options):
    assert_is_cell(read({"time_ms": cell.time, "V_mV": cell.voltage}, **options))


@pytest.mark.parametrize("levels", ["-60..-20", "-60/-40/-20", "header"])
def test_a_family_of_steps(levels):
    columns = {f"{level} mV": np.linspace(0.1, 0.5, 40) for level in (-60, -40, -20)}
    recording = read(
        columns, dt=1, current_unit="nA", steps=f"-80:5,{levels}:10..20,-90", sweeps="1-2"
    )
    assert recording.clamp == "voltage"
    assert recording.sweeps[0].voltage.tolist() == [-80] * 5 + [-40] * 15 + [-90] * 20
    assert recording.sweeps[1].voltage.tolist() == [-80] * 5 + [-20] * 20 + [-90] * 15
    assert recording.sweeps[1].holding == -80


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ("0:10,50:40", "needs the unit"),
        ("0:10,50pA:10,1nA:10", "mixes units"),
        ("0:10,1/2/3nA:40", "3 values, but the file has 1"),
        ("0:10,header:40", "not headed"),
        ("0,1nA:40", "LEVEL:MS"),
        ("0:10,1nA:-4", "LEVEL:MS"),
        ("", "LEVEL:MS"),
        ("0:100,1nA:40", "whole sweep only 60"),
        ("0:10,50mA:40,0", "not plausible"),
        ("0:10,0.5pA:40,0", "not plausible"),
    ],
)
def test_bad_steps(cell, steps, message):
    with pytest.raises(InputError, match=message):
        read({"time_ms": cell.time, "V_mV": cell.voltage}, steps=steps)


def test_sweeps_end_to_end(cell, assert_is_cell):
    options = {"stimulus": np.tile(cell.current, 3), "dt": 0.05, **UNITS}
    assert_is_cell(read(np.tile(cell.voltage, 3), split=3, **options), sweeps=3)
    with pytest.raises(InputError, match="7 equal sweeps"):
        read(np.tile(cell.voltage, 3), split=7, **options)


def test_voltage_clamp_is_told_from_the_signals(cell):
    noise = np.random.default_rng(0).standard_normal((2, 1200))
    voltage, current = 40 * cell.current - 80 + 0.2 * noise[0], np.cos(cell.time) + 0.01 * noise[1]
    assert read({"V_mV": voltage, "I_nA": current}, dt=0.05).clamp == "voltage"
    assert read(current, stimulus=voltage, dt=0.05, **UNITS).clamp == "voltage"
    unclear = read({"V_mV": np.sin(cell.time) - 60, "I_nA": current}, dt=0.05)
    assert unclear.clamp == "current"
    assert "--clamp voltage" in unclear.warnings[0]


@pytest.mark.parametrize(
    ("right", "wrong", "factor", "remedy"),
    [
        ("current_nA", "current_pA", 1, "--current-unit nA"),
        ("current_nA", "current_pA", 0.1, "--current-unit nA"),
        ("current_nA", "current_nA", 1e3, "--current-unit pA"),
        ("current_nA", "current_nA", 1e-9, "--current-unit A"),
        ("current_nA", "current_A", 1, "--current-unit nA"),
        ("current_nA", "current", 1, "no unit.*--current-unit"),
        ("current_nA", "current (pA/pF)", 1, "unknown unit 'pA/pF'.*--current-unit"),
        ("voltage_mV", "voltage_V", 1, "--voltage-unit mV"),
        ("voltage_mV", "voltage_mV", 1e-3, "--voltage-unit V"),
        ("voltage_mV", "V", 1, "no unit.*--voltage-unit"),
        ("time_ms", "time (ticks)", 1, "unknown unit 'ticks'.*--time-unit"),
        ("time_ms", "time_s", 1, "--time-unit"),
        ("time_ms", "time_ms", 1e-3, "--time-unit"),
        ("time_ms", "time", 0.1, "--time-unit"),
    ],
)
def test_absent_and_implausible_units(table, right, wrong, factor, remedy):
    table[wrong] = factor * table.pop(right)
    with pytest.raises(InputError, match=remedy):
        read(table)


def test_a_wrong_label_is_overridden_and_a_right_one_confirmed(table, assert_is_cell):
    table["current_pA"] = table.pop("current_nA")
    overridden = read(table, current_unit="nA")
    assert_is_cell(overridden)
    assert "read in nA" in overridden.warnings[0]
    assert read(table, current_unit="pA").sweeps[0].current.max() == 0.00125


def test_a_bare_voltage_is_a_stimulus_only_when_that_is_clear(cell):
    steps = 40 * cell.current - 80
    assert read_stimulus(steps, dt=0.05, voltage_unit="mV").clamp == "voltage"
    with pytest.raises(InputError, match="--clamp"):
        read_stimulus(steps, dt=0.05, **UNITS)
    with pytest.raises(InputError, match="stimulus is missing"):
        read_stimulus(cell.voltage, dt=0.05, voltage_unit="mV")


@pytest.mark.parametrize("size", [0.03, 30])
def test_very_small_and_very_large_cells_are_plausible(table, size):
    table["current_nA"] = size * table["current_nA"]
    assert read(table).sweeps[0].current.max() == 1.25 * size


def test_times_without_a_unit(table, cell, assert_is_cell):
    del table["time_ms"]
    for time, symbol in ((cell.time, "ms"), (cell.time / 1e3, "s")):
        recording = read({"time": time} | table)
        assert_is_cell(recording)
        assert f"read in {symbol}," in recording.warnings[0]


@pytest.mark.parametrize("digits", [2, 1])
def test_rounded_times_are_even(table, digits):
    table["time_ms"] = np.round(100 + np.arange(1200) / 30, digits)
    recording = read(table)
    sweep = recording.sweeps[0]
    assert (sweep.start, len(sweep), recording.warnings) == (100, 1200, ())
    assert sweep.dt == pytest.approx(1 / 30, rel=1e-3)


def test_uneven_times_are_resampled():
    time = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.2, 500))
    recording = read({"t_ms": time, "V_mV": time - 70, "I_nA": 1.0 * (time >= time[200])})
    sweep = recording.sweeps[0]
    np.testing.assert_allclose(sweep.voltage, sweep.time - 70)
    np.testing.assert_array_equal(sweep.current, sweep.time >= time[200])
    assert "resampled" in " ".join(recording.warnings)


def test_a_gap_is_masked(table, cell):
    sweep = read({name: np.delete(row, range(20, 60)) for name, row in table.items()}).sweeps[0]
    assert np.flatnonzero(sweep.mask).tolist() == list(range(20, 60))
    np.testing.assert_allclose(sweep.voltage[60:], cell.voltage[60:], atol=1e-9)


def test_nan_is_refused_unless_it_is_left_out(table):
    table["voltage_mV"] = np.where(np.arange(1200) == 100, np.nan, table["voltage_mV"])
    with pytest.raises(InputError, match=r"voltage of sweep 0 has 1 missing.*from 5 to 5 ms"):
        read(table)
    assert np.isfinite(read(table, mask="4:6").sweeps[0].voltage).all()
    assert read(table, window="6:").sweeps[0].start == 6


def test_the_junction_potential_is_applied_once(table, cell, tmp_path):
    write_csv(read(table, junction_potential=14), tmp_path / "a.csv")
    for again, total in ((None, 14), (14, 14), (10, 10)):
        recording = read(tmp_path / "a.csv", junction_potential=again)
        assert recording.junction_potential == total
        assert bool(recording.warnings) == (again is not None)
        np.testing.assert_allclose(recording.sweeps[0].voltage, cell.voltage - total)


def test_holding_and_bias(table, cell):
    assert read(table).sweeps[0].holding is None
    sweep = read(table, holding="-100pA", bias="0.02 nA").sweeps[0]
    assert sweep.holding == pytest.approx(-0.08)
    np.testing.assert_allclose(sweep.current, cell.current + 0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.1}, "every 0.05 ms, but --dt says 0.1"),
        ({"dt": -1}, "positive"),
        ({"dt": np.nan}, "positive"),
        ({"clamp": "votlage"}, "Did you mean 'voltage'"),
        ({"current_unit": "mV"}, "not a unit of current"),
        ({"holding": "20"}, "needs the unit"),
        ({"holding": "much"}, "such as -20pA"),
        ({"junction_potential": np.nan}, "not plausible"),
        ({"windows": "0:5"}, "Did you mean 'window'"),
        ({"steps": "0:5", "stimulus": "i.dat"}, "only one"),
        ({"stimulus_channel": "voltage", "clamp": "current"}, "no voltage channel"),
    ],
)
def test_bad_options(table, options, message):
    with pytest.raises(InputError, match=message):
        read(table, **options)


@pytest.mark.parametrize("share", [0.02, 0.95])
def test_uneven_samples_keep_their_finest_part(share):
    fine = np.arange(5000)
    kept = fine[(fine % 5 == 0) | (np.abs(fine - 2500) < 2500 * share)]
    voltage = -60 + 5 * np.random.default_rng(0).standard_normal(len(kept))
    sweep = read({"t_ms": 0.04 * kept, "V_mV": voltage, "I_nA": 0 * kept}).sweeps[0]
    assert (sweep.dt, sweep.mask) == (0.04, None)
    np.testing.assert_allclose(sweep.voltage[kept], voltage, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "factor", "hint"),
    [
        ("voltage", 1e-3, "would suit V\\."),
        ("voltage_mV", 1e3, "set --voltage-unit uV"),
        ("voltage_mV", 10, "No other unit suits it.*gain"),
        ("current", 200, "would suit pA\\."),
        ("current_A", 10, "set --current-unit nA or pA"),
        ("time", 1e3, "--time-unit to us \\(20,000 Hz\\)\\."),
        ("time_ms", 1e-3, "--time-unit to s \\(20,000 Hz\\)\\."),
    ],
)
def test_a_hint_names_the_units_that_fit(table, column, factor, hint):
    (right,) = (name for name in table if name[:4] == column[:4])
    table[column] = factor * table.pop(right)
    with pytest.raises(InputError, match=hint):
        read(table)

from dataclasses import replace

import numpy as np
import pytest

from jaxfit.errors import InputError
from jaxfit.recordings import Recording, Sweep, read, read_stimulus, write_csv


@pytest.fixture
def recording(cell):
    sweeps = [Sweep(cell.dt, cell.current * k, cell.voltage - k, holding=0.0) for k in (1, 2, 3)]
    return Recording(sweeps)


def test_signals_become_float64():
    sweep = Sweep(1, current=[1, 2], voltage=np.float32([3, 4]), others={"a_voltage": [5, 6]})
    assert {s.dtype for s in (sweep.current, sweep.voltage, sweep.others["a_voltage"])} == {
        np.dtype(float)
    }


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dt": 0, "current": [1, 2]}, "positive"),
        ({"dt": 1}, "needs a current"),
        ({"dt": 1, "current": [1, 2], "voltage": [1]}, "current has 2, voltage has 1"),
        ({"dt": 1, "current": [[1, 2]]}, "one dimension"),
        ({"dt": 1, "current": ["a"]}, "numbers"),
    ],
)
def test_bad_sweeps(fields, message):
    with pytest.raises(InputError, match=message):
        Sweep(**fields)


def test_a_window_includes_both_ends_and_keeps_the_clock(recording, cell):
    sweep = recording.masked("12:13").window(10.1, 20).sweeps[0]
    np.testing.assert_allclose(sweep.time, cell.time[202:401])
    np.testing.assert_array_equal(sweep.voltage, cell.voltage[202:401] - 1)
    np.testing.assert_allclose(sweep.time[sweep.mask], cell.time[240:260])


def test_holding_survives_a_window_only_while_it_is_true(recording):
    held = [recording.window(start, 60).sweeps[0].holding for start in (0, 5, 10, 11, 55)]
    assert held == [0, 0, 0, None, None]


@pytest.mark.parametrize(("chosen", "levels"), [("2, 0-1", [3, 1, 2]), ([1], [2]), (0, [1])])
def test_select(recording, chosen, levels):
    assert [s.current.max() / 1.25 for s in recording.select(chosen).sweeps] == levels


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("select", ["3"], "sweeps 0 to 2"),
        ("select", ["2-1"], "rising"),
        ("select", [[0.5]], "whole numbers"),
        ("select", [[]], "No sweeps"),
        ("window", [20, 10], "start before"),
        ("window", [100, 200], "runs from 0 to 59.95"),
        ("masked", ["0:100"], "every sample"),
        ("masked", ["5"], "START:END"),
    ],
)
def test_bad_selections(recording, method, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(recording, method)(*arguments)


def test_from_arrays_converts_units(cell, assert_is_cell):
    assert_is_cell(Recording.from_arrays(voltage=cell.voltage, current=cell.current, dt=cell.dt))
    si = {"voltage_unit": "V", "current_unit": "A", "time_unit": "s", "time": cell.time / 1e3}
    pair = {"voltage": [cell.voltage / 1e3] * 2, "current": [cell.current / 1e9] * 2}
    assert_is_cell(Recording.from_arrays(**pair, **si), sweeps=2)


def test_from_arrays_makes_a_stimulus(cell):
    sweep = Recording.from_arrays(current=cell.current, dt=0.05, holding=-0.1).sweeps[0]
    assert (sweep.voltage, sweep.holding) == (None, -0.1)


def test_from_arrays_refuses_mismatched_lengths(cell):
    with pytest.raises(InputError, match=r"1,199 samples .* 1,200"):
        Recording.from_arrays(voltage=cell.voltage, current=cell.current[1:], dt=0.05)


def assert_same(one, other):
    for name in ("clamp", "current_unit", "site", "junction_potential"):
        assert getattr(one, name) == getattr(other, name)
    for a, b in zip(one.sweeps, other.sweeps, strict=True):
        np.testing.assert_allclose(a.time, b.time, rtol=1e-12)
        np.testing.assert_equal([a.current, a.voltage, a.mask], [b.current, b.voltage, b.mask])
        np.testing.assert_equal(dict(a.others), dict(b.others))


def test_csv_header_and_extra_columns(recording, tmp_path):
    extra = [
        {"kdr.s": s.time, "nat.current_uA/cm2": s.time, "=x.y": s.time} for s in recording.sweeps
    ]
    write_csv(recording, tmp_path / "a.csv", extra)
    header, row = (tmp_path / "a.csv").read_text().splitlines()[:2]
    assert header == "time_ms,current_nA,voltage_mV,sweep,kdr.s,nat.current_uA/cm2,'=x.y"
    assert row == "0.0,0.0,-66.0,0,0.0,0.0,0.0"
    assert_same(read(tmp_path / "a.csv"), recording)


def test_csv_keeps_everything(cell, tmp_path):
    others = {"dendrite_voltage": cell.voltage / 2, "soma_calcium": cell.time / 100}
    whole = Sweep(1 / 30, cell.current, cell.voltage, start=7.0, others=others, holding=-0.5)
    recording = Recording((whole, whole.slice(0, 700)), current_unit="uA/cm2", site="soma")
    recording = recording.masked([(8, 9)]).with_junction_potential(12.5)
    write_csv(recording, tmp_path / "a.csv")
    back = read(tmp_path / "a.csv")
    assert_same(back, recording)
    assert [sweep.holding for sweep in back.sweeps] == [-0.5, -0.5]


@pytest.mark.parametrize("protocol", ["steps", "spikes", "sine"])
def test_csv_keeps_voltage_clamp(cell, tmp_path, protocol):
    voltage = {
        "steps": 40 * cell.current - 80,
        "spikes": cell.voltage,
        "sine": 30 * np.sin(cell.time / 9),
    }
    recording = Recording((Sweep(0.05, np.cos(cell.time), voltage[protocol]),), clamp="voltage")
    write_csv(recording, tmp_path / "a.csv")
    assert_same(read(tmp_path / "a.csv"), recording)


@pytest.mark.parametrize(("clamp", "response"), [("current", "voltage"), ("voltage", "current")])
def test_csv_of_a_stimulus(cell, tmp_path, clamp, response):
    sweep = replace(Sweep(0.05, cell.current, 40 * cell.current - 80), **{response: None})
    write_csv(Recording((sweep,), clamp=clamp), tmp_path / "a.csv")
    assert_same(read_stimulus(tmp_path / "a.csv"), Recording((sweep,), clamp=clamp))


def test_csv_of_a_dendritic_stimulus(cell, tmp_path):
    sweep = Sweep(0.05, 0 * cell.current, cell.voltage, others={"tuft_current": cell.current})
    write_csv(Recording((sweep,), site="body"), tmp_path / "a.csv")
    assert_same(read(tmp_path / "a.csv"), Recording((sweep,), site="body"))


def test_a_failed_write_leaves_the_old_file(recording, tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(InputError, match="shape"):
        write_csv(recording, tmp_path / "a.csv", [{"a.b": [1, 2]}] * 3)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

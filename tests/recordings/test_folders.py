"""A cell stored as a file for each sweep, or each sweep and channel."""

import numpy as np
import pytest

from jaxfit.cli.reading import ReadOptions
from jaxfit.errors import InputError
from jaxfit.recordings import read

NUMBERS = (8, 9, 10)


def save(path, cell, **columns):
    table = np.column_stack([cell.time, *columns.values()])
    np.savetxt(path, table, delimiter=",", header=",".join(["time_ms", *columns]), comments="")


def save_pairs(folder, cell, voltage_name, current_name):
    """Each sweep's number is its voltage's offset, and a hundredth of it its current's."""
    for number in NUMBERS:
        save(folder / voltage_name.format(number), cell, V_mV=cell.voltage + number)
        save(folder / current_name.format(number), cell, I_nA=cell.current + number / 100)


def offsets(recording):
    pairs = [(one.voltage[0] + 65, 100 * one.current[0]) for one in recording.sweeps]
    voltages, currents = np.round(pairs, 6).T.tolist()
    assert voltages == currents
    return voltages


@pytest.mark.parametrize(
    "names",
    [
        ("X_steps_ch1_{}.csv", "X_steps_ch0_{}.csv"),
        ("B6_Ch3_IDRest_{}.csv", "B6_Ch0_IDRest_{}.csv"),
        ("2012_1_{}v.dat", "2012_1_{}i.dat"),
        ("sweep{}_AD0.txt", "sweep{}_DA0.txt"),
        ("soma-{}.csv", "injected-{}.csv"),
        ("cell_{}_1.csv", "cell_{}_2.csv"),
        ("ch2_{:03}.csv", "ch1_{}.csv"),
    ],
)
def test_channels_are_paired_by_name(tmp_path, cell, names):
    save_pairs(tmp_path, cell, *names)
    (tmp_path / "README.txt").write_text("Patched on Monday")
    recording = read(tmp_path)
    assert (offsets(recording), recording.warnings) == (list(NUMBERS), ())
    assert set(recording.sweeps[2].name.split(" + ")) == {name.format(10) for name in names}
    assert offsets(read(tmp_path, sweep_numbers="9-10")) == [9, 10]


def test_a_file_for_each_sweep_in_any_unit(tmp_path, cell):
    for number, (unit, factor) in zip(NUMBERS, [("nA", 1), ("pA", 1e3), ("nA", 1)], strict=True):
        current = {f"I_{unit}": factor * (cell.current + number / 100)}
        save(tmp_path / f"trial {number}.csv", cell, V_mV=cell.voltage + number, **current)
    assert offsets(read(tmp_path)) == list(NUMBERS)


def test_bare_columns_named_by_their_files(tmp_path, cell, assert_is_cell):
    for number in NUMBERS:
        np.savetxt(tmp_path / f"{number}v.dat", cell.voltage)
        np.savetxt(tmp_path / f"{number}i.dat", cell.current)
    assert_is_cell(read(tmp_path, dt=0.05, voltage_unit="mV", current_unit="nA"), sweeps=3)


def test_protocols_are_chosen_and_never_pooled(tmp_path, cell):
    for protocol in ("Step1", "Step2", "Ramp"):
        save_pairs(tmp_path, cell, f"c7_{protocol}_ch1_{{}}.csv", f"c7_{protocol}_ch0_{{}}.csv")
    with pytest.raises(InputError, match="0 = Ramp; 1 = Step1; 2 = Step2"):
        read(tmp_path)
    for wanted in ("step2", 2):
        assert read(tmp_path, series=wanted).sweeps[0].name.startswith("c7_Step2_ch0_8")


def test_a_missing_or_damaged_file_never_shifts_the_pairs(tmp_path, cell):
    save_pairs(tmp_path, cell, "ch1_{}.csv", "ch0_{}.csv")
    before = read(tmp_path).checksum
    (tmp_path / "ch0_8.csv").write_text("")
    recording = read(tmp_path)
    assert offsets(recording) == [9, 10]
    assert all(name in " ".join(recording.warnings) for name in ("ch0_8.csv", "ch1_8.csv"))
    assert recording.checksum != before


def test_two_files_for_one_place_are_refused(tmp_path, cell):
    save_pairs(tmp_path, cell, "ch1_{}.csv", "ch0_{}.csv")
    save(tmp_path / "ch1_9.txt", cell, V_mV=cell.voltage)
    with pytest.raises(InputError, match="same sweep and channel"):
        read(tmp_path)


def test_repeated_stimulus_options_pair_with_the_files(tmp_path, cell):
    save_pairs(tmp_path, cell, "v{}.csv", "i{}.csv")
    files, stimuli = ([tmp_path / f"{kind}{number}.csv" for number in NUMBERS] for kind in "vi")
    reading = ReadOptions(stimulus=stimuli)
    assert [offsets(own.load(file)) for file, own in reading.each(files)] == [[8], [9], [10]]
    with pytest.raises(InputError, match="3 times for 2 file"):
        reading.each(files[:2])
    with pytest.raises(InputError, match="3 times, but one recording"):
        reading.load(files[0])

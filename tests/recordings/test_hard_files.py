"""Files that are easy to misread, against the answers in the data folder's README."""

import shutil
import struct

import numpy as np
import pytest

from jaxfit.errors import InputError
from jaxfit.recordings import find_spikes, read

SINE = "sine sweep magnitude 20"


@pytest.fixture
def hard(data):
    return data / "formats/hard"


def onsets(sweep, level):
    return sweep.time[1:][np.diff(1 * (sweep.current > level)) > 0]


def patched(source, folder, edits):
    content = bytearray(source.read_bytes())
    for offset, code, value in edits:
        struct.pack_into(f"<{code}", content, offset, value)
    (folder / source.name).write_bytes(content)
    return folder / source.name


def test_a_train_in_abf_1(hard):
    recording = read(hard / "18425108_abf1.abf")
    sweep = recording.sweeps[0]
    assert "epoch table" in recording.stimulus_source
    np.testing.assert_allclose(onsets(sweep, 1), 1000 + 10 * np.arange(20))
    assert sweep.current.max() == pytest.approx(2.58, abs=0.005)
    np.testing.assert_allclose(
        sweep.current, read(hard / "18425108.abf").sweeps[0].current, atol=1e-3
    )


def test_the_last_pulse_of_a_train_needs_no_whole_period(hard, tmp_path):
    duration = 2508 + 4 * 15
    path = patched(hard / "18425108_abf1.abf", tmp_path, [(duration, "i", 4800)])
    assert len(onsets(read(path, stimulus_channel="ME1").sweeps[0], 1)) == 20


def test_brief_pulses_that_the_command_lacks(hard, tmp_path):
    level = 2348 + 4 * 15
    recording = read(patched(hard / "18425108_abf1.abf", tmp_path, [(level, "f", 0)]))
    assert recording.stimulus_source == "channel 'Imemb'"
    assert len(onsets(recording.sweeps[0], 1)) == 20


def test_a_mislabelled_command(hard, tmp_path):
    content = (hard / "18425108_abf1.abf").read_bytes()
    (tmp_path / "a.abf").write_bytes(content[:1354] + b"mV" + content[1356:])
    for path in (hard / "DRN094_5ht_aec.abf", tmp_path / "a.abf"):
        recording = read(path)
        assert recording.clamp == "current"
        assert "labelled voltage clamp" in recording.warnings[0]
        assert read(path, clamp="voltage").clamp == "voltage"


@pytest.mark.parametrize("way", ["given.atf", "given.abf", "beside.abf", "beside.atf", "copy"])
def test_a_stimulus_file_is_scaled_and_its_ends_are_not_played(hard, tmp_path, way):
    path, file = shutil.copy(hard / "171116sh_0015.abf", tmp_path), hard / f"{SINE}{way[-4:]}"
    if way.startswith("beside"):
        shutil.copy(file, tmp_path)
    recording = read(path, stimulus=file if way.startswith("given") else None)
    assert ("copy" if way == "copy" else file.name) in recording.stimulus_source
    expected = 0.25 * np.loadtxt(hard / f"{SINE}.atf", skiprows=11)[:, 1] - 70
    expected[:1562] = expected[-1562:] = -70
    assert (recording.clamp, len(recording.sweeps), recording.warnings) == ("voltage", 3, ())
    for sweep in recording.sweeps:
        np.testing.assert_allclose(sweep.voltage, expected, atol=0.02 if way == "copy" else 1e-3)


def test_a_stimulus_file_that_has_changed_since_is_not_used(hard, tmp_path):
    text = (hard / f"{SINE}.atf").read_text().replace("\t-", "\t")
    (tmp_path / f"{SINE}.atf").write_text(text)
    recording = read(shutil.copy(hard / "171116sh_0015.abf", tmp_path))
    assert recording.sweeps[0].voltage.min() == pytest.approx(-75, abs=0.02)
    assert "is not what was played" in recording.warnings[0]


def test_heka_steps_are_relative_to_holding(data):
    recording = read(data / "formats/other/test_singleFP.dat")
    steps = [sweep.current[10_000] - sweep.current[0] for sweep in recording.sweeps]
    np.testing.assert_allclose(steps, np.linspace(-0.1, 0.88, 50), atol=1e-12)
    assert recording.warnings == ()


@pytest.mark.parametrize("options", [{}, {"response_channel": "Vmon-7"}])
def test_heka_finds_the_driven_cell(hard, options):
    sweep = read(hard / "190604s1c7r1.dat", series=1, **options).sweeps[0]
    assert onsets(sweep, 1).tolist() == pytest.approx([200, 302])
    assert len(find_spikes(sweep.voltage, sweep.dt)) == 2
    with pytest.raises(InputError, match="stimulus is missing"):
        read(hard / "190604s1c7r1.dat", series=1, response_channel="Vmon-2")


@pytest.mark.filterwarnings("ignore")
def test_heka_samples_agree_with_myokit(hard):
    heka = pytest.importorskip("myokit.formats.heka")
    with heka.PatchMasterFile(str(hard / "190604s1c7r1.dat")) as file:
        expected = [1000 * sweep[6].values() for sweep in next(iter(file))[3]]
    found = [sweep.voltage for sweep in read(hard / "190604s1c7r1.dat", series=3).sweeps]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("name", "options", "onset", "levels", "duration"),
    [
        ("late_stim", {}, 215.6, (0, 0.3), 1000),
        ("zero_pad", {}, 215.6, (0, 0.3), 800),
        ("template_only", {}, 100, (0, 0.1), 500),
        ("bias_without_stimulus", {"steps": "0:100,100pA:200,0"}, 100, (-0.05, 0.05), 500),
    ],
)
def test_nwb(hard, name, options, onset, levels, duration):
    pytest.importorskip("pynwb")
    recording = read(hard / f"{name}.nwb", **options)
    (sweep,) = recording.sweeps
    assert onsets(sweep, np.mean(levels)).tolist() == pytest.approx([onset])
    assert (sweep.current.min(), sweep.current.max()) == pytest.approx(levels)
    assert len(sweep) * sweep.dt == pytest.approx(duration)
    assert "does not answer" not in " ".join(recording.warnings)


def test_nwb_sweeps_by_protocol_or_number(hard):
    pytest.importorskip("pynwb")

    def names(**options):
        return [one.name for one in read(hard / "several_protocols.nwb", **options).sweeps]

    assert names() == ["number 10, Long Square", "number 11, Noise", "number 12, Ramp"]
    assert names(series="long square") == names(sweep_numbers=10) == names()[:1]
    assert names(sweep_numbers="11-20") == names(sweeps="1-2") == names()[1:]
    with pytest.raises(InputError, match="run from 10 to 12"):
        names(sweep_numbers="2")


@pytest.mark.parametrize(
    ("name", "stimulus", "count"),
    [
        ("18425108.abf", None, 20),
        ("exp_SpikeRec_ch0_1028.ibw", "exp_SpikeRec_ch1_1028.ibw", 1),
        ("exp_SpikeRec_ch1_1028.ibw", "exp_SpikeRec_ch0_1028.ibw", 1),
        ("fast_500Hz_20mV_248_spikes.csv", None, 248),
        ("broad_6_spikes.csv", None, 6),
    ],
)
def test_spike_counts(hard, name, stimulus, count):
    pytest.importorskip("igor2" if stimulus else "numpy")
    recording = read(hard / name, stimulus=stimulus and hard / stimulus)
    (sweep,) = recording.sweeps
    assert (recording.clamp, len(find_spikes(sweep.voltage, sweep.dt))) == ("current", count)


@pytest.mark.parametrize(
    ("name", "options", "skipped", "dt"),
    [
        ("comma_spelled_header.csv", {}, 1, 0.2),
        ("units_on_lines.asc", {}, 3, 0.25),
        ("repeated_times.txt", {"voltage_unit": "mV", "require_stimulus": False}, 0, 0.04),
    ],
)
def test_text(hard, name, options, skipped, dt):
    (sweep,) = read(hard / name, **options).sweeps
    table = np.loadtxt(hard / name, skiprows=skipped, delimiter="," if "csv" in name else None)
    np.testing.assert_array_equal(sweep.voltage, table[:, -1])
    assert sweep.dt == pytest.approx(dt, rel=1e-9)


def test_the_pacemakers_spikes_keep_their_samples(data):
    for path in (data / "recordings/pacemaker").glob("*.csv"):
        (sweep,) = read(path).sweeps
        time, _, voltage = np.loadtxt(path, delimiter=",", skiprows=1).T
        np.testing.assert_allclose(np.interp(time, sweep.time, sweep.voltage), voltage, atol=1e-6)


def test_a_folder_as_its_lab_saved_it(data):
    pytest.importorskip("igor2")
    steps = data / "recordings/steps"
    with pytest.raises(InputError, match="--series: 0 = IDrest; 1 = IV"):
        read(steps / "C060109A1")
    recording = read(steps / "C060109A1", series="IDrest")
    expected = np.load(steps / "layer5_C060109A1.npz")["voltage_mV"]
    found = np.array([sweep.voltage for sweep in recording.sweeps])
    # The archive has them in the order of their currents.
    matches = [np.abs(expected - row).max(axis=1).argmin() for row in found]
    assert sorted(matches) == list(range(32))
    np.testing.assert_allclose(found, expected[matches], atol=1e-4)
    assert recording.sweeps[0].name == "X_IDrest_ch0_326.ibw + X_IDrest_ch1_326.ibw"
    assert "does not answer" not in " ".join(recording.warnings)

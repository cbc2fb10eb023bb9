"""Real files, against the answers recorded with them in the data folder's README."""

import numpy as np
import pytest

from jaxfit.errors import InputError
from jaxfit.recordings import find_spikes, read

UNITS = {"voltage_unit": "mV", "current_unit": "nA"}
EXTRAS = {".nwb": "pynwb", ".ibw": "igor2", ".wcp": "neo", ".axgx": "neo"}


def count_spikes(recording):
    return sum(len(find_spikes(sweep.voltage, sweep.dt)) for sweep in recording.sweeps)


def sample(data, pattern):
    (path,) = (
        each for each in (data / "formats").glob(f"*/{pattern}") if each.parent.name != "hard"
    )
    pytest.importorskip(EXTRAS.get(path.suffix, "numpy"))
    return path


# The first samples of the response are in mV or pA.
@pytest.mark.parametrize(
    ("pattern", "clamp", "rate", "shape", "first", "stimulus"),
    [
        ("05210017*", "voltage", 20000, (6, 60000), [-136.2915, -135.0098], "epoch table"),
        ("130618*", "voltage", 50000, (3, 50000), [-188.3302, -188.3302], None),
        ("171116sh*", "current", 20000, (11, 20000), [-61.4319, -61.5540], "epoch table"),
        ("17o05028*", "current", 20000, (16, 60000), [-47.0886, -47.1497], "epoch table"),
        ("18702001*.abf", "voltage", 20000, (3, 20000), [-10.4980, -11.2305], "epoch table"),
        ("18702001*.atf", "voltage", 20000, (3, 20000), [-10.4980, -11.2305], None),
        ("2020_06_16*", "voltage", 10000, (2, 22040), [0.6104, 0.3052], "holding level"),
        ("2020_07_29*", "current", 10000, (1, 184320), [-42.1143, -41.8091], "I_Com"),
        ("File_axon_3*", "current", 20000, (5, 20644), [], "epoch table"),
        ("File_axon_7*", "voltage", 1e6 / 2480, (12, 1615), [-1.4807, -0.8093], "holding level"),
        ("pclamp11*", "voltage", 20000, (10, 4000), [-0.2399, -0.0247], "epoch table"),
        ("Lantyer*_CC.nwb", "current", 20000, (10, 23200), [-69.8438], "NWB stimulus"),
        ("Lantyer*_C.nwb", "voltage", 50000, (2, 29750), [-187.5], "NWB stimulus"),
        ("99111002.nwb", "current", 10000, (16, 7168), [-15.5, -16.5], "NWB stimulus"),
        ("B95_Ch0*", "voltage", 4000, (1, 12000), [-28.1236], None),
        ("B95_Ch3*", "current", 4000, (1, 12000), [-68.5904], None),
        ("wcp-file.wcp", "voltage", 1000, (11, 256), [-16657.588], "Vm"),
        ("*.axgx", "voltage", 20000, (6, 1000), [], None),
        ("test_singleFP.dat", "current", 25000, (50, 25000), [], "HEKA protocol"),
        ("*.sanpy", "current", 10000, (18, 1600), [-67.5354], None),
    ],
)
def test_sample_files(data, pattern, clamp, rate, shape, first, stimulus):
    recording = read(sample(data, pattern), require_stimulus=False)
    sweep = recording.sweeps[0]
    assert (recording.clamp, len(recording.sweeps), len(sweep)) == (clamp, *shape)
    assert 1000 / sweep.dt == pytest.approx(rate, rel=1e-9)
    response = sweep.voltage if clamp == "current" else 1000 * sweep.current
    np.testing.assert_allclose(response[: len(first)], first, rtol=1e-7, atol=1e-4)
    if stimulus:
        assert stimulus in recording.stimulus_source
    else:
        with pytest.raises(InputError, match=r"stimulus is missing.*--stimulus.*--steps"):
            read(sample(data, pattern))


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("test_0001.abf", "--response-channel"),
        ("*-empty.wcp", "no records"),
        ("zero_ISI*", "--voltage-unit"),
    ],
)
def test_files_that_lack_something(data, pattern, message):
    with pytest.raises(InputError, match=message):
        read(sample(data, pattern), require_stimulus=False)


def test_what_they_lack_can_be_supplied(data):
    text = read(sample(data, "zero_ISI*"), voltage_unit="mV", require_stimulus=False).sweeps[0]
    assert (len(text), text.dt, text.voltage[1]) == (7168, 0.1, -77.5)
    igor = read(sample(data, "B95_Ch3*"), stimulus=sample(data, "B95_Ch0*")).sweeps[0]
    assert igor.current[0] == pytest.approx(-0.0281236, abs=1e-7)
    chosen = {"response_channel": "V1", "stimulus_channel": "I2", **UNITS}
    many = read(sample(data, "test_0001.abf"), **chosen).sweeps[0]
    assert (len(many), many.voltage[0]) == (12896, pytest.approx(-0.2441, abs=1e-4))


@pytest.mark.parametrize("pattern", ["17o05028*", "DRN159_5ht_steps.abf"])
def test_epoch_tables_agree_with_neo(data, pattern):
    neo = pytest.importorskip("neo")
    (path,) = data.rglob(pattern)
    waveforms, _, units = neo.io.AxonIO(str(path)).read_raw_protocol()
    recording = read(path)
    output = units.index("pA" if recording.clamp == "current" else "mV")
    for sweep, outputs in zip(recording.sweeps, waveforms, strict=True):
        command = 1000 * sweep.current if recording.clamp == "current" else sweep.voltage
        np.testing.assert_allclose(np.diff(command), np.diff(outputs[output]), atol=1e-9)


def test_the_amplifiers_holding_current_joins_the_command(data):
    path = data / "recordings/raphe/DRN159_5ht_steps.abf"
    command, measured = read(path), read(path, stimulus_channel=1)
    for clean, noisy in zip(command.sweeps, measured.sweeps, strict=True):
        assert len(np.unique(clean.current)) <= 3
        assert np.mean(np.abs(clean.current - noisy.current)) < 0.001
        assert clean.holding == pytest.approx(-0.0214, abs=0.001)


@pytest.mark.parametrize(
    ("pattern", "count"),
    [("171116sh_0016*", 10), ("17o05028*", 375), ("DRN158_gaba_aec*", 0), ("DRN159_5ht_aec*", 0)],
)
def test_spike_counts(data, pattern, count):
    assert count_spikes(read(next(data.rglob(pattern)))) == count


def test_spikes_that_peak_below_zero_are_found_too(data):
    sweeps = read(sample(data, "File_axon_3*")).sweeps
    peaks = np.concatenate([s.voltage[find_spikes(s.voltage, s.dt)] for s in sweeps])
    assert np.sum(peaks > 0) == 42
    assert 1 <= np.sum(peaks <= 0) <= 2
    assert peaks.min() > -20


@pytest.mark.parametrize("name", ["rvlm_clean", "hh", "motoneuron", "b4"])
def test_reference_traces_are_read_exactly(data, name):
    recording = read(data / f"twin/{name}.csv")
    sweep = recording.sweeps[0]
    columns = np.loadtxt(data / f"twin/{name}.csv", delimiter=",", skiprows=1).T
    np.testing.assert_array_equal(
        [sweep.current, sweep.voltage, *sweep.others.values()], columns[1:]
    )
    assert count_spikes(recording) == np.sum((columns[2, :-1] < 0) & (columns[2, 1:] >= 0))
    assert recording.warnings == ()


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("20120406_1_3_19", 62),
        ("20120406_1_3_15", 65),
        ("20120424_1_1_21", 26),
        ("20120424_1_1_15", 24),
    ],
)
def test_hvc(data, name, count):
    stem = f"{data}/recordings/hvc/{name}"
    recording = read(f"{stem}v.dat", stimulus=f"{stem}i.dat", dt=0.02, **UNITS)
    assert count_spikes(recording) == count
    assert np.abs(recording.sweeps[0].current - np.loadtxt(f"{stem}i.dat")).max() < 0.02
    assert "transient" in " ".join(recording.warnings)


@pytest.mark.parametrize("name", ["DRN158_gaba_training", "DRN159_5ht_test"])
def test_raphe_needs_no_options_and_no_cleaning(data, name):
    recording = read(data / f"recordings/raphe/{name}.abf")
    assert (recording.clamp, recording.warnings) == ("current", ())
    assert 0.3 < recording.sweeps[0].current.max() < 0.41


def test_electrode_recording_in_si_units(data):
    folder = data / "recordings/electrode"
    options = {
        "stimulus": folder / "current.npy",
        "dt": 0.1,
        "voltage_unit": "V",
        "current_unit": "A",
    }
    for name in ("trace", "compensatedtrace"):
        assert count_spikes(read(folder / f"{name}.npy", **options)) == 5


@pytest.mark.parametrize(
    ("name", "sweeps"),
    [("sine_wave", 1), ("ap", 1), ("inactivation", 16), ("activation_kinetics_2", 6)],
)
def test_herg(data, name, sweeps):
    folder = data / "recordings/herg"
    options = {"stimulus": folder / f"{name}_protocol.mat", "dt": 0.1, "split": sweeps, **UNITS}
    recording = read(next(folder.glob(f"{name}_16713110*")), **options)
    assert recording.clamp == "voltage"
    assert [sweep.voltage[0] for sweep in recording.sweeps] == [-80] * sweeps


def test_nav(data):
    path = next((data / "recordings/nav").glob("*.csv"))
    sweeps = read(path, dt=0.04, current_unit="nA", steps="-100:10,header:20,-100:10").sweeps
    columns = np.loadtxt(path, delimiter=",").T
    np.testing.assert_array_equal([sweep.current for sweep in sweeps], columns[:, 1:])
    for sweep, level in zip(sweeps, columns[:, 0], strict=True):
        np.testing.assert_array_equal(
            sweep.voltage, np.repeat([-100, level, -100], [250, 500, 250])
        )


@pytest.mark.parametrize("share", [0.001, 0.5, 0.8])
@pytest.mark.parametrize(
    "pattern",
    ["171116sh*", "File_axon_3*", "wcp-file.wcp", "*.axgx", "test_singleFP.dat", "B95_Ch3*"],
)
def test_truncated_samples_are_refused(data, tmp_path, pattern, share):
    path = sample(data, pattern)
    (tmp_path / path.name).write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"truncated|not that"):
        read(tmp_path / path.name, require_stimulus=False)

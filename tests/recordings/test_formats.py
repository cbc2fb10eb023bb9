"""Each format that the tests can write for themselves, whole and damaged."""

import struct
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.io import savemat

from jaxfit.errors import InputError
from jaxfit.recordings import Recording, Sweep, limits, read
from jaxfit.recordings.atf_stimulus import write_atf as write_atf_stimulus

STEPS = "0:10,1.25nA:40"


def write_abf(path, cell):
    from pyabf.abfWriter import writeABF1

    writeABF1(np.array([cell.voltage] * 3), str(path), 20000, units="mV")
    return {"steps": STEPS}, 3, 1e-4


def write_atf(path, cell):
    lines = ["ATF\t1.0", "2\t5", '"Comment=a=b"', '"Signals="' + '\t"IN 0"\t"IN 1"' * 2]
    lines.append('"Time (s)"' + "".join(f'\t"Trace #{k} (mV)"\t"Trace #{k} (pA)"' for k in (1, 2)))
    rows = np.column_stack([cell.time / 1e3, *[cell.voltage, 1e3 * cell.current] * 2])
    np.savetxt(path, rows, delimiter="\t", header="\n".join(lines), comments="")
    return {}, 2, 1e-9


def write_npy(path, cell):
    np.save(path, np.array([cell.time / 1e3, cell.voltage / 1e3, cell.current / 1e9]))
    return {"voltage_unit": "V", "current_unit": "A", "time_unit": "s"}, 1, 1e-9


def write_npz(path, cell):
    np.savez_compressed(path, v_mV=[cell.voltage] * 2, i_nA=cell.current, dt_ms=0.05, note="x")
    return {}, 2, 1e-9


def write_mat(path, cell):
    sweeps = np.empty(2, object)
    sweeps[:] = [{"Vm": cell.voltage, "I": 1e3 * cell.current}] * 2
    savemat(path, {"t_ms": cell.time, "sweeps": sweeps, "who": "cell 3"}, do_compression=True)
    return {"voltage_unit": "mV", "current_unit": "pA"}, 2, 1e-9


def write_mat73(path, cell):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{name}", data=[cell.voltage]).ref for name in "ab"]
        file["data/V_mV"] = np.array([cells], dtype=h5py.ref_dtype)
        file["data/I_nA"] = [cell.current]
        file["name"] = np.uint16([[99], [101]])
        file["name"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return {"dt": 0.05}, 2, 1e-9


def write_xlsx(path, cell):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["Age", 21], ["Weight", 30.5], ["Bath", 32]):
        book.active.append(row)
    sheet = book.create_sheet("Cell 1")
    for row in (["Cell 1, steps"], [], ["Time", "I", "Vm"], ["ms", "nA", "mV"]):
        sheet.append(row)
    for row in zip(cell.time, cell.current, cell.voltage, strict=True):
        sheet.append(row)
    book.save(path)
    return {}, 1, 1e-9


def write_ibw(path, cell):
    """Version 2 of Igor's binary wave, from WaveMetrics' Technical Note 003."""
    pytest.importorskip("igor2")
    data = cell.voltage.astype("<f4").tobytes()
    wave = struct.pack("<hI20s2hI4s4sih2d", 2, 0, b"Vm", 0, 0, 0, b"mV", b"s", 1200, 0, 5e-5, 0)
    body = wave.ljust(110, b"\0") + data + bytes(16)
    head = struct.pack("<h3i", 2, len(body), 0, 0)
    checksum = -int(np.frombuffer(head + body[:126], "<i2").sum()) % 65536
    path.write_bytes(head + struct.pack("<H", checksum) + body)
    return {"steps": STEPS}, 1, 1e-6


def write_smr(path, cell):
    """Version 6 of CED's SON format, with one block of floats for each channel."""
    pytest.importorskip("neo")
    head = struct.pack(
        "<h10s8s3hi5hid", 6, b"(C) CED 87", b"", 1, 1, 0, 1024, 2, 0, 0, 0, 0, 59950, 1e-6
    )
    described, blocks = b"", b""
    for title, unit, values in ((b"Vm", b"mV", cell.voltage), (b"Im", b"nA", cell.current)):
        at = 1024 + len(blocks)
        fields = (
            0,
            -1,
            at,
            at,
            1,
            0,
            0,
            0,
            0,
            0,
            b"",
            59950,
            50,
            0,
            title,
            20000,
            9,
            0,
            0,
            0,
            unit,
            1,
        )
        described += struct.pack("<h3i6h72p2ih10pfBb2f6ph", *fields)
        blocks += struct.pack("<4i2h", -1, -1, 0, 59950, 0, 1200) + values.astype("<f4").tobytes()
    path.write_bytes(head.ljust(512, b"\0") + described.ljust(512, b"\0") + blocks)
    return {}, 1, 1e-6


def new_nwb():
    pynwb = pytest.importorskip("pynwb")
    content = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    device = content.create_device(name="amplifier")
    return pynwb, content, content.create_icephys_electrode(name="e", description="", device=device)


def write_nwb(path, cell, *, with_voltage_clamp=False):
    pynwb, content, electrode = new_nwb()
    kinds, shared = pynwb.icephys, {"electrode": electrode, "rate": 20000.0, "gain": 1.0}
    for sweep in np.uint32([9, 10]):
        content.add_acquisition(
            kinds.CurrentClampSeries(
                name=f"v{sweep}",
                data=cell.voltage + 10,
                conversion=1e-3,
                offset=-0.01,
                bias_current=-1e-10,
                sweep_number=sweep,
                **shared,
            )
        )
        content.add_stimulus(
            kinds.CurrentClampStimulusSeries(
                name=f"i{sweep}",
                data=cell.current + 0.1,
                conversion=1e-9,
                sweep_number=sweep,
                **shared,
            )
        )
    if with_voltage_clamp:
        content.add_acquisition(
            kinds.VoltageClampSeries(name="seal", data=cell.current / 1e9, **shared)
        )
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(content)
    return {}, 2, 1e-7


WRITERS = {
    "a.abf": write_abf,
    "a.atf": write_atf,
    "a.npy": write_npy,
    "a.npz": write_npz,
    "a.mat": write_mat,
    "v73.mat": write_mat73,
    "a.xlsx": write_xlsx,
    "a.ibw": write_ibw,
    "a.smr": write_smr,
    "a.nwb": write_nwb,
}


@pytest.fixture(scope="module", params=WRITERS)
def written(request, tmp_path_factory, cell):
    path = tmp_path_factory.mktemp("formats") / request.param
    return path, *WRITERS[request.param](path, cell)


@pytest.mark.parametrize("suffix", [None, ".dat", ".csv"])
def test_a_format_is_told_by_its_content(written, tmp_path, assert_is_cell, suffix):
    path, options, sweeps, tolerance = written
    copy = tmp_path / f"copy{suffix or path.suffix}"
    copy.write_bytes(path.read_bytes())
    assert_is_cell(read(copy, **options), sweeps, tolerance)


@pytest.mark.parametrize("share", [0.0005, 0.02, 0.52, 0.9])
def test_a_truncated_file_is_refused(written, tmp_path, share):
    path, options, *_ = written
    whole = path.read_bytes()
    (tmp_path / path.name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=path.name):
        read(tmp_path / path.name, **options)


def test_too_many_values_are_refused(written, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUES", 1000)
    with pytest.raises(InputError, match="over the limit of 1,000"):
        read(written[0], **written[1])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "is empty"),
        ("a.abf", b"not a recording", "named like a file in ABF format"),
        ("a.abf", b"\x89PNG\r\n\x1a\n", "picture"),
        ("a.nwb", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        ("a.csv", b"<!DOCTYPE html><p>1</p>", "web page"),
        ("a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as xlsx"),
        ("a.dat", bytes(range(256)), "neither text nor"),
        ("a.dat", b"DAT1\0\0\0\0" + bytes(99), "as a bundle"),
        ("a.smr", b"\x06\0(C) CED 87" + bytes(9), "as Spike2"),
        ("a.csv", "t_ms,V_mV\n0,1\n1,2\n".encode("utf-16")[:-1], "truncated"),
    ],
)
def test_wrong_types(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


def test_paths_that_are_not_usable_files(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10)
    (tmp_path / "big").write_bytes(bytes(11))
    for name, message in (("", "is a folder"), ("absent", "does not exist"), ("big", "the limit")):
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"v": 1}], dtype=object))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npy")


def test_a_missing_extra_is_named(tmp_path, cell, monkeypatch):
    write_xlsx(tmp_path / "a.xlsx", cell)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="'formats' extra"):
        read(tmp_path / "a.xlsx")


def test_a_packed_igor_experiment(tmp_path, cell, assert_is_cell):
    options, _, tolerance = write_ibw(tmp_path / "a.ibw", cell)
    waves = [(tmp_path / "a.ibw").read_bytes().replace(b"Vm\0", name) for name in (b"Vm0", b"Vm1")]
    records = [struct.pack("<Hhi", 3, 0, len(wave)) + wave for wave in waves]
    (tmp_path / "a.pxp").write_bytes(b"".join(records))
    assert_is_cell(read(tmp_path / "a.pxp", **options), 2, tolerance)


def test_nwb_with_both_clamps(tmp_path, cell, assert_is_cell):
    write_nwb(tmp_path / "a.nwb", cell, with_voltage_clamp=True)
    with pytest.raises(InputError, match=r"--series.*e/voltage clamp"):
        read(tmp_path / "a.nwb")
    assert_is_cell(read(tmp_path / "a.nwb", clamp="current"), 2, 1e-7)
    with pytest.raises(InputError, match="no stimulus series"):
        read(tmp_path / "a.nwb", series="e/voltage clamp")


def test_nwb_table_of_recordings(tmp_path, cell, assert_is_cell):
    pynwb, content, electrode = new_nwb()
    shared = {"electrode": electrode, "gain": 1.0, "timestamps": 5 + np.arange(2400) / 20000}
    both = {
        "response": pynwb.icephys.CurrentClampSeries(
            name="v", data=np.tile(cell.voltage, 2) / 1e3, **shared
        ),
        "stimulus": pynwb.icephys.CurrentClampStimulusSeries(
            name="i", data=np.tile(cell.current, 2) / 1e9, **shared
        ),
    }
    for first in (0, 1200):
        rows = {
            f"{role}_{key}": n
            for role in both
            for key, n in (("start_index", first), ("index_count", 1200))
        }
        content.add_intracellular_recording(electrode=electrode, **both, **rows)
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(content)
    assert_is_cell(read(tmp_path / "a.nwb"), sweeps=2)


def test_data_frames(cell, assert_is_cell):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(
        {"Time (ms)": cell.time, "I_nA": cell.current, "Vm [mV]": cell.voltage}
    )
    assert_is_cell(read(frame.assign(cell="a")))
    assert_is_cell(read(frame.set_index("Time (ms)")))
    assert_is_cell(read(pandas.concat([frame.assign(sweep=name) for name in "ba"])), sweeps=2)


def test_neo_objects(cell, assert_is_cell):
    neo, quantities = pytest.importorskip("neo"), pytest.importorskip("quantities")
    block = neo.Block()
    for start in (0, 5):
        clock = {"sampling_rate": 20 * quantities.kHz, "t_start": start * quantities.s}
        block.segments.append(neo.Segment())
        block.segments[-1].analogsignals.append(neo.AnalogSignal(cell.current * 1e3, "pA", **clock))
        block.segments[-1].analogsignals.append(neo.AnalogSignal(cell.voltage / 1e3, "V", **clock))
    assert_is_cell(read(block), sweeps=2)
    assert read(block).sweeps[1].start == 0
    current, voltage = block.segments[0].analogsignals
    for recording in (
        read(block.segments[0]),
        read([voltage, current]),
        read(voltage, stimulus=current),
    ):
        assert_is_cell(recording)


def write_nwb_sweep(path, response, stimulus=None, template=None, kind="CurrentClamp"):
    """Each signal is the keywords of its series."""
    pynwb, content, electrode = new_nwb()
    shared = {"electrode": electrode, "rate": 20000.0, "gain": 1.0}
    content.add_acquisition(getattr(pynwb.icephys, f"{kind}Series")(name="r", **shared | response))
    for add, own in ((content.add_stimulus, stimulus), (content.add_stimulus_template, template)):
        if own:
            add(getattr(pynwb.icephys, f"{kind}StimulusSeries")(name="s", **shared | own))
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(content)
    return path


@pytest.mark.parametrize(
    ("rows", "start", "rate"),
    [
        (slice(200, 1000), 7.01, 20000.0),
        (slice(100, None, 20), 7.005, 1000.0),
        # A clock of its own, and then a starting time that the response belies.
        (slice(None), 0.0, 20000.0),
        (slice(None), 7.02, 20000.0),
    ],
)
def test_nwb_starting_times(tmp_path, cell, assert_is_cell, rows, start, rate):
    response = {"data": cell.voltage / 1e3, "starting_time": 7.0}
    stimulus = {"data": cell.current[rows] / 1e9, "starting_time": start, "rate": rate}
    assert_is_cell(read(write_nwb_sweep(tmp_path / "a.nwb", response, stimulus)))


def test_nwb_template_where_the_stimulus_is_absent_or_wrong(tmp_path, cell, assert_is_cell):
    response, template = {"data": cell.voltage / 1e3}, {"data": cell.current / 1e9}
    for stimulus in (None, {"data": -cell.current / 1e9}):
        assert_is_cell(read(write_nwb_sweep(tmp_path / "a.nwb", response, stimulus, template)))


@pytest.mark.parametrize("padding", [0.0, np.nan])
def test_nwb_padding(tmp_path, cell, assert_is_cell, padding):
    response, stimulus = (
        {"data": np.append(row, [padding] * 300)}
        for row in (cell.voltage / 1e3, cell.current / 1e9)
    )
    assert_is_cell(read(write_nwb_sweep(tmp_path / "a.nwb", response, stimulus)))


def test_nwb_bias_is_added_once(tmp_path, cell):
    path = write_nwb_sweep(tmp_path / "a.nwb", {"data": cell.voltage / 1e3, "bias_current": -1e-10})
    for options in ({"steps": STEPS}, {"stimulus": {"I_nA": cell.current}}):
        for bias in (None, "-100pA"):
            sweep = read(path, bias=bias, **options).sweeps[0]
            np.testing.assert_allclose(sweep.current, cell.current - 0.1)


def test_nwb_with_the_wrong_clamp(tmp_path, cell, assert_is_cell):
    signals = {"data": cell.current / 1e9}, {"data": cell.voltage / 1e3}
    assert_is_cell(read(write_nwb_sweep(tmp_path / "a.nwb", *signals, kind="VoltageClamp")))


@pytest.mark.parametrize("length", [100, 6200, 6263])
def test_an_atf_stimulus_avoids_the_ends_that_clampex_skips(tmp_path, length):
    current = np.linspace(0.1, 0.2, length)
    write_atf_stimulus(Recording((Sweep(0.1, current, holding=-0.02),)), tmp_path / "a.atf")
    written = np.loadtxt(tmp_path / "a.atf", skiprows=11)[:, 1] / 1000
    played = written[len(written) // 64 : len(written) - len(written) // 64]
    np.testing.assert_allclose(played[played != -0.02], current)
    assert written[0] == written[-1] == -0.02

"""Text as people save it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxfit.errors import InputError
from jaxfit.recordings import read
from jaxfit.recordings.decoding import read_text
from jaxfit.recordings.formats import text as text_format
from jaxfit.recordings.formats.labels import parse_label
from jaxfit.recordings.units import find_unit

HEADER = "time_ms,current_nA,voltage_mV"
ROWS = ["0,0,-65", "0.1,0.5,-64.5", "0.2,0.5,-64.25", "0.3,0.5,-64.125", "0.4,0,-64.5"]
VOLTAGE = [-65, -64.5, -64.25, -64.125, -64.5]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "recording.txt"

    def save(*lines, encoding="utf-8", end="\n"):
        path.write_bytes(("\n".join(lines) + end).encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    ("heading", "kind", "unit"),
    [
        ("Time (s)", "time", "s"),
        ("TIME_MS", "time", "ms"),
        ("t/ms", "time", "ms"),
        ("time_min", "time", "min"),
        ("sec", "time", "s"),
        ("Time in seconds", "time", "s"),
        ("Time..s.", "time", "s"),
        ("Vm [mV]", "voltage", "mV"),
        ("mv_12", "voltage", "mV"),
        ("V_V", "voltage", "V"),
        ("voltageMv", "voltage", "mV"),
        ("V", "voltage", None),
        ("V_m", "voltage", None),
        ("I_pA", "current", "pA"),
        ("Im (raw) (µA)", "current", "uA"),
        ("I (μA/cm²)", "current", "uA/cm2"),
        ("I (uA cm^-2)", "current", "uA/cm2"),
        ("current_uA_per_cm2", "current", "uA/cm2"),
        ("CURRENT_UA/CM2", "current", "uA/cm2"),
        ("soma_calcium_uM", "calcium", "uM"),
        ("I_pA/pF", "current", None),
        ("I_nA/mm2", "current", None),
        ("I_Na", "current", None),
        ("Trace A", None, None),
        ("step of 100 pA", None, None),
        ("Sweep #", "sweep", None),
    ],
)
def test_headings(heading, kind, unit):
    label = parse_label(heading)
    assert (label.kind, getattr(find_unit(label.unit), "symbol", None)) == (kind, unit)


@settings(max_examples=150)
@given(
    separator=st.sampled_from([",", ";", "\t", " ", "   ", "|", ", ", " ; "]),
    decimal=st.sampled_from(".,"),
    quoted=st.booleans(),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]
    ),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.lists(
        st.sampled_from(["Zelle 3, Müller", "# 21.4 °C", "", "2024", "Rate;10000", "sep=;"]),
        unique=True,
    ),
    header=st.sampled_from(
        [
            [["time_ms", "current_µA", "voltage_mV"]],
            [["TIME (MS)", "I (UA)", "VM (MV)"]],
            [["t", "Iinj", "Vm"], ["ms", "µA", "mV"]],
            [["Time", "Im", "Vm"], ["[ms]", "[uA]", "[mV]"], []],
        ]
    ),
    style=st.sampled_from(["{!r}", "{:.17E}", "{:+.12f}"]),
    order=st.permutations(range(3)),
    voltage=st.lists(st.integers(-9000, -1000), min_size=3, max_size=12),
    blank=st.integers(0, 20),
    trailing=st.booleans(),
)
def test_every_way_of_saving_reads_the_same(
    saved,
    separator,
    decimal,
    quoted,
    encoding,
    line_end,
    titles,
    header,
    style,
    order,
    voltage,
    blank,
    trailing,
):
    quoted = quoted or decimal in separator

    def line(cells):
        cells = [f'"{cells[i]}"' if quoted else cells[i] for i in order if cells]
        return separator.join(cells) + separator * trailing

    numbers = [(k / 8, 0.001, v / 100) for k, v in enumerate(voltage)]
    rows = [line([style.format(x).replace(".", decimal) for x in row]) for row in numbers]
    rows.insert(blank, "")
    content = line_end.join([*titles, *map(line, header), *rows])
    (sweep,) = read(saved(content, encoding=encoding, end=line_end), clamp="current").sweeps
    assert sweep.dt == 0.125
    np.testing.assert_allclose(sweep.current, 1)
    np.testing.assert_allclose(sweep.voltage, np.array(voltage) / 100, rtol=1e-12)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([HEADER, *ROWS]) | st.text('019.,;-e"#\t nV(s)', max_size=12), max_size=8
    ),
    st.sampled_from([{}, {"dt": 0.1, "voltage_unit": "mV", "current_unit": "nA"}]),
)
def test_any_text_is_read_or_refused_in_plain_words(saved, lines, options):
    try:
        recording = read(saved(*lines), require_stimulus=False, **options)
    except InputError as error:
        unexpected = error.__cause__
    else:
        unexpected = None
        for sweep in recording.sweeps:
            assert np.isfinite(sweep.current if sweep.voltage is None else sweep.voltage).all()
    assert unexpected is None


@pytest.mark.parametrize(
    "lines",
    [
        ["# time_ms current_nA voltage_mV", *ROWS],
        ["% " + HEADER, "% recorded today", *(row.replace(",", " ") for row in ROWS)],
        [HEADER, *ROWS[:2], "# paused", ",,", *ROWS[2:]],
        [HEADER, *(row.replace("-", "−") for row in ROWS)],
        ["Time ms Current nA Voltage mV", *(row.replace(",", " ") for row in ROWS)],
        [HEADER.replace(",", "\t"), *(row.replace(",", "\t\t") for row in ROWS)],
        [HEADER, "ms,-,-", *ROWS],
        ["Time Ms,Current N A,Voltage M V", *ROWS],
        ["time.ms,current.nA,Vm (mV)", *ROWS],
        [HEADER, *(row.replace(",", ";").replace("-64.", "-64,") for row in ROWS)],
        [HEADER, *ROWS, "", "End of export"],
        [HEADER, *ROWS, "Mean,0.3,-64.5"],
        [HEADER, ROWS[0] + " # start", *ROWS[1:]],
        ["," + HEADER, *(f"{index},{row}" for index, row in enumerate(ROWS))],
        ["cell," + HEADER + ",note", *(f'a 1,{row},"fine, thanks"' for row in ROWS)],
        [HEADER + ",note", ROWS[0] + ",sealed", *ROWS[1:]],
        [",,," + HEADER, *(",,," + row for row in ROWS)],
        [*(f"setting {index},{index}" for index in range(3)), HEADER, *ROWS],
        [
            "time_ms current_nA voltage_mV",
            *(f'"{k + 1}" ' + r.replace(",", " ") for k, r in enumerate(ROWS)),
        ],
    ],
)
def test_clutter_around_the_table(saved, lines):
    (sweep,) = read(saved(*lines)).sweeps
    assert (sweep.dt, sweep.voltage.tolist(), sweep.current[1]) == (0.1, VOLTAGE, 0.5)


@pytest.mark.parametrize(
    "rows",
    [
        ['"999.5",1,-65', '"1,000.0",1,-65', '"1,000.5",1,-65'],
        ["999,5;1;-65", "1.000,0;1;-65", "1.000,5;1;-65"],
        ["999,5\t1\t-65", "1 000,0\t1\t-65", "1 000,5\t1\t-65"],
    ],
)
def test_thousands_separators(saved, rows):
    assert read(saved(HEADER, *rows)).sweeps[0].time.tolist() == [999.5, 1000, 1000.5]


@pytest.mark.parametrize("digits", [1, 3])
@pytest.mark.parametrize("title", [[], ["Vm"], ["Cell 3, day 2"]])
def test_a_bare_column_with_decimal_commas(saved, cell, digits, title):
    rows = [f"{value:.{digits}f}".replace(".", ",") for value in cell.voltage]
    (sweep,) = read(saved(*title, *rows), dt=0.05, voltage_unit="mV", steps="0").sweeps
    np.testing.assert_allclose(sweep.voltage, cell.voltage, atol=0.51 / 10**digits)


def test_two_integers_or_one_decimal_is_ambiguous(saved):
    rows = ["-65,10", "-64,10", "-65,10", "-63,10"]
    with pytest.raises(InputError, match="two columns or one number"):
        read(saved(*rows), dt=0.1, voltage_unit="mV")
    assert read(saved("V_mV,I_pA", *rows), dt=0.1, current_unit="pA").sweeps[0].current[0] == 0.01


def test_unlabelled_columns(saved, cell, assert_is_cell):
    rows = [f"{t} {i} {v}" for t, i, v in zip(cell.time, cell.current, cell.voltage, strict=True)]
    assert_is_cell(read(saved(*rows), voltage_unit="mV", current_unit="nA"))
    with pytest.raises(InputError, match="--response-channel"):
        read(saved(*rows), voltage_unit="mV")


@pytest.mark.parametrize(
    "lines",
    [
        ["t_ms,I1_nA,V1_mV,I2_nA,V2_mV", "0,1,-60,2,-50", "1,1,-61,2,-51", "2,1,-62,,"],
        ["t_ms,I_nA,V_mV,t_ms,I_nA,V_mV", "0,1,-60,0,2,-50", "1,1,-61,1,2,-51", "2,1,-62"],
        ["t_ms,I_nA,V_mV", "0,1,-60", "1,1,-61", "2,1,-62", "0,2,-50", "1,2,-51"],
        [
            "t_ms,I_nA,V_mV",
            "0,1,-60",
            "1,1,-61",
            "2,1,-62",
            "",
            "Sweep 2",
            "t_ms,I_nA,V_mV",
            "0,2,-50",
            "1,2,-51",
        ],
        ["sweep,t_ms,I_nA,V_mV", "5,0,1,-60", ",1,1,-61", ",2,1,-62", "6,90,2,-50", ",91,2,-51"],
        ["t_ms,trial,I_nA,V_mV", "0,b,1,-60", "0,a,2,-50", "1,b,1,-61", "1,a,2,-51", "2,b,1,-62"],
    ],
)
def test_sweeps_of_unequal_length(saved, lines):
    sweeps = read(saved(*lines), clamp="current").sweeps
    assert [sweep.voltage.tolist() for sweep in sweeps] == [[-60, -61, -62], [-50, -51]]
    assert [sweep.current.tolist() for sweep in sweeps] == [[1, 1, 1], [2, 2]]
    assert [sweep.time.tolist() for sweep in sweeps] == [[0, 1, 2], [0, 1]]


@pytest.mark.parametrize("levels", ["header", "-80..-40"])
def test_a_first_row_of_levels_is_not_data(saved, levels):
    path = saved("-80,-60,-40", *["0.1,0.2,0.3", "0.11,0.21,0.31"] * 5)
    sweeps = read(path, dt=1, current_unit="nA", steps=f"-100:5,{levels}").sweeps
    assert [(len(s), s.current[0], s.voltage[-1]) for s in sweeps] == [
        (10, 0.1, -80),
        (10, 0.2, -60),
        (10, 0.3, -40),
    ]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, *(row.replace(",", " ms,", 1) for row in ROWS)], "Line 2 .*plain number"),
        ([HEADER, "#REF!,0,-65", *ROWS[1:]], "Line 2 .*#REF!"),
        ([HEADER, ",0,-65", *ROWS[1:]], "time of sample 0 is missing"),
        ([HEADER, "0.1;1.404;-65,5", "0.2;1.404;-65,25", "0.3;980;-65"], "'1.404' is ambiguous"),
        ([HEADER], "no table of numbers"),
        (["Dear colleague,", "here are 3 cells from 2024."], "no table of numbers"),
        ([HEADER, "0,zero,-65", *ROWS[1:]], "Line 2 .*'zero'"),
        ([HEADER, "O,0,-65", *ROWS[1:]], "Line 2 .*'O,0"),
        ([HEADER, *ROWS[:3], "0.3,0.5,#REF!", ROWS[4]], "Line 5 .*'#REF!'"),
        ([HEADER, *ROWS[:3], "lost the cell", *ROWS[3:]], "Line 5 .*plain number"),
        ([HEADER, *ROWS[:3], "0.3,0,5,-64", ROWS[4]], "Line 5 .*4 values"),
        ([HEADER, *ROWS[:3], "0.3,0.5,", ROWS[4]], "voltage .* missing"),
        ([HEADER, *ROWS[:4], "0.4,0"], "truncated"),
        ([HEADER, *ROWS[:4], "0.4,0,-6"], "truncated"),
        ([HEADER, *ROWS[:2], ROWS[3], ROWS[2], ROWS[4]], "0.3 is followed by 0.2"),
        ([HEADER, *reversed(ROWS)], "Time does not advance"),
    ],
)
def test_bad_tables(saved, lines, message):
    with pytest.raises(InputError, match=message):
        read(saved(*lines, end=""))


def test_a_long_preamble_of_settings(saved, cell, assert_is_cell):
    rows = [f"{t},{i},{v}" for t, i, v in zip(cell.time, cell.current, cell.voltage, strict=True)]
    assert_is_cell(read(saved(*(f"gain {k},{k},0.5" for k in range(150)), HEADER, *rows)))


def test_one_line_per_signal(saved, cell, assert_is_cell):
    signals = {"time_ms": cell.time, "I_nA": cell.current, "V_mV": cell.voltage}
    lines = [",".join([name, *map(str, row)]) for name, row in signals.items()]
    assert_is_cell(read(saved("Cell 3", *lines)))
    bare = saved(" ".join(map(str, cell.voltage)))
    assert_is_cell(read(bare, dt=0.05, voltage_unit="mV", steps="0:10,1.25nA:40"))


def test_a_file_of_many_pieces(saved, cell, assert_is_cell, monkeypatch):
    monkeypatch.setattr(text_format, "_PIECE", 4096)
    rows = [f"{t},{i},{v}" for t, i, v in zip(cell.time, cell.current, cell.voltage, strict=True)]
    assert_is_cell(read(saved(HEADER, *rows[:600], "# half way", *rows[600:])))
    with pytest.raises(InputError, match="Line 1,102"):
        read(saved(HEADER, *rows[:1100], "55,x,1", *rows[1100:]))


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("Größe = 5 µS\n", "cp1252"),
        ("I (µA) für Zelle\n", "cp850"),
        ("I (µA/cm2)\n", "mac_roman"),
        ("細胞の記録 I (μA)\n", "cp932"),
        ("Запись мембранного потенциала нейрона, первая клетка\n", "cp1251"),
        ("name = 'é'\n", "utf-16-le"),
        ("name = 'é'\n", "utf-8-sig"),
    ],
)
def test_decoding(saved, content, encoding):
    assert read_text(saved(content.replace("\n", "\r\n"), encoding=encoding, end="")) == content


def test_binary_is_not_text(saved):
    with pytest.raises(InputError, match="not a text file"):
        read_text(saved("\0\1\2\3 data"))


@pytest.mark.parametrize("mark", [",", ";", "\t"])
@pytest.mark.parametrize("quoted", [False, True])
def test_a_header_with_a_separator_after_each_letter(tmp_path, cell, assert_is_cell, mark, quoted):
    letters = mark.join(["t (ms)", "I (nA)", "V (mV)"])
    header = mark.join(f'"{one}"' if quoted and one == mark else one for one in letters)
    rows = np.c_[cell.time, cell.current, cell.voltage]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=mark, header=header, comments="")
    assert_is_cell(read(tmp_path / "a.csv"))


@pytest.mark.parametrize(
    "lines",
    [
        'Cell 3|"ms"|"nA"|"mV"',
        "[ms]|[nA]|[mV]|",
        "Time (ms)|Im (nA)|Vm (mV)",
        "time|current|voltage|ms|nA|mV",
        "time|ms|current|nA|voltage|mV",
    ],
)
@pytest.mark.parametrize("mark", [",", " ", "\t"])
def test_headings_on_lines_of_their_own(tmp_path, cell, assert_is_cell, lines, mark):
    rows, header = np.c_[cell.time, cell.current, cell.voltage], lines.replace("|", "\n")
    np.savetxt(tmp_path / "a.txt", rows, delimiter=mark, header=header, comments="")
    assert_is_cell(read(tmp_path / "a.txt"))


@pytest.mark.parametrize(("scale", "digits"), [(1, "%.1f"), (1e-3, "%.4f"), (1, "%.0f")])
def test_unlabelled_times_that_repeat(tmp_path, cell, assert_is_cell, scale, digits):
    np.savetxt(tmp_path / "a.txt", np.c_[scale * cell.time, cell.voltage], [digits, "%.12f"])
    assert_is_cell(read(tmp_path / "a.txt", voltage_unit="mV", steps="0:10,1.25nA:40"))


def test_a_name_in_a_guessed_code_page_is_warned_of(tmp_path, cell):
    rows = np.c_[cell.time, cell.current, cell.voltage]
    for name, count in (("Vm", 0), ("Napětí", 1)):
        header = f"Měření\nt (ms),I (nA),{name} (mV)"
        np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header, encoding="cp1250")
        assert sum("code page" in one for one in read(tmp_path / "a.csv").warnings) == count


def test_a_stray_byte_does_not_change_the_encoding(tmp_path):
    (tmp_path / "a.txt").write_bytes("Größe in µm".encode() + b" \xff")
    assert read_text(tmp_path / "a.txt").startswith("Größe in µm")

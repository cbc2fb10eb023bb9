"""Bundles written here, field by field, from HEKA's description of the format."""

import struct

import numpy as np
import pytest

from jaxfit.errors import InputError
from jaxfit.recordings import read

INTERVAL = 1e-4
SCALED, RELATIVE, TEMPLATE = 1, 2, 4


def record(size, fields, children=()):
    content = bytearray(size)
    for offset, code, value in fields:
        struct.pack_into(f"<{code}", content, offset, value)
    return bytes(content) + struct.pack("<i", len(children)) + b"".join(children)


def segment(level, ms, *, increment=0.0, shape=0, stored=1, order=0, factor=1.0):
    fields = [(4, "B", shape), (5, "B", stored), (6, "B", order), (8, "d", level or 0)]
    fields += [(16, "i", level is None), (20, "d", factor), (28, "d", increment)]
    return record(80, [*fields, (36, "d", ms / 1000), (48, "d", 1)])


def protocol(segments, flags=SCALED, name=b"iv"):
    output = [(30, "B", 1), (40, "8s", b"V"), (48, "d", -0.08), (76, "H", flags)]
    fields = [(4, "32s", name), (112, "d", INTERVAL), (144, "i", 3)]
    return record(248, fields, [record(400, output, segments)])


def write_bundle(path, protocols, counts=(1, 2, 3)):
    """A series of 30 ms sweeps for each protocol, all with the same current."""
    data = np.arange(300, dtype="<i2").tobytes()
    trace = [(4, "32s", b"Imon"), (40, "i", 256), (44, "i", 300), (68, "B", 3), (72, "d", 1e-12)]
    traces = [record(512, [*trace, (96, "8s", b"A"), (104, "d", INTERVAL)])]
    series = [
        record(
            64,
            [(4, "32s", b"run%d" % number)],
            [record(64, [(40, "i", number), (44, "i", count)], traces) for count in counts],
        )
        for number in range(1, len(protocols) + 1)
    ]
    pul = b"eerT" + struct.pack("<6i", 5, 8, 64, 64, 64, 512)
    pul += record(8, [], [record(64, [(4, "32s", b"E-1")], series)])
    pgf = b"eerT" + struct.pack("<5i", 4, 8, 248, 400, 80) + record(8, [], protocols)
    head, start = b"DAT2".ljust(52, b"\0") + b"\1".ljust(12, b"\0"), 256
    for suffix, item in ((b".dat", data), (b".pul", pul), (b".pgf", pgf)):
        head += struct.pack("<ii8s", start, len(item), suffix)
        start += len(item)
    path.write_bytes(head.ljust(256, b"\0") + data + pul + pgf)
    return path


def commands(path, **options):
    return np.array([sweep.voltage for sweep in read(path, **options).sweeps])


@pytest.mark.parametrize(
    ("flags", "order", "counts", "levels"),
    [
        (SCALED, 0, (1, 2, 3), [10, 30, 50]),
        (SCALED | RELATIVE, 0, (1, 2, 3), [-70, -50, -30]),
        (SCALED, 0, (1, 3), [10, 50]),
        (SCALED, 1, (1, 2, 3), [50, 30, 10]),
        (SCALED, 4, (1, 2, 3), [10, 50, 30]),
    ],
)
def test_steps(tmp_path, flags, order, counts, levels):
    step = segment(0.01, 10, increment=0.02, order=order)
    segments = [segment(-0.12, 50, stored=0), segment(None, 10), step, segment(None, 10)]
    found = commands(write_bundle(tmp_path / "a.dat", [protocol(segments, flags)], counts))
    np.testing.assert_allclose(found, [np.repeat([-80, level, -80], 100) for level in levels])


def test_a_ramp(tmp_path):
    path = write_bundle(
        tmp_path / "a.dat", [protocol([segment(None, 10), segment(0.02, 20, shape=1)])]
    )
    np.testing.assert_allclose(commands(path)[0], np.interp(range(300), [99, 299], [-80, 20]))


def test_a_template_is_found_or_named(tmp_path):
    path = write_bundle(tmp_path / "a.dat", [protocol([segment(0, 30)], SCALED | TEMPLATE)])
    with pytest.raises(InputError, match=r"stimulus is missing.*template 'iv_1\.tpl'"):
        read(path)
    wave = -60 + 10 * np.sin(np.arange(300) / 30)
    (wave / 1000).astype("<f4").tofile(tmp_path / "iv_1.tpl")
    (wave / 2000).astype("<f4").tofile(tmp_path / "iv_2_1.tpl")
    np.testing.assert_allclose(commands(path), [wave, wave / 2, wave], rtol=1e-6)


@pytest.mark.parametrize(
    ("odd", "message"),
    [({"shape": 3}, "sine"), ({"order": 5, "factor": 2.0, "increment": 0.01}, "logarithmic")],
)
def test_a_series_that_cannot_be_rebuilt_leaves_the_others(tmp_path, odd, message):
    protocols = [protocol([segment(0.01, 30, **odd)]), protocol([segment(-0.05, 30)])]
    path = write_bundle(tmp_path / "a.dat", protocols)
    np.testing.assert_allclose(commands(path, series="run2"), -50)
    with pytest.raises(InputError, match=message):
        read(path, series=0)
    sweep = read(path, series=0, steps="-80:10,-20mV").sweeps[0]
    np.testing.assert_allclose(sweep.current, np.arange(300) / 1000)

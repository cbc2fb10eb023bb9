from dataclasses import fields

import numpy as np
import pytest
from typer.testing import CliRunner

from jaxfit.cli.main import app
from jaxfit.cli.reading import ReadOptions
from jaxfit.errors import InputError
from jaxfit.recordings.options import Options

BARE = "v.dat --dt 0.5 --voltage-unit V"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("v.dat", [-0.07, -0.069, -0.068, -0.067])
    np.savetxt("i.dat", [0, 250, 250, 0])
    return tmp_path


def convert(line):
    return CliRunner().invoke(app, ["convert", *line.split()], catch_exceptions=False)


def test_two_bare_files_become_one_table(folder):
    result = convert(f"{BARE} --stimulus i.dat --current-unit pA --window 0.5:1.5 --out a.csv")
    assert (folder / "a.csv").read_text().splitlines() == [
        "time_ms,current_nA,voltage_mV",
        "0.5,0.25,-69.0",
        "1.0,0.25,-68.0",
        "1.5,0.0,-67.0",
    ]
    assert result.stdout == ""
    assert "i.dat" in result.stderr


def test_a_missing_stimulus_is_an_error_unless_allowed(folder):
    with pytest.raises(InputError, match="--stimulus"):
        convert(f"{BARE} --out a.csv")
    assert not (folder / "a.csv").exists()
    convert(f"{BARE} --out a.csv --allow-no-stimulus")
    assert (folder / "a.csv").read_text().startswith("time_ms,voltage_mV\n")


def test_nothing_is_overwritten_unasked(folder):
    (folder / "a.csv").write_text("old")
    with pytest.raises(InputError, match="--overwrite"):
        convert(f"{BARE} --steps -0.1nA --out a.csv")
    convert(f"{BARE} --steps -0.1nA --out a.csv --overwrite")
    assert "0.0,-0.1,-70.0" in (folder / "a.csv").read_text()


@pytest.mark.parametrize("name", ["v.dat", "./i.dat"])
def test_an_input_is_never_overwritten(name):
    with pytest.raises(InputError, match="also an input"):
        convert(f"{BARE} --stimulus i.dat --current-unit pA --out {name} --overwrite")


def test_the_command_line_has_every_reading_option():
    assert [field.name for field in fields(ReadOptions)] == [
        field.name for field in fields(Options)
    ]

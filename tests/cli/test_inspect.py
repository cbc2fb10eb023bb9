import json
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from jaxfit.cli.main import app, main


@pytest.fixture
def recording(tmp_path):
    time = 0.1 * np.arange(2000)
    noise = 0.2 * np.random.default_rng(0).standard_normal(2000)
    voltage = -65 + 90 * np.exp(-((time % 50 - 25) ** 2)) + noise
    path = tmp_path / "[red] $cell_$.csv"
    np.savetxt(path, np.c_[time / 1000, voltage], header="Time (s),Vm [mV]", delimiter=",")
    return path


def inspect(*arguments):
    return CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False)


def test_json(recording):
    summary = json.loads(inspect(recording, "--json", "--steps", "0:10,80pA").stdout)
    expected = {"clamp": "current", "sweeps": 1, "rate_hz": 10000, "spikes": 4, "warnings": []}
    assert {name: summary[name] for name in expected} == expected
    assert summary["noise"] == pytest.approx(0.2, rel=0.3)
    assert summary["per_sweep"][0]["stimulus"] == {"first": 0, "min": 0, "max": 0.08}


def test_a_missing_stimulus_is_described(recording, monkeypatch):
    monkeypatch.chdir(recording.parent)
    result = inspect(recording.name)
    assert result.exit_code == 0
    assert "[red] $cell_$.csv" in result.stdout
    assert "10,000 Hz" in result.stdout
    assert "--steps" in result.stderr


def test_plot(recording, tmp_path):
    inspect(recording, "--plot", tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "content", [b"", b"ABF2\0\0\6\2", b"\x89PNG\r\n", b"t_ms,V_mV\n0,-65\n0.1,-64\n0.2"]
)
def test_bad_files_exit_2_with_one_message(tmp_path, monkeypatch, capsys, content):
    (tmp_path / "bad.dat").write_bytes(content)
    monkeypatch.setattr(sys, "argv", ["jaxfit", "inspect", str(tmp_path / "bad.dat")])
    with pytest.raises(SystemExit) as stopped:
        main()
    output = capsys.readouterr()
    assert (stopped.value.code, output.out, output.err.count("bad.dat")) == (2, "", 1)


def test_inspect_and_convert_load_nothing_heavy(recording, tmp_path):
    script = (
        "import sys; from jaxfit.cli.main import app\n"
        "app(['inspect', sys.argv[1]], standalone_mode=False)\n"
        "app(['convert', sys.argv[1], '--steps=0', '--out', sys.argv[2]], standalone_mode=False)\n"
        "print('loaded', {'jax', 'scipy', 'matplotlib', 'neo', 'pynwb'} & sys.modules.keys())"
    )
    command = [sys.executable, "-c", script, recording, tmp_path / "out.csv"]
    assert "loaded set()" in subprocess.run(command, capture_output=True, text=True).stdout

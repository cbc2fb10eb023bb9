import csv
import json

import numpy as np
import pyabf
import pytest
from typer.testing import CliRunner

import jaxfit
from jaxfit import InputError
from jaxfit.cli.identify_fit import IdentifyFitOptions, identify_fit
from jaxfit.cli.main import app
from jaxfit.ensembles.batch import batch
from jaxfit.ensembles.cells import find_cells


def invoke(*words):
    return CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def experiment(cell, clean, files, tmp_path_factory):
    """A batch of a control, the same cell with half of its potassium blocked, and a bad file."""
    folder = tmp_path_factory.mktemp("experiment")
    for seed, (name, g) in enumerate((("control", 0.8), ("drug", 0.4))):
        run = jaxfit.Result(cell.with_values({"k.g": g}), "", "converged", "", 0, ()).predict(clean)
        jaxfit.write_csv(run.to_recording(0.1, seed), folder / f"{name}.csv")
    (folder / "broken.csv").write_text("no numbers here")
    (folder / "manifest.csv").write_text(
        "Cell;File;Window;Group\n"
        "control;control.csv;;=1+1\ndrug;drug.csv;0:90;<b>\n../up;broken.csv;;\n"
    )
    command = ["batch", folder / "manifest.csv", "--model", files[1], "--out", folder / "out"]
    assert invoke(*command).exit_code == 3
    return folder, command


def test_a_batch_gives_one_table_and_a_report_for_each_cell(experiment):
    out = experiment[0] / "out"
    control, drug, broken = table(out / "cells.csv")
    assert [float(row["k.g"]) for row in (control, drug)] == pytest.approx([0.8, 0.4], rel=0.05)
    assert (control["Group"], broken["status"], broken["k.g"]) == ("'=1+1", "failed", "")
    assert "broken.csv" in broken["message"]
    assert jaxfit.load(out / "cells" / "drug").recordings[0].sweeps[0].end == pytest.approx(90)
    assert sorted(p.parent.name for p in out.glob("cells/*/report.html")) == ["control", "drug"]
    assert "2 of 3 cells converged" in (out / "report.html").read_text(encoding="utf-8")


def test_a_batch_gives_the_features_of_each_cell_beside_its_model(cell, tmp_path):
    passive = cell.with_values({"k.g": 1e-9, "leak.g": 0.1}).with_free("leak.*")
    steps = jaxfit.stimuli.steps([-0.1, 0.1], start=40, stop=200, duration=220, dt=0.2)
    jaxfit.write_csv(jaxfit.simulate(passive, steps).to_recording(0.05), tmp_path / "a.csv")
    jaxfit.save_model(passive, tmp_path / "passive.toml")
    (tmp_path / "cells.csv").write_text("cell,file,misses\nb,none.csv,x\n<i>a,a.csv,y\n")
    out = tmp_path / "out"
    invoke("batch", tmp_path / "cells.csv", "--model", tmp_path / "passive.toml", "--out", out)
    failed, row = table(out / "cells.csv")
    # 0.1 mS/cm² over 10,000 µm² is 100 MΩ.
    for source in ("recorded", "predicted"):
        assert float(row[f"input_resistance_{source}"]) == pytest.approx(100, rel=0.01)
        assert float(row[f"rest_{source}"]) == pytest.approx(-62, abs=0.05)
        assert (row[f"rheobase_low_{source}"], row[f"rheobase_high_{source}"]) == ("0.1", "")
    assert list(row)[:4] == ["cell", "manifest_misses", "status", "input_resistance_MOhm"]
    assert float(row["input_resistance_MOhm_low"]) < 100 < float(row["input_resistance_MOhm_high"])
    assert (row["misses"], row["manifest_misses"], failed["manifest_misses"]) == ("", "y", "x")
    page = (out / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Input resistance (MΩ)", "over 100", "&lt;i&gt;a"))


def test_a_batch_compares_its_labelled_groups(cell, tmp_path):
    passive = cell.with_values({"k.g": 1e-9}).with_free("leak.*")
    steps = jaxfit.stimuli.steps([-0.1, 0.1], start=40, stop=200, duration=220, dt=0.2)
    leaks = {"a": 0.1, "b": 0.102, "c": 0.098, "d": 0.2, "e": 0.204, "f": 0.196}
    for seed, (name, g) in enumerate(leaks.items()):
        run = jaxfit.simulate(passive.with_values({"leak.g": g}), steps)
        jaxfit.write_csv(run.to_recording(0.05, seed), tmp_path / f"{name}.csv")
    jaxfit.save_model(passive, tmp_path / "passive.toml")
    rows = "".join(f"{name}.csv,{'wild' if g < 0.15 else '<ko>'}\n" for name, g in leaks.items())
    (tmp_path / "cells.csv").write_text("file,genotype\n" + rows)
    out = tmp_path / "out"
    invoke("batch", tmp_path / "cells.csv", "--model", tmp_path / "passive.toml", "--out", out)
    found = {row["finding"]: row for row in table(out / "groups.csv")}
    assert float(found["input_resistance"]["difference"]) == pytest.approx(-50, abs=1)
    assert found["rest"]["verdict"] == "not shown"
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Input resistance is lower in &lt;ko&gt; than in wild" in page


def test_a_batch_resumes_and_refuses_other_settings(experiment):
    folder, command = experiment
    kept = folder / "out" / "cells" / "control" / "result.json"
    before = kept.stat().st_mtime_ns, table(folder / "out" / "cells.csv")
    assert invoke(*command).exit_code == 3
    assert (kept.stat().st_mtime_ns, table(folder / "out" / "cells.csv")) == before
    with pytest.raises(InputError, match="other data or settings"):
        invoke(*command, "--seed", "1")
    with pytest.raises(InputError, match="among"):
        batch(folder, out=folder)


def test_a_folder_has_a_cell_for_each_file_and_subfolder(tmp_path):
    names = ["a.abf", "a.csv", "b.nwb", "c/1.abf", "c/2.abf", "old/result.json", "old/x.csv"]
    for name in [*names, "README.txt", ".hidden.csv", "photo.png", "steps.csv"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    cells = find_cells(tmp_path, {"stimulus": tmp_path / "steps.csv"})
    assert {one.name: len(one.sources) for one in cells} == {"a.abf": 1, "a.csv": 1, "b": 1, "c": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,voltage\n0,1\n", "no column named 'file'"),
        ("file\n", "holds no recordings"),
        ("file,sweeps\na.abf,0,2\n", "more fields than headings"),
        ("file,dt\na.abf,fast\n", "give a number"),
        ("file\nx/a.abf\ny/a.abf\n", "add a 'cell' column"),
        ("cell,file\nA,a.abf\na,b.abf\n", "share a folder"),
    ],
)
def test_a_bad_manifest_is_refused(tmp_path, text, message):
    (tmp_path / "cells.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        find_cells(tmp_path / "cells.csv", {})


def test_compare_names_the_blocked_channel(experiment, tmp_path):
    fits = [experiment[0] / "out" / "cells" / name for name in ("control", "drug")]
    found = json.loads(invoke("compare", *fits, "--json", "--out", tmp_path).stdout)["channels"]
    assert (found["k"]["verdict"], found["leak"]["verdict"]) == ("reduced", "unchanged")
    assert -55 < found["k"]["low_percent"] < -50 < found["k"]["high_percent"] < -45
    assert "k is reduced" in (tmp_path / "comparison.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="already exists"):
        invoke("compare", *fits, "--out", tmp_path)
    direct = json.loads(invoke("compare", experiment[0] / "control.csv", fits[1], "--json").stdout)
    assert direct["channels"]["k"]["change_percent"] == pytest.approx(-50, abs=3)
    assert direct["classes"][direct["main"]]["verdict"] == "reduced"


def test_ensemble_writes_its_table_and_report(draws, files, tmp_path):
    flags = ["--model", files[1], "--noise", 0.3, "--draws", 4, "--out", tmp_path]
    assert invoke("ensemble", files[0], *flags).exit_code == 0
    rows = table(tmp_path / "members.csv")
    found = [[float(row[name]) for name in draws.names] for row in rows]
    assert found == pytest.approx(draws.values[:4], rel=1e-6)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("Currents and charge", "Covariance", "Noise-induced"))
    same = json.loads(invoke("compare", tmp_path, tmp_path, "--json").stdout)["channels"]["k"]
    assert same["low_percent"] < same["change_percent"] == 0 < same["high_percent"]


def test_identify_reports_on_a_fit(experiment, tmp_path):
    result = jaxfit.load(experiment[0] / "out" / "cells" / "control")
    found = identify_fit(result, IdentifyFitOptions(profile="k.g", report=tmp_path / "a.html"))
    assert (found["rank"], found["lie"]["rank"]) == (5, 7)
    assert found["profiles"]["k.g"]["low"] < 0.8 < found["profiles"]["k.g"]["high"]
    assert "Observability" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_a_design_keeps_its_limits_and_its_promise(cell, files, tmp_path):
    flags = "--amplitude -1:2 --voltage -85:-45 --duration 60 --dt 0.05 --parameters k.* "
    flags += "--trials 120 --cells 2 --spread 0.02 --json"
    run = invoke("design", "--model", files[1], "--out", tmp_path, *flags.split())
    promised = json.loads(run.stdout)
    assert max(promised["errors"].values()) < 0.8 * max(promised["random_errors"].values())
    stimulus = jaxfit.read_stimulus(tmp_path / "stimulus.csv")
    current = stimulus.sweeps[0].current
    response = jaxfit.Result(cell, "", "converged", "", 0, ()).predict(stimulus)
    assert -1 <= current.min() < current.max() <= 2
    assert -85 < response.voltage.min() < response.voltage.max() < -45
    fitted = jaxfit.fit(response.to_recording(0.25), cell).parameters
    found = {name: fitted[name].stderr / abs(cell.values[name]) for name in promised["errors"]}
    assert found == pytest.approx(promised["errors"], rel=0.3)

    atf = pyabf.ATF(tmp_path / "stimulus.atf")
    margin = (len(atf.sweepY) - len(current)) // 2
    assert margin >= len(atf.sweepY) // 64
    assert atf.sweepY == pytest.approx(1e3 * np.pad(current, margin), rel=1e-6)
    assert np.diff(atf.sweepX) == pytest.approx(5e-5, rel=1e-3)
    assert jaxfit.read_stimulus(tmp_path / "stimulus.atf", clamp="current").sweeps[
        0
    ].current == pytest.approx(np.pad(current, margin))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--amplitude 2:1", "low first"),
        ("--amplitude 1nA", "LOW:HIGH"),
        ("--amplitude 0:1 --duration 1e9", "duration"),
        ("--amplitude 0:1 --parameters k.reversal", "is free"),
        ("--amplitude 0:1 --voltage -20:0 --trials 4 --duration 10", "Widen the voltage"),
    ],
)
def test_an_impossible_design_is_refused(files, tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        invoke("design", "--model", files[1], "--out", tmp_path, *flags.split())

import base64
import dataclasses
import json
import math
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest
from typer.testing import CliRunner

import jaxfit
from jaxfit.cli.main import app
from jaxfit.report.write import write_report


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts, self.headings = set(), [], [], []
        self.feed(text)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data)
            self.headings += [data] * (self.lasttag == "h2")

    def row(self, label, cells, after=None):
        start = self.texts.index(label, self.texts.index(after) if after else 0) + 1
        return self.texts[start : start + cells]


def read(folder):
    return Page((folder / "report.html").read_text("utf-8"))


@pytest.fixture(scope="module")
def folder(family, tmp_path_factory):
    return write_report(family, tmp_path_factory.mktemp("report")).parent


def test_the_report_has_every_part(folder, family):
    page = read(folder)
    assert page.headings == [
        *("Data and fit", "Cell and model", "Scores", "Spike shape", "f-I and I-V", "Residuals"),
        *("Currents and charge", "Channels"),
        *("Gating", "Parameters", "Sweeps", "History", "Provenance"),
    ]
    assert page.row("Spikes recorded", 2) == [str(family.scores["fitted"]["spikes_recorded"])] * 2
    assert page.row("k.g", 3) == ["35", "0.7", "mS/cm²"]
    assert page.row("na", 5, after="Cost without it")[2:] == ["0.0%", "+1,250.0%", "needed"]
    assert "7.0 times those for white noise" in page.text
    assert "still lower bounds" in page.text
    assert "abc123" in page.texts


def test_the_report_stands_alone(folder):
    page = read(folder)
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert not re.search(r"url\(|@import", page.text)
    first = next(one for one in page.addresses if one.startswith("data:image/png"))
    assert base64.b64decode(first.partition(",")[2]) == (folder / "fit.png").read_bytes()


def test_users_text_stays_text(folder):
    page = read(folder)
    assert not page.tags & {"script", "b", "i", "u", "mid"}
    for text in ("<script>document.title", "<b>mine</b>", "It <i>ran</i>.", "<img src=x", "細胞"):
        assert text in page.text


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_a_browser_shows_it_on_a_laptop(folder, tmp_path):
    measure = """document.body.textContent = JSON.stringify((page => ({
        title: page.title,
        scripts: page.scripts.length,
        overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
        sharpness: [...page.images].map(image => image.naturalWidth / image.width),
        verdict: page.getElementById('verdict').getBoundingClientRect().bottom,
    }))(this.contentDocument))"""
    shutil.copy(folder / "report.html", tmp_path)
    frame = f'<iframe src="report.html" width="1280" height="680" onload="{measure}"></iframe>'
    (tmp_path / "laptop.html").write_text(frame)
    flags = ["headless", "disable-gpu", "no-first-run", "disable-background-networking"]
    flags += ["disable-component-update", "disable-sync", "allow-file-access-from-files"]
    flags += ["dump-dom", f"user-data-dir={tmp_path / 'profile'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags), (tmp_path / "laptop.html").as_uri()]
    shown = json.loads(Page(subprocess.run(command, capture_output=True, text=True).stdout).text)
    assert shown["title"].startswith("Fit of <b>mine</b> to <script>document.title")
    assert (shown["scripts"], shown["overflow"]) == (0, 0)
    assert len(shown["sharpness"]) == 7
    assert all(1 < ratio < 1.5 for ratio in shown["sharpness"])
    assert shown["verdict"] < 400


def test_a_run_that_blew_up_still_gets_a_report(family, tmp_path):
    recording = family.recordings[0].select(3)
    start = dict.fromkeys(("soma_voltage", "na.m", "na.h", "k.n"), math.nan)
    bare = jaxfit.Result(
        family.model, "rpda", "not_converged", "No.", math.nan, (recording,), None, (start,)
    )
    write_report(bare, tmp_path)
    page = read(tmp_path)
    assert "The fit did not converge. Do not rely on this model." in page.texts
    assert "no standard errors" in page.text
    assert "Scores" not in page.headings
    assert not re.search(r"\bnan\b", page.text)


def test_the_command_adds_a_prediction(family, tmp_path):
    one = dataclasses.replace(family.recordings[0].select(3), source="fitted.abf")
    result = dataclasses.replace(family, recordings=(one,), status="interrupted", details={})
    result.save(tmp_path)
    other = family.recordings[0].select("3,4")
    jaxfit.write_csv(other, tmp_path / "other.csv")
    command = ["report", str(tmp_path), "--window", "60:160"]
    assert "--predict" in str(CliRunner().invoke(app, command).exception)
    done = CliRunner().invoke(app, [*command, "--predict", str(tmp_path / "other.csv")])
    assert done.exit_code == 0, done.exception
    page, expected = read(tmp_path), jaxfit.score(result.predict(other).window(60, 160))
    assert page.headings[:5] == [
        *("Data and fit", "Cell and model", "Prediction"),
        *("Cell and model, on the other recording", "Scores"),
    ]
    assert "interrupted" in page.text
    error = page.row("RMSE of all samples (mV)", 3)[-1]
    assert float(error) == pytest.approx(expected["rmse"], rel=0.01)


def test_a_result_of_an_earlier_release_gets_a_report(tmp_path):
    result = jaxfit.load(Path(__file__).parents[1] / "results" / "format_1")
    assert "features" not in result.scores["fitted"]
    page = read(write_report(result, tmp_path).parent)
    assert "The model reproduces the recording down to its noise." in page.texts
    assert "Cell and model" not in page.headings
    assert "na.g" in result._repr_html_()


def test_chosen_sweeps_keep_their_numbers(family, tmp_path):
    chosen = family.recordings[0].select("1,3,4").select([0, 2]).window(5, 150)
    scores = {"fitted": jaxfit.score(family.predict(chosen))}
    dataclasses.replace(family, recordings=(chosen,), scores=scores, details={}).save(tmp_path)
    loaded = jaxfit.load(tmp_path)
    assert [one["number"] for one in loaded.scores["fitted"]["sweeps"]] == [1, 4]
    page = read(write_report(loaded, tmp_path).parent)
    assert [text for text in page.texts if text.startswith("sweep ")] == ["sweep 1", "sweep 4"]
    captions = [text.get_text() for text in jaxfit.plot_fit(loaded).axes[0].texts]
    assert [text[:7] for text in captions[:2]] == ["sweep 1", "sweep 4"]
    # Earlier releases refuse a sweep with any other key.
    stored = json.loads((tmp_path / "result.json").read_text())["recordings"][0]["sweeps"][0]
    assert stored.keys() == {"dt", "current", "voltage", "start", "mask", "others", "holding"}

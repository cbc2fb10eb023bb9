import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from jaxfit.benchmarking.meters import covered
from jaxfit.benchmarking.suite import load_suite

SUITE = """
import os
import time

import numpy as np

import jaxfit


def membrane(seed):
    leak = jaxfit.Channel("leak", jaxfit.Parameter(0.2, (0.02, 5.0), "log"), -65.0)
    truth = jaxfit.Neuron("passive", [jaxfit.Compartment("soma", [leak], 1.0)])

    def response(current):
        voltage = -65 + current / 0.2 * -np.expm1(-0.2 * 0.1 * np.arange(300))
        sweep = jaxfit.Sweep(0.1, np.full(300, current), voltage, holding=0.0)
        return jaxfit.Recording([sweep], current_unit="uA/cm2")

    return jaxfit.Case(response(2.0), truth, truth=truth, test=response(-1.0))


def steady_state(trial):
    sweep = trial.recording.sweeps[0]
    return {"leak.g": sweep.current[-1] / (sweep.voltage[-1] - sweep.voltage[0])}


def hungry(trial):
    np.ones(100_000_000)
    return trial.model


PROBLEMS = {"membrane": membrane}
ESTIMATORS = {
    "=steady|$state$": steady_state,
    "hungry": hungry,
    "crash": lambda trial: os._exit(9),
    "sleep": lambda trial: time.sleep(1000),
}
STUDIES = {"squares": lambda: ({"n": n, "square": n**2} for n in (2, 3))}
SEEDS = 1
"""
STEADY = "=steady|$state$"


@pytest.fixture
def suite(tmp_path):
    path = tmp_path / "suite.py"
    path.write_text(SUITE)
    return path


@pytest.fixture
def problems(suite):
    return load_suite(suite).problems


def command(*arguments):
    line = [sys.executable, "-m", "jaxfit", "benchmark", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, check=False)


def test_scores_agree_with_closed_forms(problems):
    estimators = {"double": lambda trial: {"leak.g": 0.4}, "auto": {}}
    found = jaxfit.benchmark(problems=problems, estimators=estimators, seeds=2)
    double, auto = found.summary
    time = 0.1 * np.arange(300)
    miss = np.expm1(-0.4 * time) / 0.4 - np.expm1(-0.2 * time) / 0.2
    assert (double["correct"], auto["correct"], auto["trials"]) == (0, 2, 2)
    assert double["worst_error"] == pytest.approx(100)
    assert double["rmse"] == pytest.approx(2 * np.sqrt(np.mean(miss**2)))
    assert double["test_rmse"] == pytest.approx(np.sqrt(np.mean(miss**2)))
    assert auto["worst_error"] < 1e-3
    assert all(0 <= one["compile_seconds"] <= one["seconds"] for one in found.trials)


def test_estimators_share_each_seeds_start_and_never_get_the_truth(problems):
    estimators = dict.fromkeys("ab", lambda trial: trial.model)
    trials = jaxfit.benchmark(problems=problems, estimators=estimators, seeds=2).trials
    a0, b0, a1, b1 = (trial["values"]["leak.g"] for trial in trials)
    assert a0 == b0 != a1 == b1
    assert 0.2 not in (a0, a1)


def test_a_rerun_does_only_new_failed_and_edited_trials(problems, tmp_path):
    calls = []

    def flaky(trial):
        calls.append(trial.seed)
        if calls == [0, 1]:
            raise RuntimeError("out of luck")
        return trial.model

    def edited(trial):
        calls.append("edited")
        return trial.model

    def run(estimator, seeds, **options):
        given = {"problems": problems, "estimators": {"mine": estimator}, "out": tmp_path / "out"}
        return jaxfit.benchmark(**given, seeds=seeds, **options)

    assert run(flaky, 2).trials[1]["message"] == "RuntimeError: out of luck"
    assert run(flaky, 3).summary[0]["unfinished"] == 0
    run(edited, 1)
    run(flaky, 1, overwrite=True)
    assert calls == [0, 1, 1, 2, "edited", 0]


def test_an_interrupted_run_keeps_what_had_finished(problems, tmp_path):
    def impatient(trial):
        if trial.seed:
            raise KeyboardInterrupt
        return trial.model

    with pytest.raises(KeyboardInterrupt):
        jaxfit.benchmark(problems=problems, estimators={"mine": impatient}, out=tmp_path)
    assert len(list((tmp_path / "records").iterdir())) == 1


def test_the_command_isolates_trials_and_writes_json_table_and_plot(suite, tmp_path):
    chosen = [f"--estimator={name}" for name in (STEADY, "hungry", "crash")]
    done = command(suite, *chosen, "--study", "squares", "--out", tmp_path)
    assert done.returncode == 3
    saved = json.loads((tmp_path / "benchmark.json").read_text())
    steady, hungry, crash = saved["trials"]
    assert steady["correct"]
    assert steady["process_seconds"] > steady["seconds"]
    assert hungry["gigabytes"] - steady["gigabytes"] == pytest.approx(0.8, abs=0.1)
    assert (crash["status"], crash["correct"]) == ("failed", False)
    assert saved["studies"][0]["rows"] == [{"n": 2, "square": 4}, {"n": 3, "square": 9}]
    rows = list(csv.DictReader((tmp_path / "benchmark.csv").read_text().splitlines()))
    assert rows[0]["estimator"] == f"'{STEADY}"
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")
    assert r"=steady\|$state$" in done.stdout


def test_a_trial_that_overruns_is_stopped(suite, monkeypatch):
    monkeypatch.setattr("jaxfit.benchmarking.jobs._GRACE_SECONDS", 0.0)
    found = jaxfit.benchmark(suite, estimators=["sleep"], time_limit=1)
    assert found.trials[0]["status"] == "timed out"
    assert "0 of 1 (1 unfinished)" in str(found)
    assert found.plot().axes


@pytest.mark.parametrize("name", ["hh", "herg"])
def test_built_in_problems_are_solved_by_the_default_method_and_not_by_their_start(name):
    estimators = {"auto": {}, "start": lambda trial: trial.model}
    auto, start = jaxfit.benchmark(problems=[name], estimators=estimators, seeds=1).trials
    assert (auto["correct"], start["correct"]) == (True, False)
    assert auto["test_rmse"] < 1e-3 * start["test_rmse"]


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (None, {"problems": ["rvml"]}, "Did you mean 'rvlm'"),
        (None, {"estimators": ["rdpa"]}, "Did you mean 'rpda'"),
        (None, {"studies": ["any"]}, "Unknown study"),
        (None, {"seeds": 0}, "give 1 to"),
        (None, {"time_limit": -1}, "time limit"),
        (None, {"one_process": True, "cold": True}, "need a process each"),
        ("x = 1", {}, "has no PROBLEMS"),
        ("PROBLEMS = [print]", {}, "must be a dict"),
        ("import no_such_module", {}, "does not load: ModuleNotFoundError"),
    ],
)
def test_bad_input_is_refused_before_any_trial(text, options, said, tmp_path):
    path = tmp_path / "bad.py"
    path.write_text(text or "")
    with pytest.raises(jaxfit.InputError, match=said):
        jaxfit.benchmark(text and path, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_nested_and_overlapping_spans_count_once():
    assert covered([(0, 4), (1, 2), (3, 5), (7, 8)]) == 6


def test_the_projects_own_suites_load():
    folder = Path(__file__).parents[2] / "benchmarks"
    helpers = ("support", "family_scores")
    suites = [load_suite(path) for path in folder.glob("*.py") if path.stem not in helpers]
    assert len(suites) > 10
    assert all(suite.problems or suite.studies for suite in suites)

"""What the suites share."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jaxfit

DATA = Path(os.environ.get("JAXFIT_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
RVLM_CLEAN = DATA / "twin" / "rvlm_clean.csv"
JAXFIT = (sys.executable, "-m", "jaxfit")
# A child's peak memory starts at its parent's, so a bare interpreter stands between them.
_TIMER = """
import json, os, subprocess, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
found = time.perf_counter() - began, usage.ru_maxrss, os.waitstatus_to_exitcode(status)
with open(sys.argv[1], "w") as file:
    json.dump(found, file)
"""


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    status: int
    stdout: str
    stderr: str


def run_process(*command, cache="off", allowed=(0, 3)):
    """Time a whole process, and take its peak memory. `cache` is a folder of compiled code."""
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    with tempfile.NamedTemporaryFile() as figures:
        done = subprocess.run(
            [sys.executable, "-c", _TIMER, figures.name, *map(str, command)],
            capture_output=True,
            text=True,
            check=True,
            env=environment | {"JAXFIT_CACHE": str(cache)},
        )
        seconds, peak, status = json.load(figures)
    if status not in allowed:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    per_unit = 1 if sys.platform == "darwin" else 1024
    return Run(seconds, peak * per_unit / 1e9, status, done.stdout, done.stderr)


def table(headings, rows):
    """Rows as a study yields them."""
    return (dict(zip(headings, row, strict=True)) for row in rows)


def rvlm_twin(start=0, end=200):
    """Part of the clean reference trace, which another integrator made."""
    return jaxfit.read(RVLM_CLEAN, window=(start, end))


def rvlm_case(**fields):
    """The first 200 ms of that trace to fit, and all 1,000 ms to predict."""
    whole = jaxfit.read(RVLM_CLEAN)
    usual = {"recording": whole.window(0, 200), "test": whole, "truth": jaxfit.load_model("rvlm")}
    return jaxfit.Case(model="rvlm", **usual | fields)


def within(percent):
    return lambda scores: scores["worst_error"] <= percent


def worst_error(result, truth):
    """In percent."""
    found, true = result.model.values, truth.values
    return 100 * max(abs(float(found[name] / true[name]) - 1) for name in result.free)

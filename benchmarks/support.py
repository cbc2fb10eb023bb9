"""What the benchmark scripts share."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

DATA = Path(os.environ.get("JAXFIT_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
JAXFIT = (sys.executable, "-m", "jaxfit")


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    status: int
    stdout: str


def run_process(*command: object) -> Run:
    """Time a whole process with no compiled code kept from before, and take its peak memory."""
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            [str(part) for part in command],
            stdout=out,
            stderr=errors,
            env=environment | {"JAXFIT_CACHE": "off"},
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        errors.seek(0)
        if process.returncode not in (0, 3):
            raise RuntimeError(f"{command} failed:\n{errors.read()}")
        bytes_per_unit = 1 if sys.platform == "darwin" else 1024
        return Run(seconds, usage.ru_maxrss * bytes_per_unit / 1e9, process.returncode, out.read())


def print_table(headings, rows) -> None:
    """A Markdown table, with each row printed as soon as it is ready."""
    print("| " + " | ".join(headings) + " |\n|" + "---|" * len(headings))
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)

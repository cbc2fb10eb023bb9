"""The units of a benchmark, each run in this process or in a new one of its own."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from jaxfit._files import strict_json, write_text
from jaxfit.benchmarking.meters import process_costs
from jaxfit.benchmarking.suite import Suite, load_suite
from jaxfit.benchmarking.trial import run_trial

Record = dict[str, Any]
# Beyond its time limit, a trial has this share of it and these seconds to start up and be scored.
_GRACE_SHARE, _GRACE_SECONDS = 0.1, 30.0


class Job(NamedTuple):
    """A trial; or, with no estimator, the study of that name."""

    name: str
    estimator: str | None = None
    seed: int = 0

    def label(self) -> Record:
        if self.estimator is None:
            return {"study": self.name}
        return {"problem": self.name, "estimator": self.estimator, "seed": self.seed}


def run_here(suite: Suite, job: Job, launched: float | None = None) -> Record:
    """A job's record, in plain values. One that fails is recorded as such."""
    try:
        if job.estimator is None:
            record = _study(suite, job, launched)
        else:
            parts = suite.problem(job.name), suite.estimator(job.estimator)
            record = run_trial(*parts, job.seed, suite.time_limit, launched)
        return job.label() | json.loads(strict_json(record))
    except Exception as error:
        return _failure(job, "failed", f"{type(error).__name__}: {error}")


def _study(suite: Suite, job: Job, launched: float | None) -> Record:
    began = time.perf_counter()
    rows = [dict(row) for row in suite.studies[job.name]()]
    seconds = time.perf_counter() - began
    return {"status": "done", "rows": rows, "seconds": seconds, **process_costs(launched)}


def _failure(job: Job, status: str, message: str) -> Record:
    return job.label() | {"status": status, "correct": False, "message": message}


class Processes:
    """Runs each job in a new process, which gives its whole time and its own peak memory."""

    def __init__(self, suite: Suite, cold: bool):
        self._suite, self._cold = suite, cold
        self._running: set[subprocess.Popen] = set()

    def run(self, job: Job) -> Record:
        environment = dict(os.environ)
        if self._cold:
            environment |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAXFIT_CACHE": "off"}
        patience = (1 + _GRACE_SHARE) * self._suite.time_limit + _GRACE_SECONDS
        with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+b") as log:
            answer = Path(folder, "record.json")
            order = strict_json(
                [self._suite.path, job, self._suite.time_limit, time.time(), answer]
            )
            process = subprocess.Popen(
                [sys.executable, "-m", __name__, order],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )
            self._running.add(process)
            try:
                process.wait(None if job.estimator is None else patience)
            except subprocess.TimeoutExpired:
                return _failure(job, "timed out", f"Stopped after {patience:.0f} s.")
            finally:
                self._end(process)
            if answer.exists():
                return dict(json.loads(answer.read_bytes()))
            log.seek(0)
            said = " ".join(log.read().decode(errors="replace").strip().splitlines()[-1:])
            return _failure(job, "failed", f"Its process ended with {process.returncode}. {said}")

    def stop(self) -> None:
        for process in list(self._running):
            self._end(process)

    def _end(self, process: subprocess.Popen) -> None:
        """With its own children, which would otherwise slow the next job."""
        with suppress(ProcessLookupError, PermissionError):
            if sys.platform == "win32":
                process.kill()
            else:
                os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        self._running.discard(process)


def _serve(order: str) -> None:
    path, job, time_limit, launched, answer = json.loads(order)
    suite = dataclasses.replace(load_suite(path), time_limit=time_limit)
    write_text(answer, strict_json(run_here(suite, Job(*job), launched)))


if __name__ == "__main__":
    _serve(sys.argv[1])

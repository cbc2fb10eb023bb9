"""`benchmark`: choosing the jobs, running those not yet done, and keeping their records."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from jaxfit._files import PathLike, check_writable
from jaxfit._version import __version__
from jaxfit.benchmarking.jobs import Job, Processes, Record, run_here
from jaxfit.benchmarking.outcome import Benchmark
from jaxfit.benchmarking.suite import Estimator, Problem, Suite, load_suite
from jaxfit.ensembles.records import fingerprint, read_record, write_record
from jaxfit.errors import InputError, unknown_name

MAX_JOBS = 100_000


def benchmark(
    suite: PathLike | None = None,
    *,
    problems: Iterable[str] | Mapping[str, Problem] | None = None,
    estimators: Iterable[str] | Mapping[str, Estimator] | None = None,
    studies: Iterable[str] | None = None,
    seeds: int | None = None,
    time_limit: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    cold: bool = False,
    one_process: bool = False,
    on_record: Callable[[Record, int, int], None] | None = None,
) -> Benchmark:
    """Run every estimator on every problem for each seed. A seed fixes the data and the start.

    Args:
        suite: A Python file of problems, estimators and studies, which is run as a program.
        problems: Names, or a dict of functions from a seed to a `Case`.
        estimators: Names, or a dict of functions of a trial, or of `fit`'s keywords.
        studies: Names of the suite's studies. With no names of any kind, all of it is run.
        seeds: How many trials each estimator makes of each problem.
        time_limit: For each trial, in seconds.
        out: Keep each record here as it finishes, and resume from those already there.
        overwrite: Start afresh in `out`.
        jobs: Processes to run at once. More than one spoils the times.
        cold: Give no trial any compiled code from before.
        one_process: Run here, as functions given in a dict must be. This saves each trial's
            start-up, but measures no memory and enforces no time limit.
        on_record: Called with each new record, the count of jobs done, and their total.

    Returns:
        The `records`, one for each trial and study, and the `settings` of the run.
    """
    named = {"problems": problems, "estimators": estimators}
    functions = {key: table for key, table in named.items() if isinstance(table, Mapping)}
    given: dict[str, Any] = {"seeds": seeds, "time_limit": time_limit, **functions}
    chosen = dataclasses.replace(
        load_suite(suite), **{key: value for key, value in given.items() if value is not None}
    )
    one_process = one_process or bool(functions)
    _check_settings(chosen, jobs, cold, one_process)
    planned = _jobs(chosen, *(_names(names) for names in (problems, estimators, studies)))
    folder = None if out is None else Path(out)
    if folder is not None:
        check_writable(folder)
    settings = {"time_limit": float(chosen.time_limit), "cold": cold, "one_process": one_process}
    paths = {job: folder and _record_path(folder, chosen, job, settings) for job in planned}
    records = {} if overwrite else _finished(paths)
    processes, stopped = Processes(chosen, cold), False

    def run(job: Job) -> None:
        record = run_here(chosen, job) if one_process else processes.run(job)
        if stopped:
            return
        records[job] = record = record | {"jobs_at_once": jobs}
        if path := paths[job]:
            write_record(path, record)
        if on_record is not None:
            on_record(record, len(records), len(planned))

    left = [job for job in planned if job not in records]
    with ThreadPoolExecutor(jobs) as pool:
        try:
            list((map if one_process else pool.map)(run, left))
        finally:
            stopped = True
            pool.shutdown(wait=False, cancel_futures=True)
            processes.stop()
    outcome = Benchmark(tuple(records[job] for job in planned), settings)
    if folder is not None:
        outcome.save(folder)
    return outcome


def _names(names: Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))


def _check_settings(suite: Suite, jobs: int, cold: bool, one_process: bool) -> None:
    for name, count in (("seeds", suite.seeds), ("jobs", jobs)):
        if not isinstance(count, int) or not 1 <= count <= MAX_JOBS:
            raise InputError(f"The count of {name} is {count!r}; give 1 to {MAX_JOBS:,}.")
    if not isinstance(suite.time_limit, int | float) or not 0 < suite.time_limit <= 1e6:
        raise InputError(f"The time limit is {suite.time_limit!r}; give up to a million seconds.")
    if one_process and (cold or jobs > 1):
        raise InputError(
            "Cold trials, and several jobs at once, need a process each. "
            "Drop --one-process, and put any functions of your own in a suite file."
        )


def _jobs(
    suite: Suite, problems: Sequence[str], estimators: Sequence[str], studies: Sequence[str]
) -> list[Job]:
    everything = not (problems or estimators or studies)
    if unknown := [name for name in studies if name not in suite.studies]:
        raise unknown_name("study", unknown[0], suite.studies)
    jobs = [Job(name) for name in (suite.studies if everything else studies)]
    only_studies = suite.studies and not (suite.problems or suite.estimators)
    if not (problems or estimators) and (studies or only_studies):
        return jobs
    named = itertools.product(
        problems or suite.problems or ["rvlm"], estimators or suite.estimators or ["auto"]
    )
    pairs = [pair for pair in named if suite.applies(*pair)]
    if not 0 < len(pairs) * suite.seeds <= MAX_JOBS:
        raise InputError(
            f"That makes {len(pairs) * suite.seeds:,} trials; choose 1 to {MAX_JOBS:,}, "
            "among the pairs of problem and estimator that the suite applies."
        )
    # Seed by seed, so that a run cut short has compared everything.
    return jobs + [Job(*pair, seed) for seed in range(suite.seeds) for pair in pairs]


def _record_path(folder: Path, suite: Suite, job: Job, settings: Mapping[str, Any]) -> Path:
    """Named for all that the record depends on, so that an edited function is run again."""
    if job.estimator is None:
        parts = [suite.studies[job.name]]
    else:
        parts = [suite.problem(job.name), suite.estimator(job.estimator)]  # type: ignore[list-item]
    digest = fingerprint(__version__, job, settings, list(map(_definition, parts)))
    return folder / "records" / f"{digest[:20]}.json"


def _definition(part: Any) -> Any:
    if isinstance(part, functools.partial):
        return _definition([part.func, part.args, part.keywords])
    if isinstance(part, list | tuple):
        return [_definition(one) for one in part]
    if isinstance(part, Mapping):
        return {str(key): _definition(value) for key, value in part.items()}
    if not callable(part):
        return part
    try:
        return inspect.getsource(part)
    except (OSError, TypeError):
        return getattr(part, "__qualname__", type(part).__qualname__)


def _finished(paths: Mapping[Job, Path | None]) -> dict[Job, Record]:
    """A job that failed is tried again, since its cause may have been mended."""
    found = {job: read_record(path) for job, path in paths.items() if path is not None}
    return {
        job: one for job, one in found.items() if one and one.get("status", "failed") != "failed"
    }

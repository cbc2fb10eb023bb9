"""`jaxfit benchmark`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfit.cli.console import AsJson, plain, print_json, say, stdout
from jaxfit.cli.ensemble import Restart, resumable
from jaxfit.cli.fit import NOT_CONVERGED
from jaxfit.cli.fitting import OutFolder

_SUITE = "A Python file of problems, estimators and studies. It is run as a program."


def _repeated(flag: str, description: str) -> Any:
    return typer.Option(flag, metavar="NAME", help=f"{description} May be repeated.")


def benchmark(
    suite: Annotated[Path | None, typer.Argument(metavar="[SUITE.py]", help=_SUITE)] = None,
    problems: Annotated[
        list[str] | None, _repeated("--problem", "hh, rvlm, rvlm-noisy, herg, or the suite's.")
    ] = None,
    estimators: Annotated[
        list[str] | None, _repeated("--estimator", "A method of fit, or the suite's.")
    ] = None,
    studies: Annotated[list[str] | None, _repeated("--study", "A study of the suite.")] = None,
    seeds: Annotated[int | None, typer.Option(metavar="N", help="Run seeds 0 to N-1.")] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For each trial.")
    ] = None,
    jobs: Annotated[int, typer.Option(metavar="N", help="Run N at once; this spoils times.")] = 1,
    cold: Annotated[bool, typer.Option("--cold", help="Reuse no compiled code.")] = False,
    one_process: Annotated[
        bool, typer.Option("--one-process", help="Faster, but with no memory or time limit.")
    ] = False,
    out: OutFolder = Path("jaxfit-benchmark"),
    overwrite: Restart = False,
    as_json: AsJson = False,
) -> None:
    """Compare estimators on problems over seeds. A rerun resumes.

    The built-in problems are twins, fitted from a random start. hh has 3
    unknowns, rvlm 40 and herg 9, and a trial is correct if all are within 1%.
    In rvlm-noisy, the RMSE must be within 5% of the noise. All of a suite is
    run, unless --problem, --estimator or --study picks from it.

    --out gets benchmark.json, benchmark.csv, benchmark.png, and the records
    that a rerun resumes from. A trial is stopped 10% and 30 s after its time
    limit. The exit status is 3 if a trial raised an error or crashed.
    """
    from jaxfit.benchmarking.run import benchmark as run

    with resumable(out):
        outcome = run(
            suite,
            problems=problems,
            estimators=estimators,
            studies=studies,
            seeds=seeds,
            time_limit=time_limit,
            out=out,
            overwrite=overwrite,
            jobs=jobs,
            cold=cold,
            one_process=one_process,
            on_record=_say_record,
        )
    if as_json:
        print_json(outcome.to_dict())
    else:
        for line in str(outcome).splitlines():
            stdout.print(plain(line), soft_wrap=True)
    say(f"Saved in {out}; see benchmark.json.")
    if any(record["status"] == "failed" for record in outcome.records):
        raise typer.Exit(NOT_CONVERGED)


def _say_record(record: dict[str, Any], done: int, total: int) -> None:
    if "study" in record:
        name, verdict = record["study"], "done"
    else:
        name = f"{record['problem']}, {record['estimator']}, seed {record['seed']}"
        verdict = "correct" if record["correct"] else "not correct"
    if "seconds" in record:
        say(f"[{done}/{total}] {name}: {verdict}, {record['seconds']:.1f} s")
    else:
        say(f"[{done}/{total}] {name}: {record['status']}. {record['message']}")

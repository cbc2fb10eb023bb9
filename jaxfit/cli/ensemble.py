"""`jaxfit ensemble`"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfit.cli.console import console, say, warn
from jaxfit.cli.fit import NOT_CONVERGED
from jaxfit.cli.fitting import FitOptions, Model, OutFolder
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.progress import progress_bar
from jaxfit.cli.reading import ReadOptions
from jaxfit.cli.tables import print_table

INTERRUPTED = 130
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Restart = Annotated[bool, typer.Option("--overwrite", help="Start afresh, and do not resume.")]


def _option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="Members")


@with_option_groups
def ensemble(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Recordings of one cell.")],
    *,
    model: Model = "soma",
    out: OutFolder,
    starts: Annotated[int | None, _option("N", "Fit from N random starts.")] = None,
    noise: Annotated[float | None, _option("MV", "Add noise with this SD, and refit.")] = None,
    draws: Annotated[int | None, _option("N", "How many draws of that noise.")] = None,
    windows: Annotated[str | None, _option("LENGTH:STRIDE", "Fit sliding windows, in ms.")] = None,
    batch_size: Annotated[int | None, _option("N", "Members that share one vmap.")] = None,
    scheduler: Scheduler = None,
    overwrite: Restart = False,
    reading: ReadOptions,
    fitting: FitOptions,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """Fit one cell many times, to see what can be trusted. A rerun resumes.

    It first makes an ordinary fit, the base fit, from which draws and windows
    start. They are quick refits if the base fit follows the data spike for
    spike, by auto, rpda, shooting or multiple-shooting. Otherwise, or with
    --solver or --optimizer, each costs about as much as a fit. A member's seed
    comes from --seed and its number alone, so workers and batching change its
    result only by rounding.

    members.csv has each member's status, rmse, parameters, their NAME_stderr,
    and a message. Statistics use the converged members only. result.json is the
    base fit, so the folder serves predict, identify and --model. The exit
    status is 3 if the base fit did not converge, or no member did.

    A rerun tries failed members again, and a larger --draws or --starts adds
    members. Other data or settings are refused.
    """
    recordings = [own.load(file) for file, own in reading.each(files)]
    from jaxfit.ensembles.run import ensemble as run
    from jaxfit.report.ensemble import headline, parameter_table, write_ensemble_report

    with resumable(out), progress_bar() as show:
        found = run(
            recordings,
            modelling.load(model, recordings),
            starts=starts,
            noise=noise,
            draws=draws,
            windows=windows,
            out=out,
            overwrite=overwrite,
            scheduler=scheduler,
            batch_size=batch_size,
            on_progress=_counting(show),
            **fitting.keywords(reading),
        )
    write_ensemble_report(found, out / "report.html")
    if len(found.converged) > 1:
        headings, *rows = parameter_table(found)
        print_table(headings, rows)
    if not found.base.converged:
        warn(f"The base fit did not converge. {found.base.message}")
    if failed := [member for member in found.members if member.status == "failed"]:
        warn(f"{len(failed)} failed. Member {failed[0].index}: {failed[0].message}")
    say(headline(found))
    say(f"Saved in {out}; see members.csv and report.html.")
    if not (found.base.converged and found.converged):
        raise typer.Exit(NOT_CONVERGED)


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(f"Interrupted. What had finished is in {out}; the same command resumes.")
        raise typer.Exit(INTERRUPTED) from None


def _counting(show: Callable[[Any], None]) -> Callable[[Any], None]:
    """In a log, add a line for about every twentieth of the members."""

    def report(progress: Any) -> None:
        show(progress)
        logged = progress.stage == "members" and not console.is_terminal
        if logged and progress.done % max(1, progress.total // 20) == 0:
            say(f"  {progress.done} of {progress.total} members")

    return report

"""`jaxfit fit`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxfit._files import check_writable
from jaxfit.cli.console import Overwrite, say, warn
from jaxfit.cli.fitting import FitOptions, Model, OutFolder
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.progress import progress_bar
from jaxfit.cli.reading import ReadOptions
from jaxfit.cli.tables import print_features, print_findings, print_table
from jaxfit.errors import InputError
from jaxfit.recordings import Recording

if TYPE_CHECKING:
    from jaxfit.results.result import Result

NOT_CONVERGED = 3
_CHECKPOINT = "checkpoint.npz"
_OUTPUTS = ("result.json", "model.toml", "fit.png", "report.html")
# More parameters than these would push the summary off the screen.
_LISTED, _NAMED_AT_BOUND = 10, 3


@with_option_groups
def fit(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Recordings of one cell.")],
    *,
    model: Model = "soma",
    out: OutFolder,
    overwrite: Overwrite = False,
    parameters: Annotated[
        bool, typer.Option("--parameters", help="List the fitted parameters, however many.")
    ] = False,
    reading: ReadOptions,
    fitting: FitOptions,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """Fit a model to recordings, and write the result with a report."""
    claim_folder(out, overwrite)
    recordings = [own.load(file) for file, own in reading.each(files)]
    keywords = fitting.keywords(reading)
    result = fit_into(out, recordings, modelling.load(model, recordings), keywords)
    print_findings(result.findings)
    listed = parameters or len(result.free) <= _LISTED
    if listed and result.free:
        show_parameters(result)
    print_features(result.scores.get("fitted", {}))
    finish(result, out, listed)


def claim_folder(out: Path, overwrite: bool) -> None:
    """Find out before the fit, not after it, that its result could not be written."""
    # A run that was cut short resumes from its checkpoint, and replaces its own partial result.
    overwrite = overwrite or (out / _CHECKPOINT).exists()
    taken = [name for name in _OUTPUTS if (out / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{out} already holds {taken[0]}. Choose another folder, or add --overwrite."
        )
    check_writable(out)
    if taken:
        from jaxfit.results.storage import check_vacant

        check_vacant(out, overwrite=True)


def fit_into(
    out: Path, recordings: list[Recording], model: Any, keywords: dict[str, Any]
) -> "Result":
    """Fit and save; after Ctrl-C, save the best fit so far."""
    from jaxfit._parallel import meanwhile
    from jaxfit.fitting.fit import FitInterrupted
    from jaxfit.fitting.fit import fit as run
    from jaxfit.fitting.registry import checked_options, find_method

    method = find_method(keywords.get("method", "auto"), recordings[0].clamp)
    if "checkpoint" in checked_options(method, {}):
        keywords = {"checkpoint": out / _CHECKPOINT} | keywords
    try:
        with progress_bar() as on_progress:
            result = run(recordings, model, on_progress=on_progress, **keywords)
    except FitInterrupted as interruption:
        result = interruption.result
    # Saving works out the findings, in compiled code, which leaves Python free to draw.
    with meanwhile(lambda: result.save(out, overwrite=True)):
        from jaxfit.report.write import write_report

        write_report(result, out)
    return result


def show_parameters(result: "Result") -> None:
    from jaxfit.results.display import HEADINGS, parameter_rows

    print_table(HEADINGS, [row for row in parameter_rows(result) if row[-1] != "fixed"])


def finish(result: "Result", out: Path, parameters_listed: bool = True) -> None:
    from jaxfit.results.display import bound_warning, headline

    already_shown = {warning for one in result.recordings for warning in one.warnings}
    at_bound = result.at_bound
    for warning in result.warnings:
        if warning == bound_warning(at_bound) and len(at_bound) > _NAMED_AT_BOUND:
            named = ", ".join(at_bound[:_NAMED_AT_BOUND])
            warn(f"At a bound: {named} and {len(at_bound) - _NAMED_AT_BOUND} more; see the report.")
        elif warning not in already_shown:
            warn(warning)
    say(headline(result))
    if not parameters_listed:
        say(f"The {len(result.free)} fitted parameters are in the report; --parameters lists them.")
    say(f"Saved in {out}; open {out / 'report.html'}.")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)

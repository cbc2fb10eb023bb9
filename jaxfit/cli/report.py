"""`jaxfit report`"""

from pathlib import Path
from typing import Annotated

import typer

from jaxfit._files import check_writable
from jaxfit.cli.console import say
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.predicting import predict_file
from jaxfit.cli.reading import ReadOptions
from jaxfit.errors import InputError


@with_option_groups
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The result of a fit.")],
    *,
    predict: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Add the prediction of this recording, with its scores."),
    ] = None,
    reading: ReadOptions,
) -> None:
    """Redraw report.html and fit.png in the folder of a result.

    In the folder of an ensemble, it redraws the ensemble's report. A prediction
    is not saved with the result, so redrawing without --predict removes it.
    """
    if predict is None and (given := reading.keywords()):
        flag = next(iter(given)).replace("_", "-")
        raise InputError(f"--{flag} describes a recording to predict; add --predict FILE.")
    from jaxfit.ensembles.storage import INDEX as ENSEMBLE_INDEX
    from jaxfit.report.write import write_report
    from jaxfit.results.result import load
    from jaxfit.results.storage import INDEX

    folder = folder.parent if folder.name == INDEX else folder
    if (folder / ENSEMBLE_INDEX).is_file():
        return _report_ensemble(folder, predict)
    result = load(folder)
    check_writable(folder)
    prediction = None if predict is None else predict_file(result, predict, reading)
    say(f"Wrote {write_report(result, folder, prediction)}.")


def _report_ensemble(folder: Path, predict: Path | None) -> None:
    from jaxfit.ensembles.collection import load_ensemble
    from jaxfit.report.ensemble import write_ensemble_report

    if predict is not None:
        raise InputError(f"{folder} holds an ensemble; score its base fit with jaxfit predict.")
    write_ensemble_report(load_ensemble(folder), folder / "report.html")
    say(f"Wrote {folder / 'report.html'}.")

"""`jaxfit batch`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfit.cli.console import say
from jaxfit.cli.ensemble import Restart, Scheduler, resumable
from jaxfit.cli.fit import NOT_CONVERGED
from jaxfit.cli.fitting import FitOptions, Model, OutFolder
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.reading import ReadOptions
from jaxfit.errors import InputError

_CELLS = "A folder with a file or a subfolder for each cell, or a CSV manifest."


@with_option_groups
def batch(
    cells: Annotated[Path, typer.Argument(metavar="FOLDER|MANIFEST", help=_CELLS)],
    *,
    model: Model = "soma",
    out: OutFolder,
    scheduler: Scheduler = None,
    overwrite: Restart = False,
    reading: ReadOptions,
    fitting: FitOptions,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """Fit many cells, and write one table and a report for each. A rerun resumes.

    In a manifest, paths are relative to itself. Title rows, comments and
    Excel's sep= line are skipped, and n/a sets nothing. A legacy code page is
    read as the one under which the files exist.

    cells.csv has each cell's status, scores, parameters, standard errors and
    charge per spike. In current clamp it also has:

    - each finding, as capacitance_pF, capacitance_pF_low, and so on;
    - each feature, as rest_recorded and rest_predicted, or blank if the
      protocol cannot give it; the rheobase has a low and a high end;
    - misses, the measures beyond their limits, with count_error and
      level_error;
    - unusual, for anything odd about the recording;
    - current_unit, holding_current, sag_step and train_step, at which the
      features were measured. Mind these when you compare latency, adaptation or
      sag between cells.

    A cell that fails is recorded, and the rest go on. The exit status is 3
    unless all converge. A rerun fits only new and failed cells.
    """
    from jaxfit.ensembles.batch import batch as run
    from jaxfit.ensembles.batch import compare_groups
    from jaxfit.models.library import BUILT_IN
    from jaxfit.report.batch import group_sentences, headline, write_batch_report

    keywords, source = fitting.keywords(reading), model
    # A built-in model is made anew for each cell.
    if model.lower() in BUILT_IN and modelling == ModelOptions(modelling.temperature):
        keywords["temperature"] = modelling.temperature
    elif model.lower() in BUILT_IN:
        raise InputError("In a batch, --free-gates and --passive-load need a model file; give one.")
    else:
        source = modelling.load(model)
    with resumable(out):
        rows = run(
            cells,
            source,
            out=out,
            reading=reading.keywords(),
            overwrite=overwrite,
            scheduler=scheduler,
            on_cell=_report_cell,
            **keywords,
        )
    write_batch_report(rows, out / "report.html")
    if all(row["status"] == "failed" for row in rows):
        raise InputError(f"No cell could be fitted. {rows[0]['cell']}: {rows[0]['message']}")
    say(" ".join([headline(rows), *group_sentences(compare_groups(rows))]))
    say(f"Saved in {out}; see cells.csv and report.html.")
    if any(row["status"] != "converged" for row in rows):
        raise typer.Exit(NOT_CONVERGED)


def _report_cell(cell: Any) -> None:
    from jaxfit.report.write import write_report
    from jaxfit.results.result import load

    status = cell.row["status"]
    if cell.result or (status != "failed" and not (cell.folder / "report.html").exists()):
        write_report(cell.result or load(cell.folder), cell.folder)
    said = f"{cell.row['cell']}: {status.replace('_', ' ')}. {cell.row['message']}"
    say(f"[{cell.done}/{cell.total}] {said}")

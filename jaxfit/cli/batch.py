"""`jaxfit batch`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfit.cli.console import say
from jaxfit.cli.ensemble import Restart, Scheduler, resumable
from jaxfit.cli.fit import NOT_CONVERGED
from jaxfit.cli.fitting import FitOptions, Model, OutFolder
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
) -> None:
    """Fit many cells, and write one table and a report for each. A rerun resumes."""
    from jaxfit.ensembles.batch import batch as run
    from jaxfit.report.batch import headline, write_batch_report

    with resumable(out):
        rows = run(
            cells,
            model,
            out=out,
            reading=reading.keywords(),
            overwrite=overwrite,
            scheduler=scheduler,
            on_cell=_report_cell,
            **fitting.keywords(reading),
        )
    write_batch_report(rows, out / "report.html")
    if all(row["status"] == "failed" for row in rows):
        raise InputError(f"No cell could be fitted. {rows[0]['cell']}: {rows[0]['message']}")
    say(headline(rows))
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

"""`jaxfit convert`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxfit.cli.console import Overwrite, guard_output, say
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.reading import ReadOptions
from jaxfit.recordings import write_csv


@with_option_groups
def convert(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A recording, or a folder of sweeps.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="The CSV file to write.")],
    reading: ReadOptions,
    allow_no_stimulus: Annotated[
        bool,
        typer.Option("--allow-no-stimulus", help="Write the response even without a stimulus."),
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a recording as CSV, in ms, mV and nA."""
    guard_output(out, overwrite, [file, *reading.stimuli])
    write_csv(reading.load(file, require_stimulus=not allow_no_stimulus), out)
    say(f"Wrote {out}")

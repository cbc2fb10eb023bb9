"""The options of every command that reads a recording."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfit._files import PathLike
from jaxfit.cli.console import say, warn
from jaxfit.errors import InputError
from jaxfit.recordings import Recording, read, read_stimulus


def _option(metavar: str, description: str) -> Any:
    return typer.Option(
        metavar=metavar, help=description, rich_help_panel="Reading", show_default=False
    )


@dataclass(frozen=True)
class ReadOptions:
    stimulus: Annotated[Path | None, _option("FILE", "A file that holds the stimulus.")] = None
    steps: Annotated[
        str | None, _option("LEVEL:MS,...", "The stimulus as steps: 0:100,-50..100pA:500,0:400.")
    ] = None
    dt: Annotated[float | None, _option("MS", "Sampling interval, if the file has none.")] = None
    time_unit: Annotated[str | None, _option("UNIT", "Unit of a time column: s or ms.")] = None
    voltage_unit: Annotated[str | None, _option("UNIT", "Unit of the voltage: mV or V.")] = None
    current_unit: Annotated[
        str | None, _option("UNIT", "Unit of the current: pA, nA, A, uA/cm2, ...")
    ] = None
    clamp: Annotated[str | None, _option("current|voltage", "What was imposed.")] = None
    series: Annotated[
        str | None, _option("NAME", "Protocol, electrode or sheet, by name or number.")
    ] = None
    response_channel: Annotated[str | None, _option("NAME", "By name or number.")] = None
    stimulus_channel: Annotated[str | None, _option("NAME", "By name or number.")] = None
    split: Annotated[int | None, _option("N", "The file holds N sweeps end to end.")] = None
    sweeps: Annotated[str | None, _option("0,2-4", "Sweeps to keep, from 0.")] = None
    window: Annotated[str | None, _option("A:B", "Stretch to keep, in ms.")] = None
    mask: Annotated[str | None, _option("A:B,C:D", "Stretches left out of the loss, in ms.")] = None
    holding: Annotated[
        str | None, _option("LEVEL", "Stimulus level before each sweep: -20pA, -80mV.")
    ] = None
    bias: Annotated[
        str | None, _option("LEVEL", "Steady current to add to the stimulus: -20pA.")
    ] = None
    junction_potential: Annotated[
        float | None, _option("MV", "Subtracted from all voltages, once.")
    ] = None
    keep_transients: Annotated[
        bool,
        typer.Option(
            "--keep-transients",
            help="Leave spike transients in a measured current.",
            rich_help_panel="Reading",
        ),
    ] = False

    def keywords(self) -> dict[str, Any]:
        """The options that were given, as keywords of `read`."""
        given = asdict(self).items()
        return {name: value for name, value in given if value is not None and value is not False}

    def load(self, path: PathLike, *, require_stimulus: bool = True) -> Recording:
        """Read a response and its stimulus."""
        return _announced(read(path, require_stimulus=require_stimulus, **self.keywords()))

    def load_stimulus(self, path: PathLike | None = None) -> Recording:
        """Read a stimulus, with its response if there is one: from `path`, or else --stimulus."""
        keywords = self.keywords()
        path = path or keywords.pop("stimulus", None)
        if path is None:
            raise InputError("Give the stimulus with --stimulus FILE.")
        return _announced(read_stimulus(path, **keywords))


def _announced(recording: Recording) -> Recording:
    count = len(recording.sweeps)
    say(
        f"{recording.source}: {recording.clamp} clamp, {count} sweep{'s' * (count > 1)}, "
        f"stimulus from {recording.stimulus_source or 'nowhere'}"
    )
    for warning in recording.warnings:
        warn(warning)
    return recording

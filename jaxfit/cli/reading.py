"""The options of every command that reads a recording."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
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
    stimulus: Annotated[
        list[Path] | None,
        _option("FILE", "A file that holds the stimulus; or one for each FILE, in order."),
    ] = None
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

    sweep_numbers: Annotated[
        str | None, _option("10,12-14", "Sweeps to keep, by their numbers in NWB or in file names.")
    ] = None

    @property
    def stimuli(self) -> list[Path]:
        return [self.stimulus] if isinstance(self.stimulus, str | Path) else self.stimulus or []

    def keywords(self) -> dict[str, Any]:
        """The options that were given, as keywords of `read`."""
        if len(self.stimuli) > 1:
            raise InputError(
                f"--stimulus is given {len(self.stimuli)} times, but one recording is read. Give "
                "it once, or give a folder that has a file for each sweep and channel."
            )
        given = (asdict(self) | {"stimulus": next(iter(self.stimuli), None)}).items()
        return {name: value for name, value in given if value is not None and value is not False}

    def each(self, files: Sequence[Path]) -> list[tuple[Path, "ReadOptions"]]:
        """Each file with its own options: repeated --stimulus options pair with them in order."""
        stimuli = self.stimuli
        if len(stimuli) == 1 < len(files):
            warn(f"The one stimulus, {stimuli[0]}, is used for all {len(files)} files.")
        if len(stimuli) <= 1 or not files:
            return [(file, self) for file in files]
        if len(stimuli) != len(files):
            raise InputError(
                f"--stimulus is given {len(stimuli)} times for {len(files)} file(s). Give one for "
                "each file, in the same order, or one for all."
            )
        return [
            (file, replace(self, stimulus=[own])) for file, own in zip(files, stimuli, strict=True)
        ]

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
    if names := [sweep.name for sweep in recording.sweeps if sweep.name]:
        say(f"Sweeps: {'; '.join(names if count <= 3 else [*names[:2], '...', names[-1]])}")
    for warning in recording.warnings:
        warn(warning)
    return recording

"""`jaxfit inspect`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich import box
from rich.table import Table

from jaxfit._files import atomic_path
from jaxfit.cli.console import AsJson, Overwrite, guard_output, plain, print_json, say, stdout, warn
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.reading import ReadOptions
from jaxfit.errors import InputError
from jaxfit.recordings import Recording, find_spikes, read
from jaxfit.recordings.recording import sweep_numbers
from jaxfit.recordings.summary import summarize
from jaxfit.recordings.units import other_quantity

_MOST_ROWS = 40
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


@with_option_groups
def inspect(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A recording, or a folder of sweeps.")
    ],
    reading: ReadOptions,
    as_json: AsJson = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the sweeps: PNG, PDF or SVG.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Describe a recording: sweeps, rate, units, stimulus, spikes and noise."""
    if plot is not None:
        if plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"--plot needs a name that ends in {', '.join(_PLOT_SUFFIXES)}.")
        guard_output(plot, overwrite, [file, *reading.stimuli])
    recording = read(file, require_stimulus=False, **reading.keywords())
    summary = summarize(recording)
    if as_json:
        print_json(summary)
    else:
        # Rows carry the file's own numbers, which are the ones that --sweeps takes.
        numbers = sweep_numbers(recording)
        stdout.print(_overview(summary), _sweep_table(summary, numbers))
        for number, sweep in zip(numbers[:_MOST_ROWS], recording.sweeps, strict=False):
            if sweep.name:
                stdout.print(plain(f"Sweep {number}: {sweep.name}"), soft_wrap=True)
    for warning in recording.warnings:
        warn(warning)
    if plot is not None:
        _draw(recording, plot)
        say(f"Wrote {plot}")


def _overview(summary: dict[str, Any]) -> Table:
    response_unit, junction = summary["response_unit"], summary["junction_potential_mV"]
    source = summary["stimulus_source"]
    rows = {
        "File": summary["source"],
        "Clamp": summary["clamp"],
        "Sweeps": summary["sweeps"],
        "Rate": f"{summary['rate_hz']:,.7g} Hz (every {summary['dt_ms']:.7g} ms)",
        "Response": f"{other_quantity(summary['clamp'])} in {response_unit}",
        "Stimulus": f"in {summary['stimulus_unit']}, from {source}" if source else "missing",
        "Site": summary["site"],
        "Other signals": ", ".join(summary["other_signals"]) or None,
        "Spikes": summary["spikes"],
        "Noise": f"{summary['noise']:.2g} {response_unit}",
        "Junction potential": f"{junction:g} mV subtracted" if junction else None,
    }
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for name, value in rows.items():
        if value is not None:
            table.add_row(name, plain(value))
    return table


def _sweep_table(summary: dict[str, Any], numbers: list[int]) -> Table:
    def span(extent: dict[str, float] | None) -> str:
        return "" if extent is None else f"{extent['min']:.4g} to {extent['max']:.4g}"

    table = Table(box=box.SIMPLE_HEAD)
    signals = [f"{role} ({summary[f'{role.lower()}_unit']})" for role in ("Stimulus", "Response")]
    for heading in ("Sweep", "Samples", "ms", *signals, "Spikes"):
        table.add_column(heading, justify="right")
    for number, sweep in zip(numbers[:_MOST_ROWS], summary["per_sweep"], strict=False):
        spikes = "" if sweep["spikes"] is None else str(sweep["spikes"])
        size = f"{sweep['samples']:,}", f"{sweep['duration_ms']:,.7g}"
        table.add_row(str(number), *size, span(sweep["stimulus"]), span(sweep["response"]), spikes)
    if len(numbers) > _MOST_ROWS:
        table.caption = f"and {len(numbers) - _MOST_ROWS} more; --json lists them all"
    return table


def _draw(recording: Recording, path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    quantities = other_quantity(recording.clamp), recording.clamp
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(recording.sweeps)))
    for sweep, colour in zip(recording.sweeps, colours, strict=True):
        for panel, quantity in zip(panels, quantities, strict=True):
            if (signal := getattr(sweep, quantity)) is not None:
                shown = _extremes(signal)
                panel.plot(sweep.start + sweep.dt * shown, signal[shown], color=colour, lw=0.6)
        if recording.clamp == "current" and sweep.voltage is not None:
            peaks = find_spikes(sweep.voltage, sweep.dt)
            panels[0].plot(sweep.time[peaks], sweep.voltage[peaks], ".", color="tab:red", ms=3)
    for panel, quantity in zip(panels, quantities, strict=True):
        unit = "mV" if quantity == "voltage" else recording.current_unit
        panel.set_ylabel(f"{quantity.capitalize()} ({unit})")
    panels[0].set_title(Path(recording.source).name, parse_math=False)
    panels[1].set_xlabel("Time (ms)")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=150)


def _extremes(signal: np.ndarray, bins: int = 4000) -> np.ndarray:
    """Indices of each stretch's lowest and highest sample, which draw like the whole signal."""
    width = 1 + len(signal) // bins
    blocks = signal[: len(signal) // width * width].reshape(-1, width)
    starts = width * np.arange(len(blocks))
    return np.unique([starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)])

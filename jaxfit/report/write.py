"""The pictures that go beside a saved result."""

from pathlib import Path

from matplotlib.figure import Figure

from jaxfit._files import atomic_path
from jaxfit.results.result import Result


def write_report(result: Result, folder: Path) -> None:
    run = result.fitted()[0]
    sweep, recorded = run.sweeps[0], run.stimulus.sweeps[0]
    figure = Figure(figsize=(11, 7), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(3, 1, 2))
    top.plot(sweep.time, recorded.voltage, "k", lw=0.8, label="data")
    top.plot(sweep.time, sweep.voltage, "C3", lw=0.8, label="fit")
    top.legend()
    middle.plot(sweep.time, recorded.current, "k", lw=0.8)
    for name, current in sweep.currents.items():
        bottom.plot(sweep.time, current, lw=0.8, label=name)
    bottom.legend()
    with atomic_path(folder / "fit.png") as scratch:
        figure.savefig(scratch)

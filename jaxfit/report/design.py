"""The report of a designed stimulus."""

from pathlib import Path

import numpy as np

from jaxfit.analysis.design import Design
from jaxfit.models.neuron import Neuron
from jaxfit.report import style
from jaxfit.report.charge import rounded
from jaxfit.report.page import write_page
from jaxfit.report.section import Section
from jaxfit.simulation.predict import predict


def headline(design: Design) -> str:
    worst, low, high = max(design.errors, key=design.errors.__getitem__), *design.voltages
    return (
        f"The worst expected error is {design.errors[worst]:.1%} ({worst}), against "
        f"{max(design.random_errors.values()):.1%} for the best random steps. "
        f"The cells stay between {low:.0f} and {high:.0f} mV."
    )


def error_table(design: Design) -> list[list[str]]:
    """The worst first."""
    return [
        ["Parameter", "Expected error, %", "With random steps, %"],
        *(
            [name, rounded(100 * error, 2), rounded(100 * design.random_errors[name], 2)]
            for name, error in sorted(design.errors.items(), key=lambda pair: -pair[1])
        ),
    ]


def write_design_report(design: Design, model: Neuron, path: Path) -> None:
    sweep, response = design.stimulus.sweeps[0], predict(model, design.stimulus)
    figure = style.new_figure(4.2)
    top, bottom = style.panels(figure, 2, sharex=True, height_ratios=(2, 1))[:, 0]
    top.plot(*style.decimated(sweep.time, response.voltage), c=style.MODEL, lw=0.8)
    bottom.plot(*style.decimated(sweep.time, np.asarray(sweep.current)), c=style.DATA, lw=0.8)
    top.set_ylabel("Expected voltage (mV)")
    bottom.set(xlabel="Time (ms)", ylabel=f"Current ({design.stimulus.current_unit})")
    note = (
        "Errors are standard errors over each parameter's size, averaged over plausible cells. "
        "A real cell may differ from them by more, and so leave the voltage limits."
    )
    section = Section("Stimulus", [note], [figure], error_table(design))
    write_page(path, f"A stimulus for {model.name}", [headline(design)], [section])

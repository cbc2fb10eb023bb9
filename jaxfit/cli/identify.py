"""`jaxfit identify`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxfit.cli.console import AsJson, Overwrite, console, plain, print_json, stdout
from jaxfit.cli.identify_fit import IdentifyFitOptions, identify_fit
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.reading import ReadOptions
from jaxfit.cli.tables import print_table
from jaxfit.errors import InputError

if TYPE_CHECKING:
    from rich.console import Console

    from jaxfit.analysis.protocol_check import Criterion
    from jaxfit.analysis.structural import Subset


@with_option_groups
def identify(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="DIR | [FILE]...", help="A fit, or voltage protocols to check."),
    ] = None,
    *,
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help="Analyse this model's channels.")
    ] = None,
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="Only this one.")] = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
    of_fit: IdentifyFitOptions,
    reading: ReadOptions,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """Show what the data of a fit determine; with --model, what a voltage step can determine.

    Initial states count as unknown. Where a fit's free run strays from the
    data, the sensitivities and profiles are those of the model nudged towards
    the data, and discount correlated residuals. The Lie rank test runs unasked
    for up to 25 free parameters, and with --lie for up to 50 states and
    parameters.
    """
    if model is None:
        if modelling != AS_IT_IS:
            raise InputError("Those options change a model; give one with --model.")
        if not files or len(files) > 1 or not files[0].is_dir():
            raise InputError("Give the folder of a fit, or a model with --model.")
        from jaxfit.results.result import load

        findings = identify_fit(load(files[0]), of_fit, overwrite)
        return print_json(findings) if as_json else None
    if of_fit != IdentifyFitOptions():
        raise InputError("Those options analyse a fit; give its folder in place of --model.")
    commands = [own.load_stimulus(file) for file, own in reading.each(files or ())]
    if not commands and reading.stimulus:
        commands = [reading.load_stimulus()]
    from jaxfit.analysis.protocol_check import check_protocol
    from jaxfit.analysis.structural import structural_identifiability

    neuron, to = modelling.load(model, commands or None), console if as_json else stdout
    criteria = check_protocol(commands, neuron) if commands else []
    structure = structural_identifiability(neuron, channel)
    for name, subsets in structure.items():
        _show_subsets(name, subsets, to)
    found: dict[str, Any] = {
        "structural": {name: [one._asdict() for one in own] for name, own in structure.items()}
    }
    if criteria:
        _show_criteria(criteria, to)
        found["protocol"] = [one._asdict() for one in criteria]
    if as_json:
        print_json(found)


def _show_subsets(channel: str, subsets: "list[Subset]", to: "Console") -> None:
    lost = [set(one.parameters) for one in subsets if one.solutions is None]
    rows = [
        (", ".join(one.parameters), one.taylor, one.input_output, str(one.solutions or "∞"))
        for one in subsets
        if not any(part < set(one.parameters) for part in lost)
    ]
    to.print(plain(f"Channel {channel} under one step, with the other parameters known:"))
    print_table(("Unknown", "Taylor series", "Input-output", "Solutions"), rows, to)
    if len(rows) < len(subsets):
        to.print("No set that contains an unidentifiable one is identifiable.\n")


def _show_criteria(criteria: "list[Criterion]", to: "Console") -> None:
    rows = [(one.name, "yes" if one.met else "no", one.finding, one.advice) for one in criteria]
    print_table(("Protocol", "Met", "Finding", "Advice"), rows, to)

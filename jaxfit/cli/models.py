"""`jaxfit models`"""

from typing import Annotated

import typer

from jaxfit.cli.console import AsJson, print_json, stdout
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.tables import print_table
from jaxfit.errors import InputError


@with_option_groups
def models(
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="Show this model's parameters.")
    ] = None,
    toml: Annotated[bool, typer.Option("--toml", help="Print it as a file to edit.")] = False,
    as_json: AsJson = False,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """List the built-in models, or show one model."""
    from jaxfit.models.description import to_table
    from jaxfit.models.library import BUILT_IN, summary
    from jaxfit.models.toml_file import model_text

    if model is None:
        if toml:
            raise InputError("Name the model to print, as in: jaxfit models rvlm --toml")
        about = {name: summary(name) for name in BUILT_IN}
        return print_json(about) if as_json else print_table(("Model", ""), about.items(), stdout)
    neuron = modelling.load(model)
    if toml:
        # TOML is UTF-8, whatever the terminal's encoding.
        return typer.echo(model_text(neuron).encode(), nl=False)
    if as_json:
        return print_json(to_table(neuron))
    rows = [
        (
            name,
            f"{one.value:.6g}",
            one.unit,
            f"{one.bounds[0]:g} to {one.bounds[1]:g}" if one.free and one.bounds else "fixed",
            one.scale if one.free else "",
        )
        for name, one in neuron.parameters.items()
    ]
    print_table(("Parameter", "Value", "Unit", "Bounds", "Scale"), rows, stdout)

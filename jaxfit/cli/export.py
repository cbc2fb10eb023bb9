"""`jaxfit export`"""

from pathlib import Path
from typing import Annotated

import typer

from jaxfit.cli.console import Overwrite, say, warn
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups


@with_option_groups
def export(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL", help="The folder of a result, a model file, or a built-in name."
        ),
    ],
    *,
    format: Annotated[
        str, typer.Option(metavar="nmodl|neuroml", help="NMODL for NEURON, or NeuroML 2.")
    ] = "nmodl",
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the files.")],
    overwrite: Overwrite = False,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """Write a model for NEURON, or as NeuroML 2."""
    from jaxfit.export.write import export_model
    from jaxfit.models.library import BUILT_IN
    from jaxfit.results.storage import INDEX, read_index

    paths = export_model(modelling.load(model), out, format, overwrite=overwrite)
    if model.lower() in BUILT_IN:
        say(f"This is the built-in model {model}, at values that were not fitted to your data.")
    elif (Path(model) / INDEX).is_file():
        index = read_index(Path(model))
        if index.get("status") != "converged":
            warn(f"That fit did not converge. {index.get('message', '')}")
    if format.lower() == "nmodl":
        say(f"Wrote {len(paths)} files in {out}. There, run nrnivmodl and then python cell.py.")
    else:
        say(f"Wrote {paths[0]}.")

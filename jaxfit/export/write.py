"""`export_model`: a model as files for another simulator."""

from pathlib import Path

from jaxfit._files import PathLike, check_writable, write_text
from jaxfit.errors import InputError, unknown_name
from jaxfit.export.neuroml2 import neuroml_files
from jaxfit.export.nmodl import nmodl_files
from jaxfit.fitting.prepare import ModelSource, load_model

FORMATS = {"nmodl": nmodl_files, "neuroml": neuroml_files}


def export_model(
    model: ModelSource, folder: PathLike, format: str = "nmodl", *, overwrite: bool = False
) -> list[Path]:
    """Write a model for another simulator, and return the paths of the files.

    Gates are written as they act at the model's temperature, and do not follow the simulator's.
    Their formulas are traced from `steady_state` and `time_constant`, so a `Kinetics` subclass
    exports too. It may use arithmetic, powers, comparisons, where, minimum, maximum, clip, abs,
    sign, sqrt, exp, expm1, log, log1p, sin, cos, sinh, cosh, tanh and the logistic function, in up
    to 5,000 operations for each curve. Anything else, such as a look-up table, is refused.

    Args:
        model: A `Neuron`, a built-in name, a TOML file, a `Result` or its folder.
        folder: Where to write.
        format: "nmodl" for NEURON, with a script that builds the cell; or "neuroml".
        overwrite: Replace files that are already there.

    Returns:
        The paths of the files.
    """
    if format.lower() not in FORMATS:
        raise unknown_name("format", format, FORMATS)
    check_writable(Path(folder))
    texts = FORMATS[format.lower()](load_model(model))
    files = {Path(folder) / name: text for name, text in texts.items()}
    if not overwrite and (taken := [path for path in files if path.exists()]):
        raise InputError(f"{taken[0]} already exists. Choose another folder, or add --overwrite.")
    for path, text in files.items():
        write_text(path, text)
    return list(files)

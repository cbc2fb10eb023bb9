"""From what the user names to the model that a fit starts from."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxfit._files import PathLike
from jaxfit.errors import InputError, unknown_name
from jaxfit.models.compartment import Electrode
from jaxfit.models.description import from_table
from jaxfit.models.library import BUILT_IN, built_in
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter
from jaxfit.models.toml_file import read_model
from jaxfit.optimize.problem import Recordings, as_tuple
from jaxfit.recordings import Recording
from jaxfit.recordings.electrode import calibrate_electrode
from jaxfit.results import storage
from jaxfit.results.result import Result

ModelSource = Neuron | Result | PathLike


def load_model(source: ModelSource, recordings: Recordings | None = None) -> Neuron:
    """A built-in model by name, a TOML file, or the fitted model of a result or its folder.

    `soma` sets its bounds from `recordings`.
    """
    if isinstance(source, Neuron | Result):
        return source if isinstance(source, Neuron) else source.model
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A {type(source).__name__} is not a model; give a Neuron, name or path.")
    if isinstance(source, str) and source.lower() in BUILT_IN:
        return built_in(source.lower(), () if recordings is None else as_tuple(recordings))
    path = Path(source)
    if os.path.isdir(path) or path.name == storage.INDEX:
        folder = path.parent if path.name == storage.INDEX else path
        return from_table(storage.read_index(folder).get("model", {}))
    if os.path.exists(path) or path.suffix or len(path.parts) > 1:
        return read_model(path)
    raise unknown_name("model", str(source), BUILT_IN)


def configured(
    model: Neuron,
    free: str | Iterable[str] | None,
    fix: Mapping[str, float] | None,
    bounds: Mapping[str, tuple[float, float]] | None,
    electrode: Recording | None,
) -> Neuron:
    if electrode is not None:
        measured = calibrate_electrode(electrode)
        fixed = Electrode(Parameter(measured.resistance), Parameter(measured.tau))
        model = dataclasses.replace(model, electrode=fixed)
    model = model.with_bounds(bounds or {})
    if free is not None:
        model = model.with_free(free)
    return model.with_fixed(fix or {})


def started(model: Neuron, start: ModelSource, random: np.random.Generator) -> tuple[Neuron, bool]:
    """The model at its starting values, and whether the user chose them."""
    free = {name: parameter for name, parameter in model.parameters.items() if parameter.free}
    drawn = isinstance(start, str) and start == "random"
    places = random.uniform(0.01, 0.99, len(free)) if drawn else np.full(len(free), 0.5)
    values = {name: one.at(place) for (name, one), place in zip(free.items(), places, strict=True)}
    informed = not (isinstance(start, str) and start in ("mid", "random"))
    if informed:
        given = _starting_model(model, start).parameters
        shared = [name for name in free if name in given and given[name].unit == free[name].unit]
        if free and not shared:
            raise InputError("The start shares no free parameter with the model; use --start mid.")
        for name in shared:
            values[name] = float(np.clip(given[name].value, free[name].at(0), free[name].at(1)))
    return model.with_values(values), informed


def _starting_model(model: Neuron, start: ModelSource) -> Neuron:
    if not isinstance(start, str):
        return load_model(start)
    if start != "model" and start.lower() not in BUILT_IN and not os.path.exists(start):
        raise InputError(
            f"Unknown start {start!r}. Choose mid, random or model, or give the folder of a result."
        )
    return model if start == "model" else load_model(start)

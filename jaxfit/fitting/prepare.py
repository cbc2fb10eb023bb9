"""From what the user names to the model that a fit starts from."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxfit._files import PathLike
from jaxfit.errors import InputError, unknown_name
from jaxfit.importing.model_files import NEUROML, read_model_file
from jaxfit.losses.problem import Recordings, as_tuple
from jaxfit.models.compartment import Electrode
from jaxfit.models.description import from_table
from jaxfit.models.library import BUILT_IN, built_in
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter
from jaxfit.recordings import Recording
from jaxfit.recordings.electrode import calibrate_electrode
from jaxfit.results import storage
from jaxfit.results.result import Result

ModelSource = Neuron | Result | PathLike


def load_model(
    source: ModelSource,
    recordings: Recordings | None = None,
    *,
    temperature: float | None = None,
    free_gates: bool = False,
    passive_load: bool = False,
) -> Neuron:
    """A built-in model by name; a TOML, NeuroML or NMODL file; or a result or its folder.

    `soma` sets its bounds from `recordings`.

    A lone channel's file is put on 10,000 um2 of membrane, or sized to the recordings under voltage
    clamp.

    Args:
        temperature: In degrees Celsius, in place of the model's own.
        free_gates: Give each gate a free voltage shift and time scale.
        passive_load: Of a NeuroML cell, take only the soma's channels, on a passive load.

    Returns:
        A `Neuron`.
    """
    is_neuroml = isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in NEUROML
    if passive_load and not is_neuroml:
        raise InputError("A passive load is for a NeuroML cell; give one, or drop the option.")
    model = _model_of(source, () if recordings is None else as_tuple(recordings), passive_load)
    model = model if temperature is None else model.with_temperature(temperature)
    return model.with_free_gates() if free_gates else model


def _model_of(source: ModelSource, recordings: Sequence[Recording], passive_load: bool) -> Neuron:
    if isinstance(source, Neuron | Result):
        return source if isinstance(source, Neuron) else source.model
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A {type(source).__name__} is not a model; give a Neuron, name or path.")
    if isinstance(source, str) and source.lower() in BUILT_IN:
        return built_in(source.lower(), recordings)
    path = Path(source)
    if os.path.isdir(path) or path.name == storage.INDEX:
        folder = path.parent if path.name == storage.INDEX else path
        return from_table(storage.read_index(folder).get("model", {}))
    if os.path.exists(path) or path.suffix or len(path.parts) > 1:
        return read_model_file(path, recordings, passive_load)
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

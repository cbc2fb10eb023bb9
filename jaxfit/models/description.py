"""A model as plain tables, the form in which TOML files and results hold it.

Keys are the fields of the model's classes. The first compartment's fields sit at the top level,
and a gate's table also holds the fields of its kinetics. Keys match in any case.
"""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jaxfit.errors import InputError, unknown_name

# Importing a kind of kinetics registers it.
from jaxfit.models import asymmetric_kinetics, calcium_kinetics, clamp_kinetics, markov  # noqa: F401
from jaxfit.models.channel import CHANNELS, AbstractChannel, Gate
from jaxfit.models.compartment import CalciumPool, Compartment, Electrode
from jaxfit.models.kinetics import KINETICS, Rate
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter

Table = dict[str, Any]
_PARTS = {"calcium": CalciumPool, "electrode": Electrode, "alpha": Rate, "beta": Rate}
GATE_KEYS = {"v_shift", "time_scale", "q10", "q10_celsius"}
_PARAMETER_KEYS = ("value", "bounds", "scale", "free", "unit")
_UNIT_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "²": "2", "^": "", " ": "", "Ω": "Ohm"})


def to_table(model: Neuron) -> Table:
    model = model.with_values({})
    first, *others = model.compartments
    table = fields_table(model, skip="compartments") | {"compartment": first.name}
    table |= _compartment_table(first)
    if others:
        table["compartments"] = {one.name: _compartment_table(one) for one in others}
    return table


def from_table(table: Mapping[str, Any], default_name: str = "model") -> Neuron:
    own_keys = ("name", "area", "electrode", "units", "initial_voltage", "temperature")
    first_keys = ("capacitance", "calcium", "channels")
    top = keyed(table, (*own_keys, *first_keys, "compartment", "compartments"))
    first = {key: top.pop(key) for key in first_keys if key in top}
    name = str(top.pop("name", default_name))
    top["units"] = str(top.get("units", "per-area")).strip().lower()
    per_area = top["units"] != "whole-cell"
    compartments = [_compartment(top.pop("compartment", "soma"), first, per_area)]
    for own_name, own in _tables(top.pop("compartments", {}), "compartments"):
        with within(f"compartments.{own_name}"):
            compartments.append(_compartment(own_name, own, per_area))
    return _build(Neuron, top, name=name, compartments=compartments)


def fields_table(module: Any, skip: str = "name") -> Table:
    table: Table = {}
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if value is None or field.name in (skip, "channels", "gates", "kinetics"):
            continue
        if "parameters" in field.metadata:
            named = {name: _named_parameter_table(one) for name, one in value.items()}
            table |= {field.name: named} if named else {}
        elif field.metadata.keys() & {"texts", "table"}:
            table |= {field.name: dict(value)} if value else {}
        elif isinstance(value, Parameter):
            table[field.name] = _parameter_table(value)
        elif dataclasses.is_dataclass(value):
            table[field.name] = fields_table(value)
        else:
            table[field.name] = list(value) if isinstance(value, tuple) else value
    return table


def _parameter_table(parameter: Parameter) -> Any:
    if parameter.same_as is not None:
        return parameter.same_as
    if parameter.bounds is None:
        return float(parameter.value)
    table: Table = {"value": float(parameter.value), "bounds": list(parameter.bounds)}
    if parameter.scale != "linear":
        table["scale"] = parameter.scale
    return table if parameter.free else table | {"free": False}


def _named_parameter_table(parameter: Parameter) -> Any:
    """No field declares the unit of a formula's parameter, so the table keeps it."""
    table = _parameter_table(parameter)
    if not parameter.unit or parameter.same_as:
        return table
    return (table if isinstance(table, dict) else {"value": table}) | {"unit": parameter.unit}


def _compartment_table(compartment: Compartment) -> Table:
    channels = {channel.name: channel_table(channel) for channel in compartment.channels}
    return fields_table(compartment) | {"channels": channels}


def channel_table(channel: AbstractChannel) -> Table:
    gates = {
        one.name: {"kinetics": one.kinetics.kind} | fields_table(one) | fields_table(one.kinetics)
        for one in channel.gates
    }
    return {"kind": channel.kind} | fields_table(channel) | ({"gates": gates} if gates else {})


def _compartment(name: str, table: Any, per_area: bool) -> Compartment:
    table = keyed(table, _keys(Compartment))
    channels = []
    for channel_name, own in _tables(table.pop("channels", {}), "channels"):
        with within(f"channels.{channel_name}"):
            channels.append(_channel(channel_name, own))
    defaults = {"capacitance": 1.0} if per_area else {}
    return _build(Compartment, defaults | table, name=name, channels=channels)


def _channel(name: str, table: Any) -> AbstractChannel:
    table = keyed(table)
    usual = "ghk" if "permeability" in table else "ohmic"
    if str(table.get("reversal")).strip().lower() == "nernst":
        usual = table.pop("reversal")
    cls = _kind(table.pop("kind", usual), "kind", CHANNELS)
    gates = []
    for gate_name, own in _tables(table.pop("gates", {}), "gates"):
        with within(f"gates.{gate_name}"):
            own = keyed(own)
            if "kinetics" not in own:
                raise InputError(f"Add the key kinetics, as one of: {', '.join(KINETICS)}.")
            kinetics, power = _kind(own.pop("kinetics"), "kinetics", KINETICS), own.pop("power", 1)
            power = _unquoted(power)
            whole = isinstance(power, float) and power.is_integer()
            shared = own.keys() & GATE_KEYS - set(_keys(kinetics))
            adjustments = {key: own.pop(key) for key in shared}
            given = {"kinetics": _build(kinetics, own), "power": int(power) if whole else power}
            gates.append(_build(Gate, adjustments, name=gate_name, **given))
    return _build(cls, table, name=name, gates=gates)


def _build(cls: Any, table: Any, **given: Any) -> Any:
    table = keyed(table, [key for key in _keys(cls) if key not in given])
    for field in dataclasses.fields(cls):
        key = field.name
        if key not in table:
            if key not in given and field.default is field.default_factory is dataclasses.MISSING:
                raise InputError(f"The key {key} is missing; add it.")
            continue
        with within(key):
            if "unit" in field.metadata:
                table[key] = _parameter(table[key])
            elif "parameters" in field.metadata:
                table[key] = named_parameters(table[key])
            elif field.metadata.keys() & {"text", "texts", "table"}:
                continue
            elif key in _PARTS:
                table[key] = _build(_PARTS[key], table[key])
            elif key == "sources":
                names = table[key] if isinstance(table[key], list) else [table[key]]
                table[key] = [str(name) for name in names]
            elif key == "form":
                table[key] = str(table[key]).strip().lower()
            elif isinstance(table[key], list | dict):
                raise InputError("Give a single value.")
            else:
                table[key] = _unquoted(table[key])
    return cls(**table, **given)


def named_parameters(table: Any) -> dict[str, Parameter]:
    if not isinstance(table, Mapping):
        raise InputError(f"Found {table!r} where a table belongs; give names and parameters.")
    parameters = {}
    for name, entry in table.items():
        with within(name):
            parameters[name] = _parameter(entry)
    return parameters


def _unquoted(entry: Any) -> Any:
    """A number that was written in quotes, as that number."""
    if isinstance(entry, list):
        return list(map(_unquoted, entry))
    if isinstance(entry, str) and re.fullmatch(r"\s*[-+]?\d+(\.\d*)?([eE][-+]?\d+)?\s*", entry):
        return float(entry)
    return entry


def _parameter(entry: Any) -> Parameter:
    if isinstance(entry, str):
        try:
            return Parameter(float(entry))
        except ValueError:
            return Parameter(same_as=entry.strip())
    if not isinstance(entry, Mapping):
        return Parameter(entry)
    table = {key: _unquoted(one) for key, one in keyed(entry, _PARAMETER_KEYS).items()}
    if not isinstance(table.get("free", True), bool):
        raise InputError(f"free is {table['free']!r}; write true or false, without quotes.")
    table["scale"] = str(table.get("scale", "linear")).strip().lower()
    table["unit"] = str(table.get("unit", "")).translate(_UNIT_SPELLINGS)
    return Parameter(**table)


def _kind(name: Any, what: str, classes: Mapping[str, Any]) -> Any:
    key = str(name).strip().lower().replace("_", "-").replace("/", "-")
    by_key = {kind.replace("_", "-"): cls for kind, cls in classes.items()}
    if key not in by_key:
        raise unknown_name(what, str(name), classes)
    return by_key[key]


def _keys(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


def keyed(table: Any, allowed: Any = None) -> Table:
    """A copy of `table` with its keys spelled as in `allowed`, or in lower case."""
    if not isinstance(table, Mapping):
        raise InputError(f"Found {table!r} where a table belongs; give keys and values.")
    spelled = {key.lower(): key for key in allowed or ()}
    keyed = {}
    for key, value in table.items():
        plain = key.strip().lower()
        if allowed is not None and plain not in spelled:
            raise unknown_name("key", key, allowed)
        if spelled.get(plain, plain) in keyed:
            raise InputError(f"The key {plain} is given twice; remove one.")
        keyed[spelled.get(plain, plain)] = value
    return keyed


def _tables(group: Any, what: str) -> list[tuple[str, Any]]:
    if not isinstance(group, Mapping):
        raise InputError(f"Write each of the {what} as a table of its own: [{what}.NAME].")
    return list(group.items())


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put the path of keys in front of an error's message."""
    try:
        yield
    except InputError as error:
        message = str(error)
        inner = message.removeprefix("In ")
        raise InputError(f"In {place}{'.' if inner != message else ': '}{inner}") from None

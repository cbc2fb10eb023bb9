"""NMODL mechanisms, and a Python script that builds the cell from them in NEURON."""

import re
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import jinja2

from jaxfit._version import __version__
from jaxfit.export.geometry import Cylinder, area_note, cylinders
from jaxfit.export.printing import NMODL, Names, Program, identifier, program
from jaxfit.export.tracing import formula
from jaxfit.models.channel import AbstractChannel
from jaxfit.models.naming import named_slots
from jaxfit.models.neuron import Neuron


class _Setting(NamedTuple):
    name: str
    value: float
    unit: str


class _Gate(NamedTuple):
    state: str
    power: int
    # The names of its functions. An instantaneous gate has no time constant.
    steady: str
    tau: str | None


def nmodl_files(model: Neuron) -> dict[str, str]:
    """The text of each file, by its name."""
    # The prefix keeps clear of NEURON's own names, and the model's of other exported cells.
    prefix, suffixes = f"jf_{identifier(model.name)[:24]}", Names()
    files, sections = {}, []
    for cylinder in cylinders(model):
        mechanisms = {}
        initial_gates: dict[str, float] = {}
        for name, channel in cylinder.channels.items():
            suffix = suffixes.new(f"{prefix}_{name}")
            text, mechanisms[suffix], gates = _channel(suffix, name, channel, cylinder)
            files[f"{suffix}.mod"] = text
            initial_gates |= gates
        if (pool := cylinder.pool) is not None:
            suffix = suffixes.new(f"{prefix}_{cylinder.name}_calcium")
            mechanisms[suffix] = [
                _Setting("influx", pool.influx, "uM*cm2/nC"),
                _Setting("tau", pool.tau, "ms"),
                _Setting("rest", pool.rest, "uM"),
                _Setting("initial", pool.initial, "uM"),
            ]
            files[f"{suffix}.mod"] = _render("pool.mod", suffix=suffix, settings=mechanisms[suffix])
        sections.append((cylinder, mechanisms, initial_gates))
    electrode = model.with_values({}).electrode
    script = _render(
        "cell.py",
        name=ascii(model.name),
        note=area_note(model),
        sections=sections,
        electrode=electrode and (float(electrode.resistance.value), float(electrode.tau.value)),
    )
    return files | {"cell.py": script}


def _channel(
    suffix: str, name: str, channel: AbstractChannel, cylinder: Cylinder
) -> tuple[str, list[_Setting], dict[str, float]]:
    """A mechanism's text, its parameters, and its gates' initial values by NEURON's names."""
    # NMODL keeps "D" and a state's name for its derivative.
    names = Names(["i", "calcium", *(f"D{gate.name}_gate" for gate in channel.gates)])
    spelling, settings = {"v": "v", "calcium": "calcium"}, []
    for slot in named_slots(channel):
        own = names.new("gbar" if slot.name == "g" else slot.name)
        spelling[f".{slot.name}"] = own
        unit = re.sub(r"[^A-Za-z0-9/*^() .-]", "", slot.unit)
        settings.append(_Setting(own, float(slot.parameter.value), unit))
    functions: dict[str, Program] = {}

    def function(wanted: str, compute: Callable[..., Any], what: str) -> str:
        own = names.new(wanted)
        functions[own] = program(formula(channel, compute, what), NMODL, spelling)
        return own

    def curve(index: int, method: str, ending: str) -> str:
        gate = channel.gates[index].name
        return function(
            f"{gate}_{ending}",
            lambda c, v, calcium: getattr(c.gates[index].kinetics, method)(v, calcium),
            f"the {method.replace('_', ' ')} of gate {name}.{gate}",
        )

    gates = [
        _Gate(
            names.new(f"{gate.name}_gate"),
            gate.power,
            curve(index, "steady_state", "steady"),
            None if gate.kinetics.instantaneous else curve(index, "time_constant", "time_constant"),
        )
        for index, gate in enumerate(channel.gates)
    ]
    what = f"channel {name}"
    conductance = function("open_conductance", lambda c, v, _: c.open_conductance(v), what)
    reversal = function("reversal_potential", lambda c, *_: c.reversal_potential(), what)
    pool = cylinder.pool
    text = _render(
        "channel.mod",
        name=name,
        suffix=suffix,
        settings=settings,
        gates=gates,
        functions=functions,
        conductance=conductance,
        reversal=reversal,
        feeds_pool=pool is not None and channel.name in pool.sources,
        reads_pool=pool is not None and any("calcium" in f.variables for f in functions.values()),
    )
    initial_gates = {
        f"{written.state}_{suffix}": cylinder.initial_gates[name, gate.name]
        for gate, written in zip(channel.gates, gates, strict=True)
        if (name, gate.name) in cylinder.initial_gates
    }
    return text, settings, initial_gates


def _render(template: str, **values: Any) -> str:
    source = resources.files(__package__) / "templates" / f"{template}.jinja"
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.from_string(source.read_text("utf-8")).render(version=__version__, **values)

"""NMODL mechanisms, and a Python script that builds the cell from them in NEURON.

`cell.sections` holds every compartment by name, and `cell.soma` is the first. Mechanisms are named
`jf_MODEL_CHANNEL`, so they clash neither with NEURON's own nor with a model of another name.
Parameters keep jaxfit's units: `cell.soma.gbar_jf_rvlm_nat` is in mS/cm2, and
`cell.soma.m_v_half_jf_rvlm_nat` in mV. A shared reversal potential is copied into each channel.
Channels that feed a pool write `ica`, the pool writes `cai`, and all other currents are
non-specific.

`h.finitialize()` starts the cell where `simulate` does without a holding current. For a cell that
fires by itself that is between two spikes, and `cell.py` lists every gate's value there under
`gates_init`. Set `cell.initializer = None` to choose the voltage yourself, with settled gates.

A Markov scheme becomes a `KINETIC` block, and any other gate of its channel a scheme of two states.
NEURON takes steps of first order there, so it needs a shorter `h.dt`.
"""

import re
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import jinja2

from jaxfit._version import __version__
from jaxfit.export.geometry import Cylinder, area_note, cylinders, scheme_of, variable_names
from jaxfit.export.languages import NMODL
from jaxfit.export.tracing import formula
from jaxfit.models.channel import AbstractChannel
from jaxfit.models.formulas.printing import Program, program
from jaxfit.models.identifiers import Names, identifier
from jaxfit.models.markov import Markov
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


class _Scheme(NamedTuple):
    states: list[str]
    # The formula of its open fraction.
    opening: str
    power: int
    # Two states, and the functions of the rates there and back; None where there is no way back.
    reactions: list[tuple[str, str, str, str | None]]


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
    own_names = [own for gate in channel.gates for own in variable_names(gate)]
    names = Names(["i", "calcium", *(f"D{identifier(own)}_gate" for own in own_names)])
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

    def scheme(index: int, markov: Markov) -> _Scheme:
        gate = channel.gates[index]
        states = [variables[own] for own in variable_names(gate)]
        rates = {
            pair: function(
                f"{gate.name}_{markov.states[pair[0]]}_to_{markov.states[pair[1]]}",
                lambda c, v, calcium, at=pair: c.gates[index].kinetics.rates(v, calcium)[at],
                f"a rate of gate {name}.{gate.name}",
            )
            for pair in markov.pairs
        }
        reactions = [
            (states[start], states[end], rate, rates.get((end, start)))
            for (start, end), rate in rates.items()
            if start < end or (end, start) not in rates
        ]
        opening = " + ".join(f"{w} * {s}" for w, s in zip(markov.weights, states, strict=True) if w)
        return _Scheme(states, opening, gate.power, reactions)

    variables = {own: names.new(f"{own}_gate") for own in own_names}
    schemes = [scheme(at, one) for at, gate in enumerate(channel.gates) if (one := scheme_of(gate))]
    gates = [
        _Gate(
            variables[gate.name],
            gate.power,
            curve(index, "steady_state", "steady"),
            None if gate.kinetics.instantaneous else curve(index, "time_constant", "time_constant"),
        )
        for index, gate in enumerate(channel.gates)
        if scheme_of(gate) is None
    ]
    what = f"channel {name}"
    conductance = function("open_conductance", lambda c, v, _: c.open_conductance(v), what)
    reversal = function("reversal_potential", lambda c, _, ca: c.reversal_potential(ca), what)
    pool = cylinder.pool
    text = _render(
        "channel.mod",
        name=name,
        suffix=suffix,
        settings=settings,
        gates=gates,
        schemes=schemes,
        functions=functions,
        conductance=conductance,
        reversal=reversal,
        feeds_pool=pool is not None and channel.name in pool.sources,
        reads_pool=pool is not None and any("calcium" in f.variables for f in functions.values()),
    )
    initial_gates = {
        f"{written}_{suffix}": cylinder.initial_gates[name, own]
        for own, written in variables.items()
        if (name, own) in cylinder.initial_gates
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

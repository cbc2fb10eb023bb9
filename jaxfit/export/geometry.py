"""A neuron as simulators want it: cylinders with densities on them, and a state to start in.

A compartment becomes a cylinder of the same area, as long as it is wide; keep it as one segment. A
coupling becomes the resistivity of the child, which joins the middle of its parent. Whole-cell
units become areas that give 1 uF/cm2, with densities to match. A model with no area gets 100,000
um2, on which 1 nA is 1 uA/cm2.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxfit.errors import InputError
from jaxfit.models.adjustment import in_effect, unadjusted
from jaxfit.models.channel import AbstractChannel, Gate
from jaxfit.models.compartment import Compartment
from jaxfit.models.equations import Equations, value_vector
from jaxfit.models.markov import Markov
from jaxfit.models.neuron import Neuron
from jaxfit.simulation.inputs import starting_state
from jaxfit.simulation.predict import state_names
from jaxfit.simulation.steady import resting_state

# In um2. On this much membrane, 1 nA is 1 uA/cm2 and 1 nF is 1 uF/cm2.
UNIT_AREA = 1e5
# In ohm cm: of the first cylinder, where it plays no part, and of one that is not coupled.
_NO_RESISTIVITY, _INSULATING = 1.0, 1e18


class Pool(NamedTuple):
    """In uM*cm2/nC, ms and uM."""

    sources: tuple[str, ...]
    influx: float
    tau: float
    rest: float
    initial: float


class Cylinder(NamedTuple):
    """As long as it is wide, and joined by one end to the middle of its parent."""

    name: str
    parent: str | None
    # In um, uF/cm2, ohm cm and mV.
    diameter: float
    capacitance: float
    resistivity: float
    initial_voltage: float
    # Per area, and keyed by their names in the model.
    channels: dict[str, AbstractChannel]
    pool: Pool | None
    # By channel, and gate or scheme's state. Empty if all start settled at the initial voltage.
    initial_gates: dict[tuple[str, str], float]


def cylinders(model: Neuron) -> list[Cylinder]:
    """One for each compartment, with the same equations."""
    start = _start(model)
    model = in_effect(model.with_values({}), model.temperature)
    first = model.compartments[0]
    built = []
    for compartment in model.compartments:
        area = _area(model, compartment)
        density = 1.0 if model.units == "per-area" else UNIT_AREA / area
        diameter = math.sqrt(area / math.pi)
        is_first = compartment is first
        prefix = "" if is_first else f"{compartment.name}."
        pool = compartment.calcium
        built.append(
            Cylinder(
                compartment.name,
                None if is_first else compartment.parent or first.name,
                diameter,
                float(compartment.capacitance.value) * density,
                _resistivity(model, compartment, diameter),
                start[f"{compartment.name}_voltage"],
                {prefix + one.name: scaled(one, density) for one in compartment.channels},
                None
                if pool is None
                else Pool(
                    pool.sources,
                    float(pool.influx.value) / density,
                    float(pool.tau.value),
                    float(pool.rest.value),
                    start[f"{compartment.name}_calcium"],
                ),
                {
                    (prefix + one.name, own): start[name]
                    for one in compartment.channels
                    for gate in one.gates
                    for own in variable_names(gate)
                    if (name := f"{prefix}{one.name}.{own}") in start
                },
            )
        )
    return built


def scheme_of(gate: Gate) -> Markov | None:
    kinetics = unadjusted(gate.kinetics)
    return kinetics if isinstance(kinetics, Markov) else None


def variable_names(gate: Gate) -> list[str]:
    scheme = scheme_of(gate)
    return [gate.name] if scheme is None else [f"{gate.name}.{state}" for state in scheme.states]


def strength(channel: AbstractChannel) -> float:
    return float(getattr(channel, channel.strength).value)


def with_strength(channel: AbstractChannel, value: float) -> AbstractChannel:
    def place(one: AbstractChannel) -> Any:
        return getattr(one, one.strength).value

    return eqx.tree_at(place, channel, np.float64(value))


def scaled(channel: AbstractChannel, factor: float) -> AbstractChannel:
    return with_strength(channel, strength(channel) * factor)


def area_note(model: Neuron) -> str:
    """Where the areas come from, if not from the model."""
    if model.units == "whole-cell":
        return "The model is whole-cell, so each area was chosen to give 1 uF/cm2."
    if model.area is None:
        return "The model has no area, so it was given one on which 1 nA is 1 uA/cm2."
    return ""


def _area(model: Neuron, compartment: Compartment) -> float:
    if model.units == "whole-cell":
        return UNIT_AREA * float(compartment.capacitance.value)
    first = UNIT_AREA if model.area is None else float(model.area.value)
    return first if compartment.size is None else first * float(compartment.size.value)


def _resistivity(model: Neuron, compartment: Compartment, diameter: float) -> float:
    """The one at which the half of the cylinder next to its parent has the coupling."""
    if compartment.coupling is None:
        return _NO_RESISTIVITY
    microsiemens = float(compartment.coupling.value)
    if model.units == "per-area":
        microsiemens *= _area(model, model.compartments[0]) / UNIT_AREA
    # Section over half-length is π d / 2, and 1 um / uS is 100 ohm cm.
    return min(50 * math.pi * diameter / max(microsiemens, 1e-30), _INSULATING)


def _start(model: Neuron) -> dict[str, float]:
    """The state by name, without the gates if they are settled."""
    equations, values = Equations(model, model.current_unit), value_vector(model)
    holding = np.zeros(len(equations.sites))
    state = starting_state(model, equations, values, holding)
    if not np.isfinite(state.core).all():
        raise InputError("The model has no finite state to start in; check its parameters.")
    named = state_names(equations, state)
    settled = model.initial_voltage is not None or np.array_equal(
        state.core, resting_state(equations, values, holding).core
    )
    if settled:
        return {name: named[name] for name in equations.core_names if "." not in name}
    gates = equations.gate_values(equations.coefficients(values).membrane, state)
    states = [f"{scheme.name}.{name}" for scheme in equations.schemes for name in scheme.states]
    return named | {name: float(gates[name]) for name in states}

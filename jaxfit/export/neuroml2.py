"""A NeuroML 2 cell, in which each gate's curves are LEMS component types.

`MODEL.cell.nml` holds the cell `MODEL_cell` and its channels. A pool is a
`fixedFactorConcentrationModel`, and a Markov scheme a `gateKS`. A scheme with partly open states,
or beside an instantaneous gate, is refused. Nernst potentials follow the simulator's temperature;
the file's notes say what to set, and give the electrode.

A GHK channel is written as a conductance with its Nernst potential and one more, instantaneous gate
named `rectification`. That is exact. NeuroML's own GHK element would not be: it is for calcium
only, and takes its concentrations from the pool, where jaxfit's are fixed.

Each compartment has its own initial voltage, but jNeuroML 0.14's translation for NEURON keeps only
the first. NeuroML has no initial value for a gate, so a cell that fires by itself gets only the
voltages and calcium of its cycle. In both cases, let the cell settle before you stimulate it.
"""

import io
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfit._version import __version__
from jaxfit.errors import InputError, import_extra
from jaxfit.export.geometry import (
    Cylinder,
    area_note,
    cylinders,
    scheme_of,
    strength,
    with_strength,
)
from jaxfit.export.languages import LEMS, decimal
from jaxfit.export.tracing import formula
from jaxfit.models.channel import AbstractChannel, Channel, Gate, NernstChannel
from jaxfit.models.formulas.printing import Statement, program
from jaxfit.models.identifiers import Names, identifier
from jaxfit.models.naming import named_slots
from jaxfit.models.neuron import Neuron

_UNBRANCHED_SECTION = "sao864921383"
_SPIKE_THRESHOLD = "-20mV"
# NeuroML asks for it, but nothing in the cell depends on it.
_SINGLE_CHANNEL = "10pS"
# For each kind of curve: the end of its base type's name, what it exposes, and in what dimension.
_CURVES = {
    "variable": ("Variable", "x", "none", "{}"),
    "time": ("Time", "t", "time", "({}) * MILLISECOND"),
    "rate": ("Rate", "r", "per_time", "({}) / MILLISECOND"),
}


def neuroml_files(model: Neuron) -> dict[str, str]:
    """The text of the one file, by its name."""
    builder = _Builder(model)
    text = io.StringIO()
    writer = import_extra("neuroml.writers", "export", "Writing NeuroML").NeuroMLWriter
    writer.write(builder.document, text, close=False)
    return {f"{builder.name}.cell.nml": text.getvalue()}


class _Builder:
    def __init__(self, model: Neuron):
        self.nml: Any = import_extra("neuroml", "export", "Writing NeuroML")
        self.name = identifier(model.name)[:24].rstrip("_")
        self.names = Names()
        self.kelvins: set[float | None] = set()
        nml = self.nml
        parts = cylinders(model)
        self.document = nml.NeuroMLDocument(id=self._id("model"), notes=_notes(model, parts))
        self.morphology = nml.Morphology(id="morphology")
        self.membrane = nml.MembraneProperties(
            spike_threshes=[nml.SpikeThresh(value=_SPIKE_THRESHOLD)]
        )
        self.inside = nml.IntracellularProperties()
        properties = nml.BiophysicalProperties(
            id="biophysics", membrane_properties=self.membrane, intracellular_properties=self.inside
        )
        self.document.cells.append(
            nml.Cell(
                id=self._id("cell"), morphology=self.morphology, biophysical_properties=properties
            )
        )
        for cylinder in parts:
            self._add_cylinder(cylinder)
        groups = self.morphology.segment_groups
        sections = [nml.Include(segment_groups=one.id) for one in groups if one.members]
        groups.append(nml.SegmentGroup(id="all", includes=sections))

    def _id(self, words: str) -> str:
        return self.names.new(f"{self.name}_{words}")

    def _add_cylinder(self, cylinder: Cylinder) -> None:
        nml = self.nml
        group = self._add_segment(cylinder)
        self.membrane.specific_capacitances.append(
            nml.SpecificCapacitance(f"{decimal(cylinder.capacitance)}uF_per_cm2", group)
        )
        # The first compartment comes last, because jNeuroML keeps only the last of these.
        self.membrane.init_memb_potentials.insert(
            0, nml.InitMembPotential(f"{decimal(cylinder.initial_voltage)}mV", group)
        )
        self.inside.resistivities.append(
            nml.Resistivity(f"{decimal(cylinder.resistivity)}ohm_cm", group)
        )
        for name, channel in cylinder.channels.items():
            self._add_channel(name, channel, cylinder, group)
        if (pool := cylinder.pool) is not None:
            model = nml.FixedFactorConcentrationModel(
                id=self._id(f"{cylinder.name}_calcium"),
                ion="ca",
                resting_conc=f"{decimal(pool.rest / 1e3)}mM",
                decay_constant=f"{decimal(pool.tau)}ms",
                # 1 uM cm2/nC is 100 mol/(m A s).
                rho=f"{decimal(pool.influx * 100)}mol_per_m_per_A_per_s",
            )
            self.document.fixed_factor_concentration_models.append(model)
            self.inside.species.append(
                nml.Species(
                    id=f"ca_{cylinder.name}" if self.inside.species else "ca",
                    ion="ca",
                    concentration_model=model.id,
                    initial_concentration=f"{decimal(pool.initial / 1e3)}mM",
                    initial_ext_concentration=f"{decimal(_outside_calcium(cylinder))}mM",
                    segment_groups=group,
                )
            )

    def _add_segment(self, cylinder: Cylinder) -> str:
        """Each child leaves the middle of its parent at a right angle. Returns its group."""
        nml, segments = self.nml, self.morphology.segments
        start, direction, link = np.zeros(3), np.array([1.0, 0.0, 0.0]), None
        if parent := next((one for one in segments if one.name == cylinder.parent), None):
            ends = np.array([(p.x, p.y, p.z) for p in (parent.proximal, parent.distal)])
            start, direction = ends.mean(axis=0), np.roll(ends[0] != ends[1], 1)
            link = nml.SegmentParent(segments=parent.id, fraction_along=0.5)
        proximal, distal = (
            nml.Point3DWithDiam(*point.tolist(), cylinder.diameter)
            for point in (start, start + cylinder.diameter * direction)
        )
        segment = nml.Segment(
            id=len(segments), name=cylinder.name, parent=link, proximal=proximal, distal=distal
        )
        segments.append(segment)
        # jNeuroML makes a section of the first group, and puts properties only on the second kind.
        section = nml.SegmentGroup(
            id=f"{cylinder.name}_section",
            neuro_lex_id=_UNBRANCHED_SECTION,
            members=[nml.Member(segments=segment.id)],
        )
        group = nml.SegmentGroup(
            id=f"{cylinder.name}_membrane", includes=[nml.Include(segment_groups=section.id)]
        )
        self.morphology.segment_groups += [section, group]
        return str(group.id)

    def _add_channel(
        self, name: str, channel: AbstractChannel, cylinder: Cylinder, group: str
    ) -> None:
        pool = cylinder.pool
        ion = "ca" if pool is not None and channel.name in pool.sources else "non_specific"
        is_scheme = any(map(scheme_of, channel.gates))
        is_ohmic = isinstance(channel, Channel | NernstChannel)
        if is_scheme and not (is_ohmic and all(map(_fits_a_scheme, channel.gates))):
            raise InputError(
                f"NeuroML cannot hold the scheme of channel {name} beside an instantaneous gate or "
                "a GHK current, nor states that are partly open. Export it as nmodl."
            )
        write = self._scheme if is_scheme else self._gate
        gates = [write(name, gate, pool is not None) for gate in channel.gates]
        conductance = strength(channel)
        if not is_ohmic:
            # NeuroML's own GHK current is for calcium only, and follows the pool. A gate that
            # holds the open conductance's dependence on voltage is exact for any channel.
            unit = with_strength(channel, 1.0)
            largest = float(jax.jit(unit.open_conductance)(np.linspace(-150, 150, 31)).max())
            shape = self._curve(
                f"{name}.rectification", unit, lambda c, v, _: c.open_conductance(v) / largest
            )
            gates.append(
                self.nml.GateHHUndetermined(
                    id=Names(gate.id for gate in gates).new("rectification"),
                    type="gateHHInstantaneous",
                    instances=1,
                    steady_state=shape,
                )
            )
            conductance *= largest
        species = "ca" if ion == "ca" else None
        head = {"id": self._id(name), "species": species, "conductance": _SINGLE_CHANNEL}
        if is_scheme:
            self.document.ion_channel_kses.append(self.nml.IonChannelKS(**head, gate_kses=gates))
        else:
            kind = "ionChannelHH" if gates else "ionChannelPassive"
            self.document.ion_channel.append(self.nml.IonChannel(**head, type=kind, gates=gates))
        density = {
            "id": self._id(f"{name}_density"),
            "ion_channel": head["id"],
            "cond_density": f"{decimal(conductance)}mS_per_cm2",
            "segment_groups": group,
            "ion": ion,
        }
        if not isinstance(channel, NernstChannel):
            erev = f"{decimal(float(channel.reversal_potential()))}mV"
            self.membrane.channel_densities.append(self.nml.ChannelDensity(**density, erev=erev))
            return
        self.kelvins.add(channel.kelvin)
        if ion != "ca" or len(self.kelvins) > 1 or channel.outside_mM != _outside_calcium(cylinder):
            raise InputError(
                f"In NeuroML the Nernst channel {name} must feed its pool, and share its outside "
                "calcium and temperature with the others. Export it as nmodl."
            )
        self.membrane.channel_density_nernsts.append(self.nml.ChannelDensityNernst(**density))

    def _scheme(self, channel: str, gate: Gate, has_pool: bool) -> Any:
        """An ordinary gate beside a scheme has to be written as a scheme of two states."""
        nml, markov = self.nml, scheme_of(gate)
        states, weights = (markov.states, markov.weights) if markov else (("shut", "open"), (0, 1))
        element = nml.GateKS(id=gate.name, instances=gate.power)
        for state, weight in zip(states, weights, strict=True):
            if weight:
                element.open_states.append(nml.OpenState(id=state))
            else:
                element.closed_states.append(nml.ClosedState(id=state))

        def rate(pair: tuple[int, int]) -> list[str]:
            def compute(kinetics: Any, v: Any, calcium: Any) -> Any:
                if markov:
                    return kinetics.rates(v, calcium).get(pair, 0.0)
                steady = kinetics.steady_state(v, calcium)
                return (steady if pair[1] else 1 - steady) / kinetics.time_constant(v, calcium)

            name = f"{channel}.{gate.name}.{states[pair[0]]}.{states[pair[1]]}"
            curve = self._curve(name, gate.kinetics, compute, has_pool, "rate")
            return [f'<rate type="{curve.type}"/>']

        links = sorted({(min(pair), max(pair)) for pair in markov.pairs}) if markov else [(0, 1)]
        for index, (start, end) in enumerate(links):
            ends = {"from_": states[start], "to": states[end]}
            there = nml.ForwardTransition(f"forward_{index}", **ends)
            back = nml.ReverseTransition(f"reverse_{index}", **ends)
            there.anytypeobjs_, back.anytypeobjs_ = rate((start, end)), rate((end, start))
            element.forward_transition.append(there)
            element.reverse_transition.append(back)
        return element

    def _gate(self, channel: str, gate: Gate, has_pool: bool) -> Any:
        name, kinetics = f"{channel}.{gate.name}", gate.kinetics
        steady = self._curve(f"{name}.steady", kinetics, type(kinetics).steady_state, has_pool)
        element = self.nml.GateHHUndetermined(
            id=gate.name, type="gateHHInstantaneous", instances=gate.power, steady_state=steady
        )
        if not kinetics.instantaneous:
            element.type = "gateHHtauInf"
            element.time_course = self._curve(
                f"{name}.tau", kinetics, type(kinetics).time_constant, has_pool, "time"
            )
        return element

    def _curve(
        self,
        name: str,
        part: Any,
        compute: Callable[..., Any],
        has_pool: bool = False,
        kind: str = "variable",
    ) -> Any:
        """Define a component type that computes a curve, and return a reference to it."""
        nml, names = self.nml, Names(["v", "x", "t", "r", "V_mV", "Ca_uM", "caConc"])
        slots = {f".{slot.name}": slot for slot in named_slots(part)}
        spelling = {key: names.new(f"p_{slot.name}") for key, slot in slots.items()}
        spelling |= {"v": "V_mV", "calcium": "Ca_uM" if has_pool else "0"}
        body = program(formula(part, compute, name), LEMS, spelling)
        constants = [("MILLIVOLT", "voltage", "1mV"), ("MILLISECOND", "time", "1ms")]
        constants = constants[: 1 + (kind != "variable")]
        inputs = [Statement("V_mV", "v / MILLIVOLT")]
        if uses_calcium := has_pool and "calcium" in body.variables:
            constants.append(("MICROMOLAR", "concentration", "0.001mM"))
            inputs.append(Statement("Ca_uM", "caConc / MICROMOLAR"))
        constants += [
            (spelling[key], "none", decimal(float(slot.parameter.value)))
            for key, slot in slots.items()
            if key in body.variables
        ]
        base, exposed, dimension, scaled = _CURVES[kind]
        last = Statement(exposed, scaled.format(body.result))
        component = nml.ComponentType(
            name=self._id(name),
            extends=f"baseVoltage{'Conc' * uses_calcium}Dep{base}",
            Constant=[nml.Constant(name=n, dimension=d, value=value) for n, d, value in constants],
            Dynamics=[self._dynamics([*inputs, *body.statements, last], dimension)],
        )
        self.document.ComponentType.append(component)
        return (nml.HHTime if kind == "time" else nml.HHVariable)(type=component.name)

    def _dynamics(self, statements: list[Statement], dimension: str) -> Any:
        nml, dynamics = self.nml, self.nml.Dynamics()
        for line in statements:
            common = {
                "name": line.name,
                "dimension": dimension if line is statements[-1] else "none",
                "exposure": line.name if line is statements[-1] else None,
            }
            # The schema puts conditional variables last, and jNeuroML works through them in that
            # order. So whatever follows the first of them is written as one too.
            if line.condition or dynamics.ConditionalDerivedVariable:
                cases = [nml.Case(line.condition or "1 .gt. 0", line.value)]
                cases += [nml.Case(value=line.otherwise)] * bool(line.condition)
                variable = nml.ConditionalDerivedVariable(Case=cases, **common)
                dynamics.ConditionalDerivedVariable.append(variable)
            else:
                dynamics.DerivedVariable.append(nml.DerivedVariable(value=line.value, **common))
        return dynamics


def _fits_a_scheme(gate: Gate) -> bool:
    markov = scheme_of(gate)
    return set(markov.weights) == {0, 1} if markov else not gate.kinetics.instantaneous


def _nernst_channels(cylinder: Cylinder) -> list[NernstChannel]:
    return [one for one in cylinder.channels.values() if isinstance(one, NernstChannel)]


def _outside_calcium(cylinder: Cylinder) -> float:
    """In mM. Only Nernst potentials depend on it."""
    return next((float(one.outside_mM) for one in _nernst_channels(cylinder)), 2.0)


def _notes(model: Neuron, parts: list[Cylinder]) -> str:
    notes = [f"The model {model.name!a}, written by jaxfit {__version__}.", area_note(model)]
    for kelvin in {one.kelvin for part in parts for one in _nernst_channels(part)}:
        notes.append(f"Run it at {(kelvin or 0) - 273.15:.6g} degC, for its Nernst potentials.")
    if len(model.compartments) > 1:
        notes.append("Simulate each segment as one compartment: its resistivity sets its coupling.")
    if any(part.initial_gates for part in parts):
        notes.append(
            "The cell does not rest, and NeuroML cannot state its gates' initial values: "
            "let it settle before you stimulate it."
        )
    if (electrode := model.with_values({}).electrode) is not None:
        notes.append(
            "The recording also holds the drop E across the electrode, which is not part of the "
            f"cell: tau dE/dt = R I - E, with R = {float(electrode.resistance.value):.6g} MOhm "
            f"and tau = {float(electrode.tau.value):.6g} ms."
        )
    return " ".join(filter(None, notes))

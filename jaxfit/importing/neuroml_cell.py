"""A NeuroML cell as a neuron.

These are imported:

- Files: includes, and a network file for its cell and temperature.
- Gates: every `gateHH` type, `gateFractional` and `gateKS`; standard rates and custom LEMS types;
  Q10s of rates and of conductances.
- Densities: `channelDensity`, and its `VShift`, `Nernst`, `GHK` and `GHK2` forms.
- Pools: one of calcium in each compartment, standard, or custom and linear.

These are refused: XML entities, URLs, include loops, over 200 files or 20 MB in one; events,
regimes and curves with states of their own; non-uniform densities and `channelPopulation`; pools of
other ions, buffers and pumps.

Each unbranched group of segments makes `numberInternalDivisions` compartments, as in NEURON, and
each other segment makes one. Where branches meet, a compartment named `fork` with next to no area
joins them. A density on several compartments has one conductance. The root is named `soma`.

The cell starts at its `initMembPotential`. To start a fitted cell at its own rest, remove
`initial_voltage` from its model file.
"""

import dataclasses
from collections import Counter
from typing import Any

from jaxfit.errors import InputError
from jaxfit.importing.currents import plain_name
from jaxfit.importing.files import at, tell
from jaxfit.importing.morphology import Morphology, Patch
from jaxfit.importing.neuroml_channels import calcium_pool, chosen, density_channels
from jaxfit.importing.neuroml_document import Document, Element
from jaxfit.importing.passive_load import on_passive_load
from jaxfit.importing.probes import rounded
from jaxfit.models.channel import AbstractChannel, Channel
from jaxfit.models.compartment import Compartment
from jaxfit.models.identifiers import Names
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter

MAX_COMPARTMENTS = 20
# A fork has no membrane. It is given this share of the first compartment's area.
_FORK_SIZE = 1e-6
_PLAIN = ("spikeThresh", "specificCapacitance", "initMembPotential", "resistivity", "species")


def cells_in(document: Document) -> list[Element]:
    """Abstract cells too, so that they are refused by name. A pool is told by its ion."""
    return [one for one in document.elements if "cell" in one.tag.lower() and not one.get("ion")]


def read_cell(document: Document, passive_load: bool = False) -> Neuron:
    cells = cells_in(document)
    networks = [one for one in document.elements if one.tag == "network"]
    used = {one.get("component") for network in networks for one in network.children("population")}
    cells = [one for one in cells if one.get("id") in used] or cells
    if len(cells) > 1 and sum(one.path == document.path for one in cells) != 1:
        names = ", ".join(one["id"] for one in cells)
        raise InputError(f"{document.path} has the cells {names}; give the file of one.")
    element = chosen(document, cells, None, "cell")
    with at(element):
        if element.tag != "cell":
            raise element.unsupported()
        model = _Cell(document, element).neuron(passive_load)
    for network in networks[:1]:
        tell(f"{network}: only the network's cell and temperature are taken, not its inputs.")
        if network.get("temperature"):
            with at(network):
                celsius = rounded(network.quantity("temperature", "temperature") - 273.15)
                model = model.with_temperature(celsius)
    return model


class _Cell:
    def __init__(self, document: Document, element: Element):
        self.document, self.element = document, element
        element.allow_only(("morphology", "biophysicalProperties"))
        shape, physics = (
            document.find(element, tag) if element.get(tag) else element.child(tag)
            for tag in ("morphology", "biophysicalProperties")
        )
        with at(shape):
            self.morphology = Morphology(shape)
        sides = physics.children("membraneProperties", "intracellularProperties")
        for other in physics.children():
            if (
                other.tag not in ("membraneProperties", "intracellularProperties")
                and other.children()
            ):
                raise other.unsupported()
        self.properties = [(one, self._covered(one)) for side in sides for one in side.children()]
        # The name of the first channel that each density made, whose conductance the others follow.
        self._leaders: dict[Element, str] = {}

    def _covered(self, one: Element) -> frozenset[int]:
        with at(one):
            if (segment := one.get("segment")) is not None:
                if not segment.isdecimal() or int(segment[:9]) not in self.morphology.segments:
                    raise InputError(f"There is no segment {segment!r}; give the id of one.")
                return frozenset([int(segment)])
            places = one.children("variableParameter") or [one]
            groups = [self.morphology.members(at.get("segmentGroup") or "all") for at in places]
            return frozenset().union(*groups)

    def _on(self, segment: int, tag: str | None = None) -> tuple[Element, ...]:
        """The properties of a segment that have this tag; without one, its channels."""
        found = (one for one, covered in self.properties if segment in covered)
        return tuple(one for one in found if (one.tag == tag if tag else one.tag not in _PLAIN))

    def _value(self, segment: int, tag: str, dimension: str) -> float:
        if not (found := self._on(segment, tag)):
            raise InputError(f"Segment {segment} has no <{tag}>; add one.")
        return found[-1].quantity("value", dimension)

    def neuron(self, passive_load: bool) -> Neuron:
        morphology, name = self.morphology, self.element["id"]
        sections = morphology.sections(lambda at: tuple(at in on for _, on in self.properties))
        count = sum(section.divisions for section in sections)
        if passive_load or count > MAX_COMPARTMENTS:
            if count > 1:
                tell(
                    f"{name} has {count} compartments; up to {MAX_COMPARTMENTS} can be imported. "
                    "This model is only its soma's channels, on a passive load to be fitted."
                )
            area = sum(map(morphology.area, morphology.soma))
            soma = self._compartment(Patch("soma", morphology.soma[0], area), "soma", "")
            return on_passive_load(name, soma, rounded(area))

        def resistivity(segment: int) -> float:
            return 1.0 if count == 1 else 100 * self._value(segment, "resistivity", "resistivity")

        patches, names = morphology.patches(sections, resistivity), Names(["soma"])
        area = patches[0].area
        compartments = [self._compartment(patches[0], "soma", "")]
        for patch in patches[1:]:
            own = names.new(plain_name(patch.name))
            if not patch.resistance > 0:
                raise InputError(f"The resistivity of {patch.name} is not above 0; correct it.")
            place: dict[str, Any] = {
                # 1 uS/um2 is 1e5 mS/cm2.
                "coupling": rounded(1e5 / (patch.resistance * area)),
                "size": rounded(patch.area / area) or _FORK_SIZE,
                "parent": compartments[patch.parent or 0].name,
            }
            compartments.append(
                dataclasses.replace(self._compartment(patch, own, f"{own}."), **place)
            )
        start = self._initial_voltage([one.segment for one in patches if one.segment is not None])
        return Neuron(name, tuple(compartments), Parameter(rounded(area)), initial_voltage=start)

    def _initial_voltage(self, segments: list[int]) -> float | None:
        found = [one for at in segments for one in self._on(at, "initMembPotential")[-1:]]
        starts = [rounded(1e3 * one.quantity("value", "voltage")) for one in found]
        if len(set(starts)) > 1:
            tell(f"{found[0]}: every compartment will start at this voltage, {starts[0]:g} mV.")
        return starts[0] if starts else None

    def _compartment(self, patch: Patch, name: str, prefix: str) -> Compartment:
        channels: list[AbstractChannel] = []
        blank = [Channel("leak", g=Parameter(0.0), reversal=Parameter(-70.0), gates=())]
        if patch.segment is None:
            return Compartment(name, tuple(blank), Parameter(1.0))
        pool = outside = None
        for species in self._on(patch.segment, "species"):
            if (species.get("ion") or species["id"]) != "ca" or pool is not None:
                raise species.refusal(
                    "Only one <species>, of the ion ca, is supported; remove this."
                )
            model = self.document.find(species, "concentrationModel")
            inside = species.quantity("initialConcentration", "concentration")
            outside = rounded(species.quantity("initialExtConcentration", "concentration"))
            pool = calcium_pool(self.document, model, patch.area, inside)
        densities, names, sources = self._on(patch.segment), Names(), []
        uses = Counter(one.get("ionChannel") for one in densities)
        for density in densities:
            wanted = density.get("ionChannel") if uses[density.get("ionChannel")] == 1 else None
            own = names.new(plain_name(wanted or density.get("id") or density.tag))
            made = density_channels(self.document, density, own, prefix, outside)
            leader = self._leaders.setdefault(density, prefix + own)
            if leader != prefix + own:
                made = [dataclasses.replace(one, g=f"{leader}.g") for one in made]  # type: ignore[call-arg]
            channels += made
            sources += [one.name for one in made if density.get("ion") == "ca"]
        capacitance = 100 * self._value(patch.segment, "specificCapacitance", "specificCapacitance")
        pool = pool and dataclasses.replace(pool, sources=tuple(sources))
        return Compartment(name, tuple(channels or blank), Parameter(rounded(capacitance)), pool)

"""The file is read here with nothing but an XML parser, and in SI units, as LEMS defines it."""

import math
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxfit.export.write import export_model
from jaxfit.models.equations import Equations, State, value_vector
from jaxfit.simulation.inputs import starting_state
from jaxfit.simulation.predict import predict

neuroml = pytest.importorskip("neuroml")
etree = pytest.importorskip("lxml.etree")

SI = {
    **{"": 1, "mV": 1e-3, "ms": 1e-3, "mM": 1, "mS_per_cm2": 10, "uF_per_cm2": 1e-2},
    **{"ohm_cm": 1e-2, "mol_per_m_per_A_per_s": 1},
}
SIGNS = {".lt.": "<", ".leq.": "<=", ".gt.": ">", ".geq.": ">=", ".eq.": "==", ".neq.": "!="}
FUNCTIONS = {
    name: getattr(np, name)
    for name in ["exp", "log", "sqrt", "abs", "tanh", "sinh", "cosh", "sin", "cos"]
}


@pytest.fixture(scope="session")
def written(case, tmp_path_factory):
    (path,) = export_model(case.model, tmp_path_factory.mktemp("neuroml"), "neuroml")
    return path


def si(quantity):
    number, unit = re.fullmatch(r"(-?[\d.]+)(\w*)", quantity).groups()
    return np.float64(number) * SI[unit]


class Cell:
    def __init__(self, path):
        self.root = etree.parse(path).getroot()
        for element in self.root.iter():
            element.tag = etree.QName(element).localname
        self.segments = list(self.root.iter("segment"))

    def on(self, tag, segment):
        """The elements that apply to a segment."""
        (own,) = self.root.xpath(f"//segmentGroup[member/@segment='{segment.get('id')}']/@id")
        groups = self.root.xpath(f"//segmentGroup[include/@segmentGroup='{own}']/@id")
        return [one for one in self.root.iter(tag) if one.get("segmentGroup") in groups]

    def value(self, tag, segment):
        (element,) = self.on(tag, segment)
        return si(element.get("value"))

    def find(self, identifier):
        (element,) = self.root.xpath(f"*[@id='{identifier}' or @name='{identifier}']")
        return element

    def curve(self, reference, **given):
        component = self.find(reference.get("type"))
        if "Conc" not in component.get("extends"):
            del given["caConc"]
        known = FUNCTIONS | given
        known |= {one.get("name"): si(one.get("value")) for one in component.iter("Constant")}

        def evaluate(text):
            for sign, python in (SIGNS | {"^": "**"}).items():
                text = text.replace(sign, python)
            return eval(text, {"__builtins__": {}}, known)

        # In the order of the file, as jNeuroML does.
        for variable in component.find("Dynamics"):
            options = variable.findall("Case") or [variable]
            chosen = next(one for one in options if evaluate(one.get("condition", "1")))
            known[variable.get("name")] = evaluate(chosen.get("value"))
        return known[component.xpath("Dynamics/*[@exposure]/@name")[0]]

    def size(self, segment):
        """Length and diameter."""
        ends = [[float(point.get(axis)) for axis in "xyz"] for point in segment.findall("*[@x]")]
        return 1e-6 * math.dist(*ends), 1e-6 * float(segment.find("distal").get("diameter"))

    def rates(self, state, injected):
        """Of the state's entries, which are named as in jaxfit. Everything is in SI units."""
        rates, inflow = {}, np.r_[injected, np.zeros(len(self.segments) - 1)]
        voltage = [state[f"{one.get('name')}_voltage"] for one in self.segments]
        for at, segment in enumerate(self.segments[1:], 1):
            link, (length, diameter) = segment.find("parent"), self.size(segment)
            assert float(link.get("fractionAlong")) == 0.5
            ohms = self.value("resistivity", segment) * length / 2 / (math.pi * diameter**2 / 4)
            parent = int(link.get("segment"))
            inflow[[at, parent]] += np.array([1, -1]) * (voltage[parent] - voltage[at]) / ohms
        gates = iter(name for name in state if "." in name)
        for segment, v, current in zip(self.segments, voltage, inflow, strict=True):
            site, area = segment.get("name"), math.pi * math.prod(self.size(segment))
            given = {"v": v, "caConc": state.get(f"{site}_calcium")}
            inward = {"ca": 0.0, "non_specific": current / area}
            for density in self.on("channelDensity", segment):
                flow = si(density.get("condDensity")) * (si(density.get("erev")) - v)
                for gate in self.find(density.get("ionChannel")).iter("gate"):
                    opening = steady = self.curve(gate.find("steadyState"), **given)
                    if gate.get("type") == "gateHHtauInf":
                        opening = state[name := next(gates)]
                        rates[name] = (steady - opening) / self.curve(
                            gate.find("timeCourse"), **given
                        )
                    flow *= opening ** int(gate.get("instances"))
                inward[density.get("ion")] += flow
            rates[f"{site}_voltage"] = sum(inward.values()) / self.value(
                "specificCapacitance", segment
            )
            for species in self.on("species", segment):
                pool = self.find(species.get("concentrationModel"))
                excess = given["caConc"] - si(pool.get("restingConc"))
                decay = excess / si(pool.get("decayConstant"))
                rates[f"{site}_calcium"] = inward["ca"] * si(pool.get("rho")) - decay
        return rates


def test_it_is_valid(written):
    version = neuroml.current_neuroml_version
    schema = Path(neuroml.__file__).parent / "nml" / f"NeuroML_{version}.xsd"
    etree.XMLSchema(etree.parse(schema)).assertValid(etree.parse(written))


def test_it_has_the_same_equations(case, written):
    model, cell, random = case.model, Cell(written), np.random.default_rng(0)
    equations = Equations(model, case.stimulus.current_unit)
    derivative, values = jax.jit(equations.derivative), equations.coefficients(value_vector(model))
    gates = [
        f"{name}.{gate.name}"
        for name, channel in model.channels.items()
        for gate in channel.gates
        if not gate.kinetics.instantaneous
    ]
    core = [name for name in equations.core_names if name != "electrode"]
    injected = np.r_[0.7, np.zeros(len(equations.sites) - 1)]
    # The round numbers are where a linoid rate or a GHK current is 0/0, or a branch changes.
    for voltage in [0.0, -40.0, -55.0, -50.0, 20.0, 55.0, *random.uniform(-120, 60, 6)]:
        state = {name: random.uniform(0.05, 0.95) for name in [*equations.core_names, *gates]}
        state |= {f"{site}_voltage": voltage - 15 * i for i, site in enumerate(equations.sites)}
        rows = (equations.core_names, equations.gate_names)
        change = derivative(
            values, State(*(np.array([state[n] for n in r]) for r in rows)), injected
        )
        expected = dict(zip([*rows[0], *rows[1]], np.concatenate(change), strict=True))
        scale = dict.fromkeys(core, 1e-3) | dict.fromkeys(gates, 1.0)
        with np.errstate(all="ignore"):
            found = cell.rates({name: state[name] * scale[name] for name in scale}, 0.7e-9)
        for name in scale:
            assert 1e-3 * found[name] / scale[name] == pytest.approx(expected[name], rel=1e-8), name


def test_it_starts_where_jaxfit_does(case, written):
    cell, equations = Cell(written), Equations(case.model, case.model.current_unit)
    holding = np.zeros(len(equations.sites))
    state = starting_state(case.model, equations, value_vector(case.model), holding)
    found = [1e3 * cell.value("initMembPotential", one) for one in cell.segments]
    found += [1e3 * si(one.get("initialConcentration")) for one in cell.root.iter("species")]
    assert found == pytest.approx(state.core[: len(found)].tolist())
    assert len(found) == len(state.core) - equations.has_electrode
    assert ascii(case.model.name) in cell.root.findtext("notes")


def test_a_pacemaker_starts_between_spikes_and_its_notes_say_what_is_missing(firing_case, tmp_path):
    (path,) = export_model(firing_case.model, tmp_path, "neuroml")
    cell = Cell(path)
    voltage = predict(*firing_case).voltage[0]
    assert 1e3 * cell.value("initMembPotential", cell.segments[0]) == pytest.approx(voltage)
    assert "let it settle" in cell.root.findtext("notes")

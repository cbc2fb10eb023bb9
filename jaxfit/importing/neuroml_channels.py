"""NeuroML's channels and concentration models."""

from pathlib import Path

from jaxfit.errors import InputError
from jaxfit.importing.currents import Gating, Reacting, Relaxing, channels_of, nernst
from jaxfit.importing.files import at, tell
from jaxfit.importing.lems import Component
from jaxfit.importing.neuroml_document import Document, Element
from jaxfit.importing.neuroml_types import CHANNELS, GATES, STANDARD
from jaxfit.importing.pools import pool_of
from jaxfit.importing.setting import Imported, Setting
from jaxfit.models.channel import FARADAY, GAS_CONSTANT, AbstractChannel
from jaxfit.models.compartment import CalciumPool
from jaxfit.models.formulas.algebra import linear
from jaxfit.models.formulas.parsing import filled
from jaxfit.models.formulas.terms import Term, product, substituted, term, total, variables
from jaxfit.models.written_kinetics import INPUTS

_CALCIUM = filled("calcium / 1000")
_CURVES = ("forwardRate", "reverseRate", "steadyState", "timeCourse")
_SCALINGS = ("q10ConductanceScaling", "conductanceScaling", "baseConductanceScaling")
# For each kind of density: what multiplies the open fraction and its strength, to give uA/cm2.
_DRIVES = {
    "channelDensity": "v - erev",
    "channelDensityVShift": "v - erev",
    "channelDensityNernst": "v - nernst",
    "channelDensityGHK": "2e-4 * F * (inside / exprel(-v / RT) - outside / exprel(v / RT))",
    "channelDensityGHK2": "-rt * (1 - inside / outside * exp(v / rt)) / exprel(v / rt)",
}
DENSITIES = tuple(_DRIVES)


def density_channels(
    document: Document, density: Element, name: str, prefix: str, outside_mM: float | None
) -> list[AbstractChannel]:
    """`outside_mM` is None in a compartment that has no pool."""
    with at(density):
        if density.tag not in _DRIVES:
            raise density.unsupported()
        density.allow_only(())
        kelvin = filled("celsius + 273.15")
        values: dict[str, Term] = {"F": FARADAY, "inside": _CALCIUM}
        if "erev" in _DRIVES[density.tag]:
            values["erev"] = 1e3 * density.quantity("erev", "voltage")
        elif density.get("ion") != "ca" or outside_mM is None:
            raise InputError(f"<{density.tag}> needs the ion ca, and a <species> of it; add them.")
        else:
            values |= {"nernst": nernst(outside_mM), "outside": outside_mM}
            values["RT"] = term("mul", kelvin, 1e3 * GAS_CONSTANT / (2 * FARADAY))
            values["rt"] = term("mul", kelvin, 25 / (2 * 293.15))
        if density.tag == "channelDensityGHK":
            strength = 1e6 * density.quantity("permeability", "permeability")
        else:
            strength = density.quantity("condDensity", "conductanceDensity") / 10
        shift = density.quantity("vShift", "voltage") if density.get("vShift") else 0.0
        channel = document.find(density, "ionChannel")
        opening, gating = _open_fraction(document, channel, outside_mM, shift)
        current = term("mul", opening, filled(_DRIVES[density.tag], values))
        return channels_of(name, current, gating, outside_mM or 2.0, prefix, strength)


def channel_in(document: Document, name: str | None = None) -> Element:
    """The channel with this id, or else the file's only one."""
    found = [one for one in document.elements if one.tag in CHANNELS]
    return chosen(document, found, name, "channel")


def chosen(document: Document, found: list[Element], name: str | None, what: str) -> Element:
    own = [one for one in found if one.path == document.path] or found
    matches = [one for one in found if one.get("id") == name] if name else own
    if len(matches) != 1:
        ids = ", ".join(one["id"] for one in found)
        remedy = f"in a model file, give the id of one: {ids}" if found else "give a file with one"
        raise InputError(f"{document.path} has {len(matches)} of the {what} wanted; {remedy}.")
    return matches[0]


def read_channel(path: Path, name: str | None, setting: Setting) -> Imported:
    """At 1 mS/cm2 and a reversal of 0, since the file of a channel has neither."""
    document = Document(path)
    element = channel_in(document, name)
    values = {key: float(one.value) for key, one in setting.parameters.items() if not one.bounds}
    outside, shift = values.pop("cao", 2.0), values.pop("vShift", 0.0)
    if values or any(one.bounds for one in setting.parameters.values()):
        raise InputError("A NeuroML channel takes only the fixed parameters cao and vShift.")
    is_calcium = element.get("species") == "ca"
    follows = is_calcium and setting.has_pool and not setting.has_reversal
    if not setting.has_g or not (setting.has_reversal or follows):
        raise InputError(f"{path} has no conductance or reversal potential; add g and reversal.")
    with at(element):
        pooled = outside if setting.has_pool else None
        opening, gating = _open_fraction(document, element, pooled, shift / 1e3)
        current = filled("p * (v - e)", p=opening, e=nernst(outside) if follows else 0.0)
        channels = channels_of(setting.name, current, gating, outside, setting.prefix)
    return Imported(channels, is_calcium)


def pool_in(document: Document, name: str | None = None) -> Element:
    found = [one for one in document.elements if one.get("id") and one.get("ion")]
    return chosen(document, found, name, "pool")


def calcium_pool(
    document: Document, model: Element, area: float | None, initial_mM: float | None
) -> CalciumPool:
    """`area` is the compartment's, in um2."""
    surface: Term = "area" if area is None else area * 1e-12
    outer = {
        "surfaceArea": surface,
        # NeuroML's is inward, in amperes.
        "iCa": filled("-current / 100 * surface", surface=surface),
        "concentration": _CALCIUM,
        "initialConcentration": "?" if initial_mM is None else initial_mM,
    }
    with at(model):
        model.allow_only(())
        pool, start = Component(document, model, outer), outer["initialConcentration"]
        if pool.has_own_dynamics:
            state = str(pool["concentration"]).lstrip("@")
            if list(pool.derivatives) != [state]:
                raise InputError("A pool must have the one TimeDerivative, of its concentration.")
            change = substituted(pool.formula(pool.derivatives[state]), {f"@{state}": _CALCIUM})
            start = pool.formula(pool.starts[state]) if state in pool.starts else 0.0
        elif "change" in STANDARD[pool.base]:
            change = pool["change"]
        else:
            raise model.unsupported()
        # 1 mol/m3/s is 1 uM/ms.
        initial = 1e3 * start if isinstance(start, float) else None
        if area is not None:
            return pool_of(model["id"], change, initial)
        rates = [substituted(change, {"area": size}) for size in (1e-9, 1e-8)]
        small, large = (pool_of(model["id"], rate, initial) for rate in rates)
        if abs(small.influx.value - large.influx.value) > 1e-9 * large.influx.value:
            raise InputError("This pool depends on the compartment's area; give the model an area.")
        return small


def _open_fraction(
    document: Document, element: Element, outside_mM: float | None, shift: float
) -> tuple[Term, Gating]:
    outer = {"v": filled("v / 1000"), "temperature": filled("celsius + 273.15"), "vShift": shift}
    if outside_mM is not None:
        outer |= {"caConc": _CALCIUM, "caConcExt": outside_mM}
    channel, gating, factors = Component(document, element, outer), Gating(), []
    if channel.base not in CHANNELS or channel.has_own_dynamics:
        raise element.unsupported()
    for child in element.children():
        with at(child):
            part = channel.part(child)
            if child.tag in _SCALINGS:
                factors.append(part["factor"])
            else:
                power = child.quantity("instances", "none")
                factors.append(term("pow", _gate(part, gating), power))
    return product(factors), gating


def _gate(gate: Component, gating: Gating) -> Term:
    """Add a gate to `gating`, and return its value."""
    element, name = gate.element, gate.element["id"]
    symbol = f"@{len(gating.gates)}"
    if gate.has_own_dynamics:
        steady, tau = _custom_curves(gate)
    elif gate.base == "gateKS":
        return _scheme(gate, gating)
    elif gate.base == "gateFractional":
        element.allow_only(("q10Settings", "subGate"))
        return total(
            term(
                "mul", one.quantity("fractionalConductance", "none"), _gate(gate.part(one), gating)
            )
            for one in element.children("subGate")
        )
    elif gate.base in GATES:
        used = " ".join(GATES[gate.base].values())
        element.allow_only([tag for tag in (*_CURVES, "q10Settings") if tag in used])
        steady, tau = gate["inf"], gate["tau"] if "tau" in GATES[gate.base] else 0.0
    else:
        raise element.unsupported()
    _check_inputs(steady, tau)
    gating.gates[symbol] = Relaxing(name, steady, None if tau == 0.0 else term("mul", tau, 1e3))
    return symbol


def _custom_curves(gate: Component) -> tuple[Term, Term]:
    value = gate["q"]
    if gate["fcond"] != term("pow", value, gate["instances"]):
        raise InputError("The gate's fcond is not q ^ instances; write it so.")
    if not gate.derivatives:
        return value, 0.0
    change = gate.derivatives.get(str(value).lstrip("@"))
    line = change and linear(gate.formula(change), [str(value)])
    if not line or value not in line or len(gate.derivatives) > 1:
        raise InputError("The gate's q must be its one state, and relax linearly; write it so.")
    tau = filled("-1 / slope", slope=line[str(value)])
    return term("mul", line.get("", 0.0), tau), tau


def _scheme(gate: Component, gating: Gating) -> Term:
    element, prefix = gate.element, f"@{len(gating.schemes)}."
    states = element.children("closedState", "openState")
    scheme = Reacting(element["id"], {prefix + one["id"]: one["id"] for one in states}, {})
    for child in element.children():
        if child.tag == "q10Settings":
            tell(f"{child}: in NeuroML a scheme's Q10 acts only on rates that use its rateScale.")
        elif child.tag not in ("closedState", "openState"):
            with at(child):
                transition, ends = gate.part(child), (prefix + child["from"], prefix + child["to"])
                if not set(ends) <= scheme.states.keys():
                    raise InputError("The transition names a state that the gate lacks; add it.")
                for pair, rate in ((ends, transition["rf"]), (ends[::-1], transition["rr"])):
                    _check_inputs(rate)
                    old = scheme.rates.get(pair, 0.0)
                    scheme.rates[pair] = filled("old + rate / 1000", old=old, rate=rate)
    gating.schemes.append(scheme)
    return total(prefix + one["id"] for one in element.children("openState"))


def _check_inputs(*formulas: Term) -> None:
    for name in sorted(variables(*formulas).difference(INPUTS)):
        raise InputError(f"A curve has the state {name[1:]}, which is not supported; remove it.")

"""From the formula of a current to channels: a conductance, gates and a reversal potential.

A sum of gates, such as m (0.7 h1 + 0.3 h2), gives a channel for each term, with one `g`. A current
that is not ohmic, such as a GHK current or a pump, is kept exactly, as an instantaneous gate
`factor` and a reversal of ±1000 mV. Its `g` is then only a scale.
"""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfit.errors import InputError
from jaxfit.importing.files import tell
from jaxfit.importing.probes import probed, rounded
from jaxfit.models.channel import (
    FARADAY,
    GAS_CONSTANT,
    AbstractChannel,
    Channel,
    Gate,
    NernstChannel,
)
from jaxfit.models.formulas.algebra import factors, linear
from jaxfit.models.formulas.parsing import filled
from jaxfit.models.formulas.printing import texts
from jaxfit.models.formulas.terms import Term, parts, product, term, variables
from jaxfit.models.identifiers import Names, identifier
from jaxfit.models.markov import Markov
from jaxfit.models.parameter import Parameter
from jaxfit.models.written_kinetics import Formula

# An imported conductance is free from its value over this to its value times this.
SPREAD = 10.0
_MOST_PARTS = 8
# In mV. A current that is not ohmic is a gate times the distance to a reversal this far off.
_FAR = 1000.0


class Relaxing(NamedTuple):
    """A gate of the source. Without `tau` it is instantaneous."""

    name: str
    steady: Term
    tau: Term | None


class Reacting(NamedTuple):
    """A scheme of the source: the name of each state's variable, and rates between those."""

    name: str
    states: dict[str, str]
    rates: dict[tuple[str, str], Term]


@dataclasses.dataclass
class Gating:
    """What the variables of a current stand for."""

    gates: dict[str, Relaxing] = dataclasses.field(default_factory=dict)
    schemes: list[Reacting] = dataclasses.field(default_factory=list)
    parameters: Mapping[str, Parameter] = dataclasses.field(default_factory=dict)

    @property
    def states(self) -> set[str]:
        return {*self.gates, *(state for scheme in self.schemes for state in scheme.states)}


class _Opening(NamedTuple):
    """A factor that one gate or scheme makes up: the weight of each state, and "" for the rest."""

    weights: tuple[tuple[str, float], ...]


def nernst(outside_mM: float) -> Term:
    thermal = 1e3 * GAS_CONSTANT / (2 * FARADAY)
    formula = "thermal * (celsius + 273.15) * log(outside / calcium)"
    return filled(formula, thermal=thermal, outside=1e3 * outside_mM)


def plain_name(text: str) -> str:
    return identifier(text, "x")[:28].rstrip("_")


def free_conductance(value: float) -> Parameter:
    if not value:
        return Parameter(0.0)
    return Parameter(rounded(value), (rounded(value / SPREAD), rounded(value * SPREAD)), "log")


def channels_of(
    name: str,
    current: Term,
    gating: Gating,
    outside_mM: float = 2.0,
    prefix: str = "",
    density: float = 1.0,
) -> list[AbstractChannel]:
    """The channels that carry `density` times `current` (uA/cm2, outward).

    A sum of gates takes a channel for each of its terms, and these share the first one's `g`.
    """
    addends = [_Addend(*one, gating, outside_mM) for one in _expanded(factors(current), gating)]
    whole = sum(one.strength for one in addends)
    channels: list[AbstractChannel] = []
    for index, addend in enumerate(addends):
        own = f"{name}_{index + 1}" if index else name
        g = Parameter(same_as=f"{prefix}{name}.g") if index else free_conductance(density * whole)
        gates = addend.gates(addend.strength / whole)
        if addend.reversal is None:
            channels.append(NernstChannel(own, g=g, gates=gates, outside_mM=outside_mM))
        else:
            channels.append(Channel(own, g=g, reversal=Parameter(addend.reversal), gates=gates))
        if abs(addend.reversal or 0) == _FAR:
            tell(
                f"The current of {own} is not ohmic. It is kept exactly, but its g is only a scale."
            )
    return channels


def _expanded(found: Sequence[Term], gating: Gating) -> list[tuple[list[_Opening], list[Term]]]:
    """A product as a sum of products, each of openings and of factors that have no state."""
    states, openings, others = gating.states, [], []
    for at, factor in enumerate(found):
        if variables(factor).isdisjoint(states):
            others.append(factor)
        elif opening := _opening(factor, gating):
            openings.append(opening)
        else:
            rest = [*found[:at], *found[at + 1 :]]
            sums = []
            for addend in _addends(factor, states):
                sums += _expanded([*rest, *factors(addend)], gating)
                if len(sums) > _MOST_PARTS:
                    raise InputError(f"The current is a sum of over {_MOST_PARTS} terms; split it.")
            return sums
    return [(openings, others)]


def _addends(factor: Term, states: set[str]) -> list[Term]:
    if weights := linear(factor, states):
        return [term("mul", w, state or 1.0) for state, w in weights.items() if w != 0.0]
    if pair := parts(factor, "sub"):
        return [pair[0], term("neg", pair[1])]
    if pair := parts(factor, "add"):
        return list(pair)
    raise InputError(
        "The current is not a sum of products of its states, in whole powers up to 8; rewrite it."
    )


def _opening(factor: Term, gating: Gating) -> _Opening | None:
    found = linear(factor, gating.states) or {}
    weights = {state: w for state, w in found.items() if isinstance(w, float)}
    rest, named = weights.get("", 0.0), weights.keys() - {""}
    if not found or len(weights) < len(found) or min(rest, *(rest + weights[s] for s in named)) < 0:
        return None
    is_gate = len(named) == 1 and named <= gating.gates.keys()
    if is_gate or any(named <= scheme.states.keys() for scheme in gating.schemes):
        return _Opening(tuple(sorted(weights.items())))
    return None


class _Addend:
    """strength × gates × (v - reversal). Without a reversal it follows the pool."""

    def __init__(
        self, openings: list[_Opening], others: list[Term], gating: Gating, outside_mM: float
    ):
        self._gating, self._powers = gating, Counter(openings)
        self._peaks = {opening: self._peak(opening) for opening in self._powers}
        others, self.reversal = self._without_drive(others, outside_mM)
        self._rest = product(one for one in others if not isinstance(one, float))
        size = float(np.prod([one for one in others if isinstance(one, float)]))
        values = size * self._finite(self._rest, "The current")
        if values.min() < 0 or size < 0 or abs(self.reversal or 0) == _FAR:
            largest = float(f"{np.abs(values).max():.3g}")
            self._rest, size = term("mul", self._rest, size / largest), largest
        self.strength = size * float(
            np.prod([self._peaks[o] ** n for o, n in self._powers.items()])
        )

    def gates(self, share: float) -> tuple[Gate, ...]:
        """Their product is scaled by `share`, which the first of them takes."""
        gates, names = [], Names()
        for opening, power in self._powers.items():
            name, kinetics = self._kinetics(opening, share ** (1 / power) / self._peaks[opening])
            gates.append(Gate(names.new(plain_name(name)), kinetics, power))
            share = 1.0
        if (rest := term("mul", self._rest, share)) != 1.0:
            (steady,), written = self._written([rest])
            gates.append(Gate(names.new("factor"), Formula(steady, **written)))
        return tuple(gates)

    def _without_drive(
        self, others: list[Term], outside_mM: float
    ) -> tuple[list[Term], float | None]:
        for at, factor in reversed(list(enumerate(others))):
            line = linear(factor, ["v"]) or {}
            if "v" not in line:
                continue
            rest = [*others[:at], *others[at + 1 :], *factors(line["v"])]
            reversal = filled("-offset / slope", offset=line.get("", 0.0), slope=line["v"])
            if variables(reversal) & self._gating.parameters.keys():
                raise InputError("A parameter of the reversal potential has bounds; free reversal.")
            values = probed(reversal)
            if np.ptp(values) < 1e-9:
                return rest, rounded(values.mean())
            # Older files have slightly different physical constants.
            if np.abs(values - probed(nernst(outside_mM))).max() < 0.01:
                return rest, None
        far = _FAR if np.median(self._finite(product(others), "The current")) < 0 else -_FAR
        return [term("div", product(others), term("sub", "v", far))], far

    def _finite(self, formula: Term, what: str) -> np.ndarray:
        values = probed(formula, self._gating.parameters)
        if not np.isfinite(values).all() or not values.any():
            raise InputError(
                f"{what} is always 0, or not finite between -120 and 60 mV; check its parameters."
            )
        return values

    def _peak(self, opening: _Opening) -> float:
        """What keeps the gate within 0 and 1, where the solvers hold it."""
        weights = dict(opening.weights)
        rest = weights.pop("", 0.0)
        peak = rest + max(0, *weights.values())
        gate = self._gating.gates.get(next(iter(weights)))
        if gate is None or gate.tau is None:
            return peak
        steady = rest + sum(weights.values()) * self._finite(gate.steady, f"Gate {gate.name}")
        invalid = (steady < -1e-6) | ~(probed(gate.tau, self._gating.parameters) >= 0)
        problem = f"The steady state or time constant of gate {gate.name} is below 0"
        if invalid.mean() > 0.5:
            raise InputError(f"{problem} at most voltages. Correct its formula.")
        if invalid.any():
            voltages = probed("v")[invalid]
            tell(
                f"{problem} from {voltages.min():.0f} to {voltages.max():.0f} mV, and counts as 0."
            )
        if steady.max() > peak * (1 + 1e-6):
            peak = float(f"{2 * steady.max():.2g}")
            tell(f"Gate {gate.name} exceeds 1, so it is divided by {peak:g} and g makes up for it.")
        return peak

    def _kinetics(self, opening: _Opening, scale: float) -> tuple[str, Formula | Markov]:
        weights = dict(opening.weights)
        rest = weights.pop("", 0.0)
        state, weight = next(iter(weights.items()))
        if gate := self._gating.gates.get(state):
            steady = filled("a + b * x", a=rest * scale, b=weight * scale, x=gate.steady)
            formulas, written = self._written([steady] if gate.tau is None else [steady, gate.tau])
            return gate.name, Formula(*formulas, **written)  # type: ignore[arg-type]
        scheme = next(one for one in self._gating.schemes if state in one.states)
        rates = {pair: rate for pair, rate in scheme.rates.items() if rate != 0.0}
        formulas, written = self._written(list(rates.values()))
        unique = Names()
        names = {key: unique.new(plain_name(name)) for key, name in scheme.states.items()}
        arrows = [f"{names[start]} -> {names[end]}" for start, end in rates]
        shares = {names[key]: rounded((rest + weights.get(key, 0.0)) * scale) for key in names}
        conducting = tuple((name, share) for name, share in shares.items() if share)
        return scheme.name, Markov(tuple(zip(arrows, formulas, strict=True)), conducting, **written)

    def _written(self, formulas: list[Term]) -> tuple[list[str], dict[str, Any]]:
        used, (results, define) = variables(*formulas), texts(formulas)
        parameters = {name: one for name, one in self._gating.parameters.items() if name in used}
        return results, {"define": define, "parameters": parameters}

"""An NMODL mechanism as channels, or as a calcium pool.

NEURON's NMODL library parses the file; nothing is compiled or run. These are imported:

- `DERIVATIVE` blocks whose states each relax linearly;
- `KINETIC` blocks of reactions between two states, with `CONSERVE`;
- a solved `PROCEDURE` that takes exact exponential steps;
- functions, procedures, `IF`, `FROM` loops, arrays and `INCLUDE`;
- a linear pool that writes `cai`.

These are refused: states that depend on each other in a `DERIVATIVE` block; fluxes (`<<`),
`COMPARTMENT` and reactions of two states at once; `VERBATIM`, `POINTER`, `WHILE`, `FUNCTION_TABLE`
and use of `t`; point processes; other concentrations that change; over 50,000 characters of code.

A `TABLE` is replaced by the formulas that it approximates, as with `usetable = 0`. Ion variables
take NEURON's defaults unless they are given, and a warning lists these; as in NEURON, a value in
the `PARAMETER` block does not count. Beside a pool, `cai` and `eca` follow it. States start at
their steady state, with a warning if `INITIAL` says otherwise. A file with several currents gives a
channel for each: `hh.mod` gives `hh_na`, `hh_k` and `hh_l`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.errors import InputError, unknown_name
from jaxfit.importing.currents import Gating, Reacting, Relaxing, channels_of, nernst
from jaxfit.importing.files import PlacedError, at, tell
from jaxfit.importing.nmodl_declarations import Declarations
from jaxfit.importing.nmodl_reading import Reader, Scope
from jaxfit.importing.nmodl_source import Source, kind, name_of
from jaxfit.importing.pools import pool_of
from jaxfit.importing.probes import probed
from jaxfit.importing.setting import Imported, Setting
from jaxfit.models.compartment import CalciumPool
from jaxfit.models.formulas.algebra import linear
from jaxfit.models.formulas.parsing import filled
from jaxfit.models.formulas.terms import Term, parts, substituted, term, total, variables
from jaxfit.models.parameter import Parameter
from jaxfit.models.written_kinetics import INPUTS

# NEURON's own, in mV and mM.
_ION_DEFAULTS = {
    "ena": 50.0, "nai": 10.0, "nao": 140.0, "ek": -77.0, "ki": 54.4, "ko": 2.5,
    "eca": 132.4579341637009, "cai": 5e-5, "cao": 2.0,
}  # fmt: skip
# In ms: the step at which a PROCEDURE that advances its own states is read.
_STEP = 1e-3
_GIVEN_BY_NEURON = ("v", "celsius", "t", "dt", "diam", "area")


def read_channels(path: Path, setting: Setting) -> list[Imported]:
    """A channel for each current that the file writes."""
    with at(path):
        mechanism = _Mechanism(path, setting)
        declared, found = mechanism.declared, []
        currents = declared.written | declared.nonspecific
        for name, node in declared.written.items():
            if name[1:] not in declared.ions or name[0] != "i":
                raise mechanism.refusal(
                    node, f"A channel cannot WRITE {name}. List a calcium pool under [calcium]."
                )
        if not currents:
            raise InputError("It writes no current; give the file of a channel.")
        values = mechanism.reader.values
        idle = mechanism.idle_currents()
        if idle and len(idle) < len(currents):
            tell(f"{path}: {', '.join(idle)} is 0 with these parameters, so it is left out.")
            currents = {name: node for name, node in currents.items() if name not in idle}
        gating = mechanism.gating()
        for variable, node in currents.items():
            with at(declared.source.place(mechanism.reader.origins.get(variable, node))):
                # 1 mA/cm2 is 1000 uA/cm2.
                current = term("mul", values[variable], 1e3)
                if current == 0.0:
                    raise InputError(f"{variable} is 0. Give g, or a conductance in parameters.")
                mechanism.check_inputs(variable, [current], gating.states)
                name = setting.name + f"_{variable[1:] or variable}" * (len(currents) > 1)
                channels = channels_of(name, current, gating, mechanism.outside, setting.prefix)
            found.append(Imported(channels, variable == "ica"))
        mechanism.tell_of_defaults()
        return found


def is_switched_off(path: Path) -> bool:
    """Many files have a conductance of 0, and leave it to the cell that uses them."""
    with at(path):
        mechanism = _Mechanism(path, Setting(path.stem))
    declared = mechanism.declared
    return len(mechanism.idle_currents()) == len(declared.written | declared.nonspecific)


def read_pool(path: Path, parameters: Mapping[str, Parameter]) -> CalciumPool:
    with at(path):
        mechanism = _Mechanism(path, Setting(path.stem, parameters=parameters), is_pool=True)
        declared, values = mechanism.declared, mechanism.reader.values
        states = [state for state in declared.states if values.get("cai") == f"@{state}"]
        if list(declared.written) != ["cai"] or declared.nonspecific or not states:
            node = next(iter(declared.written.values()), declared.code["BreakpointBlock"])
            raise mechanism.refusal(node, "A pool must WRITE cai alone, from one STATE; use such.")
        (state,) = states
        start = mechanism.initial[state]
        if start == "?start":
            start = _ION_DEFAULTS["cai"] if state == "cai" else 0.0
        with at(
            declared.source.place(
                mechanism.reader.origins.get(f"{state}'", declared.written["cai"])
            )
        ):
            change = term("mul", values.get(f"{state}'", 0.0), 1e3)
            rate = substituted(change, {f"@{state}": filled("calcium / 1000")})
            return pool_of(path.stem, rate, 1e3 * start if isinstance(start, float) else None)


class _Mechanism:
    """A file's variables after one step. A state m is "@m", and an unknown value x is "?x"."""

    def __init__(self, path: Path, setting: Setting, is_pool: bool = False):
        self.declared = declared = Declarations(Source(path))
        self.kept = {name: one for name, one in setting.parameters.items() if one.bounds}
        self._defaults: dict[str, float] = {}
        self.outside = float(setting.parameters.get("cao", Parameter(2.0)).value)
        self.reader = reader = Reader(declared, self._opening_values(setting, is_pool))
        if start := declared.code.get("InitialBlock"):
            reader.run(start)
        self.initial = {state: reader.values[state] for state in declared.states}
        self._settles = any(one.steadystate for one in reader.solves)
        for name, value in reader.values.items():
            if name in declared.states:
                reader.values[name] = f"@{name}"
            elif name in reader.origins and variables(value) & {"v", "calcium"}:
                reader.values[name] = f"?{name}"
        # What BREAKPOINT sets may be used by the block that it solves, and the other way round.
        reader.solves.clear()
        reader.run(declared.code["BreakpointBlock"])
        self._stepped: dict[str, Term] = {}
        for solve in list(reader.solves):
            self._solve(solve)
        reader.run(declared.code["BreakpointBlock"])

    def _opening_values(self, setting: Setting, is_pool: bool) -> Scope:
        declared = self.declared
        values: Scope = {name: f"?{name}" for name in (*declared.assigned, *declared.nonspecific)}
        values |= declared.constants | declared.parameters
        if setting.has_g:
            per_area = [
                name for name, unit in declared.units.items() if "m2" in unit or "bar" in name
            ]
            values |= {name: 1.0 for name in per_area if not declared.parameters[name]}
        values |= {name: f"?{name}" for name in (*declared.written, *_GIVEN_BY_NEURON)}
        values["celsius"] = "celsius"
        for name in declared.read:
            if is_pool and name == "ica":
                values[name] = filled("current / 1000")
            elif name == "cai" and setting.has_pool:
                values[name] = filled("calcium / 1000")
            elif name[0] == "e" and setting.has_reversal:
                values[name] = 0.0
            elif name == "eca" and setting.has_pool:
                values[name] = nernst(self.outside)
            else:
                values[name] = _ION_DEFAULTS.get(name, f"?{name}")
                if name in _ION_DEFAULTS and name not in (*setting.parameters, *declared.written):
                    self._defaults[name] = _ION_DEFAULTS[name]
        known = {*declared.parameters, *declared.read, "cao", "diam"} - {"v", "celsius"}
        for name, one in setting.parameters.items():
            if name not in known:
                raise unknown_name("parameter", name, sorted(known))
            values[name] = name if name in self.kept else float(one.value)
        return values | dict.fromkeys(declared.states, "?start")

    def _solve(self, solve: Any) -> None:
        reader, name = self.reader, name_of(solve.block_name)
        block = self.declared.code.get(name)
        if block is None or kind(block) == "LinearBlock" or solve.steadystate:
            raise self.declared.source.unsupported(solve)
        reader.run(block)
        for state in self.declared.states:
            value = reader.values[state]
            if value != f"@{state}" and f"@{state}" in variables(value):
                if kind(block) != "ProcedureBlock":
                    raise self.declared.source.unsupported(reader.origins[state])
                self._stepped[state], reader.values[state] = value, f"@{state}"

    def idle_currents(self) -> list[str]:
        currents = self.declared.written | self.declared.nonspecific
        return [name for name in currents if self.reader.values[name] in (0.0, f"?{name}")]

    def refusal(self, node: Any, message: str) -> InputError:
        return PlacedError(f"{self.declared.source.line_of(node)}: {message}")

    def gating(self) -> Gating:
        gating, reader = Gating(parameters=self.kept), self.reader
        for state in self.declared.states:
            if f"{state}'" in reader.values or state in self._stepped:
                node = reader.origins[state if state in self._stepped else f"{state}'"]
                with at(self.declared.source.place(node)):
                    gating.gates[f"@{state}"] = self._gate(state)
        groups: list[set[str]] = []
        for pair, rate in reader.rates.items():
            with at(self.declared.source.place(reader.origins[f"{pair[0]}'"])):
                self.check_inputs(f"The rate from {pair[0]} to {pair[1]}", [rate])
            joined = set(pair).union(*(group for group in groups if group & set(pair)))
            groups = [*(group for group in groups if not group & joined), joined]
        for node, states, amount in reader.conserved:
            if set(states) not in groups or amount != 1.0:
                raise self.refusal(node, "CONSERVE must make one scheme's states sum to 1.")
        gating.schemes = [self._scheme(group) for group in groups]
        return gating

    def _gate(self, state: str) -> Relaxing:
        own = f"@{state}"
        change = self._stepped.get(state, self.reader.values.get(f"{state}'", 0.0))
        line = linear(change, [own]) or {}
        if own not in line:
            raise InputError(f"{state} does not relax linearly to a steady state; rewrite it so.")
        pieces = {"gain": line.get("", 0.0), "slope": line[own]}
        if state in self._stepped:
            formulas = (
                filled("gain / (1 - slope)", pieces),
                filled("-dt / log(slope)", pieces, dt="?dt"),
            )
            steady, tau = (substituted(one, {"?dt": _STEP}) for one in formulas)
            self.check_inputs(state, [steady, tau])
            longer = substituted(formulas[1], {"?dt": 2 * _STEP})
            if not np.allclose(probed(tau, self.kept), probed(longer, self.kept), 1e-4, _STEP / 10):
                raise InputError(f"{state} does not take an exact step; use a DERIVATIVE block.")
        else:
            steady, tau = _relaxation(change, own, pieces)
            self.check_inputs(f"{state}'", [steady, tau])
        start = self.initial[state]
        is_known = variables(start) <= {*INPUTS, *self.kept}
        if not (is_known and np.abs(probed(term("sub", start, steady), self.kept)).max() < 1e-4):
            self._tell_of_start(state)
        return Relaxing(state, steady, tau)

    def _scheme(self, group: set[str]) -> Reacting:
        states = [state for state in self.declared.states if state in group]
        if not any(set(conserved) == group for _, conserved, _ in self.reader.conserved):
            amount = total(self.initial[state] for state in states)
            if isinstance(amount, float) and not np.isclose(amount, 1):
                raise InputError(f"{', '.join(states)} must sum to 1; add a CONSERVE statement.")
        if not self._settles:
            self._tell_of_start(", ".join(states))
        rates = {
            (f"@{a}", f"@{b}"): rate for (a, b), rate in self.reader.rates.items() if a in group
        }
        return Reacting("scheme", {f"@{state}": state for state in states}, rates)

    def check_inputs(self, what: str, formulas: list[Term], states: Any = ()) -> None:
        for name in sorted(variables(*formulas) - {*INPUTS, *self.kept, *states}):
            if name[0] == "@":
                raise InputError(
                    f"{what} depends on the state {name[1:]} in a way that neither a gate nor a "
                    "scheme can. Write coupled states as the reactions of a KINETIC block."
                )
            remedy = "Set it in the BREAKPOINT, or remove it."
            if name[1:] in (*self.declared.read, "diam"):
                remedy = f"In a model file, give parameters = {{ {name[1:]} = ... }}."
            raise InputError(f"{what} depends on {name[1:]}, which has no value here. {remedy}")

    def _tell_of_start(self, states: str) -> None:
        tell(
            f"{self.declared.source.path}: {states} will start at steady state, not as in INITIAL."
        )

    def tell_of_defaults(self) -> None:
        if self._defaults:
            listed = ", ".join(f"{name} = {value:g}" for name, value in self._defaults.items())
            tell(f"{self.declared.source.path}: taking NEURON's default {listed} (mV, mM).")


def _relaxation(change: Term, own: str, pieces: Scope) -> tuple[Term, Term]:
    """The steady state and time constant, as the file wrote them if it wrote (steady - m) / tau."""
    if (quotient := parts(change, "div")) and parts(quotient[0], "sub")[1:] == (own,):
        steady, tau = parts(quotient[0], "sub")[0], quotient[1]
        if own not in variables(steady, tau):
            return steady, tau
    return filled("-gain / slope", pieces), filled("-1 / slope", pieces)

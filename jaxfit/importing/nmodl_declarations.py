"""What an NMODL file declares: its ions, currents, parameters, states and blocks of code."""

import math
import re
from typing import Any

from jaxfit.errors import InputError
from jaxfit.importing.files import at
from jaxfit.importing.nmodl_source import Source, kind, name_of
from jaxfit.models.channel import FARADAY, GAS_CONSTANT

_MOST_ELEMENTS = 100
_AVOGADRO = 6.02214076e23
_CHARGE, _ENTROPY = r"coul(ombs?)?", r"(joules?|J)/(deg[CK]|kelvin|K)"
# The constants that a UNITS block may name, each with the unit in which its value is given.
_PHYSICAL = {
    "faraday": (FARADAY, _CHARGE),
    "e": (FARADAY / _AVOGADRO, _CHARGE),
    "k-mole": (GAS_CONSTANT, _ENTROPY),
    "k": (GAS_CONSTANT / _AVOGADRO, _ENTROPY),
    "pi": (math.pi, "1"),
}
_CODE = ("FunctionBlock", "ProcedureBlock", "DerivativeBlock", "KineticBlock", "LinearBlock")
_WITHOUT_EFFECT = ("Range", "Global", "ThreadSafe", "UnitState", "IndependentBlock", "UnitDef")


class Declarations:
    def __init__(self, source: Source):
        self.source = source
        self.parameters: dict[str, float] = {}
        self.units: dict[str, str] = {}
        self.constants: dict[str, float] = {}
        self.assigned: list[str] = []
        self.states: list[str] = []
        # Each ion variable that is read or written, and each current of no ion, with its statement.
        self.read: dict[str, Any] = {}
        self.written: dict[str, Any] = {}
        self.nonspecific: dict[str, Any] = {}
        self.ions: list[str] = []
        # By name; the INITIAL and BREAKPOINT blocks under their kind.
        self.code: dict[str, Any] = {}
        for block in source.blocks:
            self._take(block)
        if "BreakpointBlock" not in self.code:
            raise InputError("There is no BREAKPOINT block; give the file of a channel or pool.")

    def _take(self, node: Any) -> None:
        with at(self.source.place(node)):
            for inner in self._declare(node) or ():
                self._take(inner)

    def _declare(self, node: Any) -> Any:
        """Note a declaration, or return the ones that it holds."""
        match kind(node):
            case "NeuronBlock":
                return node.statement_block.statements
            case "UnitBlock" | "AssignedBlock":
                return node.definitions
            case "ParamBlock" | "ConstantBlock":
                return node.statements
            case "StateBlock":
                self.states += [name for one in node.definitions for name in elements(one)]
            case "AssignedDefinition":
                self.assigned += elements(node)
            case "LocalListStatement":
                self.constants |= {name: 0.0 for one in node.variables for name in elements(one)}
            case "ParamAssign" if kind(node.name) == "Name":
                self.parameters[name_of(node)] = _number(node.value)
                self.units[name_of(node)] = name_of(node.unit) if node.unit else ""
            case "ConstantStatement":
                self.constants[name_of(node.constant.name)] = _number(node.constant.value)
            case "Define":
                self.constants[name_of(node.name)] = _number(node.value)
            case "FactorDef":
                self.constants[name_of(node.name)] = _factor(node)
            case "Suffix" if name_of(node.type) == "SUFFIX":
                pass
            case "Useion":
                self.ions.append(name_of(node.name))
                self.read |= {name_of(one): node for one in node.readlist}
                self.written |= {name_of(one): node for one in node.writelist}
            case "Nonspecific":
                self.nonspecific |= {name_of(one.name): node for one in node.currents}
            case "InitialBlock" | "BreakpointBlock" if kind(node) not in self.code:
                self.code[kind(node)] = node
            case code if code in _CODE:
                self.code[name_of(node.name)] = node
            case other if other not in _WITHOUT_EFFECT:
                raise self.source.unsupported(node)
        return None


def elements(node: Any) -> list[str]:
    """The name of a variable, or those of an array's elements."""
    holder = node.name if kind(node.name) == "IndexedName" else node
    name, length = name_of(holder.name), getattr(holder, "length", None)
    if length is None:
        return [name]
    if not 0 < length.eval() <= _MOST_ELEMENTS:
        raise InputError(f"The array {name} must have 1 to {_MOST_ELEMENTS} elements; shorten it.")
    return [f"{name}[{index}]" for index in range(length.eval())]


def _number(node: Any) -> float:
    return 0.0 if node is None else float(node.eval())


def _factor(node: Any) -> float:
    if node.value is not None:
        return _number(node.value)
    constant, unit = (name_of(one).strip() for one in (node.unit1, node.unit2))
    value, base = _PHYSICAL.get(constant, (0.0, "(?!)"))
    found = re.fullmatch(rf"(?:([1-9]\d*|0?\.0*[1-9]\d*) +)?(kilo|milli)?(?:{base})", unit)
    if not found:
        raise InputError(f"The constant ({constant}) in ({unit}) is not known; write its value.")
    return value / float(found[1] or 1) / {"kilo": 1e3, "milli": 1e-3, None: 1.0}[found[2]]

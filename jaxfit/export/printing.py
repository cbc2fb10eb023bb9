"""A formula as a short list of statements, in NMODL or in LEMS (NeuroML's expression language)."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxfit.export.tracing import COMPARISONS, Formula, Operation

# Each with its sign and how tightly it binds.
_INFIX = {"add": ("+", 1), "sub": ("-", 1), "mul": ("*", 2), "div": ("/", 2), "pow": ("^", 3)}
_ATOM = 4
# A longer term gets a variable of its own; NMODL limits the length of a line.
_LONGEST = 70


class Language(NamedTuple):
    comparisons: Mapping[str, str]
    functions: Mapping[str, str]
    number: Callable[[float], str]
    negation: str


def decimal(number: float) -> str:
    """Every digit, with no exponent."""
    return np.format_float_positional(number, trim="-")


NMODL = Language(
    dict(zip(COMPARISONS, ("<", "<=", ">", ">=", "==", "!="), strict=True)),
    {"abs": "fabs({})"},
    repr,
    "-{}",
)
LEMS = Language(
    dict(zip(COMPARISONS, (".lt.", ".leq.", ".gt.", ".geq.", ".eq.", ".neq."), strict=True)),
    # jNeuroML cannot translate abs for NEURON.
    {"bounded_exp": "exp({})", "abs": "sqrt(({}) ^ 2)"},
    decimal,
    "0 - {}",
)


class Statement(NamedTuple):
    """`name` is `value`; or, if there is a `condition` and it fails, `otherwise`."""

    name: str
    value: str
    condition: str = ""
    otherwise: str = ""


class Program(NamedTuple):
    statements: list[Statement]
    result: str
    # Those of the formula's variables that it uses.
    variables: set[str]


def program(formula: Formula, language: Language, names: Mapping[str, str]) -> Program:
    """`names` spells each variable. The statements define term1, term2 and so on."""
    uses = _uses(formula)
    statements: list[Statement] = []
    printed: dict[Operation, tuple[str, int]] = {}

    def define(*parts: str) -> tuple[str, int]:
        statements.append(Statement(f"term{len(statements) + 1}", *parts))
        return statements[-1].name, _ATOM

    def text(term: Formula, binding: int = 0) -> str:
        if isinstance(term, str):
            return names[term]
        if isinstance(term, float):
            return f"({language.number(term)})" if term < 0 else language.number(abs(term))
        if term not in printed:
            printed[term] = spell(term)
            shared = uses[term] > 1 or len(printed[term][0]) > _LONGEST
            if shared and term.name not in ("where", *COMPARISONS):
                printed[term] = define(printed[term][0])
        words, strength = printed[term]
        return f"({words})" if strength < binding else words

    def spell(term: Operation) -> tuple[str, int]:
        first, *others = term.arguments
        if term.name == "where":
            return define(text(others[0]), text(first), text(others[1]))
        if term.name in COMPARISONS:
            return f"{text(first)} {language.comparisons[term.name]} {text(others[0])}", 0
        if term.name == "neg":
            return language.negation.format(text(first, _ATOM)), 0
        if term.name in _INFIX:
            sign, strength = _INFIX[term.name]
            left = text(first, _ATOM if term.name == "pow" else strength)
            return f"{left} {sign} {text(others[0], strength + 1)}", strength
        return language.functions.get(term.name, term.name + "({})").format(text(first)), _ATOM

    result = text(formula)
    return Program(statements, result, {term for term in uses if isinstance(term, str)})


def _uses(formula: Formula) -> Counter[Formula]:
    uses: Counter[Formula] = Counter()
    waiting = [formula]
    while waiting:
        term = waiting.pop()
        uses[term] += 1
        if uses[term] == 1 and isinstance(term, Operation):
            waiting += term.arguments
    return uses


def identifier(text: str, fallback: str = "cell") -> str:
    """Any text as a name that every language and file system takes."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = "_".join(re.findall(r"[A-Za-z0-9]+", plain))[:64]
    return name if name[:1].isalpha() else f"{fallback}_{name}".rstrip("_")


class Names:
    """Hands out identifiers, none twice. Case does not tell them apart, as in some file systems."""

    def __init__(self, taken: Iterable[str] = ()):
        self._taken = {name.lower() for name in taken}

    def new(self, wanted: str) -> str:
        name = base = identifier(wanted, "x")
        count = 1
        while name.lower() in self._taken:
            count += 1
            name = f"{base}_{count}"
        self._taken.add(name.lower())
        return name

"""Terms as a short list of statements, in any language of formulas."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jaxfit.models.formulas.terms import COMPARISONS, Operation, Term, variables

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


SIGNS = dict(zip(COMPARISONS, ("<", "<=", ">", ">=", "==", "!="), strict=True))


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


def program(formula: Term, language: Language, names: Mapping[str, str]) -> Program:
    """`names` spells each variable. The statements define term1, term2 and so on."""
    statements, (result,) = _printed([formula], language, names)
    return Program(statements, result, set(variables(formula)))


def texts(formulas: Sequence[Term]) -> tuple[list[str], dict[str, str]]:
    """The formulas as `parse` reads them, and the definitions that they share."""
    names = {name: name for name in variables(*formulas)}
    statements, results = _printed(formulas, Language(SIGNS, {}, repr, "-{}"), names)
    return results, {
        name: f"where({condition}, {value}, {otherwise})" if condition else value
        for name, value, condition, otherwise in statements
    }


def _printed(
    formulas: Sequence[Term], language: Language, names: Mapping[str, str]
) -> tuple[list[Statement], list[str]]:
    uses = _uses(formulas)
    statements: list[Statement] = []
    printed: dict[Operation, tuple[str, int]] = {}

    def define(*parts: str) -> tuple[str, int]:
        statements.append(Statement(f"term{len(statements) + 1}", *parts))
        return statements[-1].name, _ATOM

    def text(term: Term, binding: int = 0) -> str:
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

    return statements, [text(formula) for formula in formulas]


def _uses(formulas: Sequence[Term]) -> Counter[Term]:
    uses: Counter[Term] = Counter()
    waiting = list(formulas)
    while waiting:
        term = waiting.pop()
        uses[term] += 1
        if uses[term] == 1 and isinstance(term, Operation):
            waiting += term.arguments
    return uses

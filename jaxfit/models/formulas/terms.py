"""The terms of a formula. Equal terms are one object, so a shared part is worked out once."""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfit.errors import InputError

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_OPPOSITES = dict(zip(COMPARISONS, ("ge", "gt", "le", "lt", "ne", "eq"), strict=True))
FUNCTIONS = ("exp", "log", "sqrt", "abs", "tanh", "sinh", "cosh", "sin", "cos")
NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *COMPARISONS)},
    **{name: getattr(np, name) for name in (*FUNCTIONS, "pow", "where")},
    "div": np.divide,
    "exprel": lambda x: np.where(x == 0, 1.0, np.expm1(x) / x),
}
MAX_DEPTH = 120


@dataclass(frozen=True, eq=False)
class Operation:
    """Arithmetic, a function, or "where" (a comparison, the value if so, the value if not)."""

    name: str
    arguments: tuple["Term", ...]

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        return variables(*self.arguments)

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max(getattr(one, "depth", 0) for one in self.arguments)


# A string is a variable.
Term = Operation | str | float
_known: "weakref.WeakValueDictionary[tuple[Any, ...], Operation]" = weakref.WeakValueDictionary()


def variables(*terms: Term) -> frozenset[str]:
    named = frozenset(one for one in terms if isinstance(one, str))
    return named.union(*(one.variables for one in terms if isinstance(one, Operation)))


def term(name: str, *arguments: Term) -> Term:
    """An operation, simplified. A comparison is 1 where it holds, and otherwise 0."""
    if all(isinstance(one, float) for one in arguments):
        with np.errstate(all="ignore"):
            value = float(NUMPY[name](*arguments))
        if math.isfinite(value):
            return value
    if name in COMPARISONS:
        return _shared("where", _shared(name, *arguments), 1.0, 0.0)
    if name == "where":
        return _choice(*arguments)
    simpler = _simpler(name, *arguments) if len(arguments) == 2 else None
    return _shared(name, *arguments) if simpler is None else simpler


def parts(one: Term, name: str) -> tuple[Term, ...]:
    """The arguments of `one` if it is that operation, and otherwise none."""
    return one.arguments if isinstance(one, Operation) and one.name == name else ()


def product(factors: Iterable[Term]) -> Term:
    return _chained("mul", [1.0, *factors])


def total(addends: Iterable[Term]) -> Term:
    return _chained("add", [0.0, *addends])


def _chained(name: str, terms: list[Term]) -> Term:
    return functools.reduce(lambda a, b: term(name, a, b), terms)


def folded(
    terms: Iterable[Term], leaf: Callable[[Any], Any], join: Callable[..., Any]
) -> list[Any]:
    """Work up from the leaves, calling `join(operation, *results)` once for each operation."""
    done: dict[Operation, Any] = {}

    def visit(one: Term) -> Any:
        if not isinstance(one, Operation):
            return leaf(one)
        if one not in done:
            done[one] = join(one, *map(visit, one.arguments))
        return done[one]

    return [visit(one) for one in terms]


def substituted(one: Term, values: Mapping[str, Term]) -> Term:
    if variables(one).isdisjoint(values):
        return one
    return folded([one], lambda x: values.get(x, x), lambda old, *new: term(old.name, *new))[0]


def numbers(one: Term, values: Mapping[str, Any]) -> np.ndarray:
    """The term's values in NumPy, for checks that precede any simulation."""
    with np.errstate(all="ignore"):
        (found,) = folded(
            [one],
            lambda x: np.asarray(values[x] if isinstance(x, str) else x, float),
            lambda operation, *arguments: NUMPY[operation.name](*arguments),
        )
    return found + np.zeros(np.broadcast_shapes(*map(np.shape, values.values())))


def _shared(name: str, *arguments: Term) -> Operation:
    operation = _known.setdefault((name, *arguments), Operation(name, arguments))
    if operation.depth > MAX_DEPTH:
        raise InputError(f"A formula is nested over {MAX_DEPTH} deep; simplify it.")
    # Filled in now, while those of its arguments are known, so that nothing recurses later.
    operation.variables  # noqa: B018
    return operation


def _choice(condition: Term, yes: Term, no: Term) -> Term:
    if isinstance(condition, float):
        return yes if condition else no
    if yes == no:
        return yes
    is_comparison = parts(condition, "where")[1:] == (1.0, 0.0)
    test: Any = parts(condition, "where")[0] if is_comparison else _shared("ne", condition, 0.0)
    # "If x < 0 ... else if x >= 0 ..." leaves no third case.
    if (inner := parts(no, "where")) and parts(inner[0], _OPPOSITES[test.name]) == test.arguments:
        no = inner[1]
    return _shared("where", test, yes, no)


def _simpler(name: str, a: Term, b: Term) -> Term | None:
    if name in ("add", "mul") and isinstance(a, float) and not isinstance(b, float):
        return _simpler(name, b, a)
    if name == "div" and a == 0.0 and b != 0.0:
        return 0.0
    if not isinstance(b, float):
        return None
    if b == (0.0 if name in ("add", "sub") else 1.0):
        return a
    if b == 0.0:
        return {"mul": 0.0, "pow": 1.0}.get(name)
    if name == "sub" and b < 0:
        return term("add", a, -b)
    if name in ("mul", "div") and isinstance(a, Operation) and a.name in ("mul", "div"):
        # Conversions of units cancel here.
        inner, factor = a.arguments
        if a.name == "mul" and isinstance(inner, float):
            inner, factor = factor, inner
        if isinstance(factor, float) and factor:
            merged = (factor if a.name == "mul" else 1 / factor) * (b if name == "mul" else 1 / b)
            if math.isfinite(merged):
                return term("mul", inner, float(f"{merged:.15g}"))
    return None

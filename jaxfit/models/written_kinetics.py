"""Kinetics that are written as formulas."""

import abc
import dataclasses
import functools
import graphlib
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.formulas.evaluation import evaluate, regular
from jaxfit.models.formulas.parsing import filled, parse
from jaxfit.models.formulas.terms import Term, folded, substituted, variables
from jaxfit.models.kinetics import KINETICS, Kinetics
from jaxfit.models.parameter import Parameter, parameters_field

# In mV, uM and degrees Celsius.
INPUTS = ("v", "calcium", "celsius")
MAX_OPERATIONS = 2000
Texts = tuple[tuple[str, str], ...]


def as_text(formula: Any) -> Any:
    if isinstance(formula, bool) or not isinstance(formula, str | int | float | None):
        raise InputError(f"Found {formula!r} where a formula belongs; give it in quotes.")
    return None if formula is None else str(formula)


def _as_texts(table: Any) -> Texts:
    if not isinstance(table, Mapping | tuple):
        raise InputError(f"Found {table!r} where a table belongs; give names and formulas.")
    return tuple((str(name), as_text(text)) for name, text in dict(table).items())


def texts_field(**options: Any) -> Any:
    """Declare a table of formulas by name."""
    return eqx.field(static=True, converter=_as_texts, metadata={"texts": True}, **options)


def _text_field() -> Any:
    return eqx.field(static=True, converter=as_text, default=None, metadata={"text": True})


class Written(Kinetics):
    """Formulas of v, calcium, celsius, their own `parameters`, and the names that they `define`."""

    if TYPE_CHECKING:
        # Each subclass declares these fields, after its own.
        parameters: ClassVar[Any]
        define: ClassVar[Any]

    @property
    @abc.abstractmethod
    def terms(self) -> tuple[Term, ...]: ...

    def __check_init__(self) -> None:
        defined = [name for name, _ in self.define]
        for name in (*self.parameters, *defined):
            is_taken = name in INPUTS or (name in defined and name in self.parameters)
            if is_taken or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", name):
                raise InputError(
                    f"The name {name!r} is taken or is not plain; choose another, of up to 32 "
                    "letters, digits and underscores."
                )
        used, known = variables(*self.terms), (*INPUTS, *self.parameters)
        for name in sorted(used.difference(known)):
            raise unknown_name("name in a formula,", name, (*known, *defined))
        for name in sorted(set(self.parameters) - used):
            raise InputError(f"No formula uses the parameter {name!r}; use it or remove it.")

    @property
    def inputs(self) -> frozenset[str]:
        return variables(*self.terms).intersection(INPUTS)

    @property
    def uses_calcium(self) -> bool:  # type: ignore[override]
        return "calcium" in self.inputs

    def at_temperature(self, celsius: float) -> "Written":
        if "celsius" not in self.inputs:
            return self

        def bound(text: str) -> str:
            return re.sub(r"\bcelsius\b", f"({float(celsius)!r})", text)

        changes: dict[str, Any] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "texts" in field.metadata:
                changes[field.name] = tuple((name, bound(text)) for name, text in value)
            elif "text" in field.metadata and value is not None:
                changes[field.name] = bound(value)
        return dataclasses.replace(self, **changes)


del KINETICS[Written.kind]


def values_of(written: Written, terms: Iterable[Term], v: Array, calcium: Array) -> list[Array]:
    values = {name: one.value for name, one in written.parameters.items()}
    if "celsius" in written.inputs:
        raise InputError("These kinetics depend on temperature; call at_temperature first.")
    found = evaluate(terms, values | {"v": v, "calcium": jnp.abs(calcium)})
    return [one + jnp.zeros_like(v, float) for one in found]


@functools.lru_cache(maxsize=1024)
def expanded(define: Texts, formulas: tuple[str, ...]) -> tuple[Term, ...]:
    """The terms of `formulas`, with each defined name written out."""
    if len(define) > MAX_OPERATIONS:
        raise InputError(f"Over {MAX_OPERATIONS} names are defined; simplify the formulas.")
    terms = {name: parse(text) for name, text in define}
    order = graphlib.TopologicalSorter({name: variables(one) for name, one in terms.items()})
    whole: dict[str, Term] = {}
    try:
        for name in filter(terms.__contains__, order.static_order()):
            whole[name] = substituted(terms[name], whole)
    except graphlib.CycleError as error:
        raise InputError(f"{error.args[1][0]} is defined by itself; break the loop.") from None
    found, operations = [filled(text, whole) for text in formulas], []
    folded(found, str, lambda operation, *_: operations.append(operation))
    if len(operations) > MAX_OPERATIONS:
        raise InputError(f"The formulas take over {MAX_OPERATIONS} operations; simplify them.")
    return tuple(map(regular, found))


class Formula(Written):
    """A gate given by formulas: `steady` and `tau` (ms), or the rates `alpha` and `beta` (1/ms).

    With `steady` alone it is instantaneous. Formulas are parsed, and never run as code. They may
    use v (mV), calcium (uM), celsius, the `parameters`, and the formulas named in `define`.

    The operators are `+ - * / ^`, comparisons, `and`, `or` and `not`. The functions are exp, log,
    log10, sqrt, abs, pow, min, max, sin, cos, sinh, cosh, tanh, `where(test, a, b)`, and
    `exprel(x)`, which is (exp(x) - 1) / x. A rate of the form x / (exp(x) - 1) has its exact value
    and slope at x = 0. A power that is not a written whole number uses the absolute value of its
    base. A gate may take up to 2,000 operations.
    """

    kind: ClassVar[str] = "formula"
    steady: str | None = _text_field()
    tau: str | None = _text_field()
    alpha: str | None = _text_field()
    beta: str | None = _text_field()
    parameters: dict[str, Parameter] = parameters_field()  # type: ignore[misc]
    define: Texts = texts_field(default=())  # type: ignore[misc]

    @property
    def terms(self) -> tuple[Term, ...]:
        """The steady state, and the time constant if there is one."""
        match self.steady, self.tau, self.alpha, self.beta:
            case str(steady), tau, None, None:
                return expanded(self.define, (steady,) if tau is None else (steady, tau))
            case None, None, str(alpha), str(beta):
                return _from_rates(*expanded(self.define, (alpha, beta)))
        raise InputError("Give the formulas steady and tau, steady alone, or alpha and beta.")

    @property
    def instantaneous(self) -> bool:
        return len(self.terms) == 1

    def steady_state(self, v: Array, calcium: Array) -> Array:
        return values_of(self, self.terms[:1], v, calcium)[0]

    def time_constant(self, v: Array, calcium: Array) -> Array:
        return values_of(self, self.terms[1:], v, calcium)[0]


@functools.lru_cache(maxsize=1024)
def _from_rates(alpha: Term, beta: Term) -> tuple[Term, Term]:
    tau = filled("1 / (alpha + beta)", alpha=alpha, beta=beta)
    return filled("alpha * tau", alpha=alpha, tau=tau), tau

"""The formula that a model's own JAX code computes, so that no equation is written twice."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxfit.errors import InputError
from jaxfit.models.formulas.terms import COMPARISONS, FUNCTIONS, Operation, Term
from jaxfit.models.naming import named_slots

_KEPT = ("add", "sub", "mul", "div", "neg", "pow", *COMPARISONS, *FUNCTIONS, "bounded_exp")
_UNCHANGED = ("broadcast_in_dim", "reshape", "squeeze", "copy", "copy_p", "stop_gradient")
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
_NEUTRAL = {"add": 0.0, "sub": 0.0, "mul": 1.0, "div": 1.0, "pow": 1.0}
_MAX_OPERATIONS = 5000


def formula(part: Any, compute: Callable[[Any, Any, Any], Any], what: str) -> Term:
    """What `compute(part, v, calcium)` returns, in terms of these and of `part`'s parameters.

    The variables are "v" (mV), "calcium" (uM), and "." with the name of each parameter.
    """
    structure = jax.tree.structure(part)
    names = [f".{slot.name}" for slot in named_slots(part)]

    def function(v: Any, calcium: Any, *values: Any) -> Any:
        return jnp.asarray(compute(jax.tree.unflatten(structure, values), v, calcium), float)

    try:
        traced = jax.make_jaxpr(function)(*np.zeros(2 + len(names)))
        return _Reader().read(traced, ["v", "calcium", *names])[0]
    except _Unwritable as error:
        raise InputError(
            f"Cannot export {what}: it {error}. Write it with arithmetic, exp, log, tanh, "
            "abs, minimum, maximum, clip and where."
        ) from None


class _Unwritable(Exception):
    pass


class _Reader:
    """Turns a jaxpr into a formula in which equal terms are one object."""

    def __init__(self) -> None:
        self._terms: dict[tuple[Any, ...], Operation] = {}

    def read(self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Term]) -> list[Term]:
        jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
        constants = map(_number, getattr(program, "consts", ()))
        known: dict[Any, Term] = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True)
        )

        def value(variable: Any) -> Term:
            return _number(variable.val) if isinstance(variable, Literal) else known[variable]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [value(one) for one in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [value(one) for one in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, arguments: list[Term]) -> list[Term]:
        name, options = equation.primitive.name, equation.params
        if any(getattr(one.aval, "size", 1) != 1 for one in equation.outvars):
            raise _Unwritable("works on an array, such as a table of values")
        if options.get("name") == "bounded_exp":
            return [self._term("bounded_exp", *arguments)]
        if name in _CALLS:
            return self.read(options.get("jaxpr") or options["call_jaxpr"], arguments)
        if name == "convert_element_type":
            if _kind(equation.invars[0]) == "f" != _kind(equation.outvars[0]):
                raise _Unwritable("rounds a number")
            return arguments
        if name == "integer_pow":
            name, arguments = "pow", [*arguments, float(options["y"])]
        truth = all(_kind(one) == "b" for one in equation.invars)
        if name in ("and", "or", "not") and not truth:
            raise _Unwritable("works on bits")
        if name == "div" and _kind(equation.outvars[0]) != "f":
            raise _Unwritable("rounds a number")
        return [self._simple(name, *arguments)]

    def _simple(self, name: str, x: Term = 0.0, *rest: Term) -> Term:
        """An operation in terms of those that every language has. True is 1, and false 0."""
        term = self._term

        def test(comparison: str, a: Term, b: Term, yes: Term, no: Term) -> Term:
            return term("where", term(comparison, a, b), yes, no)

        if name in _UNCHANGED:
            return x
        if name in COMPARISONS:
            return test(name, x, rest[0], 1.0, 0.0)
        if name in _KEPT:
            return term(name, x, *rest)
        match name, rest:
            case "select_n", (no, yes):
                if isinstance(x, Operation) and x.name == "where" and x.arguments[1:] == (1.0, 0.0):
                    return term("where", x.arguments[0], yes, no)
                return test("gt", x, 0.5, yes, no)
            case "max" | "or", (y,):
                return test("gt", x, y, x, y)
            case "min" | "and", (y,):
                return test("lt", x, y, x, y)
            case "clamp", (middle, high):
                return self._simple("min", self._simple("max", middle, x), high)
            case "not", ():
                return term("sub", 1.0, x)
            case "sign", ():
                return test("gt", x, 0.0, 1.0, test("lt", x, 0.0, -1.0, 0.0))
            case "square", ():
                return term("pow", x, 2.0)
            case "rsqrt", ():
                return term("div", 1.0, term("sqrt", x))
            case "exp2", ():
                return term("pow", 2.0, x)
            case "expm1", ():
                return term("sub", term("exp", x), 1.0)
            case "log1p", ():
                return term("log", term("add", 1.0, x))
            case "logistic", ():
                return term("div", 1.0, term("add", 1.0, term("bounded_exp", term("neg", x))))
        raise _Unwritable(f"uses the operation {name!r}, which other simulators lack")

    def _term(self, name: str, *arguments: Term) -> Term:
        if name in _NEUTRAL and arguments[1] == _NEUTRAL[name]:
            return arguments[0]
        if len(self._terms) > _MAX_OPERATIONS:
            raise _Unwritable(f"takes over {_MAX_OPERATIONS} operations")
        return self._terms.setdefault((name, *arguments), Operation(name, arguments))


def _kind(variable: Any) -> str:
    return np.dtype(variable.aval.dtype).kind


def _number(value: Any) -> float:
    if np.size(value) != 1:
        raise _Unwritable("works on an array, such as a table of values")
    number = float(np.asarray(value).item())
    if math.isnan(number):
        raise _Unwritable("holds a NaN")
    # Neither language can write infinity, as in clip(x, 0, inf).
    return min(max(number, -1e30), 1e30) if math.isinf(number) else number

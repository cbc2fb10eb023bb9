"""Terms in JAX, with a finite value and gradient wherever a fit may take them."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit.models.formulas.algebra import factors
from jaxfit.models.formulas.terms import (
    NUMPY,
    Operation,
    Term,
    folded,
    numbers,
    parts,
    product,
    substituted,
    term,
    variables,
)
from jaxfit.models.special import bounded_exp, exprel

_TINY = 1e-30
# In mV: a voltage at which no rate is 0/0, and a step that takes a round voltage off such a point.
_FAR, _ASIDE = 1000.123, 1e-7


def _log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, _TINY))


_JAX = {
    **NUMPY,
    **{name: getattr(jnp, name) for name in ("abs", "tanh", "sin", "cos", "where")},
    "exp": lambda x: bounded_exp(jnp.asarray(x, float)),
    "exprel": lambda x: exprel(jnp.asarray(x, float)),
    "log": _log,
    "sqrt": lambda x: jnp.sqrt(jnp.maximum(x, _TINY)),
    "sinh": lambda x: jnp.sinh(jnp.clip(x, -150, 150)),
    "cosh": lambda x: jnp.cosh(jnp.clip(x, -150, 150)),
}


def evaluate(terms: Iterable[Term], values: Mapping[str, Any]) -> list[Any]:
    return folded(terms, lambda x: values[x] if isinstance(x, str) else x, _apply)


def _apply(operation: Operation, *arguments: Any) -> Any:
    if operation.name == "div":
        a, b = arguments
        # An infinity would spoil the gradient even from a branch that is not taken.
        return a / (b if _is_nonzero(operation.arguments[1]) else jnp.where(b == 0, _TINY, b))
    if operation.name == "pow":
        base, power = arguments
        written = operation.arguments[1]
        if isinstance(written, float) and written in range(65):
            return base ** int(written)
        if isinstance(written, float) and -written in range(65):
            return jnp.where(base == 0, _TINY, base) ** int(written)
        return bounded_exp(power * _log(jnp.abs(base)))
    return _JAX[operation.name](*arguments)


def _is_nonzero(one: Term) -> bool:
    return one != 0 if isinstance(one, float) else folded([one], _is_above_zero, _stays_above)[0]


def _is_above_zero(leaf: Term) -> bool:
    return isinstance(leaf, float) and leaf > 0


def _stays_above(operation: Operation, *positive: bool) -> bool:
    always = operation.name in ("exp", "exprel", "cosh")
    return always or (operation.name in ("add", "mul", "div") and all(positive))


@functools.lru_cache(maxsize=4096)
def regular(whole: Term) -> Term:
    """`whole` without the 0/0 of a rate such as (v + 40) / (1 - exp(-(v + 40) / 10))."""

    def join(old: Operation, *arguments: Term) -> Term:
        new = term(old.name, *arguments)
        quotient = parts(new, "div")
        return _quotient(*quotient) if quotient and all(map(_has_v, quotient)) else new

    return folded([whole], lambda leaf: leaf, join)[0]


def _has_v(one: Term) -> bool:
    return "v" in variables(one)


def _quotient(numerator: Term, denominator: Term) -> Term:
    above, below = factors(numerator), factors(denominator)
    for at, divisor in enumerate(below):
        sign, exponent = _exp_less_one(divisor)
        for place, factor in enumerate(above if _has_v(exponent) else ()):
            if _has_v(factor) and _is_level(ratio := term("div", factor, exponent)):
                above[place] = term("mul", substituted(ratio, {"v": _FAR}), sign)
                below[at] = term("exprel", exponent)
                return term("div", product(above), product(below))
    plain = term("div", numerator, denominator)
    if any(parts(divisor, "sub") for divisor in below):
        return substituted(plain, {"v": term("add", "v", _ASIDE)})
    return plain


def _exp_less_one(one: Term) -> tuple[float, Term]:
    """The sign and x, if `one` is ±(exp(x) - 1)."""
    for name, constant, signs in (("sub", 1.0, (1.0, -1.0)), ("add", -1.0, (1.0, 1.0))):
        pair = parts(one, name)
        for sign, (power, other) in zip(signs, (pair, pair[::-1]) if pair else (), strict=False):
            if other == constant and parts(power, "exp"):
                return sign, parts(power, "exp")[0]
    return 0.0, 0.0


def _is_level(ratio: Term) -> bool:
    """Whether the voltage cancels, whatever the other variables are."""
    random = np.random.default_rng(0)
    values = {name: random.uniform(0.5, 2, (3, 1)) for name in sorted(variables(ratio))}
    found = numbers(ratio, values | {"v": np.r_[_FAR, random.uniform(-150, 150, 200)]})
    return bool(np.isfinite(found).all() and np.allclose(found, found[..., :1], rtol=1e-9, atol=0))

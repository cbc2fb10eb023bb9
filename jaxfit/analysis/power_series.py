"""A JAX function as a list of scalar operations, to be run on power series of any precision."""

import operator
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxfit.errors import InputError

Series = list[Decimal]
_MOVES = (
    *("slice", "squeeze", "concatenate", "broadcast_in_dim", "reshape", "gather", "stack"),
    *("dynamic_slice", "transpose", "split", "unstack", "copy", "convert_element_type"),
)
_FLOAT: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": np.divide,
    "exp": np.exp,
    "log": np.log,
}


class Node:
    """One scalar. Its `value` at the point of tracing settles every branch."""

    def __init__(self, operation: str, inputs: Sequence["Node"], value: float):
        self.operation, self.inputs, self.value = operation, inputs, value


class Tape:
    """`function` of one vector, as it is near `point`."""

    def __init__(self, function: Callable[[Any], Any], point: np.ndarray):
        self.nodes: list[Node] = []
        self.inputs = [Node("input", (), value) for value in point]
        traced = jax.make_jaxpr(function)(point)
        with np.errstate(all="ignore"):
            outputs = self._follow(traced.jaxpr, traced.consts, [np.array(self.inputs)])[0]
        self.outputs = list(map(self._lift, outputs))
        needed = set(self.outputs)
        for node in reversed(self.nodes):
            needed.update(node.inputs if node in needed else ())
        self.nodes = [node for node in self.nodes if node in needed]

    def solve(self, start: Sequence[Series], order: int) -> list[Series]:
        """Taylor coefficients of x' = function(x, u), up to `order`.

        `start` has one coefficient for each state x, and then the series of each given input u.
        """
        series = {node: list(own) for node, own in zip(self.inputs, start, strict=True)}
        series |= {node: [] for node in self.nodes}
        varying = {
            n for i, n in enumerate(self.inputs) if i < len(self.outputs) or len(start[i]) > 1
        }
        for node in self.nodes:
            if varying.intersection(node.inputs):
                varying.add(node)
        for k in range(order):
            for node in self.nodes:
                if k == 0 or node in varying:
                    series[node].append(_next(node, series[node], *map(series.get, node.inputs)))  # type: ignore[arg-type]
            rates = [_at(series[output], k) / (k + 1) for output in self.outputs]
            for state, rate in zip(self.inputs, rates, strict=False):
                series[state].append(rate)
        return [series[node] for node in self.inputs[: len(self.outputs)]]

    def _follow(self, jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(variable: Any) -> np.ndarray:
            return np.asarray(variable.val if isinstance(variable, Literal) else known[variable])

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(variable) for variable in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, equation: Any, arrays: list[np.ndarray]) -> list[Any]:
        name, options = equation.primitive.name, equation.params
        inner = options.get("jaxpr") or options.get("call_jaxpr")
        if options.get("name") == "bounded_exp":
            name = "exp"
        elif inner is not None and name != "scan":
            return self._follow(inner.jaxpr, inner.consts, arrays)
        elif all(array.dtype != object for array in arrays):
            return _bound(equation, arrays)
        if name in _MOVES:
            return _moved(equation, arrays)
        if name in ("lt", "le", "gt", "ge", "eq", "ne"):
            return [getattr(operator, name)(*map(np.vectorize(_value, [float]), arrays))]
        rule = self._rules(options).get(name)
        if rule is None:
            raise InputError(
                f"The Lie rank test cannot follow the operation {name!r} of this model."
            )
        return [np.vectorize(rule, [object])(*arrays)]

    def _rules(self, options: dict[str, Any]) -> dict[str, Callable[..., Any]]:
        make = self._make

        def power(x: Any, n: int) -> Any:
            if n < 0:
                return make("div", 1.0, power(x, -n))
            return 1.0 if n == 0 else x if n == 1 else make("mul", x, power(x, n - 1))

        def logistic(x: Any) -> Node:
            return make("div", 1.0, make("add", 1.0, make("exp", make("sub", 0.0, x))))

        return {
            **{name: lambda *xs, name=name: make(name, *xs) for name in _FLOAT},
            "neg": lambda x: make("sub", 0.0, x),
            "abs": lambda x: x if _value(x) >= 0 else make("sub", 0.0, x),
            "max": lambda *xs: max(xs, key=_value),
            "min": lambda *xs: min(xs, key=_value),
            "clamp": lambda *xs: sorted(xs, key=_value)[1],
            "select_n": lambda which, *xs: xs[int(which)],
            "integer_pow": lambda x: power(x, options["y"]),
            "square": lambda x: power(x, 2),
            "pow": lambda x, y: make("exp", make("mul", y, make("log", x))),
            "sqrt": lambda x: make("exp", make("mul", 0.5, make("log", x))),
            "expm1": lambda x: make("sub", make("exp", x), 1.0),
            "logistic": logistic,
            "tanh": lambda x: make("sub", make("mul", 2.0, logistic(make("mul", 2.0, x))), 1.0),
        }

    def _make(self, operation: str, *inputs: Any) -> Node:
        nodes = list(map(self._lift, inputs))
        self.nodes.append(Node(operation, nodes, _FLOAT[operation](*(n.value for n in nodes))))
        return self.nodes[-1]

    def _lift(self, x: Any) -> Node:
        if isinstance(x, Node):
            return x
        self.nodes.append(Node("constant", (), float(x)))
        return self.nodes[-1]


def _value(x: Any) -> float:
    return x.value if isinstance(x, Node) else x


def _bound(equation: Any, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = equation.primitive.bind(*arrays, **equation.params)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _moved(equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Let JAX rearrange the elements' positions, and then look the elements up."""
    pool: list[Any] = []
    positions = []
    for array in arrays:
        if array.dtype.kind in "Of":
            positions.append(len(pool) + np.arange(float(array.size)).reshape(array.shape))
            pool += list(array.flat)
        else:
            positions.append(array)
    elements = np.array(pool, dtype=object)
    return [elements[found.astype(int)] for found in _bound(equation, positions)]


def _at(series: Series, k: int) -> Decimal:
    return series[k] if k < len(series) else Decimal(0)


def _convolved(a: Series, b: Series, k: int, first: int = 0) -> Decimal:
    """The sum of a[j] b[k - j] from j = `first`, over the terms that there are."""
    terms = range(max(first, k + 1 - len(b)), min(k + 1, len(a)))
    return sum((a[j] * b[k - j] for j in terms), Decimal(0))


def _next(node: Node, own: Series, *inputs: Series) -> Decimal:
    """The next Taylor coefficient of an operation's result."""
    k = len(own)
    if node.operation == "constant":
        return Decimal(node.value)
    a, b = inputs[0], inputs[-1]
    if node.operation in ("add", "sub"):
        return _FLOAT[node.operation](_at(a, k), _at(b, k))  # type: ignore[return-value]
    if node.operation == "mul":
        return _convolved(a, b, k)
    if node.operation == "div":
        return (_at(a, k) - _convolved(b, own, k, 1)) / b[0]
    if k == 0:
        return a[0].exp() if node.operation == "exp" else a[0].ln()
    if node.operation == "exp":
        return _convolved([j * term for j, term in enumerate(a)], own, k, 1) / k
    return (a[k] - _convolved([j * term for j, term in enumerate(own)], a, k, 1) / k) / a[0]

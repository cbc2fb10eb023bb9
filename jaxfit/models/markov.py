"""A gate with several states."""

import functools
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.channel import check_names
from jaxfit.models.formulas.parsing import filled
from jaxfit.models.formulas.terms import Term
from jaxfit.models.parameter import Parameter, parameters_field
from jaxfit.models.resolvent import Flows, resolvent
from jaxfit.models.written_kinetics import Texts, Written, expanded, texts_field, values_of

MAX_STATES = 20
_BALANCED = "balanced"
# In ms: far beyond any channel's slowest relaxation.
_ENDLESS, _LONG = 1e15, 1e8
Pair = tuple[int, int]


def _as_weights(given: Any) -> tuple[tuple[str, float], ...]:
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = dict.fromkeys(given, 1.0)
    weights = dict(given) if isinstance(given, Mapping | tuple) else {}
    if not weights or not all(isinstance(w, int | float) and 0 < w <= 1 for w in weights.values()):
        raise InputError(
            "open must list the conducting states, or give each a share above 0 and up to 1."
        )
    return tuple((str(name), float(weight)) for name, weight in weights.items())


class Markov(Written):
    """A kinetic scheme. The gate's value is the probability of its `open` states.

    `transitions` maps "C -> O" to a rate (1/ms), written as for `Formula`. The rate "balanced" is
    the one that gives its loop detailed balance. `open` may map states to shares of conductance.

    A scheme has up to 20 states, and its gate may have a power, a Q10 and other gates beside it.
    Mark one rate "balanced" in each loop. A rate below 0 counts as 0. Probabilities stay in range
    and sum to 1 at any step of the default solver.

    Under current clamp every state may depend on every other, so a fit costs more than with gates.
    Channel noise, `structural_identifiability` and the step-by-step methods of voltage clamp do not
    take schemes. Figures show the open probability and the sum of the time constants.
    """

    kind: ClassVar[str] = "markov"
    transitions: Texts = texts_field()
    open: tuple[tuple[str, float], ...] = eqx.field(  # type: ignore[misc]
        static=True, converter=_as_weights, metadata={"table": True}
    )
    parameters: dict[str, Parameter] = parameters_field()  # type: ignore[misc]
    define: Texts = texts_field(default=())  # type: ignore[misc]

    def __check_init__(self) -> None:
        for name, _ in self.open:
            if name not in self.states:
                raise unknown_name("open state", name, self.states)

    @property
    def states(self) -> tuple[str, ...]:
        return _graph(self.transitions)[0]

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The indices of the states that each transition leads from and to."""
        return _graph(self.transitions)[1]

    @property
    def terms(self) -> tuple[Term, ...]:
        return _rates(self.transitions, self.define)

    @property
    def weights(self) -> tuple[float, ...]:
        return tuple(dict(self.open).get(name, 0.0) for name in self.states)

    def rates(self, v: Array, calcium: Array) -> Flows:
        found = values_of(self, self.terms, v, calcium)
        return {pair: jnp.maximum(rate, 0.0) for pair, rate in zip(self.pairs, found, strict=True)}

    def steady_state(self, v: Array, calcium: Array) -> Array:
        count = len(self.states)
        settled = resolvent(count, self.rates(v, calcium), _ENDLESS)([1 / count] * count)
        return jnp.asarray(sum(w * p for w, p in zip(self.weights, settled, strict=True) if w))

    def time_constant(self, v: Array, calcium: Array) -> Array:
        """The sum of the scheme's time constants. It is for figures; no simulation uses it."""
        count = len(self.states)
        solve = resolvent(count, self.rates(v, calcium), _LONG)
        trace = sum(solve(unit)[at] for at, unit in enumerate(np.eye(count).tolist()))
        return _LONG * (jnp.asarray(trace) - 1)


@functools.lru_cache(maxsize=256)
def _graph(transitions: Texts) -> tuple[tuple[str, ...], tuple[Pair, ...]]:
    """The states in the order of their first mention, and each transition's ends."""
    ends = [[end.strip() for end in key.replace("→", "->").split("->")] for key, _ in transitions]
    states = tuple(dict.fromkeys(end for pair in ends for end in pair))
    if not 2 <= len(states) <= MAX_STATES:
        raise InputError(f"The scheme has {len(states)} states; give it 2 to {MAX_STATES}.")
    for (key, _), pair in zip(transitions, ends, strict=True):
        if len(pair) != 2 or pair[0] == pair[1] or pair[0].endswith("<") or ends.count(pair) > 1:
            raise InputError(
                f'Cannot use the transition {key!r}; write each direction once, as "C -> O".'
            )
    check_names("state", [SimpleNamespace(name=name) for name in states])
    pairs = tuple((states.index(start), states.index(end)) for start, end in ends)
    step = np.eye(len(states))
    step[tuple(zip(*pairs, strict=True))] = 1
    if not np.linalg.matrix_power(step, len(states)).all(axis=0).any():
        raise InputError(
            "No state of the scheme can be reached from all the others, so it has no single "
            "steady state. Add the missing transitions."
        )
    return states, pairs


@functools.lru_cache(maxsize=256)
def _rates(transitions: Texts, define: Texts) -> tuple[Term, ...]:
    states, pairs = _graph(transitions)
    texts = {pair: text for pair, (_, text) in zip(pairs, transitions, strict=True)}
    given = {pair: text for pair, text in texts.items() if text.strip() != _BALANCED}
    rates = dict(zip(given, expanded(define, tuple(given.values())), strict=True))
    balanced = {}
    for start, end in texts.keys() - given.keys():
        odds = _odds(rates, start)
        if end not in odds or (end, start) not in rates:
            raise InputError(
                f"{states[start]} -> {states[end]} cannot be balanced. Give a formula for its "
                "reverse, and for both directions of the other steps of a loop through it."
            )
        balanced[start, end] = filled("back * odds", back=rates[end, start], odds=odds[end])
    return tuple((rates | balanced)[pair] for pair in pairs)


def _odds(rates: Mapping[Pair, Term], origin: int) -> dict[int, Term]:
    """Each state's probability over that of `origin` at equilibrium, along reversible steps."""
    odds: dict[int, Term] = {origin: 1.0}
    reached = [origin]
    for here in reached:
        for (start, end), rate in rates.items():
            if start == here and end not in odds and (end, start) in rates:
                odds[end] = filled("x * (on / off)", x=odds[here], on=rate, off=rates[end, start])
                reached.append(end)
    return odds

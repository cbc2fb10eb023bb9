"""Which parameters of a channel one voltage step can determine, by computer algebra.

During a step each gate obeys dx/dt = rate (steady - x), and the current is g times a product of
gates (Csercsik et al. 2012, section 3). Each route below turns that into expressions which the
current determines; a subset of parameters is identifiable if those can be solved for it.
"""

import functools
import itertools
import math
import random
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from jaxfit.errors import InputError, import_extra, unknown_name
from jaxfit.models.markov import Markov
from jaxfit.models.neuron import Neuron

Verdict = Literal["global", "local", "not identifiable"]
# For each gate: its power, and whether it takes time to move.
Structure = tuple[tuple[int, bool], ...]
MAX_GATES, MAX_EXPONENTIALS = 3, 20


class Subset(NamedTuple):
    """Whether these parameters can be found together, when all the others are known."""

    parameters: tuple[str, ...]
    taylor: Verdict
    input_output: Verdict
    # How many sets of positive values give the same current; None for infinitely many.
    solutions: int | None


class _System(NamedTuple):
    # Each gate's rate (unless it is instantaneous) and steady state, and then g.
    parameters: list[Any]
    states: list[Any]
    flows: list[Any]
    output: Any


def structural_identifiability(
    model: Neuron, channel: str | None = None
) -> dict[str, list[Subset]]:
    """Every subset of each gated channel's parameters at one voltage, or of the named one's.

    They are the conductance "g", and for a gate m its "m.tau" and "m.steady".

    Each subset is judged with the others and the reversal potential known, by two routes: the
    Taylor series of the current at the start of a step from closed gates, and the coefficients of
    the differential equation that is left when the gates are eliminated. That equation is the
    linear one, which works for any powers, where Eq. 22 of Csercsik et al. (2012) is a quadratic
    one of lower order.

    SymPy solves for the subset with a Gröbner basis, in exact arithmetic at a random rational
    point, and counts the positive solutions. A channel may have 3 gates and 20 exponential terms.

    Returns:
        By channel: each subset of `parameters`, with its verdicts and its number of `solutions`.
    """
    channels = model.channels
    if channel is not None and channel not in channels:
        raise unknown_name("channel", channel, channels)
    gated = [name for name, one in channels.items() if one.gates]
    found = {}
    for name in [channel] if channel else gated or channels:
        gates = channels[name].gates
        if any(isinstance(gate.kinetics, Markov) for gate in gates):
            raise InputError(
                f"{name} is a Markov scheme, and the algebra is for independent gates. Choose "
                "another --channel, or fit it and identify the fit."
            )
        structure = tuple((gate.power, not gate.kinetics.instantaneous) for gate in gates)
        exponentials = math.prod(power + 1 for power, moves in structure if moves)
        if len(gates) > MAX_GATES or exponentials > MAX_EXPONENTIALS:
            raise InputError(
                f"The current of {name} has {len(gates)} gates and {exponentials} exponential "
                f"terms; the algebra takes {MAX_GATES} and {MAX_EXPONENTIALS}. Choose another "
                "--channel, or lower the powers."
            )
        names = [
            f"{gate.name}.{part}"
            for gate in gates
            for part in ("tau", "steady")[gate.kinetics.instantaneous :]
        ] + ["g"]
        found[name] = [
            Subset(tuple(names[i] for i in indices), _verdict(taylor), _verdict(relation), taylor)
            for indices, taylor, relation in _solution_counts(structure)
        ]
    return found


def _sympy() -> Any:
    return import_extra("sympy", "algebra", "Structural identifiability")


def _verdict(solutions: int | None) -> Verdict:
    return "not identifiable" if solutions is None else "global" if solutions == 1 else "local"


@functools.cache
def _solution_counts(structure: Structure) -> list[tuple[tuple[int, ...], int | None, int | None]]:
    system = _system(structure)
    size = len(system.parameters)
    subsets = [one for n in range(size) for one in itertools.combinations(range(size), n + 1)]
    counts = [
        _count_solutions(route(system), system.parameters, subsets)
        for route in (_taylor_invariants, _input_output_invariants)
    ]
    return list(zip(subsets, *counts, strict=True))


def _system(structure: Structure) -> _System:
    sympy = _sympy()
    g = sympy.Symbol("g")
    # The driving force is known, so the output is the current over it.
    parameters, states, flows, output = [], [], [], g
    for index, (power, moves) in enumerate(structure):
        rate, steady, state = sympy.symbols(f"rate{index} steady{index} x{index}")
        parameters += [rate, steady] if moves else [steady]
        output *= (state if moves else steady) ** power
        if moves:
            states.append(state)
            flows.append(rate * (steady - state))
    ring = sympy.ring([*parameters, g, *states], sympy.QQ)[0]
    as_ring = functools.partial(map, ring.from_expr)
    return _System(
        [*as_ring([*parameters, g])], [*as_ring(states)], [*as_ring(flows)], ring.from_expr(output)
    )


def _derivative(system: _System, polynomial: Any) -> Any:
    """The time derivative of a polynomial in the states."""
    terms = zip(system.states, system.flows, strict=True)
    return sum((polynomial.diff(state) * flow for state, flow in terms), polynomial.ring.zero)


def _taylor_invariants(system: _System) -> list[Any]:
    """The output's derivatives as a step from closed gates begins, over the first non-zero."""
    closed = [(state, 0) for state in system.states]
    coefficients: list[Any] = []
    derivative = system.output
    while derivative and len(coefficients) < len(system.parameters) + 2:
        at_start = derivative.subs(closed) if closed else derivative
        if at_start or coefficients:
            coefficients.append(at_start)
        derivative = _derivative(system, derivative)
    first, *later = coefficients
    return [first, *(one.exquo(first) for one in later)]


def _input_output_invariants(system: _System) -> list[Any]:
    """The coefficients of a differential equation in the output alone, for any initial state.

    Differentiating a term of the output gives a multiple of it, plus terms of lower degree. So
    d/dt less that multiple removes the leading term, and repeating this eliminates the states.
    """
    count, remainder = len(system.parameters), system.output
    zero = remainder.ring.zero
    operator = [remainder.ring.one]
    while any(degrees := max((term[count:] for term in remainder), key=sum)):
        rates = zip(degrees, system.flows, system.states, strict=True)
        multiple = sum((degree * flow.diff(state) for degree, flow, state in rates), zero)
        remainder = _derivative(system, remainder) - multiple * remainder
        operator = [
            a - multiple * b for a, b in zip([zero, *operator], [*operator, zero], strict=True)
        ]
    # The equation is Σ operator[k] dᵏy/dtᵏ = remainder, with a leading coefficient of 1.
    return [remainder.exquo(operator[0]), *operator[-2::-1]]


def _count_solutions(
    invariants: Sequence[Any], parameters: Sequence[Any], subsets: Sequence[tuple[int, ...]]
) -> list[int | None]:
    """Solve invariants(unknown) = invariants(truth) for each subset, in exact arithmetic.

    The truth is a random rational point, which stands for all but a set of measure zero.
    """
    sympy, draw = _sympy(), random.Random(0)
    primes = draw.sample(list(sympy.primerange(100, 1000)), len(parameters))
    truth = [(one, sympy.QQ(prime, 1009)) for one, prime in zip(parameters, primes, strict=True)]
    equations = [one - one.subs(truth) for one in invariants]
    slopes = sympy.Matrix(
        [[e.diff(p).subs(truth).as_expr() for p in parameters] for e in equations]
    )

    def count(subset: tuple[int, ...]) -> int | None:
        if slopes[:, list(subset)].to_DM().rank() < len(subset):
            return None
        known = [pair for index, pair in enumerate(truth) if index not in subset]
        own = [(one.subs(known) if known else one).as_expr() for one in equations]
        unknowns = [parameters[index].as_expr() for index in subset]
        basis = sympy.groebner([one for one in own if one != 0], *unknowns, order="grevlex")
        return _positive_roots(list(basis.fglm("lex").exprs), unknowns)

    return [count(subset) for subset in subsets]


def _positive_roots(basis: list[Any], unknowns: list[Any]) -> int:
    """How many points with positive coordinates solve a triangular basis."""
    if not unknowns:
        return 1
    sympy, (*earlier, last) = _sympy(), unknowns
    alone = [one for one in basis if one.free_symbols == {last}]
    roots = set(
        sympy.Poly(sympy.gcd_list(alone, extension=True), last, extension=True).real_roots()
    )
    return sum(
        _positive_roots([sympy.expand(one.subs(last, root)) for one in basis], earlier)
        for root in roots
        if root > 0
    )

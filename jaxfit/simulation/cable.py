"""One linear step of compartments that are coupled in a tree, solved together.

For dV/dt = f with Jacobian -A, the exact step is dt φ(-dt A) f, with φ(z) = (exp(z) - 1) / z. The
(1, 2) Padé approximant of exp is of third order and damps the fastest modes fully, so it holds at
any coupling, and an endless step lands on the steady state. It makes φ(z) = Re(w / (1 - a z)),
which takes one elimination along the tree in complex numbers.
"""

import math
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

# Real and imaginary parts. XLA vectorises these pairs, but not its own complex type.
Complex = tuple[Any, Any]
_POLE: Complex = (1 / 3, math.sqrt(2) / 6)
_RESIDUE: Complex = (1.0, -1 / math.sqrt(2))


def voltage_changes(
    parents: Sequence[int],
    couplings: Sequence[tuple[Array, Array]],
    slopes: Sequence[Array],
    decays: Sequence[Array],
    dts: Sequence[Any],
) -> list[Array]:
    """How far each compartment moves in its own step; a step of 0 holds it.

    `couplings[i - 1]` has the rates (per ms) at which compartment i is drawn to its parent, and the
    parent to it. Parents come before their children.
    """
    # Divided through by the pole, the system's off-diagonal entries are real.
    shift, sites = _inverse(_POLE), range(len(parents))
    pivots = [(shift[0] + dts[i] * decays[i], shift[1]) for i in sites]
    rights = [_scaled(_product(_RESIDUE, shift), dts[i] * slopes[i]) for i in sites]
    gains: dict[int, Complex] = {}
    for child in reversed(sites[1:]):
        parent, (to_parent, to_child) = parents[child], couplings[child - 1]
        inverse = _inverse(pivots[child])
        rights[child] = _product(rights[child], inverse)
        gains[child] = _scaled(inverse, dts[child] * to_parent)
        pivots[parent] = _sum(pivots[parent], _scaled(gains[child], -dts[parent] * to_child))
        rights[parent] = _sum(rights[parent], _scaled(rights[child], dts[parent] * to_child))
    changes = [_product(rights[0], _inverse(pivots[0]))]
    for child in sites[1:]:
        changes.append(_sum(rights[child], _product(gains[child], changes[parents[child]])))
    return [real for real, _ in changes]


def _sum(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


def _scaled(a: Complex, factor: Any) -> Complex:
    return a[0] * factor, a[1] * factor


def _product(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _inverse(a: Complex) -> Complex:
    return _scaled((a[0], -a[1]), 1 / (a[0] * a[0] + a[1] * a[1]))

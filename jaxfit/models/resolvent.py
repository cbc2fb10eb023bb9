"""Solving (1 - h Q) x = b for a Markov scheme's generator Q, without a subtraction.

Each column of the matrix sums to 1, so a pivot can be had by adding up what leaves its state
(Grassmann, Taksar and Heyman's device). Small probabilities then keep their relative accuracy at
any h, and an endless h gives the steady state. Everything is elementwise, as a fused loop needs.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

# Rates by the indices of the states that they lead from and to.
Flows = Mapping[tuple[int, int], Any]


def resolvent(count: int, rates: Flows, h: Any) -> Callable[[Sequence[Any]], list[Any]]:
    """The function from b to x: one implicit Euler step of length `h`."""
    flows = {pair: h * rate for pair, rate in rates.items()}
    kept: dict[int, Any] = dict.fromkeys(range(count), 1.0)
    eliminated = []
    while kept:
        # Taking the state with the fewest links first keeps the matrix sparse.
        state = min(kept, key=lambda one: sum(one in pair for pair in flows))
        leaving = {to: flows.pop((at, to)) for at, to in list(flows) if at == state}
        entering = {at: flows.pop((at, to)) for at, to in list(flows) if to == state}
        own = kept.pop(state)
        inverse = 1 / sum(leaving.values(), own)
        shares = {to: flow * inverse for to, flow in leaving.items()}
        for at, flow in entering.items():
            kept[at] = kept[at] + flow * (own * inverse)
            for to in shares.keys() - {at}:
                detour = flow * shares[to]
                flows[at, to] = flows[at, to] + detour if (at, to) in flows else detour
        eliminated.append((state, inverse, shares, entering))

    def solve(b: Sequence[Any]) -> list[Any]:
        x = list(b)
        for state, _, shares, _ in eliminated:
            for to, share in shares.items():
                x[to] = x[to] + share * x[state]
        for state, inverse, _, entering in reversed(eliminated):
            x[state] = inverse * sum((flow * x[at] for at, flow in entering.items()), x[state])
        return x

    return solve

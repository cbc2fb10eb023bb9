"""A model's states and current while its first compartment is held at a command voltage.

Under an ideal clamp each gate is a linear equation, solved in closed form for as long as the
command stays level; a command that changes at every sample makes that an exponential update.
A Markov scheme moves by its matrix exponential in the same way.
Series resistance, further compartments and calcium couple the gates, which then take short steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled, fused_scan
from jaxfit.models.equations import Coefficients, Equations, Scalars, State
from jaxfit.models.occupancy import completed
from jaxfit.models.resolvent import Flows
from jaxfit.models.special import bounded_exp
from jaxfit.simulation.schemes import propagators
from jaxfit.simulation.steps import FOREVER, Rates, advance_gates, between_scheme_steps, relax_core

# In ms: the longest second-order step of a coupled model.
COUPLED_STEP = 0.01
BLOCK = 1024
# Rounds in which a coupled model comes to rest at the holding level.
_SETTLING = 24


class Nodes(NamedTuple):
    """At each node the state is read `elapsed` ms ahead, and then moves on by `span` ms."""

    voltage: Any
    elapsed: Any
    span: Any
    # 1 where a sweep begins.
    reset: Any


def is_ideal(equations: Equations) -> bool:
    return len(equations.core_names) == 1 + sum(len(one.states) - 1 for one in equations.schemes)


def lay_out(
    equations: Equations, voltage: np.ndarray, duration: np.ndarray, holding: float, pieces: Any
) -> tuple[Nodes, np.ndarray]:
    """The nodes of one sweep of held voltages, and the node at which each of those begins.

    A coupled model crosses each duration in `pieces` steps.
    """
    if is_ideal(equations):
        settling, where = 1, np.arange(len(voltage))
        time = np.cumsum(duration) - duration
        changes = voltage[1:] != voltage[:-1]
        elapsed = time - np.maximum.accumulate(time * np.r_[True, changes])
        span = (elapsed + duration) * np.r_[changes, True]
    else:
        pieces = np.where(duration > 0, pieces, 1)
        settling, where = _SETTLING, np.cumsum(pieces) - pieces
        voltage, span = np.repeat(voltage, pieces), np.repeat(duration / pieces, pieces)
        elapsed = np.zeros(len(span))
    before = np.ones(settling)
    nodes = Nodes(
        np.r_[holding * before, voltage],
        np.r_[0 * before, elapsed],
        np.r_[FOREVER * before, span],
        np.r_[1.0, np.zeros(settling + len(span) - 1)],
    )
    return nodes, where + settling


def blank_state(equations: Equations) -> State:
    return State(np.zeros(len(equations.core_names)), np.zeros(len(equations.gate_names)))  # type: ignore[arg-type]


def follow(
    equations: Equations, values: Array, state: State, nodes: Nodes
) -> tuple[State, State, Array]:
    """The state after the nodes, the states at them (time last), and the clamp's current."""
    coefficients = equations.coefficients(values)
    route = _follow_ideal if is_ideal(equations) else _follow_coupled
    end, states = route(equations, coefficients, state, nodes)
    sources, decays, gains = _rates(equations, coefficients.membrane, *states)
    # The clamp injects what keeps the membrane's voltage still.
    return end, states, (decays[0] * states.core[0] - sources[0]) / gains[0]


@compiled()
def gate_curves(equations: Equations, values: Array, voltage: Any) -> tuple[Array, Array]:
    """Steady states and time constants, shaped (gates, voltages), without calcium."""
    return _curves(equations, equations.coefficients(values), voltage)


def _curves(equations: Equations, values: Coefficients, voltage: Array) -> tuple[Array, Array]:
    felt = jnp.broadcast_to(voltage, (len(equations.gate_names), len(voltage)))
    return equations.gate_curves(values.kinetics[..., None], felt, jnp.zeros_like(felt))


def _follow_ideal(
    equations: Equations, values: Coefficients, state: State, nodes: Nodes
) -> tuple[State, State]:
    steady, tau = _curves(equations, values, nodes.voltage)
    kept = bounded_exp(-nodes.span / tau)

    def step(gates: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        return terms[0] * gates + terms[1], gates

    end, origins = fused_scan(step, state.gates, (kept.T, ((1 - kept) * steady).T))
    gates = steady + (origins.T - steady) * bounded_exp(-nodes.elapsed / tau)
    if not equations.schemes:
        return State(state.core, end), State(nodes.voltage[None], gates)
    lasts, rows = [state.core[:1]], [nodes.voltage[None]]
    all_rates = equations.scheme_rates(values.membrane, [nodes.voltage])
    for scheme, rates in zip(equations.schemes, all_rates, strict=True):
        last, shares = _follow_scheme(rates, state.core[scheme.rows], nodes)
        lasts.append(last[1:])
        rows.append(shares[1:])
    return State(jnp.concatenate(lasts), end), State(jnp.concatenate(rows), gates)


def _follow_scheme(rates: Flows, others: Array, nodes: Nodes) -> tuple[Array, Array]:
    start = jnp.stack(completed(list(others)))
    across, ahead = (propagators(len(start), rates, dt) for dt in (nodes.span, nodes.elapsed))

    def step(shares: Array, columns: Array) -> tuple[Array, Array]:
        return sum(column * share for column, share in zip(columns, shares, strict=True)), shares  # type: ignore[return-value]

    end, origins = fused_scan(step, start, across.T)
    return end, jnp.maximum((ahead * origins.T).sum(axis=1), 0)


def _follow_coupled(
    equations: Equations, values: Coefficients, state: State, nodes: Nodes
) -> tuple[State, State]:
    is_voltage = np.arange(len(equations.core_names)) < len(equations.sites)

    def step(state: State, node: Nodes) -> tuple[State, State]:
        core = jnp.where(node.reset > 0, is_voltage * node.voltage, state.core)
        if not equations.has_electrode:
            core = jnp.concatenate([node.voltage[None], core[1:]])
        here = State(core, state.gates)
        gates = advance_gates(equations, values.kinetics, here, node.span / 2)

        def move(start: Scalars) -> list[Array]:
            return _advance_clamped(equations, values.membrane, start, gates, node)

        dts = [node.span] * len(core)
        moved = between_scheme_steps(equations, values.membrane, core, dts, move)
        after = State(jnp.stack(moved), gates)
        gates = advance_gates(equations, values.kinetics, after, node.span / 2)
        return State(after.core, gates), here

    end, states = fused_scan(step, state, nodes)
    return end, State(states.core.T, states.gates.T)


def _advance_clamped(
    equations: Equations, membrane: Scalars, core: Scalars, gates: Array, node: Nodes
) -> list[Array]:
    """With an electrode, tau dV/dt = command - V - resistance × current."""
    couplings, dts = equations.coupling_rates(membrane), [node.span] * len(core)
    if not equations.has_electrode:

        def ideal(at: Scalars) -> Rates:
            return _rates(equations, membrane, at, gates)[:2]

        return relax_core(equations, ideal, couplings, core, [0.0, *dts[1:]])
    # The electrode's own equation has the decay 1 / tau and the gain resistance / tau.
    gains = _rates(equations, membrane, core, gates)[2]
    drop = jnp.where(gains[-1] < 0, 0.0, gains[-1]) / gains[0]
    couplings = [
        (to_parent, to_child if parent else drop * to_child)
        for parent, (to_parent, to_child) in zip(equations.parents[1:], couplings, strict=True)
    ]

    def through_electrode(at: Scalars) -> Rates:
        sources, decays, _ = _rates(equations, membrane, at, gates)
        sources[0] = decays[-1] * node.voltage + drop * sources[0]
        decays[0] = decays[-1] + drop * decays[0]
        return sources, decays

    return relax_core(equations, through_electrode, couplings, core, [*dts[:-1], 0.0])


def _rates(
    equations: Equations, membrane: Scalars, core: Scalars, gates: Scalars
) -> tuple[list[Array], list[Array], list[Array]]:
    """`core_rates` with no injected current, and what a unit of it adds to each source."""

    def injecting(current: Array) -> tuple[list[Array], list[Array]]:
        others = [jnp.zeros(())] * (len(equations.sites) - 1)
        return equations.core_rates(membrane, core, gates, [current, *others], hold_schemes=True)

    (sources, decays), (gains, _) = jax.jvp(injecting, (0.0,), (1.0,))
    return sources, decays, gains

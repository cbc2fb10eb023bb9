"""The model's path through one chunk of a mesh, pulled towards the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfit._compile import fused_scan
from jaxfit.losses.shooting.pages import Steps
from jaxfit.models.equations import Coefficients, Equations, Scalars, State
from jaxfit.simulation.packing import unpack
from jaxfit.simulation.rollout import ExponentialSteps
from jaxfit.simulation.steps import advance_core, advance_gates


class Setting(NamedTuple):
    """How residuals are formed. Its numbers are traced, so that no stage of a fit recompiles."""

    # The time constant, in ms, of a leaky sum over the residuals; 0 for none.
    smoothing: Any = 0.0
    # Residuals beyond this count for less (Cauchy loss).
    outlier_scale: Any = 1e9
    # 0 takes second-order steps; n takes n fourth-order steps in place of each.
    # None is a 0 that is never traced.
    substeps: Any = 0
    # 1 if a segment's gates start at their settled values plus offsets; 0 if at the offsets alone.
    settled_share: Any = 1.0
    # Steps of a diffrax solver, which replace the exponential ones and the structured Jacobian.
    solver: Any = None


class Offsets(NamedTuple):
    """What belongs to one segment: its initial state less the settled one, and a drift current."""

    core: Array
    gates: Array
    bias: Array


class Carry(NamedTuple):
    core: Array
    # Half a step behind the core.
    gates: Array
    # Level with the core; kept up only by fourth-order steps.
    level_gates: Array
    residual: Array


class Path(NamedTuple):
    """The state after each step's pull, and the residual before it."""

    core: Array
    gates: Array
    residual: Array


def offsets_from(equations: Equations, local: Array) -> Offsets:
    """Unpack [core offsets, gate offsets, bias]."""
    return Offsets(*unpack(equations, local), local[-1])


def opening_carry(equations: Equations, signals: tuple[str, ...], first: Array) -> Carry:
    """Where a segment's preamble begins, given the first observed values."""
    core = [
        first[signals.index(name)] if name in signals else first[0] * name.endswith("voltage")
        for name in equations.core_names
    ]
    gates = jnp.zeros(len(equations.gate_names))
    return Carry(jnp.stack(core), gates, gates, jnp.zeros(len(signals)))


def move_core(
    equations: Equations,
    signals: tuple[str, ...],
    membrane: Scalars,
    core: Scalars,
    gates: Scalars,
    bias: Array,
    step: Steps,
) -> list[Array]:
    dts = [step.observed_dt if name in signals else step.dt for name in equations.core_names]
    return advance_core(equations, membrane, core, gates, step.injected, bias, dts)


def observe(equations: Equations, signals: tuple[str, ...], core: Scalars) -> list[Array]:
    """The observed signals, of a core or of its sensitivities."""
    return [
        sum(core[index] for index in row.nonzero()[0])  # type: ignore[misc]
        for row in equations.observation(signals)
    ]


def pulled(
    equations: Equations, signals: tuple[str, ...], core: Scalars, misses: Scalars, pull: Array
) -> list[Array]:
    return [
        core[i] - pull[signals.index(name)] * misses[signals.index(name)]
        if name in signals
        else core[i]
        for i, name in enumerate(equations.core_names)
    ]


def survival(steps: Steps, setting: Setting) -> Array:
    """The share of each gate's value that outlasts a step's kick."""
    return 1 - steps.kick * (1 - setting.settled_share)


def reflected(gates: Array) -> Array:
    """Fold gates back into [0, 1]. Clipping would leave a stray offset with no gradient."""
    return jnp.where(gates < 0, -gates, jnp.where(gates > 1, 2 - gates, gates))


def memory(steps: Steps, setting: Setting) -> Array:
    """The share of the summed residual that outlasts each step."""
    kept = jnp.exp(-steps.observed_dt / jnp.maximum(setting.smoothing, 1e-12))
    return jnp.where(steps.observed_dt > 0, kept, 0.0)


def follow(
    equations: Equations,
    signals: tuple[str, ...],
    values: Coefficients,
    offsets: Offsets,
    setting: Setting,
    carry: Carry,
    steps: Steps,
    scan: Callable[..., Any] = fused_scan,
) -> tuple[Carry, Path]:
    """Pass `lax.scan` to differentiate in reverse, which the fused form does not survive."""
    stepper = setting.solver or ExponentialSteps(setting.substeps)
    # A fused loop cannot hold the linear algebra of an implicit solver.
    scan = scan if setting.solver is None else jax.lax.scan

    def second_order(carry: Carry, step: Steps) -> tuple[Array, Array, Array]:
        gates = advance_gates(equations, values.kinetics, State(*carry[:2]), step.gate_dt)
        core = move_core(equations, signals, values.membrane, carry.core, gates, offsets.bias, step)
        gates = reflected(gates * survival(step, setting) + step.kick * offsets.gates)
        return jnp.stack(core) + step.kick * offsets.core, gates, gates

    def accurate(carry: Carry, step: Steps) -> tuple[Array, Array, Array]:
        start = State(carry.core, carry.level_gates)
        end = stepper.advance(equations, values, start, step.injected, offsets.bias, step.dt)
        if setting.solver is not None:
            return end.core, end.gates, end.gates
        return end.core, advance_gates(equations, values.kinetics, start, step.dt / 2), end.gates

    def advance(carry: Carry, inputs: tuple[Steps, Array]) -> tuple[Carry, Path]:
        step, kept = inputs
        if setting.solver is None and setting.substeps is None:
            core, gates, level = second_order(carry, step)
        else:
            # A preamble settles by exponential steps, which alone can be endless.
            precise = (step.observed_dt > 0) & (setting.solver is not None or setting.substeps > 0)
            core, gates, level = jax.lax.cond(precise, accurate, second_order, carry, step)
        misses = jnp.stack(observe(equations, signals, core)) - step.target
        core = jnp.stack(pulled(equations, signals, core, misses, step.pull))
        residual = kept * carry.residual + jnp.where(step.weight > 0, misses, 0.0)
        return Carry(core, gates, level, residual), Path(core, gates, residual)

    return scan(advance, carry, (steps, memory(steps, setting)))


def penalties(residual: Array, weight: Array, setting: Setting) -> tuple[Array, Array]:
    """The summed Cauchy loss, and the weights that make least squares tangent to it."""
    ratio = (residual / setting.outlier_scale) ** 2
    return setting.outlier_scale**2 * jnp.sum(weight * jnp.log1p(ratio)), weight / (1 + ratio)

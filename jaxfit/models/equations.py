"""A neuron's differential equations, apart from its parameter values.

The state is split in two. The *core* holds the voltages, the calcium pools, the states of Markov
schemes and the electrode, which may depend on everything. Each of the *gates* depends only on
itself, its compartment's core and its own parameters. Solvers and Jacobians lean on that shape.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfit.errors import InputError
from jaxfit.models.adjustment import in_effect, unadjusted
from jaxfit.models.channel import Channel, NernstChannel
from jaxfit.models.markov import Markov
from jaxfit.models.naming import named_slots, with_parameters
from jaxfit.models.neuron import Neuron
from jaxfit.models.occupancy import Scheme, balance, completed, open_fraction
from jaxfit.models.parameter import Parameter
from jaxfit.models.resolvent import Flows

Scalars = Sequence[Array] | Array
_LANES = 4
# In uM. Below this a pool's step no longer allows for the slope of its Nernst potential.
_LOW_CALCIUM = 0.01


class State(NamedTuple):
    core: Float[Array, "*time core"]
    gates: Float[Array, "*time gates"]


class Coefficients(NamedTuple):
    """Parameter values, arranged as the equations use them."""

    # Column i holds the parameters of gate i, padded to the same length.
    kinetics: Float[Array, "depth gates"]
    membrane: tuple[Array, ...]


class Equations:
    """The structure of a model. Equal structures share compiled code, whatever their bounds."""

    def __init__(self, model: Neuron, current_unit: str):
        self.current_unit = current_unit
        self.converts_current = current_unit != model.current_unit
        if self.converts_current and model.area is None:
            remedy = "add an area (um2) to it" if current_unit == "nA" else "use a per-area model"
            raise InputError(
                f"The current is in {current_unit}, but model {model.name!r} takes "
                f"{model.current_unit}. Convert the current, or {remedy}."
            )
        self.names = tuple(model.parameters)
        # Each parameter becomes its position in `names`.
        slots = named_slots(model)
        positions = [self.names.index(slot.parameter.same_as or slot.name) for slot in slots]
        indexed = with_parameters(model, [Parameter(index) for index in positions])
        self._tree: Neuron = in_effect(indexed, model.temperature)
        self.structure = (jax.tree.structure(self._tree), tuple(positions), current_unit)
        self._lay_out_core(model)
        self._lay_out_gates()

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self.structure == other.structure

    def _lay_out_core(self, model: Neuron) -> None:
        self.sites = tuple(one.name for one in model.compartments)
        self.parents = tuple(model.site_index(one.parent) for one in model.compartments)
        pools = [f"{one.name}_calcium" for one in model.compartments if one.calcium]
        self.has_electrode = model.electrode is not None and self.current_unit == "nA"
        voltages = [f"{site}_voltage" for site in self.sites]
        self.schemes: tuple[Scheme, ...] = ()
        names = [*voltages, *pools]
        for name, site, kinetics in self._scheme_gates(self._tree):
            markov = unadjusted(kinetics)
            rows = slice(len(names), len(names) + len(markov.states) - 1)
            self.schemes += (Scheme(name, site, markov.states, markov.weights, rows),)
            names += [f"{name}.{state}_occupancy" for state in markov.states[1:]]
        self.core_names = (*names, *["electrode"] * self.has_electrode)
        self.channel_names = tuple(model.channels)
        channels = model.channels.values()
        self.feels_calcium = [one.uses_calcium for one in channels]
        self.has_instantaneous = any(
            gate.kinetics.instantaneous and gate.kinetics.inputs - {"celsius"}
            for channel in channels
            for gate in channel.gates
        )
        self.core_is_linear = (
            not pools
            and not self.has_instantaneous
            and all(isinstance(channel, Channel) for channel in channels)
        )

    def _scheme_gates(self, model: Neuron) -> list[tuple[str, int, Any]]:
        return [
            (self._name(site, channel.name, gate.name), site, gate.kinetics)
            for site, compartment in enumerate(model.compartments)
            for channel in compartment.channels
            for gate in channel.gates
            if _is_scheme(gate.kinetics)
        ]

    def _lay_out_gates(self) -> None:
        """Group gates of one kind, so that each group is evaluated as one vector."""
        groups: dict[Any, list[tuple[str, int, list[int]]]] = {}
        for site, compartment in enumerate(self._tree.compartments):
            for channel in compartment.channels:
                for gate in channel.gates:
                    if _relaxes(gate.kinetics):
                        leaves, kind = jax.tree.flatten(gate.kinetics)
                        name = self._name(site, channel.name, gate.name)
                        groups.setdefault(kind, []).append((name, site, list(map(int, leaves))))
        for group in groups.values():
            # Repeats of the last gate fill the SIMD lanes; a part-filled vector runs as scalars.
            group += group[-1:] * (-len(group) % _LANES if len(group) > 2 else 0)
        members = [member for group in groups.values() for member in group]
        self._groups = tuple((kind, len(group)) for kind, group in groups.items())
        self.gate_names = tuple(name for name, _, _ in members)
        self.distinct_gates = tuple(map(self.gate_names.index, dict.fromkeys(self.gate_names)))
        self.gate_sites = tuple(site for _, site, _ in members)
        depth = max((len(leaves) for _, _, leaves in members), default=0)
        # -1 marks padding.
        self.kinetics_index = np.full((depth, len(members)), -1)
        for column, (_, _, leaves) in enumerate(members):
            self.kinetics_index[: len(leaves), column] = leaves

        leaves = jax.tree.leaves(self._tree, is_leaf=_relaxes)
        self.membrane_index = tuple(sorted({int(leaf) for leaf in leaves if not _relaxes(leaf)}))

    def _name(self, site: int, *words: str) -> str:
        return ".".join((self.sites[site], *words) if site else words)

    def calcium_index(self, site: int) -> int | None:
        name = f"{self.sites[site]}_calcium"
        return self.core_names.index(name) if name in self.core_names else None

    def coefficients(self, values: Float[Array, " parameters"]) -> Coefficients:
        """Arrange values that are in the order of `names`."""
        membrane = tuple(values[index] for index in self.membrane_index)
        return Coefficients(values[self.kinetics_index], membrane)

    def gate_inputs(self, core: Scalars) -> tuple[Array, Array]:
        """The voltage and the calcium that each gate feels."""
        sites = self.gate_sites[:1] if len(set(self.gate_sites)) == 1 else self.gate_sites
        shape = (len(self.gate_sites), *jnp.shape(core[0]))
        if not sites:
            return jnp.zeros(shape), jnp.zeros(shape)
        voltage = jnp.stack([core[site] for site in sites])
        calcium = jnp.stack([self._calcium(core, site) for site in sites])
        return jnp.broadcast_to(voltage, shape), jnp.broadcast_to(calcium, shape)

    def gate_curves(self, kinetics: Scalars, v: Array, calcium: Array) -> tuple[Array, Array]:
        """Steady states and time constants. Gates run along the first axis of every input."""
        steady, tau, start = [v[:0]], [v[:0]], 0
        for kind, count in self._groups:
            rows = slice(start, start + count)
            group = kind.unflatten([kinetics[depth][rows] for depth in range(kind.num_leaves)])
            steady.append(group.steady_state(v[rows], calcium[rows]))
            tau.append(group.time_constant(v[rows], calcium[rows]))
            start += count
        return jnp.concatenate(steady), jnp.maximum(jnp.concatenate(tau), 1e-9)

    def core_rates(
        self,
        membrane: Scalars,
        core: Scalars,
        gates: Scalars,
        injected: Scalars,
        bias: Any = 0.0,
        hold_schemes: bool = False,
    ) -> tuple[list[Array], list[Array]]:
        """`source` and `decay` such that d core / dt = source - decay × core, with decay ≥ 0.

        `injected` has a current for each compartment; `bias` (mV/ms) drives the first one.
        """
        model = self._bind(membrane)
        channels = self._conductances(model, core, gates)
        sizes = [1.0 if one.size is None else one.size.value for one in model.compartments]
        total: list[Any] = [sum(g for g, _ in site.values()) for site in channels]
        drive: list[Any] = [sum(g * e for g, e in site.values()) for site in channels]
        pools = []
        for site, compartment in enumerate(model.compartments):
            scale = 1.0
            if self.converts_current:
                assert model.area is not None
                scale = 1e5 / (model.area.value * sizes[site])  # 1 nA/um2 is 1e5 uA/cm2.
            drive[site] += scale * injected[site]
            if compartment.coupling is not None:
                for here, there in ((site, self.parents[site]), (self.parents[site], site)):
                    total[here] += compartment.coupling.value / sizes[here]
                    drive[here] += compartment.coupling.value / sizes[here] * core[there]
            if (pool := compartment.calcium) is not None:
                sources = [channels[site][name] for name in pool.sources]
                inflow = pool.influx.value * sum(g * (e - core[site]) for g, e in sources)
                source, decay = inflow + pool.rest.value / pool.tau.value, 1 / pool.tau.value
                for one in compartment.channels:
                    if isinstance(one, NernstChannel) and one.name in pool.sources:
                        # The inflow falls as calcium rises. As a decay, that steadies long steps.
                        calcium = self._calcium(core, site)
                        slope = (
                            pool.influx.value * channels[site][one.name][0] * one.thermal_voltage
                        )
                        slope /= jnp.maximum(calcium, _LOW_CALCIUM)
                        source, decay = source + slope * calcium, decay + slope
                pools.append((source, decay))
        rates = [
            (drive[site] / one.capacitance.value, total[site] / one.capacitance.value)
            for site, one in enumerate(model.compartments)
        ]
        rates[0] = (rates[0][0] + bias, rates[0][1])
        rates += pools
        if hold_schemes:
            rates += [(0.0, 0.0) for scheme in self.schemes for _ in scheme.states[1:]]
        else:
            for scheme, flows in zip(self.schemes, self.scheme_rates(membrane, core), strict=True):
                rates += balance(flows, list(core)[scheme.rows])
        if self.has_electrode:
            assert model.electrode is not None
            resistance, tau = model.electrode.resistance.value, model.electrode.tau.value
            rates.append((resistance * injected[0] / tau, 1 / tau))
        return [source for source, _ in rates], [decay for _, decay in rates]

    def scheme_rates(self, membrane: Scalars, core: Scalars) -> list[Flows]:
        gates = self._scheme_gates(self._bind(membrane)) if self.schemes else []
        return [one.rates(core[site], self._calcium(core, site)) for _, site, one in gates]

    def coupling_rates(self, membrane: Scalars) -> list[tuple[Array, Array]]:
        """For each compartment but the first: its rate to its parent, and the parent's back."""
        compartments = self._bind(membrane).compartments
        loads = [
            one.capacitance.value * (1.0 if one.size is None else one.size.value)
            for one in compartments
        ]
        return [
            (one.coupling.value / loads[site], one.coupling.value / loads[self.parents[site]])
            for site, one in enumerate(compartments)
            if one.coupling is not None
        ]

    def derivative(self, values: Coefficients, state: State, injected: Scalars) -> State:
        """The vector field."""
        source, decay = self.core_rates(values.membrane, state.core, state.gates, injected)
        steady, tau = self.gate_curves(values.kinetics, *self.gate_inputs(state.core))
        return State(
            jnp.stack(source) - jnp.stack(decay) * state.core, (steady - state.gates) / tau
        )

    def channel_currents(self, membrane: Scalars, state: State) -> Float[Array, " channels"]:
        """Outward positive, in the model's own unit, in the order of `channel_names`."""
        channels = self._conductances(self._bind(membrane), state.core, state.gates)
        return jnp.stack(
            [g * (state.core[at] - e) for at, site in enumerate(channels) for g, e in site.values()]
        )

    def whole_cell_factors(self, membrane: Scalars) -> list[Any]:
        """For each compartment: what turns its currents into the cell's, in `current_unit`."""
        model = self._bind(membrane)
        area = model.area.value / 1e5 if self.converts_current and model.area else 1.0
        return [area * (1.0 if one.size is None else one.size.value) for one in model.compartments]

    def site_capacitances(self, membrane: Scalars) -> list[Array]:
        return [one.capacitance.value for one in self._bind(membrane).compartments]

    def site_conductances(self, membrane: Scalars, state: State) -> list[list[Array]]:
        """For each compartment, its channels' conductances in the model's own unit."""
        channels = self._conductances(self._bind(membrane), state.core, state.gates)
        return [[g for g, _ in site.values()] for site in channels]

    def pool_starts(self, membrane: Scalars) -> list[Any]:
        pools = [one.calcium for one in self._bind(membrane).compartments]
        return [p.rest.value if p.initial is None else p.initial for p in pools if p is not None]

    def gate_values(self, membrane: Scalars, state: State) -> dict[str, Array]:
        """Every gate by name, the instantaneous ones too, and each state of a scheme."""
        values = self._openings(self._bind(membrane), state.core, state.gates)
        for scheme in self.schemes:
            shares = zip(scheme.states, completed(list(state.core)[scheme.rows]), strict=True)
            values |= {f"{scheme.name}.{name}": jnp.maximum(share, 0) for name, share in shares}
        return values

    def observation(self, signals: Sequence[str]) -> np.ndarray:
        """The matrix that takes the core to signals named like "soma_voltage"."""
        matrix = np.zeros((len(signals), len(self.core_names)))
        for row, name in enumerate(signals):
            matrix[row, self.core_names.index(name)] = 1
            if self.has_electrode and name == self.core_names[0]:
                matrix[row, -1] = 1
        return matrix

    def _bind(self, membrane: Scalars) -> Neuron:
        value_at = dict(zip(self.membrane_index, membrane, strict=True))
        return jax.tree.map(lambda position: value_at.get(int(position), position), self._tree)

    def _calcium(self, core: Scalars, site: int) -> Array:
        index = self.calcium_index(site)
        return jnp.zeros_like(core[0]) if index is None else core[index]

    def _openings(self, model: Neuron, core: Scalars, gates: Scalars) -> dict[str, Array]:
        openings = {scheme.name: open_fraction(scheme, list(core)) for scheme in self.schemes}
        for site, compartment in enumerate(model.compartments):
            for channel in compartment.channels:
                for gate in channel.gates:
                    name = self._name(site, channel.name, gate.name)
                    if gate.kinetics.instantaneous:
                        calcium = self._calcium(core, site)
                        openings[name] = gate.kinetics.steady_state(core[site], calcium)
                    elif name not in openings:
                        openings[name] = gates[self.gate_names.index(name)]
        return openings

    def _conductances(
        self, model: Neuron, core: Scalars, gates: Scalars
    ) -> list[dict[str, tuple[Array, Array]]]:
        """For each compartment, each channel's conductance and reversal potential."""
        openings = self._openings(model, core, gates)
        sites: list[dict[str, tuple[Array, Array]]] = [{} for _ in model.compartments]
        for site, compartment in enumerate(model.compartments):
            calcium = self._calcium(core, site) if compartment.calcium else None
            for channel in compartment.channels:
                g = channel.open_conductance(core[site])
                for gate in channel.gates:
                    g = g * openings[self._name(site, channel.name, gate.name)] ** gate.power
                sites[site][channel.name] = (g, channel.reversal_potential(calcium))
        return sites


jax.tree_util.register_static(Equations)


def _is_scheme(kinetics: Any) -> bool:
    return isinstance(unadjusted(kinetics), Markov)


def _relaxes(node: Any) -> bool:
    """Whether these are the kinetics of one of the state's gates."""
    return hasattr(node, "instantaneous") and not node.instantaneous and not _is_scheme(node)


def value_vector(model: Neuron) -> Float[Array, " parameters"]:
    values = list(model.values.values())
    traced = any(isinstance(value, jax.core.Tracer) for value in values)
    return jnp.stack(values) if traced else jax.device_put(np.array(values, dtype=np.float64))

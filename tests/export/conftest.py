from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import pytest

import jaxfit
from jaxfit import (
    AlphaBeta,
    Boltzmann,
    CalciumPool,
    Channel,
    Compartment,
    Gate,
    GHKChannel,
    Hill,
    Neuron,
    Parameter,
    Rate,
    Tanh,
    parameter_field,
)
from jaxfit.recordings import stimuli

AWKWARD_NAME = '2 µ"""\n</notes><script>]]>{{ x }}\\\x00ENDCOMMENT'


class Homemade(jaxfit.Kinetics):
    """Uses every operation that an export rewrites."""

    centre: Parameter = parameter_field("mV")
    tau: Parameter = parameter_field("ms\nVERBATIM")

    def steady_state(self, v, calcium):
        x = (v - self.centre.value) / 12
        window = (v > -80) & ~(v >= 20) | (v == 55)
        return jnp.clip(jax.scipy.special.expit(x) * (0.9 + 0.1 * window), 0.01, jnp.inf)

    def time_constant(self, v, calcium):
        x = -(v - self.centre.value) / 30
        bell = jnp.sqrt(1 + jnp.square(x)) ** -1.5 / jnp.cosh(x) + jax.lax.rsqrt(2 + x**2)
        rest = jnp.log1p(jnp.abs(jnp.expm1(-jnp.tanh(x)))) + jnp.exp2(-(x**2)) - 0.1 * jnp.sign(x)
        return self.tau.value * (bell + rest) + jnp.where(v < -50, 1.0, 2 - (1 - x) / (2 / 0.3))


def squid_channels(scale):
    def gate(name, power, alpha, beta):
        return Gate(name, AlphaBeta(Rate(*alpha), Rate(*beta)), power)

    m = gate("m", 3, ("linoid", 1.0, -40, 10), ("exponential", 4.0, -65, -18))
    h = gate("h", 1, ("exponential", 0.07, -65, -20), ("sigmoid", 1.0, -35, 10))
    n = gate("n", 4, ("linoid", 0.1, -55, 10), ("exponential", 0.125, -65, -80))
    return [
        Channel("na", 120 * scale, 50, [m, h]),
        Channel("k", 36 * scale, -77, [n]),
        Channel("pas", 0.3 * scale, -54.4),
    ]


def branched():
    """Whole-cell, with a chain of compartments, two pools, and names that NEURON has taken."""

    def calcium_channels(scale):
        return [
            Channel("ca", 0.5 * scale, 100, [Gate("v", Boltzmann(-25, 6, 0.3, 3, 0.4), 2)]),
            Channel("hh", 0.6 * scale, "k.reversal", [Gate("dt", Hill(1.5, 8, coefficient=2))]),
        ]

    soma = [*squid_channels(0.1), *calcium_channels(0.1)]
    tuft = [
        *calcium_channels(0.03),
        Channel(
            "ion", 0.005, -70, [Gate("m", Homemade(-45, 3)), Gate("Dm", Tanh(-30, -40, tau_min=9))]
        ),
        Channel("cat", 0.002, 80, [Gate("if", Tanh(-40, 15)), Gate("t", Hill(0.5))]),
    ]
    return Neuron(
        AWKWARD_NAME,
        [
            Compartment("axon", soma, 0.1, CalciumPool(["ca"], 1.0, 30, 0.05)),
            Compartment("all", [Channel("leak", 0.003, -75)], 0.02, coupling=0.08),
            Compartment(
                "class",
                tuft,
                0.03,
                CalciumPool(["ca", "cat"], 8.0, 15, 0.1),
                coupling=0.05,
                parent="all",
            ),
        ],
        units="whole-cell",
    )


def arealess():
    """No area, a set first voltage, and GHK currents: one feeds the pool, and one is an anion's."""
    channels = [
        *squid_channels(1.0),
        GHKChannel("cal", 1.0, [Gate("rectification", Boltzmann(-20, 7, 0.5))], kelvin=310),
        GHKChannel("cl", 0.01, [Gate("c", Hill(1, 5))], inside_mM=8, outside_mM=130, valence=-1),
    ]
    soma = Compartment("soma", channels, 1.2, CalciumPool(["cal"], 0.05, 40, 0.05))
    return Neuron("neuron", [soma], initial_voltage=-70.0)


def spiking_soma():
    values = {
        "area": 5000, "leak.g": 0.1, "leak.reversal": -68, "nat.g": 120, "nat.m.v_half": -36,
        "nat.m.width": 14, "nat.m.tau_min": 0.03, "nat.m.tau_amp": 0.1, "nat.h.v_half": -48,
        "nat.h.width": -12, "nat.h.tau_amp": 4, "k.g": 30, "k.n.v_half": -35, "k.n.width": 25,
        "ka.g": 1, "km.g": 0.1, "kahp.g": 0.3,
    }  # fmt: skip
    return jaxfit.load_model("soma").with_values(values)


def pacemaker():
    """It fires without current, with calcium and gates far from settled in two compartments."""
    return branched().with_values({"pas.reversal": 20.0})


@pytest.fixture(scope="session")
def firing_case():
    return Case(pacemaker(), stimuli.steps(0.5, start=100, stop=200, duration=300))


class Case(NamedTuple):
    model: Neuron
    stimulus: jaxfit.Recording


CASES = {
    "rvlm": (lambda: jaxfit.load_model("rvlm"), (-3, 6), "nA"),
    "soma": (spiking_soma, (-0.2, 0.9), "nA"),
    "branched": (branched, (-0.5, 3), "nA"),
    "arealess": (arealess, (-5, 25), "uA/cm2"),
}


@pytest.fixture(scope="session", params=CASES)
def case(request):
    build, amplitudes, unit = CASES[request.param]
    stimulus = stimuli.random_steps(
        300, amplitudes=amplitudes, lengths=(5, 30), dt=0.02, seed=3, unit=unit
    )
    return Case(build(), stimulus)

import math
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfit
from jaxfit import Channel, Compartment, Gate, Neuron, Parameter, Tanh, stimuli
from jaxfit.analysis.lie_rank import lie_rank
from jaxfit.analysis.observability import observability
from jaxfit.analysis.power_series import Tape


def cell(g):
    """At g = 0 a passive membrane, whose time constant is 5 ms, with a gate that does nothing."""
    gate = Gate("n", Tanh(-55, 15, tau_min=6))
    channels = [Channel("leak", 0.2, -62), Channel("k", g, -90, [gate])]
    return Neuron("small", [Compartment("soma", channels, 1.0)], area=10000)


def test_delayed_voltages_reveal_a_gate_only_if_it_carries_current():
    step = stimuli.steps(0.5, start=5, stop=30, duration=40, dt=0.05)
    passive, active = (
        observability(jaxfit.Result(cell(g), "", "converged", "", 0, (step,))) for g in (0, 0.8)
    )
    information = np.sum(np.exp(-2 * np.arange(5) / 5)) * (100 / 0.25) ** 2 / 12
    assert passive.hidden["soma_voltage"] == pytest.approx((1 + information) ** -0.5)
    assert passive.hidden["k.n"] == pytest.approx(1)
    assert (set(passive.rank), set(active.rank)) == ({1}, {2})
    assert active.hidden["k.n"].max() < 0.1


@pytest.mark.parametrize(
    ("rate", "start", "term"),
    [
        (lambda x: x**2, 1, lambda k: 1),
        (lambda x: jnp.exp(-x), 0, lambda k: (-1) ** (k + 1) / k),
        (lambda x: 1 / x, 1, lambda k: math.prod(1 - 2 * j for j in range(k)) / math.factorial(k)),
        (lambda x: jnp.exp(jnp.log(jnp.abs(x))), 1, lambda k: 1 / math.factorial(k)),
    ],
)
def test_power_series_solve_equations_with_known_solutions(rate, start, term):
    (series,) = Tape(rate, np.array([float(start)])).solve([[Decimal(start)]], 8)
    assert list(map(float, series[1:])) == pytest.approx([term(k) for k in range(1, 9)])


def test_the_lie_rank_finds_the_known_symmetries():
    model = cell(Parameter(0.8, (0.1, 5))).with_bounds(
        {"leak.g": (0.1, 1), "leak.reversal": (-80, -50), "area": (5e3, 2e4)}
    )
    assert lie_rank(model, current_unit="nA").rank == 6
    constant = lie_rank(model, current_unit="nA", constant_current=True)
    assert constant.confounded == (("leak.reversal", "area"),)
    scalable = lie_rank(model.with_bounds({"capacitance": (0.5, 2)}), current_unit="nA")
    assert [set(group) for group in scalable.confounded] == [
        {"leak.g", "k.g", "capacitance", "area"}
    ]


def test_the_lie_rank_holds_at_the_size_of_a_spiking_model_and_refuses_a_large_one():
    found = lie_rank(
        jaxfit.load_model("hh").with_bounds({"capacitance": (0.5, 2)}), current_unit="nA"
    )
    assert [set(group) for group in found.confounded] == [
        {"leak.g", "na.g", "k.g", "capacitance", "area"}
    ]
    with pytest.raises(jaxfit.InputError, match="up to 50"):
        lie_rank(jaxfit.load_model("ca1"))

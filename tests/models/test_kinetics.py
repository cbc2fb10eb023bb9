import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxfit
from jaxfit.models.special import bounded_exp, exprel

V = jnp.linspace(-120, 60, 37)


def test_bounded_exp_matches_numpy_and_levels_off():
    x = np.random.default_rng(0).uniform(-150, 150, 10_000)
    np.testing.assert_allclose(bounded_exp(jnp.array(x)), np.exp(x), rtol=5e-14)
    assert bounded_exp(jnp.array(1e6)) == bounded_exp(jnp.array(150.0))
    assert jax.grad(bounded_exp)(1e6) == 0


def test_exprel_is_accurate_on_both_sides_of_its_series():
    x = np.r_[0, np.outer([-1, 1], np.geomspace(1e-9, 50, 200)).ravel()]
    np.testing.assert_allclose(exprel(jnp.array(x)), special.exprel(x), rtol=1e-11)
    assert jax.grad(exprel)(0.0) == 0.5


def test_tanh_gate_follows_its_formula():
    gate = jaxfit.Tanh(-40, 10, 23, 0.1, 1.1, tau_shift=5)
    np.testing.assert_allclose(
        gate.steady_state(V, 0), (1 + np.tanh((V + 40) / 10)) / 2, atol=1e-13
    )
    np.testing.assert_allclose(
        gate.time_constant(V, 0), 0.1 + 1.1 * (1 - np.tanh((V + 35) / 23) ** 2)
    )


def test_rates_give_hodgkin_and_huxleys_potassium_gate():
    gate = jaxfit.AlphaBeta(
        jaxfit.Rate("linoid", 0.1, -55, 10), jaxfit.Rate("exponential", 0.125, -65, -80)
    )
    at_rest, at_singularity = jnp.array(-65.0), jnp.array(-55.0)
    assert gate.steady_state(at_rest, 0) == pytest.approx(0.3177, abs=1e-4)
    assert gate.time_constant(at_rest, 0) == pytest.approx(5.4586, abs=1e-4)
    assert gate.alpha(at_singularity) == pytest.approx(0.1)


def test_ghk_current_matches_the_textbook_form_and_its_limit_at_zero():
    channel = jaxfit.GHKChannel("ca", 1.0)

    def current(v):
        return channel.open_conductance(v) * (v - channel.reversal_potential())

    v = np.array([-90.0, -20.0, 35.0, 150.0])
    faraday, permeability, inside, outside = 96485.33212, 1e-4, 2.4e-10, 2e-6
    x = 2 * faraday * v * 1e-3 / (8.314462618 * 298.15)
    flux = 1e6 * permeability * 2 * faraday
    expected = flux * x * (inside - outside * np.exp(-x)) / (1 - np.exp(-x))
    np.testing.assert_allclose(current(jnp.array(v)), expected, rtol=1e-10)
    assert current(jnp.array(0.0)) == pytest.approx(flux * (inside - outside))
    np.testing.assert_allclose(
        jax.grad(current)(0.0), (current(1e-2) - current(-1e-2)) / 2e-2, 1e-6
    )

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

import jaxfit

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.standard_normal((30, 4))
TARGET = MATRIX @ [0.3, -0.4, 0.8, 1.3] + RANDOM.standard_normal(30)
MIDDLE = np.full(4, 0.5)


def misfit(point):
    return jnp.sum((MATRIX @ point - TARGET) ** 2)


@pytest.mark.parametrize(
    "optimizer", ["adam", "lbfgs", optax.sgd(0.1, momentum=0.5)], ids=["adam", "lbfgs", "sgd"]
)
def test_any_optimizer_stops_at_the_minimum_within_the_bounds(optimizer):
    best = jaxfit.minimize(misfit, MIDDLE, optimizer, steps=2000, tolerance=1e-8)
    assert best.converged
    assert best.steps < 2000
    np.testing.assert_allclose(best.point, lsq_linear(MATRIX, TARGET, (0, 1)).x, atol=1e-3)


@pytest.mark.parametrize("rate", [1e-9, -0.1], ids=["crawling", "uphill"])
def test_an_optimizer_that_gains_nothing_has_not_converged(rate):
    assert not jaxfit.minimize(misfit, MIDDLE, optax.sgd(rate), steps=300).converged


def test_a_loss_that_is_not_a_number_ends_the_descent():
    best = jaxfit.minimize(lambda point: jnp.nan * point.sum(), MIDDLE, "adam")
    assert (best.converged, best.steps) == (False, 1)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [("adma", "Did you mean 'adam'"), (optax.adam, "such as optax.adam"), (None, "linearize")],
)
def test_a_bad_optimizer_is_refused(optimizer, message):
    with pytest.raises(jaxfit.InputError, match=message):
        jaxfit.minimize(misfit, MIDDLE, optimizer)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxfit
from jaxfit.optimize.objective import Linearization


class Residuals:
    def __init__(self, function):
        self.function = jax.jit(function)
        self.jacobian = jax.jit(jax.jacfwd(function))

    def __call__(self, point):
        return jnp.sum(self.function(point) ** 2)

    def linearize(self, point):
        residual, jacobian = self.function(point), self.jacobian(point)
        return Linearization(
            residual @ residual, 2 * residual @ jacobian, 2 * jacobian.T @ jacobian
        )


@pytest.mark.parametrize("seed", range(5))
def test_bounded_linear_problems_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((30, 6))
    target = matrix @ random.uniform(-0.5, 1.5, 6) + random.standard_normal(30)
    best = jaxfit.minimize(
        Residuals(lambda x: matrix @ x - target), np.full(6, 0.5), tolerance=1e-10
    )
    assert best.converged
    np.testing.assert_allclose(best.point, lsq_linear(matrix, target, (0, 1)).x, atol=1e-5)


def test_a_narrow_curved_valley_takes_few_steps():
    valley = Residuals(lambda x: jnp.array([1e4 * (x[1] - x[0] ** 2), 0.9 - x[0]]))
    best = jaxfit.minimize(valley, np.array([0.1, 0.01]), steps=80)
    np.testing.assert_allclose(best.point, [0.9, 0.81], atol=1e-6)


def test_a_start_with_no_gradient_is_not_called_converged():
    broken = Residuals(lambda x: jnp.sqrt(jnp.abs(x - 0.5)) + 1)
    assert not jaxfit.minimize(broken, np.full(2, 0.5)).converged

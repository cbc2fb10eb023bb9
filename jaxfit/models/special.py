"""Functions whose value and gradient stay finite where the textbook form overflows or is 0/0."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

# exp(150) leaves room to square and multiply without overflow in float64.
_LARGEST_EXPONENT = 150.0
_TAYLOR = tuple(1 / math.factorial(order) for order in range(12))


@jax.custom_jvp
@jax.jit
def bounded_exp(x: Array) -> Array:
    """exp(x), level beyond ±150.

    Inside a fused loop `jnp.exp` is one library call per element. Written as 2ᵏ times a polynomial
    (relative error under 3e-14), all the gates of a neuron take one SIMD instruction per term.
    """
    x = jax.lax.clamp(-_LARGEST_EXPONENT, x.astype(jnp.float64), _LARGEST_EXPONENT)
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * math.log(2)
    r2 = r * r
    low, middle, high = (
        (_TAYLOR[i] + _TAYLOR[i + 1] * r) + r2 * (_TAYLOR[i + 2] + _TAYLOR[i + 3] * r)
        for i in (0, 4, 8)
    )
    # Adding 2⁵² puts the biased exponent in the low bits.
    bits = jax.lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52
    scale = jax.lax.bitcast_convert_type(bits, jnp.float64)
    return scale * (low + r2 * r2 * (middle + r2 * r2 * high))


@bounded_exp.defjvp
def _bounded_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = jnp.exp(jax.lax.clamp(-_LARGEST_EXPONENT, x, _LARGEST_EXPONENT))
    return value, jnp.where(jnp.abs(x) < _LARGEST_EXPONENT, value, 0.0) * dx


def logistic(x: Array) -> Array:
    return 1 / (1 + bounded_exp(-x))


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, which is 1 at 0."""
    near_zero = jnp.abs(x) < 1e-3
    away = jnp.where(near_zero, 1.0, x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))
    return jnp.where(near_zero, series, (bounded_exp(away) - 1) / away)

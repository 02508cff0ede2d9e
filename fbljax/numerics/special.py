"""Exponential and Gaussian functions whose values and derivatives stay accurate where JAX's own do not."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbljax.numerics.elementary import exp, log, polynomial

T = TypeVar("T")
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_SERIES_RADIUS = 0.25


def by_precision(x: Array, double: T, single: T) -> T:
    """`double` if `x` is float64, otherwise `single`."""
    return double if jnp.result_type(x) == jnp.float64 else single


@jax.jit
def exprel(x: Array) -> Array:
    """(exp(x) − 1)/x, smooth through x = 0."""
    small = jnp.abs(x) < _SERIES_RADIUS
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = polynomial(near, [1 / math.factorial(n + 1) for n in range(by_precision(x, 12, 7))])
    return jnp.where(small, series, (exp(far) - 1) / far)


@jax.jit
def log_add(a: Array, b: Array) -> Array:
    """ln(exp(a) + exp(b)), with every derivative right at a = b. One of the two may be −inf."""
    top = lax.stop_gradient(jnp.maximum(a, b))
    return top + log(jnp.exp(a - top) + jnp.exp(b - top))


@jax.jit
def log_expm1(x: Array) -> Array:
    """ln(exp(x) − 1) for x > 0, without overflow."""
    return x + log(x * exprel(-x))


def q_function(x: Array) -> Array:
    """The Gaussian tail Q(x)."""
    return lax.erfc(x * math.sqrt(0.5)) / 2


@jax.jit
def log_q(x: Array) -> Array:
    """ln Q(x). Unlike `log_ndtr`, it has right second derivatives far out in the tail."""
    switch = by_precision(x, 15.0, 5.0)
    tail = x > switch
    near, far = jnp.where(tail, 0, x), jnp.where(tail, x, switch)
    inverse = 1 / far
    mills = inverse * polynomial(
        -inverse * inverse, [float(math.prod(range(1, 2 * n, 2))) for n in range(12)]
    )
    return log(jnp.where(tail, mills, q_function(near))) - jnp.where(tail, far * far / 2 + LOG_SQRT_2PI, 0)


@jax.custom_jvp
def q_inverse(p: Array) -> Array:
    """Q⁻¹(p), accurate for small p."""
    return -jax.scipy.special.ndtri(p)


@q_inverse.defjvp
def _q_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = q_inverse(*primals)
    return x, -tangents[0] * jnp.exp(x * x / 2 + LOG_SQRT_2PI)

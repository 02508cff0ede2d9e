"""Elementary and Gaussian functions whose values and derivatives stay accurate where JAX's own do not."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
LN2 = math.log(2)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_SERIES_RADIUS = 0.25


def by_precision(x: Array, double: T, single: T) -> T:
    """`double` if `x` is float64, otherwise `single`."""
    return double if jnp.result_type(x) == jnp.float64 else single


@jax.custom_jvp
def once(x: Array) -> Array:
    """`x`, computed once even if it is then broadcast against a much larger array.

    XLA's CPU backend fuses cheap operations into a broadcast and repeats them for every element, and it drops
    `optimization_barrier` first. It does not do this to a division, so we divide by a one that it cannot see.
    """
    return x / jnp.where(x == x, 1, 2).astype(x.dtype)


once.defjvp(
    lambda primals, tangents: (once(*primals), tangents[0] / jnp.where(primals[0] == primals[0], 1.0, 2.0))
)


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """Constant term first. Unrolled, so that it fuses; long ones as two chains, which a CPU overlaps."""

    def horner(y: Array, terms: Sequence[Any]) -> Array:
        return functools.reduce(lambda total, term: total * y + term, reversed(terms))

    if len(coefficients) < 8:
        return horner(x, coefficients)
    return horner(x * x, coefficients[::2]) + x * horner(x * x, coefficients[1::2])


def _atanh_ratio(s: Array) -> Array:
    """atanh(s)/s for |s| <= 0.172."""
    return polynomial(s * s, [1 / (2 * n + 1) for n in range(by_precision(s, 10, 5))])


@jax.custom_jvp
def _log(x: Array) -> Array:
    # x = 2^e · f with f in [sqrt(1/2), sqrt(2)). The exponent becomes a float by planting it in the
    # mantissa of 2^52, because AVX2 has no vector conversion from int64.
    bits = lax.bitcast_convert_type(x, jnp.int64) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    biased = lax.shift_right_logical(bits, jnp.int64(52)) | 0x4330000000000000
    exponent = lax.bitcast_convert_type(biased, jnp.float64) - (2.0**52 + 1023)
    fraction = lax.bitcast_convert_type((bits & 0x000FFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD, jnp.float64)
    s = (fraction - 1) * (1 / (fraction + 1))
    value = exponent * LN2 + 2 * s * _atanh_ratio(s)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@_log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log(*primals), tangents[0] / primals[0]


def _worth_vectorising(x: Array) -> bool:
    # XLA's float64 logarithm is a scalar library call on a CPU. Ours is faster but slower to compile.
    return jnp.result_type(x) == jnp.float64 and jnp.shape(x)[-1:] > (1,)


_vector_log = jax.jit(_log)


def log(x: Array) -> Array:
    return _vector_log(x) if _worth_vectorising(x) else jnp.log(x)


def log1p(x: Array) -> Array:
    if not _worth_vectorising(x):
        return jnp.log1p(x)
    return jnp.where(jnp.abs(x) < 1e-4, x * polynomial(x, [1, -1 / 2, 1 / 3, -1 / 4]), log(1 + x))


@jax.jit
def exprel(x: Array) -> Array:
    """(exp(x) − 1)/x, smooth through x = 0."""
    small = jnp.abs(x) < _SERIES_RADIUS
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = polynomial(near, [1 / math.factorial(n + 1) for n in range(by_precision(x, 12, 7))])
    return jnp.where(small, series, (jnp.exp(far) - 1) / far)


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

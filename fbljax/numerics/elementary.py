"""Elementary functions for JAX, written to vectorise well, and the means to steer XLA's fusion.

On a CPU, XLA's float64 logarithm is a scalar library call and its exponential has a division. Ours are right
to a few units in the last place and faster, but slower to compile, so small arrays keep XLA's. So does a GPU.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

LN2, LOG_SQRT_2PI = math.log(2), math.log(2 * math.pi) / 2
_LN2_HEAD = round(LN2 * 2**32) / 2**32  # short enough that its product with an exponent is exact
_LN2_TAIL = LN2 - _LN2_HEAD + 2.3190468138462996e-17  # the last term is what the double LN2 lacks
_SQRT_HALF_BITS, _ONE_BITS = 0x3FE6A09E667F3BCD, 0x3FF0000000000000
_PLANTER = 2.0**52 + 1023  # integers pass through its mantissa, as AVX2 cannot convert int64 vectors


@jax.custom_jvp
def once(x: Array) -> Array:
    """`x`, computed once even if it has several uses or is broadcast against a much larger array.

    XLA's CPU backend fuses cheap operations into a broadcast and repeats them for every element, and it drops
    `optimization_barrier` first. It does not do this to a division, so we divide by a one that it cannot see.
    """
    return x / jnp.where(x == x, 1.0, 2.0)


once.defjvp(lambda x, x_dot: (once(*x), x_dot[0] / jnp.where(x[0] == x[0], 1.0, 2.0)))


def polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """Constant term first. Unrolled, so that it fuses; long ones as two chains, which a CPU overlaps."""

    def horner(y: Array, terms: Sequence[Any]) -> Array:
        return functools.reduce(lambda total, term: total * y + term, reversed(terms))

    if len(coefficients) < 8:
        return horner(x, coefficients)
    return horner(x * x, coefficients[::2]) + x * horner(x * x, coefficients[1::2])


def _economised(series: list[float], low: float, high: float, terms: int) -> list[float]:
    """A shorter polynomial that is as good as the power series between `low` and `high`."""
    shorter = Polynomial(series).convert([low, high], Chebyshev).truncate(terms)
    return [float(term) for term in shorter.convert(kind=Polynomial).coef]


_ATANH = [2.0, *_economised([2 / (2 * n + 3) for n in range(12)], 0, 0.0295, 6)]
_EXP = [1.0, *_economised([1 / math.factorial(n + 1) for n in range(16)], -0.347, 0.347, 11)]


def _worth_vectorising(x: Array) -> bool:
    return jnp.result_type(x) == jnp.float64 and jnp.size(x) > 4096


def _log_on_cpu(x: Array) -> Array:
    # x = 2^e · f with f in [sqrt(1/2), sqrt(2)), and ln f = 2·atanh((f − 1)/(f + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64) + (_ONE_BITS - _SQRT_HALF_BITS)
    biased = lax.shift_right_logical(bits, jnp.int64(52)) | 0x4330000000000000
    exponent = lax.bitcast_convert_type(biased, jnp.float64) - _PLANTER
    fraction = lax.bitcast_convert_type((bits & (2**52 - 1)) + _SQRT_HALF_BITS, jnp.float64)
    s = (fraction - 1) * (1 / (fraction + 1))
    return exponent * LN2 + s * polynomial(s * s, _ATANH) + 0 * x  # the last term passes NaN on


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_log_on_cpu, default=lax.log)


_log.defjvp(lambda x, x_dot: (_log(*x), x_dot[0] / x[0]))


def log_of_positive(x: Array) -> Array:
    """ln x, for an x that is positive and finite, or NaN."""
    return _log(x) if _worth_vectorising(x) else jnp.log(x)


@jax.jit
def log(x: Array) -> Array:
    if not _worth_vectorising(x):
        return jnp.log(x)
    return jnp.where(x > 0, jnp.where(x < jnp.inf, _log(x), x), jnp.where(x == 0, -jnp.inf, jnp.nan))


@jax.jit
def log1p(x: Array) -> Array:
    """ln(1 + x) for a finite x > −1."""
    if not _worth_vectorising(x):
        return jnp.log1p(x)
    return jnp.where(jnp.abs(x) < 1e-4, x * polynomial(x, [1, -1 / 2, 1 / 3, -1 / 4]), _log(1 + x))


def _exp_on_cpu(x: Array) -> Array:
    # At these limits the power of two is 0 or inf. `clip` takes three times the instructions.
    x = jnp.where(x < -709, -709.0, x)
    x = jnp.where(x > 710, 710.0, x)
    power = jnp.floor(x * (1 / LN2) + 0.5)
    bits = lax.shift_left(lax.bitcast_convert_type(power + _PLANTER, jnp.int64), jnp.int64(52))
    return polynomial(x - power * _LN2_HEAD - power * _LN2_TAIL, _EXP) * lax.bitcast_convert_type(
        bits, x.dtype
    )


@jax.custom_jvp
@jax.jit
def _exp(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_exp_on_cpu, default=lax.exp)


@_exp.defjvp
def _exp_jvp(x: tuple[Array], x_dot: tuple[Array]) -> tuple[Array, Array]:
    value = jnp.exp(*x)  # several operations will use it, and XLA computes its own only once
    return value, value * x_dot[0]


def fused_exp(x: Array) -> Array:
    """exp(x), for a large array with a single use. XLA would compute it anew for each of several."""
    return _exp(x) if _worth_vectorising(x) else jnp.exp(x)


@jax.jit
def exprel(x: Array) -> Array:
    """(exp(x) − 1)/x, smooth through x = 0."""
    small, terms = jnp.abs(x) < 0.25, 12 if jnp.result_type(x) == jnp.float64 else 7
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = polynomial(near, [1 / math.factorial(n + 1) for n in range(terms)])
    return jnp.where(small, series, (fused_exp(far) - 1) / far)


@jax.custom_jvp
def q_inverse(p: Array) -> Array:
    """Q⁻¹(p), accurate for small p."""
    return -jax.scipy.special.ndtri(p)


@q_inverse.defjvp
def _q_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = q_inverse(*primals)
    return x, -tangents[0] * jnp.exp(x * x / 2 + LOG_SQRT_2PI)

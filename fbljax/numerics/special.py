"""Logarithms and Gaussian tails whose values and derivatives stay accurate where the usual ones do not."""

import math

from jax import Array

from fbljax.numerics.arrays import by_precision, traced_once, xp
from fbljax.numerics.elementary import LOG_SQRT_2PI, polynomial


@traced_once
def log_add(a: Array, b: Array) -> Array:
    """ln(exp(a) + exp(b)), with every derivative right at a = b. One of the two may be −inf."""
    top = xp.freeze(xp.maximum(a, b))
    return top + xp.log(xp.exp(a - top) + xp.exp(b - top))


@traced_once
def log_expm1(x: Array) -> Array:
    """ln(exp(x) − 1) for x > 0, without overflow."""
    return x + xp.log(x * xp.exprel(-x))


def q_function(x: Array) -> Array:
    """The Gaussian tail Q(x)."""
    return xp.erfc(x * math.sqrt(0.5)) / 2


@traced_once
def log_q(x: Array) -> Array:
    """ln Q(x). Unlike `log_ndtr`, it has right second derivatives far out in the tail."""
    switch = by_precision(x, 15.0, 5.0)
    if xp.known(tail := x > switch) is False:
        return xp.log(q_function(x))
    near, far = xp.where(tail, 0, x), xp.where(tail, x, switch)
    inverse, terms = 1 / far, 12
    mills = inverse * polynomial(
        -inverse * inverse, [float(math.prod(range(1, 2 * n, 2))) for n in range(terms)]
    )
    return xp.log(xp.where(tail, mills, q_function(near))) - xp.where(tail, far * far / 2 + LOG_SQRT_2PI, 0)

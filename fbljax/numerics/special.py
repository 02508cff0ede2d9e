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


def log1p_ratio(x: Array) -> Array:
    """ln(1 + x)/x, smooth through x = 0."""
    if xp.eager:
        return xp.log1p(x := x + 1e-300) / x
    small = xp.abs(x) < 1e-3
    far = xp.where(small, 1, x)
    return xp.where(
        small, polynomial(-xp.where(small, x, 0), [1 / n for n in range(1, 7)]), xp.log1p(far) / far
    )


def log_tails(x: Array) -> tuple[Array, Array]:
    """ln Q(x) and ln Q(−x), for the price of one."""
    rare = log_q(xp.where(flipped := x < 0, -x, x))
    common = xp.log1p(-xp.exp(rare))
    return xp.where(flipped, common, rare), xp.where(flipped, rare, common)


def log_odds(x: Array) -> Array:
    """ln(Q(x)/Q(−x))."""
    above, below = log_tails(x)
    return above - below


def from_log_odds(odds: Array, steps: int = 3) -> Array:
    """The inverse of `log_odds`. One step gives three digits."""
    odds = xp.clip(odds, -1e11, 1e11)

    def step(_: int, x: Array) -> Array:
        above, below = log_tails(x)
        return x + (above - below - odds) * xp.exp(above + below + x * x / 2 + LOG_SQRT_2PI)

    return xp.repeat_loop(steps, step, -odds / xp.sqrt(xp.sqrt(6.48 + 0.25 * odds * odds)))

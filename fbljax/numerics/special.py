"""Logarithms and Gaussian tails whose values and derivatives stay accurate where the usual ones do not."""

import math

from jax import Array

from fbljax.numerics.arrays import by_precision, traced_once, xp
from fbljax.numerics.elementary import LOG_SQRT_2PI, polynomial

_MILLS_SERIES = [float(math.prod(range(1, 2 * n, 2))) for n in range(12)]  # of x·Q(x)/φ(x), in −1/x²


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
    in_tail = x > switch
    if xp.known(in_tail) is False:
        return xp.log(q_function(x))
    near = xp.where(in_tail, 0, x)
    far = xp.where(in_tail, x, switch)
    inverse = 1 / far
    mills_ratio = inverse * polynomial(-inverse * inverse, _MILLS_SERIES)
    exponent = xp.where(in_tail, far * far / 2 + LOG_SQRT_2PI, 0)
    return xp.log(xp.where(in_tail, mills_ratio, q_function(near))) - exponent


def log1p_ratio(x: Array) -> Array:
    """ln(1 + x)/x, smooth through x = 0."""
    if xp.eager:
        nonzero = x + 1e-300
        return xp.log1p(nonzero) / nonzero
    small = xp.abs(x) < 1e-3
    far = xp.where(small, 1, x)
    series = polynomial(-xp.where(small, x, 0), [1 / n for n in range(1, 7)])
    return xp.where(small, series, xp.log1p(far) / far)


def log_tails(x: Array) -> tuple[Array, Array]:
    """ln Q(x) and ln Q(−x), from one evaluation of Q."""
    flipped = x < 0
    rare = xp.once(log_q(xp.where(flipped, -x, x)))
    common = xp.log1p(-xp.exp(rare))
    return xp.where(flipped, common, rare), xp.where(flipped, rare, common)


def log_odds(x: Array) -> Array:
    """ln(Q(x)/Q(−x)), the log-odds of a normal variate's exceeding x."""
    above, below = log_tails(x)
    return above - below


def from_log_odds(odds: Array, steps: int = 3) -> Array:
    """The x whose `log_odds` are these, by Newton's method. The first of its `steps` gives three digits."""
    odds = xp.clip(odds, -1e11, 1e11)

    def newton_step(_: int, x: Array) -> Array:
        above, below = log_tails(x)
        return x + (above - below - odds) * xp.exp(above + below + x * x / 2 + LOG_SQRT_2PI)

    return xp.repeat_loop(steps, newton_step, -odds / xp.sqrt(xp.sqrt(6.48 + 0.25 * odds * odds)))

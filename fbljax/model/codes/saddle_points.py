"""The distribution functions that the coding bounds need, by saddle-point approximation.

Each is given by its score, the normal deviate of the same probability. That is Barndorff-Nielsen's
r* = w + ln(u/w)/w, where w is the signed root of the deviance and u the standardised saddle point. It is
exact as the SNR tends to zero. A codeword has n real dimensions.
"""

from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.numerics.arrays import traced_once, xp
from fbljax.numerics.derivatives import as_root_of
from fbljax.numerics.elementary import polynomial
from fbljax.numerics.special import log1p_ratio


class _Remainders(NamedTuple):
    """With d = exp(y) − 1, the series of y = ln(1 + d) is y = d − second·d², and second = 1/2 − third·d."""

    d: Array
    second: Array
    third: Array


def _remainders(y: Array) -> _Remainders:
    d = xp.once(xp.fused_expm1(y))
    small = xp.abs(d) < 0.01
    far = xp.where(small, 1, d)
    series = polynomial(-xp.where(small, d, 0), [1 / n for n in range(3, 9)])
    second = xp.once(xp.where(small, 0.5 - series * d, (1 - y / far) / far))
    return _Remainders(d, second, xp.where(small, series, (0.5 - second) / far))


def _score(d: Array, scale: Array, skew: Array) -> Array:
    """w + ln(u/w)/w, where w = scale·d and (u/w)² = 1 + skew·d."""
    return scale * d + log1p_ratio(skew * d) * skew / (2 * scale)


def chi_square_score(n: Array, centrality: Array, y: Array) -> tuple[Array, Array]:
    """The score of the non-central χ²(n, n·centrality) at the saddle point y, and about its slope by y.

    The variate's value there is n·(v + centrality·v²), with v = exp(y).
    """
    d, second, third = _remainders(y)
    total = second + centrality
    scale = xp.sqrt(n * total)
    return _score(d, scale, (third + centrality) / total), n * (0.5 + centrality * (1 + d)) / scale


def _excess_score(n: Array, centrality: Array, score: Array, y: Array) -> Array:
    return chi_square_score(n, centrality, y)[0] - score


def _saddle_by_newton(n: Array, centrality: Array, score: Array) -> Array:
    deviance = score * score / n
    guess_above = xp.log1p(xp.sqrt(deviance / (centrality + 1 / (2 + deviance + xp.sqrt(deviance)))))
    guess_below = -xp.maximum(
        xp.sqrt(deviance / (centrality + 0.5)), deviance - xp.maximum(centrality - 1, 0)
    )

    def newton_step(_: int, y: Array) -> Array:
        value, slope = chi_square_score(n, centrality, y)
        return y - (value - score) / slope

    return xp.repeat_loop(4, newton_step, xp.where(score > 0, guess_above, guess_below))


@traced_once
def chi_square_saddle(n: Array, centrality: Array, score: Array) -> Array:
    """The saddle point y at which `chi_square_score` has this value."""
    y = _saddle_by_newton(*xp.freeze((n, centrality, score)))
    return as_root_of(Partial(_excess_score, n, centrality, score), y, ~xp.isnan(y))


def sent_codeword_score(g: Array, n: Array, rival_score: Array) -> Array:
    """The score of the sent codeword's angle to the received signal, at the SNR g.

    It is taken at the angle at which a random codeword has `rival_score`. The cotangent of such an angle is a
    t variate of n − 1 degrees of freedom over the root of those: central for a random codeword, and
    non-central for the sent one.
    """
    freedom = n - 1
    square = rival_score * rival_score + 1e-8
    mean = xp.once(xp.exprel(square / (0.5 - freedom)))
    y = xp.once((square - xp.log_of_positive(mean) - (1 - mean) ** 2 / (2 * freedom)) / freedom)  # −ln sin²
    cosine = xp.once(rival_score * xp.sqrt(-xp.fused_expm1(-y) / square))
    signal = xp.sqrt(g * n / freedom)
    half = cosine * (signal / 2)
    larger_root = xp.sqrt(1 + half * half) + xp.where(half < 0, -half, half)
    radius = xp.once(xp.where(half < 0, 1 / larger_root, larger_root))  # exp(asinh(half))
    remainders = _remainders(xp.once(2 * xp.log_of_positive(radius) - y))
    projection = radius * cosine
    total = 1 + projection * projection * remainders.second
    skew = -projection * (projection * projection * remainders.third + 0.5) / total
    return _score(cosine / radius - signal * xp.exp(-y), xp.sqrt(freedom * total), skew)

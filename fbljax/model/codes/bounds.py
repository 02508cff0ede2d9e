"""Two bounds on the best code of M codewords in n = 2·length real dimensions.

Their distribution functions are Φ(w + ln(u/w)/w), from a saddle point, which is exact as g → 0. There both
rates tend to that of guessing. `rivals` is ln(M − 1) throughout.
"""

from functools import partial
from typing import ClassVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.model.codes.base import SUREST, Code, Follow, Snr
from fbljax.model.codes.choice import imbalance
from fbljax.model.codes.normal import Normal
from fbljax.numerics.arrays import along, shape_of, traced_once, xp
from fbljax.numerics.elementary import LN2, LOG_SQRT_2PI, polynomial
from fbljax.numerics.quadrature import NOTHING, Scaled, gauss_legendre, weighted_sum
from fbljax.numerics.roots import Search, as_root_of, climb_to_root
from fbljax.numerics.special import from_log_odds, log1p_ratio, log_expm1, log_odds, log_q, log_tails
from fbljax.numerics.tables import sparingly

_FAINTEST, _FEWEST_RIVALS = 1e-40, -600.0
_DIFFERENCE = 0.02  # in the backoff


def _remainders(y: Array) -> tuple[Array, Array, Array]:
    """d = exp(y) − 1, and h and k in y = d − h·d², h = 1/2 − k·d."""
    d = xp.expm1(y)
    small = xp.abs(d) < 0.01
    far, series = xp.where(small, 1, d), polynomial(-xp.where(small, d, 0), [1 / n for n in range(3, 9)])
    h = xp.where(small, 0.5 - series * d, (1 - y / far) / far)
    return d, h, xp.where(small, series, (0.5 - h) / far)


def _score(d: Array, scale: Array, skew: Array) -> Array:
    """w + ln(u/w)/w, where w = scale·d and (u/w)² = 1 + skew·d."""
    return scale * d + log1p_ratio(skew * d) * skew / (2 * scale)


def _chi_square(n: Array, centrality: Array, y: Array) -> tuple[Array, Array]:
    """The score of χ²(n, n·centrality) at n·(v + centrality·v²), with v = exp(y); and about its slope."""
    d, h, k = _remainders(y)
    scale = xp.sqrt(n * (total := h + centrality))
    return _score(d, scale, (k + centrality) / total), n * (0.5 + centrality * (1 + d)) / scale


def _miss(n: Array, centrality: Array, score: Array, y: Array) -> Array:
    return _chi_square(n, centrality, y)[0] - score


@traced_once
def _saddle(n: Array, centrality: Array, score: Array) -> Array:
    """The y of this score."""
    size, c, goal = xp.freeze((n, centrality, score))
    deviance = goal * goal / size
    above = xp.log1p(xp.sqrt(deviance / (c + 1 / (2 + deviance + xp.sqrt(deviance)))))
    below = xp.maximum(xp.sqrt(deviance / (c + 0.5)), deviance - xp.maximum(c - 1, 0))

    def step(_: int, y: Array) -> Array:
        value, slope = _chi_square(size, c, y)
        return y - (value - goal) / slope

    y = xp.repeat_loop(4, step, xp.where(goal > 0, above, -below))
    return as_root_of(Partial(_miss, n, centrality, score), y, y == y)


class _Bound(Code):
    spare_bits: ClassVar[float] = 0.02
    may_be_negative: ClassVar[bool] = False

    def __str__(self) -> str:
        return type(self).__name__.lower()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def _rivals(self, g: Array, n: Array, backoff: Array) -> Array:
        raise NotImplementedError

    def _backoff(self, g: Array, n: Array, rivals: Array) -> Array:
        raise NotImplementedError

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        rivals = self._rivals(snr.g + _FAINTEST, xp.maximum(2 * length, 2), backoff)
        return Snr.from_log(rivals).capacity / length

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        rivals = log_expm1(rate * length * LN2 + np.exp(_FEWEST_RIVALS))
        return self._backoff(snr.g + _FAINTEST, xp.maximum(2 * length, 2), rivals)

    def _imbalance(self, snr: Snr, length: Array, decay: Array, backoff: Array) -> tuple[Array, Array]:
        rates = self.rate(snr, length, backoff + along([-_DIFFERENCE, 0, _DIFFERENCE], backoff.ndim))
        before, middle, after = xp.log(rates)
        fall, bend = (before - after) / (2 * _DIFFERENCE), (2 * middle - before - after) / _DIFFERENCE**2
        return imbalance(backoff, decay * rates[1], fall, bend)

    def _best(self, snr: Snr, length: Array, decay: Array, follow: Follow) -> tuple[Array, Array]:
        """By Newton's method, from the normal approximation's choice."""
        frozen = xp.freeze((snr, length, decay))

        def loss(backoff: Array, _: None) -> tuple[Array, Array, None]:
            excess, slope = self._imbalance(frozen[0], frozen[1], frozen[2], backoff)
            return xp.fmin(-excess, xp.inf), slope, None  # NaN where so much backoff leaves no rate at all

        start = Normal().best(*frozen)[1]
        search = Search(start, 2 + xp.abs(start) / 4, -5.0, SUREST)
        backoff = climb_to_root(loss, search, None, tolerance=3e-3)[0].x
        balance = Partial(lambda g, n, d, q: self._imbalance(g, n, d, q)[0], snr, length, decay)
        backoff = follow(balance, backoff, backoff == backoff)
        return self.rate(snr, length, backoff), backoff


@jax.tree_util.register_static
class Converse(_Bound):
    """No code does better: eps = P[χ²(n, n/g) > x] and 1/M = P[χ²(n, n(1+g)/g) <= x/(1+g)].

    The saddle points of the two differ by the factor 1 + g.
    """

    accuracy: ClassVar[float] = 1e-4
    cost = 8

    def _rivals(self, g: Array, n: Array, backoff: Array) -> Array:
        return log_odds(_chi_square(n, 1 + 1 / g, _saddle(n, 1 / g, backoff) - xp.log1p(g))[0])

    def _backoff(self, g: Array, n: Array, rivals: Array) -> Array:
        y = _saddle(n, 1 + 1 / g, from_log_odds(rivals)) + xp.log1p(g)
        return xp.maximum(_chi_square(n, 1 / g, y)[0], -1e6)


def _sent_score(g: Array, n: Array, a: Array) -> Array:
    """The sent codeword's score at the angle from the received signal at which a random one has the score a.

    The angle's cotangent is a t variate of n − 1 degrees of freedom over the root of those; sin² = exp(−y).
    """
    free, square = n - 1, a * a + 1e-8
    mean = xp.exprel(square / (0.5 - free))
    y = (square - xp.log(mean) - (1 - mean) ** 2 / (2 * free)) / free
    cosine, signal = a * xp.sqrt(-xp.expm1(-y) / square), xp.sqrt(g * n / free)
    radius = xp.exp(log_radius := xp.arcsinh(cosine * (signal / 2)))
    (_, h, k), along_ = _remainders(2 * log_radius - y), radius * cosine
    total = 1 + along_ * along_ * h
    skew = -along_ * (along_ * along_ * k + 0.5) / total
    return _score(cosine / radius - signal * xp.exp(-y), xp.sqrt(free * total), skew)


def _window(g: Array, n: Array, rivals: Array) -> tuple[Array, Array]:
    """Where errors come from, in the score of the nearest rival: where that usually is, or further out.

    Below the critical rate they come from one angle, whatever the number of rivals.
    """
    # Hardly ever is the nearest rival below this: there Φ^M = exp(−16).
    log_mean = np.log(16) - Snr.from_log(rivals).nats
    usual = from_log_odds(log_mean + xp.log(xp.exprel(xp.exp(log_mean))), 1)
    y = xp.log(0.5 + g / 4 + xp.sqrt(1 + g * g / 4) / 2)
    critical, width = xp.sqrt((n - 1) * y), 1 / xp.sqrt(2 + 4 * y)
    beyond = (usual - critical) / width
    high = critical + width * xp.sqrt(Snr.from_log(beyond).nats ** 2 + 16)
    return usual + width * Snr.from_log(-beyond - 8).nats, xp.sqrt(high * high + 22)


def _random_coding(g: Array, n: Array, rivals: Array, count: int) -> tuple[Array, Array]:
    """ln of the odds of an error, and about its slope by `rivals`: a mean over the nearest rival's score."""
    low, high = _window(g, n, rivals)
    t, widths = (along(np.r_[0, part], len(shape_of(low, high))) for part in gauss_legendre(count))
    a, widths = low + (high - low) * (t * (1 + t) / 2), (high - low) * (widths * (0.5 + t))
    z, tail = _sent_score(g, n, a), log_q(a)
    log_miss = tail + xp.log(log1p_ratio(-xp.exp(tail)))  # ln(−ln Φ(a))
    all_below = -xp.exp(rivals + log_miss)
    # The first node has no width, and stands for all below it.
    density = rivals - a * a / 2 - LOG_SQRT_2PI + xp.exp(log_miss) + xp.log(widths + (t == 0))
    weights = all_below + xp.where(t == 0, 0, density)
    success, error = log_tails(z)
    error = xp.where(t == 0, NOTHING, error)
    success, error = (weighted_sum(Scaled(weights + part, 1.0)).log() for part in (success, error))
    # Where errors are rare the nodes follow them, and no longer resolve the successes.
    rarity = xp.maximum(1 - 2 * xp.exp(error), 0) ** 4
    lost = rarity * (1 - xp.exp(error) - xp.exp(success))
    success = xp.where(rarity > 0, xp.log(xp.where(rarity > 0, xp.exp(success) + lost, 1)), success)
    weights, z, log_miss = xp.freeze((weights, z, log_miss))
    slopes = (z[2:] - z[:-2]) / (log_miss[:-2] - log_miss[2:])
    density = weighted_sum(Scaled((weights - z * z / 2)[1:-1] - LOG_SQRT_2PI, slopes)).log()
    return error - success, xp.exp(density - error) + xp.exp(density - success)


def _excess_odds(g: Array, n: Array, odds: Array, rivals: Array) -> Array:
    return _random_coding(g, n, rivals, Achievable.nodes)[0] - odds


@traced_once
def _achievable_rivals(g: Array, n: Array, backoff: Array) -> Array:
    """By Newton's method from the converse, with few nodes until the last step."""
    odds = log_odds(backoff)
    snr, size, goal, start = xp.freeze((g, n, odds, backoff))

    most = Converse()._rivals(snr, size, start)

    def step(count: int, rivals: Array) -> Array:
        value, slope = _random_coding(snr, size, rivals, count)
        slope = xp.fmin(xp.fmax(slope, 0.5 / (1 + xp.sqrt(size))), 1.2)
        return xp.minimum(rivals - (value - goal) / slope, most)

    def rough_step(state: tuple) -> tuple:
        rivals = step(12, state[0])
        return (
            rivals,
            (state[2] == 0) | ((xp.abs(rivals - state[0]) > 1) & (state[0] > -700)).any(),
            state[2] + 1,
        )

    state = xp.while_loop(lambda state: state[1] & (state[2] < 8), rough_step, (most, xp.array(True), 0))
    rivals = step(Achievable.nodes, state[0])
    return as_root_of(Partial(_excess_odds, g, n, odds), rivals, rivals == rivals)


@jax.tree_util.register_static
class Achievable(_Bound):
    """Shannon's random codes on the sphere, so some code does as well: eps = E[1 − (1 − p(T))^(M−1)].

    T is a non-central t(n − 1, sqrt(n·g)), and p the tail of the central t(n − 1).
    """

    accuracy: ClassVar[float] = 1e-3
    cost, nodes = 100, 28

    def _rivals(self, g: Array, n: Array, backoff: Array) -> Array:
        return sparingly(partial(_achievable_rivals, g, n), backoff, shape_of(g, n), 1.5)

    def _backoff(self, g: Array, n: Array, rivals: Array) -> Array:
        return from_log_odds(_excess_odds(g, n, 0 * n, rivals))

"""What a delay target asks of theta, and of the SNR.

The Chernoff bound of `model/traffic.py` holds at every theta up to the one where the queue is just stable.
Its best theta is at that corner, or before it where the bound is stationary. Each goal gives two gaps, which
rise through zero at these two places, so the answer lies at the first root of either. Throughout,

    s = ln(theta·m),     level = ln(−ln Ψ),     slope = d level / d s.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.model.codes.base import Snr
from fbljax.model.traffic import Packets, Traffic
from fbljax.numerics.arrays import by_precision, shape_of, xp
from fbljax.numerics.newton import Search
from fbljax.numerics.roots import find_root
from fbljax.numerics.trees import pytree, static

LOWEST = -80.0  # an s at which R_E is the mean rate
HIGHEST = float(np.log(1e12))  # beyond this s a link carries no traffic worth the name


def at_decay(link: Link, s: Array) -> Link:
    return link.with_service(theta=xp.exp(s) / link.service.m)


def level_of(rate: Array, s: Array) -> Array:
    """ln(−ln Ψ) from the effective rate."""
    return s + xp.log(xp.maximum(rate, by_precision(rate, 1e-30, 1e-12)))


def stationarity(wanted: Array, slope: Array) -> Array:
    """A gap that is positive where the slope is less than wanted, and close to linear in s."""
    return xp.log((wanted + 0.1) / (xp.maximum(slope, -0.09) + 0.1))


class Answer(NamedTuple):
    """Where a goal is met.

    Attributes:
        s: NaN where no answer can be vouched for.
        setting: the scheme's, at its best unless it was given.
        at_corner: whether the queue is just stable at this s.
        reached: False where the search stopped at a limit.
    """

    s: Array
    log_snr: Array
    level: Array
    setting: Array
    at_corner: Array
    reached: Array


@pytree
class Goal:
    """A target and its traffic.

    Attributes:
        arrival_rate: one, if it is sought.
        log_rarity: −ln(violation), or zero if that is sought.
        level_may_fall: whether −ln Ψ can fall as theta grows.
    """

    traffic: Traffic
    m: Array
    delay: Array
    arrival_rate: Array
    log_rarity: Array
    level_may_fall: bool = static(False)

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.traffic.bits, self.m, self.delay, self.arrival_rate, self.log_rarity)

    @property
    def may_be_stationary(self) -> bool:
        """Whether the best theta can lie before the corner."""
        return isinstance(self.traffic, Packets) or self.level_may_fall

    @property
    def limit(self) -> float:
        """The end of the range of s at which a search ends if the goal is out of reach."""
        return LOWEST

    def is_hopeless(self, level: Array, noise: float) -> Array:
        """Whether, with this level at the `limit`, the queue is unstable or the bound useless at every s."""
        corner, stationary = self.gaps(xp.full_like(level, self.limit), level, xp.ones_like(level))
        return (corner > 1e-6 + noise) | ((corner < -0.01) & (stationary > 1e-6 + noise))

    def burst(self, s: Array) -> Array:
        return self.traffic.burst(xp.exp(s) / self.m)

    def demand(self, s: Array) -> tuple[Array, Any]:
        """ln of the arrivals' log-MGF at an arrival rate of one, and its slope."""
        bunching, slope = self.traffic.log_bunching(xp.exp(s) / self.m)
        return s + bunching, 1 + slope

    def head_start(self, s: Array) -> tuple[Array, Array]:
        """ln of the bound's factor before Ψ^delay, and its derivative by s."""
        burst = self.burst(s)
        if not self.traffic.random:
            return burst, burst
        demand, slope = self.demand(s)
        others = self.arrival_rate * xp.exp(xp.minimum(demand, by_precision(s, 200, 30)))
        return burst + others, burst + others * slope

    def gaps(self, s: Array, level: Array, slope: Array) -> tuple[Array, Array]:
        """The gaps to the corner and to the stationary point."""
        corner = self.corner_gap(s, level)
        if not self.may_be_stationary:
            return corner, xp.full_like(corner, -100)
        return corner, stationarity(self.stationary_slope(s, level), slope)

    def corner_gap(self, s: Array, level: Array) -> Array:
        raise NotImplementedError

    def stationary_slope(self, s: Array, level: Array) -> Array:
        """The slope at which what is sought would not change with s."""
        raise NotImplementedError

    def initial_guess(self, link: Link) -> Array:
        """An s to start a search from."""
        raise NotImplementedError

    def merit(self, answer: Answer) -> Array:
        """A number that is higher for the better of two answers."""
        raise NotImplementedError


@pytree
class LeastViolation(Goal):
    """The least violation at a given traffic and SNR."""

    def corner_gap(self, s: Array, level: Array) -> Array:
        return xp.log(self.arrival_rate) + self.demand(s)[0] - level

    def stationary_slope(self, s: Array, level: Array) -> Array:
        return self.head_start(s)[1] * xp.exp(-level) / self.delay

    def initial_guess(self, link: Link) -> Array:
        """Where −ln Ψ is two at the corner."""
        return xp.log(2 / self.arrival_rate)

    def log_violation(self, answer: Answer) -> Array:
        log_bound = self.head_start(answer.s)[0] - self.delay * xp.exp(answer.level)
        return xp.where(answer.s > LOWEST, xp.minimum(log_bound, 0), 0)

    def merit(self, answer: Answer) -> Array:
        return -self.log_violation(answer)


@pytree
class MostTraffic(Goal):
    """The most traffic at a given SNR and violation."""

    @property
    def may_be_stationary(self) -> bool:
        """A constant flow is largest at the least theta that meets the target."""
        return isinstance(self.traffic, Packets)

    @property
    def limit(self) -> float:
        return LOWEST if self.may_be_stationary else HIGHEST

    def is_hopeless(self, level: Array, noise: float) -> Array:
        if self.may_be_stationary:
            return super().is_hopeless(level, noise)
        return self.corner_gap(xp.full_like(level, self.limit), level) < -noise

    def _room(self, s: Array, level: Array) -> Array:
        """What the target leaves for the arrivals' log-MGF."""
        return self.delay * xp.exp(level) - self.burst(s) - self.log_rarity

    def corner_gap(self, s: Array, level: Array) -> Array:
        blocks = xp.maximum(self.delay - self.traffic.random, 1e-30)
        return xp.log(blocks / (self.burst(s) + self.log_rarity)) + level

    def stationary_slope(self, s: Array, level: Array) -> Array:
        cost = self.burst(s)
        if self.traffic.random:
            cost = cost + xp.maximum(self._room(s, level), 0) * self.demand(s)[1]
        return cost * xp.exp(-level) / self.delay

    def initial_guess(self, link: Link) -> Array:
        """Where the capacity at the mean gain would just meet the target."""
        capacity = Snr.from_log(link.log_mean_snr).capacity + 1 / link.service.length
        return xp.log(self.log_rarity / self.delay / capacity)

    def carried(self, answer: Answer) -> tuple[Array, Array]:
        """The arrival rate, and whether the target can be met at all."""
        room = self._room(answer.s, answer.level)
        allowed = xp.exp(answer.level)
        if self.traffic.random:
            allowed = xp.where(answer.at_corner, allowed, room)
        # At the least SNR for periodic packets the room only touches zero, so rounding must not count.
        rounding = 1e-7 * self.delay * allowed * (not self.traffic.random)
        feasible = answer.reached & (answer.at_corner | (room > -rounding))
        return xp.where(feasible, allowed * xp.exp(-self.demand(answer.s)[0]), 0), feasible

    def merit(self, answer: Answer) -> Array:
        return self.carried(answer)[0]


@pytree
class LeastSnr(Goal):
    """The least SNR for a given traffic and violation: where the level first reaches `needed` at some s."""

    def needed(self, s: Array) -> Array:
        """The level that meets the target, up to the corner."""
        return xp.log((self.log_rarity + self.head_start(s)[0]) / self.delay)

    def corner_gap(self, s: Array, level: Array | None = None) -> Array:
        return xp.log(self.arrival_rate) + self.demand(s)[0] - self.needed(s)

    def corner(self) -> Array:
        """The s at which the queue is just stable when it meets the target. No link changes that."""
        if not isinstance(self.traffic, Packets):
            return xp.log(self.log_rarity / (self.delay * self.arrival_rate))
        start = xp.broadcast_to(self._packet_guess(), self.shape)
        return find_root(Partial(LeastSnr.corner_gap, self), Search(start, 1.0, LOWEST, HIGHEST)).x

    def stationary_slope(self, s: Array, level: Array) -> Array:
        start, rise = self.head_start(s)
        return rise / (self.log_rarity + start)

    def _packet_guess(self) -> Array:
        """The s of theta = −ln(violation)/bits."""
        return xp.log(self.log_rarity * self.m / self.traffic.bits)

    def initial_guess(self, link: Link) -> Array:
        return self._packet_guess()

    def merit(self, answer: Answer) -> Array:
        return xp.where(answer.reached, -answer.log_snr, -1e9)

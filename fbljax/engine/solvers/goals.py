"""What fixes theta when a delay target is put to packets, or asks for the violation.

The bound of `model/traffic.py` holds at every theta up to the one where the queue's drift vanishes. Its best
theta is either at that corner, or where the bound is level. Each goal gives two gaps, which rise through zero
at these places, so the answer lies at the first root of either. Throughout,

    s = ln(theta·m),     level = ln(−ln Ψ),     slope = d level / d s.
"""

from typing import Any

from jax import Array

from fbljax.model.traffic import Traffic
from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.trees import pytree


def _tangency(wanted: Array, slope: Array) -> Array:
    """Positive where the slope is less than wanted, and close to linear in s."""
    return xp.log((wanted + 0.1) / (xp.maximum(slope, -0.09) + 0.1))


@pytree
class Goal:
    """`strictness` is −ln(violation). If that is sought it is zero, and a sought rate is one."""

    traffic: Traffic
    m: Array
    delay: Array
    arrival_rate: Array
    strictness: Array

    @property
    def numbers(self) -> tuple[Array, ...]:
        return self.traffic.bits, self.m, self.delay, self.arrival_rate, self.strictness

    def burst(self, s: Array) -> Array:
        return self.traffic.burst(xp.exp(s) / self.m)

    def demand(self, s: Array) -> tuple[Array, Any]:
        """ln of ln A at an arrival rate of one, and its slope."""
        bunching, slope = self.traffic.log_bunching(xp.exp(s) / self.m)
        return s + bunching, 1 + slope

    def head_start(self, s: Array) -> tuple[Array, Array]:
        """ln of the bound's factor before Ψ^delay, and its derivative by s."""
        burst, (demand, slope) = self.burst(s), self.demand(s)
        if not self.traffic.random:
            return burst, burst
        others = self.arrival_rate * xp.exp(xp.minimum(demand, by_precision(s, 200, 30)))
        return burst + others, burst + others * slope

    def gaps(self, s: Array, level: Array, slope: Array) -> tuple[Array, Array]:
        """To the corner, and to the level place."""
        raise NotImplementedError


@pytree
class Lateness(Goal):
    """The least violation at a given traffic and SNR."""

    def gaps(self, s: Array, level: Array, slope: Array) -> tuple[Array, Array]:
        corner = xp.log(self.arrival_rate) + self.demand(s)[0] - level
        if type(self.traffic) is Traffic:
            return corner, xp.full_like(corner, -100)
        return corner, _tangency(self.head_start(s)[1] * xp.exp(-level) / self.delay, slope)

    def violation(self, s: Array, level: Array) -> Array:
        return xp.exp(xp.minimum(self.head_start(s)[0] - self.delay * xp.exp(level), 0))


@pytree
class Capacity(Goal):
    """The most packets at a given SNR and violation."""

    def _room(self, s: Array, level: Array) -> Array:
        """What the target leaves for ln A."""
        return self.delay * xp.exp(level) - self.burst(s) - self.strictness

    def gaps(self, s: Array, level: Array, slope: Array) -> tuple[Array, Array]:
        blocks, cost = xp.maximum(self.delay - self.traffic.random, 1e-30), self.burst(s)
        corner = xp.log(blocks / (cost + self.strictness)) + level
        if self.traffic.random:
            cost = cost + xp.maximum(self._room(s, level), 0) * self.demand(s)[1]
        return corner, _tangency(cost * xp.exp(-level) / self.delay, slope)

    def carried(self, s: Array, level: Array, at_corner: Array) -> tuple[Array, Array]:
        """The arrival rate, and whether there is any."""
        room = self._room(s, level)
        if not self.traffic.random:  # at the least SNR the room only touches zero, so rounding must not count
            return xp.exp(level - self.demand(s)[0]), at_corner | (room > -1e-7 * self.delay * xp.exp(level))
        return xp.where(at_corner, xp.exp(level), room) * xp.exp(-self.demand(s)[0]), room > 0


@pytree
class Need(Goal):
    """The least SNR for given packets and violation: where the level first reaches `needed` at some s."""

    def corner(self, s: Array) -> Array:
        return xp.log(self.arrival_rate) + self.demand(s)[0] - self.needed(s)

    def needed(self, s: Array) -> Array:
        """The level that meets the target, up to the corner."""
        return xp.log((self.strictness + self.head_start(s)[0]) / self.delay)

    def gaps(self, s: Array, level: Array, slope: Array) -> tuple[Array, Array]:
        start, rise = self.head_start(s)
        return self.corner(s) + 0 * level, _tangency(rise / (self.strictness + start), slope)

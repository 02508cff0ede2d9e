"""Codes: how the rate, the error probability and the received SNR are tied together.

An error probability is given throughout as its `backoff`, Q⁻¹(error), which keeps its digits at both ends.
Rates are in bits per complex channel use, and a codeword has `length` = m/L of those.
"""

from typing import NamedTuple

from jax import Array

from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.trees import pytree, static

CERTAIN = 1e15  # the backoff of a codeword that is never lost


class Snr(NamedTuple):
    """A received SNR g, which is zero for a silent or dead channel, and ln(1 + g)."""

    g: Array
    nats: Array

    @classmethod
    def from_log(cls, x: Array) -> "Snr":
        most = by_precision(x, 300.0, 70.0)
        if xp.known(x > most) is False:
            return cls(g := xp.exp(x), xp.log1p(g))
        g = xp.once(xp.exp_once(xp.minimum(x, most)))
        return cls(g, xp.once(xp.log1p(g) + xp.maximum(x - most, 0)))

    @classmethod
    def from_nats(cls, nats: Array) -> "Snr":
        return cls(xp.expm1(nats) if xp.eager else xp.once(nats * xp.exprel(nats)), nats)

    @property
    def capacity(self) -> Array:
        return self.nats * (1 / LN2)


@pytree
class Normal:
    """The normal approximation: r = log2(1+g) − sqrt(V/length)·backoff·log2(e), with V = g(2+g)/(1+g)².

    `log_term` adds the next term. Nothing is sent or decoded at g = 0.
    """

    log_term: bool = static(False)

    def bonus(self, length: Array) -> Array:
        return xp.log(2 * length) / (2 * LN2 * length) if self.log_term else 0 * length

    def _centre(self, snr: Snr, length: Array) -> Array:
        return snr.capacity + self.bonus(length) * (snr.g > 0) if self.log_term else snr.capacity

    def root_dispersion(self, snr: Snr) -> Array:
        t = snr.g / (1 + snr.g)
        if xp.eager:
            return xp.sqrt(t * (2 - t))
        # V is held just above zero, where its derivatives would overflow.
        return xp.sqrt(xp.maximum(t * (2 - t), by_precision(t, 1e-60, 1e-16))) * (snr.g > 0)

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        return xp.add_to(
            self.root_dispersion(snr) * xp.once(backoff / (-LN2 * xp.sqrt(length))),
            self._centre(snr, length),
        )

    def rate_slope(self, snr: Snr, length: Array, backoff: Array) -> Array:
        """The derivative of `rate` by ln g."""
        inverse = 1 / (1 + snr.g)
        loss = xp.sqrt(snr.g / (2 + snr.g)) * inverse * (backoff / xp.sqrt(length))
        return (snr.g - loss) * inverse * (1 / LN2)

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        backoff = (
            (self._centre(snr, length) - rate)
            * (LN2 * xp.sqrt(length))
            / (self.root_dispersion(snr) + (snr.g == 0))
        )
        return xp.clip(xp.where(snr.g > 0, backoff, -xp.inf), -1e6, 1e6)

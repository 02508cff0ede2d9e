"""What a code states, and what follows from it.

An error probability is given throughout as its `backoff`, Q⁻¹(error), which keeps its digits at both ends.
Rates are in bits per complex channel use, and a codeword has `length` = m/L of those. One that is decoded
multiplies ψ by exp(−decay·rate).
"""

from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.elementary import LN2, LOG_SQRT_2PI
from fbljax.numerics.special import log_add, log_q

CERTAIN = 1e15  # the backoff of a codeword that is never lost
SUREST = 1e6  # the largest backoff that a code gives


class Snr(NamedTuple):
    """A received SNR g, which is zero for a silent or dead channel, and ln(1 + g)."""

    g: Array
    nats: Array

    @classmethod
    def from_log(cls, x: Array) -> "Snr":
        most = by_precision(x, 300.0, 70.0)
        if xp.known(x > most) is False:
            return cls(g := xp.exp(x), xp.log1p(g))
        g = xp.once(xp.fused_exp(xp.minimum(x, most)))
        return cls(g, xp.once(xp.log1p(g) + xp.maximum(x - most, 0)))

    @classmethod
    def from_nats(cls, nats: Array) -> "Snr":
        return cls(xp.once(xp.fused_expm1(nats)), nats)

    @property
    def capacity(self) -> Array:
        return self.nats * (1 / LN2)


def merit(rate: Array, backoff: Array, decay: Array) -> Array:
    """ln of (1 − ψ)/(decay·ψ) for one codeword, which ranks choices with all digits at any decay."""
    kept = log_q(-backoff)
    return kept + xp.log(rate * xp.exprel(-decay * rate)) - log_add(log_q(backoff), kept - decay * rate)


class Code:
    """A subclass is a pytree that states `rate`, `backoff` and `best`."""

    accuracy: ClassVar[float] = 0.0  # of means over the fading, if less than the normal approximation's
    spare_bits: ClassVar[float] = 0.0  # or the error in a codeword's bits, if that allows more
    meets_error: ClassVar[bool] = True  # False if `at_error` can have less error than was asked for
    may_be_negative: ClassVar[bool] = False
    needs_float64: ClassVar[bool] = True
    is_step: ClassVar[bool] = False  # whether deep fades lose every codeword, and none is lost far above

    @property
    def cost(self) -> int:
        """About how many times the work of the normal approximation one value takes."""
        return 1

    @property
    def parameters(self) -> dict[str, Any]:
        """Its numbers that broadcast with the link's."""
        return {}

    def with_parameters(self, values: dict[str, Any]) -> Self:
        """With its own among these."""
        return self

    def small_rate(self, m: Any) -> Any:
        """Errors count relative to the effective rate plus this."""
        return 1e-3 + self.spare_bits / (self.accuracy * m) if self.spare_bits else 1e-3

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        raise NotImplementedError

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        raise NotImplementedError

    def best(self, snr: Snr, length: Array, decay: Array) -> tuple[Array, Array]:
        """The rate and backoff of the highest `merit`."""
        raise NotImplementedError

    def at_error(self, snr: Snr, length: Array, backoff: Array) -> tuple[Array, Array]:
        """The highest rate with no more than this error, and its own backoff."""
        return self.rate(snr, length, backoff), backoff

    def offered(self, rate: Array) -> Array:
        """The rate that is sent when this one is asked for."""
        return rate

    def rate_slope(self, snr: Snr, length: Array, backoff: Array) -> Array:
        """The derivative of `rate` by ln g."""
        raise NotImplementedError


def imbalance(backoff: Array, decay_rate: Array, fall: Array, bend: Array) -> tuple[Array, Array]:
    """ln of what more backoff gains by fewer errors over what it loses in rate; and minus its slope.

    `fall` and `bend` are minus the first two derivatives of ln(rate) by the backoff.
    """
    log_hazard, shrink = -backoff * backoff / 2 - LOG_SQRT_2PI - log_q(-backoff), xp.exprel(-decay_rate)
    excess = log_hazard + decay_rate + xp.log(shrink / fall)
    return excess, backoff + xp.exp(log_hazard) + fall * (1 / shrink - 1) + bend / fall

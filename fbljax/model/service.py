"""What a block does for the queue. With L codewords, each of rate r and error probability e,

    ψ = (e + (1 − e)·exp(−theta·m·r/L))^L,     Ψ = E[ψ],     R_E = −ln Ψ / (theta·m)

With a = theta·m, ψ comes in two forms, since neither keeps its digits everywhere:

    ψ = 1 − a·deficit                      where ψ is near 1, theta = 0 included ("near_one")
    ψ = exp(log_floor) + exp(log_excess)   elsewhere; the floor does not depend on the SNR
"""

from dataclasses import replace
from typing import Self

from jax import Array

from fbljax.model.codes.base import Code, Snr
from fbljax.model.schemes import Ideal, Scheme
from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.elementary import LOG_SQRT_2PI, polynomial
from fbljax.numerics.quadrature import NOTHING, Scaled
from fbljax.numerics.special import log_add, log_q, q_function
from fbljax.numerics.trees import pytree, static


@pytree
class Service:
    """`codewords` is None for one codeword, which skips work. `clip` counts a negative rate as zero.

    A scheme that follows theta keeps to the `tuning` instead, if there is one.
    """

    theta: Array
    m: Array
    codewords: Array | None
    setting: Array
    code: Code
    kind: type[Scheme] = static(Ideal)
    clip: bool = static(False)
    tuning: Array | None = None

    @property
    def a(self) -> Array:
        return self.theta * self.m

    @property
    def length(self) -> Array:
        return self.m if self.codewords is None else self.m / self.codewords

    @property
    def decay(self) -> Array:
        """One decoded codeword multiplies ψ by exp(−decay·r)."""
        return self.theta * self.length

    @property
    def scheme(self) -> Scheme:
        theta = self.theta if self.tuning is None else self.tuning
        decay = theta * self.length if self.kind.follows_theta else None
        return self.kind(self.code, self.length, self.setting, decay)

    @property
    def holds(self) -> str | None:
        """What is the same at every SNR, with this code."""
        return self.kind.holds if self.code.meets_error or self.kind.holds == "rate" else None

    @property
    def has_mean_error(self) -> bool:
        """Whether Ψ depends on the fading through the mean error alone."""
        return self.holds == "rate" and self.codewords is None

    def send(self, snr: Snr) -> tuple[Array, Array]:
        rate, backoff = self.scheme.send(snr)
        return xp.maximum(rate, 0) if self.clip else rate, backoff

    def held(self) -> Array:
        return self.scheme.held()

    def gain(self, rate: Array) -> Array:
        """The deficit of one decoded codeword."""
        return rate * xp.exprel(-self.decay * rate)

    def _log_floor_of_one(self) -> Array:
        if self.holds is None:
            return xp.full_like(self.a, NOTHING)
        return xp.once(log_q(self.held())) if self.holds == "error" else -self.decay * self.held()

    def _log_excess_of_one(self, rate: Array, backoff: Array) -> Array:
        if self.holds == "rate":
            return xp.once(xp.log(xp.maximum(self.decay * self.gain(rate), 1e-15))) + xp.once(log_q(backoff))
        decoded = rate * -self.decay
        decoded = decoded + xp.once(log_q(-backoff))
        return decoded if self.holds else log_add(log_q(backoff), decoded)

    def _mean_power(self, log_base: Array) -> Array:
        """The mean of base^k over k = 0..L−1, which takes both forms from one codeword to L."""
        assert self.codewords is not None
        return xp.exprel(self.codewords * log_base) / xp.exprel(log_base)

    def deficit(self, snr: Snr) -> Array:
        rate, backoff = self.send(snr)
        one = xp.once(q_function(-backoff)) * self.gain(rate)
        if self.codewords is None:
            return one
        return one * self._mean_power(xp.log(xp.maximum(1 - self.decay * one, 1e-10)))

    def log_floor(self) -> Array:
        return self._log_floor_of_one() * (1 if self.codewords is None else self.codewords)

    def log_excess(self, snr: Snr) -> Array:
        one = self._log_excess_of_one(*self.send(snr))
        if self.codewords is None:
            return one
        floor = self._log_floor_of_one()
        whole = log_add(floor, one)
        return one + (self.codewords - 1) * whole + xp.log(self.codewords * self._mean_power(floor - whole))

    def log_marginal(self, x: Array) -> Array:
        """ln of the derivative of the unclipped `deficit` by x = ln g, which itself can underflow."""
        (rate, backoff), (by_rate, by_backoff) = self.scheme.with_slopes(x)
        parts = []
        if self.holds != "rate":
            parts += [Scaled(log_q(-backoff) - self.decay * rate, by_rate)]
        if self.holds != "error":
            parts += [
                Scaled(-backoff * backoff / 2 - LOG_SQRT_2PI, xp.maximum(self.gain(rate), 1e-30) * by_backoff)
            ]
        exponent, factor = parts[0].plus(parts[1]) if len(parts) > 1 else parts[0]
        one = exponent + xp.log(factor)
        if self.codewords is None:
            return one
        return one + (self.codewords - 1) * log_add(log_q(backoff), log_q(-backoff) - self.decay * rate)

    def forms(self, near_one: Array) -> tuple[Self, Self]:
        """Copies for the deficit and for the excess. The unused one gets a theta that keeps it finite."""
        if xp.known(near_one) is not None:
            return self, self
        return (
            replace(self, theta=xp.where(near_one, self.theta, 0)),
            replace(self, theta=xp.where(near_one, 1 / self.m, self.theta)),
        )

    def form(self, near_one: Array, snr: Snr) -> Scaled:
        """The deficit where `near_one`, and the excess elsewhere."""
        if (known := xp.known(near_one)) is not None:
            return Scaled(0.0, self.deficit(snr)) if known else Scaled(self.log_excess(snr), 1.0)
        for_deficit, for_excess = self.forms(near_one)
        return Scaled(
            xp.where(near_one, 0, for_excess.log_excess(snr)), xp.where(near_one, for_deficit.deficit(snr), 1)
        )

    def form_from_errors(self, error: Scaled, success: Array) -> tuple[Array, Scaled]:
        """For one codeword at a constant rate: a mean form from the mean error, which is free of theta."""
        rate = self.held()
        near_one = (self.a * rate < 2) | (success < 0.5)
        factor = xp.once(self.gain(rate)) * xp.where(near_one, success, self.a * error.factor)
        return near_one, Scaled(xp.where(near_one, 0, error.exponent), factor)

    def rate_from_deficit(self, deficit: Array) -> Array:
        radius, terms = by_precision(self.a, (0.004, 7), (0.25, 12))
        loss, a = self.a * deficit, xp.maximum(self.a, by_precision(self.a, 1e-30, 1e-6))
        small = xp.abs(loss) < radius
        series = deficit * polynomial(xp.where(small, loss, 0), [1 / (n + 1) for n in range(terms)])
        return xp.where(small, series, xp.log(1 - loss) * (-1 / a))

    def effective_rate(self, near_one: Array, mean: Scaled) -> Array:
        """R_E from the mean of `form`."""
        if xp.known(near_one):
            return self.rate_from_deficit(mean.value())
        for_deficit, for_excess = self.forms(near_one)
        exponent = xp.where(near_one, 0, mean.exponent)
        psi = Scaled(for_excess.log_floor(), 1.0).plus(Scaled(exponent, xp.where(near_one, 1, mean.factor)))
        deficit = xp.where(near_one, mean.factor, 0) * xp.exp(mean.exponent - exponent)
        return xp.where(
            near_one,
            for_deficit.rate_from_deficit(deficit),
            -(psi.exponent + xp.log(psi.factor)) / for_excess.a,
        )

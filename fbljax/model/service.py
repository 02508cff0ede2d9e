"""What a block does for the queue. With L codewords, each of rate r and error probability e,

    ψ = (e + (1 − e)·exp(−theta·m·r/L))^L,     Ψ = E[ψ],     R_E = −ln Ψ / (theta·m)

So ψ is the moment generating function, at −theta, of the bits that a block serves at one received SNR. Ψ is
its mean over the fading. With a = theta·m, ψ comes in two forms, since neither keeps its digits everywhere:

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
from fbljax.numerics.special import log_add, log_q, log_tails, q_function
from fbljax.numerics.trees import pytree, static


@pytree
class Service:
    """The service of one block, as a function of the received SNR. Its numbers broadcast.

    Attributes:
        theta: the QoS exponent, in 1/bit.
        m: the complex channel uses of a block.
        codewords: L, or None for one codeword, which skips work.
        setting: the value of the scheme's parameter, as `Scheme.setting_of` gives it.
        kind: the class of the scheme.
        clip: whether a negative rate counts as zero.
        tuning: the theta that an adaptive scheme is tuned for, if that is not `theta`.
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
        """theta·m, the QoS exponent for rates in bits per channel use."""
        return self.theta * self.m

    @property
    def length(self) -> Array:
        """The complex channel uses of one codeword."""
        return self.m if self.codewords is None else self.m / self.codewords

    @property
    def decay(self) -> Array:
        """theta·length. A decoded codeword of rate r multiplies ψ by exp(−decay·r)."""
        return self.theta * self.length

    @property
    def scheme(self) -> Scheme:
        """The scheme, with this block's code, length and setting."""
        theta = self.theta if self.tuning is None else self.tuning
        decay = theta * self.length if self.kind.follows_theta else None
        return self.kind(self.code, self.length, self.setting, decay)

    @property
    def holds(self) -> str | None:
        """Which of "error" and "rate" is the same at every SNR with this code, or None if neither is."""
        return self.kind.holds if self.code.meets_error or self.kind.holds == "rate" else None

    @property
    def has_mean_error(self) -> bool:
        """Whether Ψ depends on the fading through the mean error probability alone."""
        return self.holds == "rate" and self.codewords is None

    def _clipped(self, rate: Array, backoff: Array) -> tuple[Array, Array]:
        return xp.maximum(rate, 0) if self.clip else rate, backoff

    def send(self, snr: Snr) -> tuple[Array, Array]:
        """A codeword's rate in bits per complex channel use, and its backoff: Q⁻¹ of its error."""
        return self._clipped(*self.scheme.send(snr))

    def _send_for_psi(self, snr: Snr) -> tuple[Array, Array]:
        """`send`, for ψ alone. A choice that is tuned for another theta does not make ψ stationary."""
        return self._clipped(*self.scheme.send_for_psi(snr)) if self.tuning is None else self.send(snr)

    def held(self) -> Array:
        """The rate, or the backoff, that is the same at every SNR."""
        return self.scheme.held()

    def gain(self, rate: Array) -> Array:
        """(1 − exp(−decay·rate))/decay: the deficit of one decoded codeword, in bits per channel use."""
        return rate * xp.exprel(-self.decay * rate)

    def _log_floor_of_one(self) -> Array:
        if self.holds is None:
            return xp.full_like(self.a, NOTHING)
        return xp.once(log_tails(self.held())[0]) if self.holds == "error" else -self.decay * self.held()

    def _log_success(self, backoff: Array) -> Array:
        """ln(1 − e). At a fixed error it shares the floor's Gaussian tail, which is slow to compile."""
        return xp.once(log_tails(backoff)[1] if self.holds == "error" else log_q(-backoff))

    def _log_excess_of_one(self, rate: Array, backoff: Array) -> Array:
        if self.holds == "rate":
            return xp.once(xp.log(xp.maximum(self.decay * self.gain(rate), 1e-15))) + xp.once(log_q(backoff))
        log_decoded = rate * -self.decay + self._log_success(backoff)
        return log_decoded if self.holds else log_add(log_q(backoff), log_decoded)

    def _mean_power(self, log_base: Array) -> Array:
        """The mean of base^k over k = 0..L−1, which takes both forms from one codeword to L."""
        assert self.codewords is not None
        return xp.exprel(self.codewords * log_base) / xp.exprel(log_base)

    def deficit(self, snr: Snr) -> Array:
        """(1 − ψ)/(theta·m), in bits per channel use. At theta = 0 it is the mean rate that is decoded."""
        return self._deficit_of(*self._send_for_psi(snr))

    def _deficit_of(self, rate: Array, backoff: Array) -> Array:
        if self.holds == "error":
            success = xp.exp(self._log_success(backoff))
        else:
            success = xp.once(q_function(-backoff))
        of_one = success * self.gain(rate)
        if self.codewords is None:
            return of_one
        return of_one * self._mean_power(xp.log(xp.maximum(1 - self.decay * of_one, 1e-10)))

    def log_floor(self) -> Array:
        """ln of the part of ψ that no SNR removes: eps^L at a fixed error, or exp(−a·r) at a fixed rate."""
        return self._log_floor_of_one() * (1 if self.codewords is None else self.codewords)

    def log_excess(self, snr: Snr) -> Array:
        """ln(ψ − floor)."""
        return self._log_excess_of(*self._send_for_psi(snr))

    def _log_excess_of(self, rate: Array, backoff: Array) -> Array:
        of_one = self._log_excess_of_one(rate, backoff)
        if self.codewords is None:
            return of_one
        log_floor = self._log_floor_of_one()
        log_psi = log_add(log_floor, of_one)
        terms = self.codewords * self._mean_power(log_floor - log_psi)
        return of_one + (self.codewords - 1) * log_psi + xp.log(terms)

    def log_marginal(self, x: Array) -> Array:
        """ln of the derivative of the unclipped `deficit` by x = ln g, which itself can underflow."""
        sent, slopes = self.scheme.with_slopes(x)
        rate, backoff = sent
        rate_slope, backoff_slope = slopes
        parts = []
        if self.holds != "rate":
            parts.append(Scaled(log_q(-backoff) - self.decay * rate, rate_slope))
        if self.holds != "error":
            log_density = -backoff * backoff / 2 - LOG_SQRT_2PI
            parts.append(Scaled(log_density, xp.maximum(self.gain(rate), 1e-30) * backoff_slope))
        total = parts[0].plus(parts[1]) if len(parts) > 1 else parts[0]
        of_one = total.exponent + xp.log(total.factor)
        if self.codewords is None:
            return of_one
        return of_one + (self.codewords - 1) * log_add(log_q(backoff), log_q(-backoff) - self.decay * rate)

    def forms(self, near_one: Array) -> tuple[Self, Self]:
        """Copies for the deficit and for the excess. Where one is not used, its theta keeps it finite."""
        if xp.known(near_one) is not None:
            return self, self
        return (
            replace(self, theta=xp.where(near_one, self.theta, 0)),
            replace(self, theta=xp.where(near_one, 1 / self.m, self.theta)),
        )

    def form(self, near_one: Array, snr: Snr) -> Scaled:
        """What is averaged over the fading: the deficit where `near_one`, and the excess elsewhere."""
        everywhere = xp.known(near_one)
        if everywhere is not None:
            return Scaled(0.0, self.deficit(snr)) if everywhere else Scaled(self.log_excess(snr), 1.0)
        for_deficit, for_excess = self.forms(near_one)
        sent = self._send_for_psi(snr)  # once for both forms, since it may hold a search
        exponent = xp.where(near_one, 0, for_excess._log_excess_of(*sent))
        return Scaled(exponent, xp.where(near_one, for_deficit._deficit_of(*sent), 1))

    def form_from_errors(self, error: Scaled, success: Array) -> tuple[Array, Scaled]:
        """`near_one` and the mean of `form`, from the mean error and success, where `has_mean_error`."""
        rate = self.held()
        near_one = (self.a * rate < 2) | (success < 0.5)
        factor = xp.once(self.gain(rate)) * xp.where(near_one, success, self.a * error.factor)
        return near_one, Scaled(xp.where(near_one, 0, error.exponent), factor)

    def rate_from_deficit(self, deficit: Array) -> Array:
        """R_E = −ln(1 − a·deficit)/a in bits per channel use, from the mean deficit; smooth at a = 0."""
        radius, terms = by_precision(self.a, (0.004, 7), (0.25, 12))
        loss = self.a * deficit
        a = xp.maximum(self.a, by_precision(self.a, 1e-30, 1e-6))
        small = xp.abs(loss) < radius
        series = deficit * polynomial(xp.where(small, loss, 0), [1 / (n + 1) for n in range(terms)])
        return xp.where(small, series, xp.log(1 - loss) * (-1 / a))

    def effective_rate(self, near_one: Array, mean: Scaled) -> Array:
        """R_E in bits per channel use, from the mean of `form`."""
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

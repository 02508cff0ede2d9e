"""The normal approximation to the best coding rate on a Gaussian channel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbljax.numerics.elementary import LN2, exp, log, log1p, once
from fbljax.numerics.special import by_precision, exprel, log_expm1
from fbljax.numerics.trees import pytree, static

LOWEST_LOG_SNR = -80.0  # stands in for "no such point" among landmarks on the axis of ln g


class Nats(NamedTuple):
    """A received SNR g > 0 given as ln(1 + g), from which the rate follows with no logarithm."""

    value: Array


Received = Array | Nats  # an array is ln g, which is −inf for a silent or dead channel


def is_silent(x: Received) -> Array | bool:
    return False if isinstance(x, Nats) else x == -jnp.inf


def linear_snr(x: Received) -> Array:
    if isinstance(x, Nats):
        return once(x.value * exprel(x.value))
    return once(exp(jnp.minimum(x, by_precision(x, 300.0, 70.0))))


def capacity(x: Received) -> Array:
    """log2(1 + g)."""
    if isinstance(x, Nats):
        return x.value / LN2
    beyond = jnp.maximum(x - by_precision(x, 300.0, 70.0), 0)
    return once((log1p(linear_snr(x)) + beyond) / LN2)


def root_dispersion(x: Received) -> Array:
    """sqrt(V), with V = g(2+g)/(1+g)². Held just above zero, where its derivatives would overflow."""
    g = linear_snr(x)
    t = g / (1 + g)
    return jnp.sqrt(jnp.maximum(t * (2 - t), by_precision(g, 1e-60, 1e-16)))


@pytree
class Code:
    """Codewords of `length` = m/L complex channel uses. `backoff` is Q⁻¹(eps) throughout."""

    length: Array
    log_term: bool = static(False)

    @property
    def bonus(self) -> Array:
        """The third-order term, in bits per channel use."""
        return log(2 * self.length) / (2 * LN2 * self.length) if self.log_term else 0 * self.length

    def _centre(self, x: Received) -> Array:
        return capacity(x) + self.bonus if self.log_term else capacity(x)

    def _spread(self, x: Received) -> Array:
        return root_dispersion(x) * (1 / (LN2 * jnp.sqrt(self.length)))

    def rate(self, x: Received, backoff: Array) -> Array:
        """r = log2(1+g) − sqrt(V/length)·Q⁻¹(eps)·log2(e), and zero at g = 0."""
        return jnp.where(is_silent(x), 0, self._centre(x) - self._spread(x) * backoff)

    def backoff(self, x: Received, rate: Array) -> Array:
        """The inverse of `rate`. Nothing is decoded at g = 0."""
        backoff = (self._centre(x) - rate) / self._spread(x)
        return jnp.clip(jnp.where(is_silent(x), -jnp.inf, backoff), -1e6, 1e6)

    def worst_snr(self, backoff: Array) -> Array:
        """The g at which the rate is lowest: there (1+g)²·((1+g)² − 1) = backoff²/length."""
        k = jnp.maximum(backoff, 0) ** 2 / self.length
        w = 2 * k / (1 + jnp.sqrt(1 + 4 * k))
        return w / (1 + jnp.sqrt(1 + w))

    def worst_log_snr(self, backoff: Array) -> Array:
        return jnp.maximum(log(self.worst_snr(backoff)), LOWEST_LOG_SNR)

    def log_snr_beyond(self, rate: Array, backoff: Array | float) -> Array:
        """About the ln g that carries `rate`: above it for a positive backoff, below it for a negative one.

        Solves the rate equation with V replaced by its upper bound min(2·ln(1+g), 1).
        """
        k = backoff / jnp.sqrt(self.length)
        nats = jnp.abs(rate - self.bonus) * LN2
        root = jnp.sqrt(k * k / 2 + nats)
        weak = jnp.where(k > 0, root + k / 2**0.5, nats / (root - k / 2**0.5 + 1e-30)) ** 2
        nats = jnp.where(k > 0, jnp.minimum(weak, nats + k), jnp.maximum(weak, nats + k))
        return jnp.maximum(log_expm1(nats), LOWEST_LOG_SNR)

"""The peer for design studies: in plain JAX, the traffic that a delay target allows at the best eps.

It serves unrelated links under Nakagami fading with clipped rates, in float64, and checks nothing. One rule
of 129 nodes takes every mean. A scan and joint Newton steps find the answer, and one more gives its gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr

_UPPER_NODES = np.linspace(0, 1, 96)
_LOWER_NODES = np.arange(-3.2, 3.3, 0.2)
_SCANNED_BACKOFFS = np.linspace(0.25, 7.75, 16)


class Link(NamedTuple):
    snr: Array
    m: Array
    shape: Array


def _kink(slope: Array) -> Array:
    """The g at which ln(1 + g) = slope·sqrt(V)."""

    def improve(_: int, nats: Array) -> Array:
        miss = nats**2 + slope**2 * jnp.expm1(-2 * nats)
        return nats - miss / (2 * nats - 2 * slope**2 * jnp.exp(-2 * nats))

    return jnp.expm1(lax.fori_loop(0, 6, improve, jnp.minimum(2 * slope**2, slope)))


def _level(link: Link, s: Array, backoff: Array) -> Array:
    """ln(−ln Ψ) at theta·m = exp(s)."""
    snr, m, shape = link
    beta = jnp.exp(s) / np.log(2)
    slope = backoff / jnp.sqrt(m)
    kink = lax.stop_gradient(_kink(slope))

    def density(u: Array) -> Array:
        return jnp.exp(shape * (jnp.log(shape) + u - jnp.exp(u)) - gammaln(shape))

    knee = lax.stop_gradient(jnp.log(jnp.minimum(jnp.minimum(1 / beta, 4 * kink), snr / shape)) - 1)
    length = lax.stop_gradient(jnp.log(snr * (2 + 26 / shape)) - knee + 3.1)
    t = length * _UPPER_NODES - 3.1
    above = jnp.exp(knee + t - jnp.exp(-t))
    g = kink + above
    weights = length * _UPPER_NODES[1] * (1 + jnp.exp(-t)) * above / g * density(jnp.log(g / snr))
    sent = weights @ jnp.exp(-beta * (jnp.log1p(g) - slope * jnp.sqrt(g * (2 + g)) / (1 + g)))

    depths = np.exp(_LOWER_NODES - np.exp(-_LOWER_NODES) + 0.4) / lax.stop_gradient(shape)
    silent = (0.2 * (1 + np.exp(-_LOWER_NODES)) * depths) @ density(jnp.log(kink / snr) - depths)
    eps = ndtr(-backoff)
    return jnp.log(-jnp.log(eps + (1 - eps) * (silent + sent)))


class _Iterate(NamedTuple):
    s: Array
    backoff: Array
    change: Array | float
    steps: Array | int


def _solve(link: Link, goal: Array) -> _Iterate:
    slopes = jax.value_and_grad(lambda s, backoff: _level(link, s, backoff), (0, 1))

    def improve(last: _Iterate) -> _Iterate:
        (level, (by_s, rise)), (_, (_, bend)) = jax.jvp(slopes, (last.s, last.backoff), (0.0, 1.0))
        move = jnp.clip(rise / jnp.maximum(-bend, 1e-12), -0.5, 0.5)
        stride = jnp.clip((goal - level - rise * move / 2) / by_s, -2, 2)
        return _Iterate(
            last.s + stride, last.backoff + move, jnp.abs(stride) + jnp.abs(move) / 100, last.steps + 1
        )

    s = goal - jnp.log(jnp.log2(1 + link.snr))
    scanned = jax.vmap(lambda backoff: _level(link, s, backoff))(_SCANNED_BACKOFFS)
    start = _Iterate(s, jnp.asarray(_SCANNED_BACKOFFS)[scanned.argmax()], 1.0, 0)
    return lax.while_loop(lambda last: (last.change > 1e-6) & (last.steps < 40), improve, start)


@jax.jit
@jax.vmap
def traffic(snr_db: Array, m: Array, delay: Array, violation: Array, shape: Array) -> Array:
    link = Link(10 ** (snr_db / 10), m, shape)
    goal = jnp.log(-jnp.log(violation) / delay)
    found = _solve(*lax.stop_gradient((link, goal)))
    level, by_s = jax.jvp(lambda s: _level(link, s, found.backoff), (found.s,), (1.0,))
    return jnp.exp(goal - found.s + (level - goal) / lax.stop_gradient(by_s))

"""Plain JAX for power control: one codeword at a variable rate, under Rayleigh fading, in float64.

Each link is solved alone, in y = ln(1 + g), where the gain is explicit and no node needs a root. Do not slow
these down.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from benchmarks.peers import LN2, STANDARD_GRID, golden_section

TANG_ZHANG_GRID = STANDARD_GRID | {"theta": STANDARD_GRID["theta"][::4], "m": STANDARD_GRID["m"][::5]}
OPTIMAL_GRID = {
    "theta": np.geomspace(1e-3, 0.1, 10),
    "m": np.geomspace(100, 1000, 10),
    "snr_db": np.linspace(-10, 10, 10),
}


def _gauss(edges: Array, order: int) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(order)
    radius = (edges[1:, None] - edges[:-1, None]) / 2
    return (edges[:-1, None] + radius * (points + 1)).ravel(), (radius * weights).ravel()


def _fit(spent: Callable[[Array], tuple[Array, Array]], beta: Array, snr: Array) -> Array:
    """Seven Newton steps to ln of the cut-off. `spent` gives the mean power, and minus its derivative."""

    def improve(_: int, level: Array) -> Array:
        total, drop = spent(level)
        return jnp.minimum(level + total / drop * jnp.log(total / snr), 2.0)

    return lax.fori_loop(
        0, 7, improve, -jnp.minimum((beta + 1) * jnp.log1p(snr), jnp.sqrt(2 * snr * (beta + 1)))
    )


def _rate(a: Array, eps: Array, level: Array, sent: Array) -> Array:
    return -jnp.log(eps + (1 - eps) * (sent - jnp.expm1(-jnp.exp(level)))) / a


def _each_link(link: Callable[..., Array], theta: Array, m: Array, snr_db: Array) -> Array:
    mesh = jnp.meshgrid(theta, m, 10 ** (snr_db / 10), indexing="ij")
    rates = lax.map(lambda numbers: link(*numbers), [x.ravel() for x in mesh], batch_size=100)
    return rates.reshape(mesh[0].shape + rates.shape[1:])


@jax.jit
def tang_zhang(theta: Array, m: Array, snr_db: Array, eps: Array) -> Array:
    backoff = -ndtri(eps)[:, None]

    def link(theta: Array, m: Array, snr: Array) -> Array:
        beta = theta * m / LN2

        def rule(level: Array) -> tuple[Array, Array, Array]:
            """80 nodes in the root of the height above the cut-off."""
            top = 3.4 - jnp.minimum(level, 0)
            cuts = [
                0 * top,
                jnp.minimum(top / 6, 3),
                jnp.maximum(top / 3, top - 20),
                jnp.maximum(top / 1.5, top - 6),
                top,
            ]
            s, ds = _gauss(jnp.sqrt(jnp.stack(cuts)), 20)
            return s * s / (beta + 1), s * s + level, 2 * s * ds

        def spent(level: Array) -> tuple[Array, Array]:
            y, u, du = rule(level)
            terms = jnp.expm1(y) * jnp.exp(-jnp.exp(u)) * du
            return terms.sum(), terms @ jnp.exp(u)

        y, u, du = rule(level := _fit(spent, beta, snr))
        nats = y - backoff * jnp.sqrt(-jnp.expm1(-2 * y) / m)
        return _rate(theta * m, eps, level, jnp.exp(u - jnp.exp(u) - beta * nats) @ du)

    return _each_link(link, theta, m, snr_db)


def _under_optimal_power(theta: Array, m: Array, snr: Array, backoff: Array) -> Array:
    beta, k = theta * m / LN2, backoff / jnp.sqrt(m)

    def curve(y: Array) -> tuple[Array, Array, Array, Array]:
        """The rate in nats and its derivative; ln z at y, but for a constant, and its own."""
        left = jnp.exp(-2 * y)
        spread = jnp.sqrt(1 - left)
        nats, gain = y - k * spread, 1 - k * left / spread
        return (
            nats,
            gain,
            y + beta * nats - jnp.log(gain),
            1 + beta * gain - k * left * (2 - left) / spread**3 / gain,
        )

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        nats, gain, _, _ = curve(middle)
        weak = (nats < 0) | (jnp.expm1(beta * nats) + beta * gain * jnp.expm1(-middle) < 0)
        return jnp.where(weak, middle, bracket[0]), jnp.where(weak, bracket[1], middle)

    least = lax.fori_loop(0, 24, halve, (0 * k + 1e-6, 0 * k + 5))[1]
    _, least_gain, base, _ = curve(least)

    def means(level: Array) -> tuple[Array, Array, Array]:
        """On 48 nodes, between edges that three Newton steps place."""
        top = 3.3 - jnp.minimum(level, 0)
        wanted = jnp.stack([jnp.minimum(top / 3, 4), jnp.maximum(top / 2, -level - 3), top])
        cuts = least + wanted / (1 + beta * least_gain)
        for _ in range(3):
            _, _, height, slope = curve(cuts)
            cuts = jnp.maximum(cuts + (wanted + base - height) / jnp.maximum(slope, 0.1), least)
        y, dy = _gauss(jnp.append(least, cuts), 16)
        nats, _, height, slope = curve(y)
        z = jnp.exp(height - base + level)
        mass = jnp.exp(-z) * slope * dy
        terms = jnp.expm1(y) * mass
        return terms.sum(), terms @ z, mass @ (jnp.exp(-beta * nats) * z)

    level = _fit(lambda level: means(level)[:2], beta, snr)
    return _rate(theta * m, ndtr(-backoff), level, means(level)[2])


@jax.jit
def best_under_optimal_power(theta: Array, m: Array, snr_db: Array) -> Array:
    def link(*numbers: Array) -> Array:
        return golden_section(lambda backoff: _under_optimal_power(*numbers, backoff), 0.5, 12.0, 14)

    return _each_link(link, theta, m, snr_db)

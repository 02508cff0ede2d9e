"""The plain ways to compute the same numbers, under Rayleigh fading in float64.

`nested_vmap` is the baseline of the headline ratio. It is the fastest plain form we know: on the same nodes
NumPy is about three times slower, and parallel Numba four times. Do not slow any of these down.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

STANDARD_GRID = {
    "theta": np.geomspace(1e-4, 1, 40),
    "m": np.geomspace(100, 1e4, 25),
    "snr_db": np.linspace(-10, 30, 100),
    "eps": np.geomspace(1e-9, 0.3, 40),
}
FIXED_RATES = np.geomspace(0.01, 8, 40)
LN2 = np.log(2)


def _tail_rule(step: float, start: float, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Trapezoid nodes and weights for an integral over (0, 40), thinning doubly exponentially towards 0."""
    t = np.arange(start, np.log(40) + shift, step)
    nodes = np.exp(t - shift - np.exp(-t))
    return nodes, step * (1 + np.exp(-t)) * nodes


GAINS, _WIDTHS = _tail_rule(0.25, -3.3, 16)  # 92 nodes
WEIGHTS = _WIDTHS * np.exp(-GAINS)


def _rate(g: Array, m: Array, backoff: Array, xp=jnp) -> Array:
    return (xp.log1p(g) - xp.sqrt(g * (2 + g) / m) / (1 + g) * backoff) / LN2


def _variable(theta: Array, m: Array, snr_db: Array, eps: Array, backoff: Array) -> Array:
    mean = jnp.sum(WEIGHTS * jnp.exp(-theta * m * _rate(10 ** (snr_db / 10) * GAINS, m, backoff)))
    return -jnp.log(eps + (1 - eps) * mean) / (theta * m)


def variable_point(theta: Array, m: Array, snr_db: Array, eps: Array) -> Array:
    return _variable(theta, m, snr_db, eps, -ndtri(eps))


def clipped_point(theta: Array, m: Array, snr_db: Array, eps: Array) -> Array:
    """The same rule, started at the gain where the rate turns positive."""
    snr, backoff = 10 ** (snr_db / 10), -ndtri(eps)
    nats = 2 * backoff**2 / m
    for _ in range(4):
        nats -= (nats**2 * m + backoff**2 * jnp.expm1(-2 * nats)) / (
            2 * nats * m - 2 * backoff**2 * jnp.exp(-2 * nats)
        )
    zero = jnp.expm1(nats)
    above = jnp.sum(WEIGHTS * jnp.exp(-theta * m * _rate(zero + snr * GAINS, m, backoff)))
    mean = -jnp.expm1(-zero / snr) + jnp.exp(-zero / snr) * above
    return -jnp.log(eps + (1 - eps) * mean) / (theta * m)


_STEP_NODES, _STEP_WEIGHTS = np.polynomial.legendre.leggauss(48)


def fixed_point(theta: Array, m: Array, snr_db: Array, rate: Array) -> Array:
    """Gauss-Legendre across the error step, in ln g, and the closed form below it."""
    snr, nats, k = 10 ** (snr_db / 10), rate * LN2, 7 / jnp.sqrt(2 * m)
    root = jnp.sqrt(k * k + nats)
    low = jnp.log(jnp.expm1(jnp.maximum((root - k) ** 2, nats - 2**0.5 * k)))
    high = jnp.log(jnp.expm1(jnp.minimum((root + k) ** 2, nats + 2**0.5 * k)))
    g = jnp.exp(low + (high - low) * (1 + _STEP_NODES) / 2)
    error = ndtr((nats - jnp.log1p(g)) * (1 + g) / jnp.sqrt(g * (2 + g) / m))
    across = (high - low) / 2 * jnp.sum(_STEP_WEIGHTS * error * g / snr * jnp.exp(-g / snr))
    mean = across - jnp.expm1(-jnp.exp(low) / snr)
    return -jnp.log(mean + (1 - mean) * jnp.exp(-theta * m * rate)) / (theta * m)


def golden_section(
    f: Callable[[Array], Array], low: Array | float, high: Array | float, steps: int = 32
) -> Array:
    """The largest value of `f`."""
    ratio = (5**0.5 - 1) / 2

    def shrink(_: int, state: tuple) -> tuple:
        near, far, kept, best = state
        trial = near + ratio * (far - near)
        value = f(trial)
        moved, turned = (kept, far, trial, value), (trial, near, kept, best)
        return tuple(jnp.where(value > best, a, b) for a, b in zip(moved, turned, strict=True))

    first = high - ratio * (high - low)
    return jax.lax.fori_loop(0, steps, shrink, (low, high, first, f(first)))[3]


def best_variable_point(theta: Array, m: Array, snr_db: Array) -> Array:
    return golden_section(lambda q: _variable(theta, m, snr_db, ndtr(-q), q), -2.0, 8.0)


def best_fixed_point(theta: Array, m: Array, snr_db: Array) -> Array:
    top = jnp.log(jnp.log1p(10 ** (snr_db / 10)) * 2 / LN2)
    return golden_section(lambda t: fixed_point(theta, m, snr_db, jnp.exp(t)), top - 11, top)


def nested_vmap(point: Callable[..., Array], axes: int) -> Callable[..., Array]:
    """`point` over a grid: a loop over theta, which keeps the work in cache, and `vmap` over the rest."""
    for axis in reversed(range(1, axes)):
        point = jax.vmap(point, [0 if i == axis else None for i in range(axes)])
    return jax.jit(lambda theta, *rest: jax.lax.map(lambda t: point(t, *rest), theta))


def numpy_gauss_laguerre(theta: np.ndarray, m: np.ndarray, snr_db: np.ndarray, eps: np.ndarray) -> np.ndarray:
    """The textbook rule with 100 nodes, a (theta, m) pair at a time."""
    from scipy import special  # not at the top, where it would slow a process that times another peer

    gains, weights = special.roots_laguerre(100)
    g, backoff = 10 ** (snr_db[:, None, None] / 10) * gains, -special.ndtri(eps)[:, None]
    result = np.empty((theta.size, m.size, snr_db.size, eps.size))
    for j, length in enumerate(m):
        rate = _rate(g, length, backoff, np)
        for i, a in enumerate(theta * length):
            result[i, j] = -np.log(eps + (1 - eps) * (np.exp(-a * rate) @ weights)) / a
    return result


def scipy_quad(theta: float, m: float, snr_db: float, eps: float) -> float:
    """The loop body that most people write."""
    from scipy import integrate, special

    snr, backoff = 10 ** (snr_db / 10), -special.ndtri(eps)
    mean = integrate.quad(lambda z: np.exp(-theta * m * _rate(snr * z, m, backoff, np) - z), 0, np.inf)[0]
    return -np.log(eps + (1 - eps) * mean) / (theta * m)

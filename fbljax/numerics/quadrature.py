"""Integrals over the line of functions whose size spans hundreds of decades, with a fixed node count.

A few coarse scans find the window in which the integrand matters, and one rule of fixed shape is laid over
it. Kinks and steps are passed as breaks: each piece between two breaks gets a window of its own.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.numerics.elementary import log
from fbljax.numerics.special import by_precision


class Scaled(NamedTuple):
    """The number `factor · exp(exponent)`. Integrands return one, and so do integrals."""

    exponent: Array
    factor: Array

    def value(self) -> Array:
        return self.factor * jnp.exp(self.exponent)

    def log(self) -> Array:
        """The logarithm; very negative, with a zero derivative, where the factor is not positive."""
        positive = ~(self.factor <= 0)
        return jnp.where(positive, self.exponent + log(jnp.where(positive, self.factor, 1)), NOTHING)


class Effort(NamedTuple):
    """Nodes in each piece, and the points and passes of the scan that finds its window."""

    nodes: int
    scan: int
    passes: int
    narrow_peaks: bool = True  # whether one may stand beside another peak


NOTHING = -1e30  # the logarithm of zero, kept finite so that differences and derivatives are defined


def negligible_depth(x: Array) -> float:
    """How many e-folds below its peak an integrand stops mattering."""
    return by_precision(x, 28.0, 15.0)


def weighted_sum(terms: Scaled, weights: Array | float = 1.0) -> Scaled:
    top = lax.stop_gradient(jnp.max(terms.exponent, initial=NOTHING))
    return Scaled(top, jnp.sum(jnp.exp(terms.exponent - top) * terms.factor * weights))


@cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _open_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Trapezoid rule on [0, 1] for integrands that vanish at both ends, sparse in the long lower tail."""
    s = (np.arange(count, 0, -1) - 0.5) / count
    return 1 - (0.4 * s + 0.6 * s**3), (0.4 + 1.8 * s**2) / count


def _closed_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre in t, with x ~ t² near 0, which makes a square root at the lower end smooth."""
    t, weights = gauss_legendre(count)
    return t * t * (2.75 - 1.75 * t), weights * t * (5.5 - 5.25 * t)


def in_single_precision(f: Partial, x: Array) -> Scaled:
    """`f` at a third of the cost, which is good enough to guide a scan."""
    f, rough_x = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(jnp.float32), (f, x))
    return f(rough_x)


def _with_hidden_peaks(size: Array) -> Array:
    """A narrow peak between two points can stand well above both, so credit each summit with its drop."""
    padded = jnp.concatenate([size[:1], size, size[-1:]])
    left, right = padded[:-2], padded[2:]
    summit = (size >= left) & (size >= right) & (size > NOTHING)
    return jnp.where(summit, size + (size - jnp.minimum(left, right)) / 2, size)


def _window(f: Partial, low: Array, high: Array, effort: Effort) -> tuple[Array, Array]:
    """The part of [low, high] outside which |f| is negligible. An end that stays keeps its derivative."""
    f = lax.stop_gradient(f)
    centres = jnp.asarray((np.arange(effort.scan) + 0.5) / effort.scan, low.dtype)

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        x, step = ends[0] + (ends[1] - ends[0]) * centres, (ends[1] - ends[0]) / effort.scan
        exponent, factor = f(x)
        size = exponent + log(jnp.abs(factor))
        hope = _with_hidden_peaks(size) if effort.narrow_peaks else size
        matters = ~(hope < size.max() - negligible_depth(x))
        places = jnp.arange(effort.scan, dtype=jnp.float32)
        first = jnp.min(places, where=matters, initial=effort.scan).astype(x.dtype) - 0.5
        last = jnp.max(places, where=matters, initial=0).astype(x.dtype) + 1.5
        return ends[0] + step * jnp.maximum(first, 0), ends[1] - step * jnp.maximum(effort.scan - last, 0)

    first, last = lax.fori_loop(0, effort.passes, narrow, lax.stop_gradient((low, high)))
    return jnp.where(first > low, first, low), jnp.where(last < high, last, high)


def integrate(
    f: Partial, low: Array, high: Array, breaks: list[Array], effort: Effort, guide: Partial | None = None
) -> Scaled:
    """The integral of `f`, which is negligible outside [low, high] and smooth between the breaks.

    If `f` is dear, a `guide` that matters wherever it does can stand in for it in the scans.
    """
    nodes, weights = (
        jnp.asarray(a, low.dtype) for a in (_closed_rule if breaks else _open_rule)(effort.nodes)
    )

    def piece(start: Array, stop: Array) -> Scaled:
        start, stop = _window(guide or f, start, stop, effort)
        part = weighted_sum(f(start + (stop - start) * nodes), weights)
        return Scaled(part.exponent, part.factor * (stop - start))

    if not breaks:
        return piece(low, high)
    edges = jnp.concatenate([low[None], jnp.clip(jnp.sort(jnp.stack(breaks)), low, high), high[None]])
    return weighted_sum(jax.vmap(piece)(edges[:-1], edges[1:]))

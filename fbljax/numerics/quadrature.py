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

from fbljax.numerics.elementary import log, once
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


_EVEN_SHARE = 0.55  # of a window, what evenly spaced nodes would span; found by trial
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


def _open_rule(count: int, centre: Array) -> tuple[Array, Array]:
    """Trapezoid rule on [0, 1] for integrands that vanish at both ends, densest near `centre`."""
    t = (jnp.arange(count, dtype=centre.dtype) + 0.5) / count
    scale = (1 - _EVEN_SHARE) / (centre**5 + (1 - centre) ** 5)
    nodes = _EVEN_SHARE * t + scale * ((t - centre) ** 5 + centre**5)
    return once(nodes), once((_EVEN_SHARE + 5 * scale * (t - centre) ** 4) / count)


def _closed_rule(count: int, peak: Array) -> tuple[Array, Array]:
    """Gauss-Legendre in t, with x ~ t² near 0, which makes a square root at the lower end smooth."""
    t, weights = gauss_legendre(count)
    return jnp.asarray(t * t * (2.75 - 1.75 * t), peak.dtype), jnp.asarray(
        weights * t * (5.5 - 5.25 * t), peak.dtype
    )


def in_single_precision(f: Partial, x: Array) -> Scaled:
    """`f` in float32, which is cheaper and good enough to guide a scan."""
    f, rough_x = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(jnp.float32), (f, x))
    return f(rough_x)


def _with_hidden_peaks(size: Array) -> Array:
    """A narrow peak between two points can stand well above both, so credit each summit with its drop."""
    padded = jnp.concatenate([size[:1], size, size[-1:]])
    left, right = padded[:-2], padded[2:]
    summit = (size >= left) & (size >= right) & (size > NOTHING)
    return jnp.where(summit, size + (size - jnp.minimum(left, right)) / 2, size)


def _window(f: Partial, low: Array, high: Array, effort: Effort) -> tuple[Array, Array, Array]:
    """The part of [low, high] outside which |f| is negligible, and how far along it |f| is largest.

    An end that stays keeps its derivative.
    """
    f = lax.stop_gradient(f)
    # The middles of equal cells, but the very ends of the outer two: a thin layer can hide beside a break.
    inner = np.arange(1.5, effort.scan - 1)
    centres = jnp.asarray(np.r_[1e-7, inner / effort.scan, 1 - 1e-7], low.dtype)
    before, after = (
        jnp.asarray(x, jnp.float32) for x in (np.r_[0, 0, inner], np.r_[inner, [effort.scan] * 2])
    )

    def narrow(_: int, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, step = ends[0] + (ends[1] - ends[0]) * centres, (ends[1] - ends[0]) / effort.scan
        exponent, factor = f(x)
        size = once(exponent + log(jnp.abs(factor)))  # it must equal its own maximum to the last bit
        matters = ~(_with_hidden_peaks(size) < size.max() - negligible_depth(x))
        first = jnp.min(before, where=matters, initial=effort.scan).astype(x.dtype)
        last = jnp.max(after, where=matters, initial=0).astype(x.dtype)
        peak = jnp.max(before + after, where=size == size.max(), initial=0).astype(x.dtype) / 2
        return ends[0] + step * first, ends[1] - step * (effort.scan - last), (peak - first) / (last - first)

    first, last, peak = lax.fori_loop(0, effort.passes, narrow, lax.stop_gradient((low, high, low)))
    return jnp.where(first > low, first, low), jnp.where(last < high, last, high), peak


def integrate(
    f: Partial, low: Array, high: Array, breaks: list[Array], effort: Effort, guide: Partial | None = None
) -> Scaled:
    """The integral of `f`, which is negligible outside [low, high] and smooth between the breaks.

    If `f` is dear, a `guide` that matters wherever it does can stand in for it in the scans.
    """

    def piece(start: Array, stop: Array) -> Scaled:
        start, stop, peak = _window(guide or f, start, stop, effort)
        nodes, weights = (_closed_rule if breaks else _open_rule)(effort.nodes, peak)
        part = weighted_sum(f(start + (stop - start) * nodes), weights)
        return Scaled(part.exponent, part.factor * (stop - start))

    if not breaks:
        return piece(low, high)
    edges = jnp.concatenate([low[None], jnp.clip(jnp.sort(jnp.stack(breaks)), low, high), high[None]])
    return weighted_sum(jax.vmap(piece)(edges[:-1], edges[1:]))

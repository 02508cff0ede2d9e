"""Integrals over the line of functions whose size spans hundreds of decades.

A few coarse scans find the window in which the integrand matters, and a Gauss-Legendre rule is laid over it.
The rule checks itself, and is repeated on parts of the window if it must. Kinks and steps are passed as
breaks: each piece between two breaks gets a window of its own.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, by_precision, join, xp

NOTHING = -1e30  # the logarithm of zero, kept finite so that differences and derivatives are defined
_SCAN = 32  # points
_MOST_PARTS = 16
_ORDER = 96


class Scaled(NamedTuple):
    """The number `factor · exp(exponent)`. Integrands return one, and so do integrals."""

    exponent: Any
    factor: Any

    def value(self) -> Array:
        return self.factor * xp.exp(self.exponent)

    def log(self) -> Array:
        """The logarithm; very negative, with a zero derivative, where the factor is not positive."""
        positive = xp.logical_not(self.factor <= 0)
        return xp.where(positive, self.exponent + xp.log(xp.where(positive, self.factor, 1)), NOTHING)

    def plus(self, other: "Scaled") -> "Scaled":
        top = xp.freeze(xp.maximum(self.exponent, other.exponent))
        return Scaled(top, sum(part.factor * xp.exp(part.exponent - top) for part in (self, other)))


Integrand = Callable[[Array], Scaled]


def negligible_depth(x: Array) -> float:
    """How many e-folds below its peak an integrand stops mattering."""
    return by_precision(x, 28.0, 15.0)


def _terms(terms: Scaled, weights: Array | float) -> Scaled:
    top = xp.freeze(xp.max(terms.exponent, 0, initial=NOTHING))
    return Scaled(top, xp.exp(terms.exponent - top) * (terms.factor * weights))


def weighted_sum(terms: Scaled, weights: Array | float = 1.0) -> Scaled:
    """The sum along the first axis."""
    top, values = _terms(terms, weights)
    return Scaled(top, values.sum(0))


@cache
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = _legendre(count)
    return (nodes + 1) / 2, weights / 2


@cache
def _last_polynomials(count: int) -> np.ndarray:
    return np.polynomial.legendre.legvander(_legendre(count)[0], count - 1)[:, -2:].T * np.sqrt(2 * count)


def _with_hidden_peaks(size: Array) -> Array:
    """A narrow peak between two points can stand well above both, so credit each summit with its drop."""
    padded = xp.concatenate([size[:1], size, size[-1:]])
    left, right = padded[:-2], padded[2:]
    summit = (size >= left) & (size >= right) & (size > NOTHING)
    return xp.where(summit, size + (size - xp.minimum(left, right)) / 2, size)


class _Narrowing(NamedTuple):
    start: Array
    stop: Array
    shrank: Array
    scans: Any


def _windows(f: Integrand, edges: Array, refinement: int) -> tuple[Array, Array]:
    """The part of each piece outside which |f| is negligible. An end that stays keeps its derivative."""
    low, high = edges[:-1], edges[1:]
    count = _SCAN * refinement
    # The middles of equal cells, but the very ends of the outer two: a thin layer can hide beside a break.
    inner = np.arange(1.5, count - 1) / count
    places = along(np.r_[1e-7, inner, 1 - 1e-7], low.ndim)
    before = along(np.r_[0, 0, inner], low.ndim)
    after = along(np.r_[inner, 1, 1], low.ndim)

    def narrow(window: _Narrowing) -> _Narrowing:
        length = window.stop - window.start
        exponent, factor = f(window.start + length * places)
        size = xp.once(exponent + xp.log(xp.abs(factor)))  # it must equal its own maximum to the last bit
        matters = ~(_with_hidden_peaks(size) < size.max(0) - negligible_depth(length))
        first = xp.where(matters, before, 1).min(0)
        last = xp.where(matters, after, 0).max(0)
        shrank = ((last - first < 0.5) & (length > 0)).any()
        return _Narrowing(
            window.start + length * first, window.stop - length * (1 - last), shrank, window.scans + 1
        )

    def goes_on(window: _Narrowing) -> Array:
        return window.shrank & (window.scans < 4 + refinement)

    found = xp.while_loop(goes_on, narrow, _Narrowing(xp.freeze(low), xp.freeze(high), xp.array(True), 0))
    return xp.where(found.start > low, found.start, low), xp.where(found.stop < high, found.stop, high)


class _Estimate(NamedTuple):
    """An integral, and ln of its error."""

    value: Scaled
    log_error: Array


def _checked_rule(f: Integrand, start: Array, length: Array) -> _Estimate:
    """The rule's sum. Its relative error is about the square of its last Legendre coefficients."""
    t, weights = gauss_legendre(_ORDER)
    # x ~ t² near 0 makes a square root at the lower end smooth.
    nodes = along(t * t * (2.75 - 1.75 * t), start.ndim)
    top, terms = _terms(f(start + length * nodes), along(weights * t * (5.5 - 5.25 * t), start.ndim))
    value = Scaled(top, terms.sum(0) * length)
    terms = xp.freeze(terms)
    tail = sum(xp.abs((terms * along(row, start.ndim)).sum(0)) for row in _last_polynomials(_ORDER))
    tail = tail / xp.abs(terms).sum(0)
    return _Estimate(value, xp.freeze(top + xp.log(xp.abs(value.factor) * tail**2)))


class _Halving(NamedTuple):
    total: Scaled
    is_rough: Array
    parts: Any


def integrate(
    f: Integrand, frozen: Integrand, edges: Array, refinement: int = 1, noise: float = 0.0
) -> Scaled:
    """The integral of `f` from the first of the sorted edges to the last.

    Args:
        f: the integrand, which is smooth between neighbouring edges.
        frozen: `f` without derivatives.
        edges: along the first axis; each has the shape of the integrals.
        refinement: a multiple of the usual number of nodes.
        noise: a relative error that is not worth more nodes.
    """
    start, stop = _windows(frozen, edges, refinement)
    nothing = Scaled(xp.full_like(start, NOTHING), xp.zeros_like(start))

    def in_parts(last: _Halving) -> _Halving:
        length = (stop - start) / last.parts

        def add(number: Any, total: _Estimate) -> _Estimate:
            part = _checked_rule(f, start + number * length, length)
            return _Estimate(total.value.plus(part.value), xp.fmax(total.log_error, part.log_error))

        total, log_error = xp.repeat_loop(last.parts, add, _Estimate(nothing, nothing.exponent))
        log_size = xp.freeze(weighted_sum(Scaled(total.exponent, xp.abs(total.factor))).log())
        is_rough = log_error > log_size + np.log(noise + by_precision(start, 1e-12, 1e-5))
        return _Halving(total, is_rough.any(), 2 * last.parts)

    def goes_on(last: _Halving) -> Array:
        return last.is_rough & (last.parts <= _MOST_PARTS * refinement)

    return weighted_sum(xp.while_loop(goes_on, in_parts, _Halving(nothing, xp.array(True), refinement)).total)


def in_order(edges: Array) -> Array:
    """The edges sorted. Where their values are known, empty panels go, as far as every point has them."""
    edges = xp.sort(edges, 0)
    if not xp.eager:
        return edges
    edges = xp.sort(join(edges[:1], xp.where(edges[1:] > edges[:-1], edges[1:], edges[-1])), 0)
    return edges[: max((edges < edges[-1]).sum(0).max(), 1) + 1]


def panel_nodes(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights between sorted edges, by node and then panel."""
    nodes, weights = (along(part, edges.ndim) for part in gauss_legendre(order))
    return edges[:-1] + (edges[1:] - edges[:-1]) * nodes, (edges[1:] - edges[:-1]) * weights


def flat(nodes: Array) -> Array:
    """The first two axes as one."""
    return nodes.reshape(-1, *nodes.shape[2:])


@cache
def stretch_matrix(order: int) -> np.ndarray:
    """From a function's values at a panel's nodes to its derivative there, times their weights."""
    nodes, weights = _legendre(order)
    legendre = np.polynomial.legendre
    slopes = legendre.legval(nodes, legendre.legder(np.eye(order))).T
    return weights[:, None] * slopes @ np.linalg.inv(legendre.legvander(nodes, order - 1))

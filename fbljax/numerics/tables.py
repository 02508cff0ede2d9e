"""Maxima and crossings of many smooth functions at once, from their values on a lattice along axis 0."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, by_precision, join, shape_of, xp
from fbljax.numerics.elementary import polynomial
from fbljax.numerics.products import contract, transform

REACH = 8  # lattice points on each side of the place of interest


@cache
def lagrange_coefficients(points: tuple[int, ...]) -> np.ndarray:
    """The matrix that takes values at integer `points` to the coefficients of their interpolant."""
    columns = []
    for point in points:
        basis = np.array([Fraction(1)])
        for other in points:
            if other != point:
                basis = np.convolve(basis, np.array([Fraction(-other), Fraction(1)])) / (point - other)
        columns.append(basis.astype(float))
    return np.stack(columns, axis=1)


def _error(reach: int, odd: Array, even: Array) -> Array:
    """The size of an interpolation series' last two terms near the middle, which bounds the next ones.

    The one before the last counts too, as the last can vanish by chance.
    """
    size = math.prod(n + 0.5 for n in range(reach)) ** 2
    return xp.maximum(xp.abs(even), xp.abs(odd) * (0.4 / reach)) * size


def consecutive(table: Array, first: Array, count: int) -> Array:
    """For each point, `count` consecutive entries of the table, from the index `first` on."""
    return xp.pick(table, first + along(np.arange(count), first.ndim))


class Piece(NamedTuple):
    """The polynomial through an odd number of values, in lattice steps from the middle one."""

    terms: Array

    @classmethod
    def through(cls, values: Array) -> "Piece":
        reach = len(values) // 2
        middle = values[reach].copy()  # taking it out keeps the digits of the differences
        terms = transform(lagrange_coefficients(tuple(range(-reach, reach + 1))), values - middle)
        return cls(xp.assign(terms, 0, middle))

    @classmethod
    def around(cls, table: Array, index: Array) -> "Piece":
        """Around `index`, or NaN if that is too near an end."""
        centre = xp.clip(index, REACH, len(table) - 1 - REACH)
        terms = cls.through(consecutive(table, centre - REACH, 2 * REACH + 1)).terms
        return cls(xp.assign(terms, -1, xp.where(centre == index, terms[-1], xp.nan)))

    def __call__(self, offset: Array) -> Array:
        return polynomial(offset, list(self.terms))

    @property
    def error(self) -> Array:
        return _error(len(self.terms) // 2, *xp.freeze(self.terms[-2:]))

    def solve(self, level: Array | float, offset: Array, steps: int) -> tuple[Array, Array]:
        """Newton's method from `offset` to where the polynomial has this level; and its slope there."""
        terms, level = xp.freeze((self.terms, level))
        slopes = Piece(terms).slope().terms

        def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            slope = Piece(slopes)(state[0])
            return state[0] - (Piece(terms)(state[0]) - level) / slope, slope

        return xp.repeat_loop(steps, step, xp.freeze((offset, offset)))

    def follow(self, level: Array | float, offset: Array) -> Array:
        """`offset`, with the derivatives, up to the third, that keep the polynomial at `level`."""
        if xp.eager:
            return offset
        slope, residual = self.slope(), xp.freeze(self(offset) - level)
        for _ in range(2):
            moves = xp.freeze(slope(offset)) != 0
            change = (self(offset) - level - residual) / xp.where(moves, slope(offset), xp.inf)
            offset = offset - (change - xp.freeze(change))
        return offset

    def slope(self) -> "Piece":
        return Piece(self.terms[1:] * along(np.arange(1.0, len(self.terms)), self.terms.ndim - 1))


def slack(values: Array) -> Array:
    """For each value, how far a smooth hill beside it could rise above it: twice what a parabola would."""
    bend = 2 * values[1:-1] - values[2:] - values[:-2]
    bend = join(bend[:1], bend[:1], bend, bend[-1:], bend[-1:])
    most = xp.fmax(xp.fmax(bend[:-2], bend[2:]), xp.fmax(bend[1:-1], 0)) / 4
    # On a slope a hill takes a kink, which shows in the fourth difference.
    on_top = (values >= join(values[:1], values[:-1])) & (values >= join(values[1:], values[-1:]))
    return xp.where(on_top, most, xp.fmin(most, xp.abs(2 * bend[1:-1] - bend[2:] - bend[:-2])))


def lowest(table: Array) -> tuple[Array, Array]:
    """The index and value of each function's least entry. The index is 0 if another valley may be lower."""
    table = xp.freeze(table)
    least = table.min(0)
    falls = table[1:] < table[:-1]
    if xp.known(falls[1:] > falls[:-1]) is not False:  # perhaps only noise on a plateau
        falls = table[1:] < table[:-1] * (1 - by_precision(table, 1e-10, 1e-5))

    def among_several() -> Array:
        index, yes = xp.argmin(table, 0), xp.ones_like(falls[:1])
        valleys = join(yes, falls) & join(~falls, yes)
        others = xp.abs(along(np.arange(len(table)), index.ndim) - index) > 1
        rivals = valleys & others & (table - slack(-table) < least)
        return xp.where(rivals.any(0), 0, index).astype(np.int32)

    index = xp.cond(
        (falls[1:] > falls[:-1]).any(), among_several, lambda: falls.sum(0, dtype=np.int16).astype(np.int32)
    )
    return xp.where(xp.isnan(least), 0, index), least


def valley(piece: Piece) -> tuple[Array, Array]:
    """The offset of the minimum beside the middle, and its error: infinite if there is none."""
    slope = piece.slope()
    rough = Piece(slope.terms[:6]).solve(0.0, -slope.terms[0] / slope.terms[1], 2)[0]
    offset, curvature = slope.solve(0.0, rough, 1)
    error = np.pi * piece.error / curvature + (offset - rough) ** 2
    return slope.follow(0.0, offset), xp.where((curvature > 0) & (xp.abs(offset) < 1), error, xp.inf)


class Crossing(NamedTuple):
    row: Array
    offset: Array
    error: Array  # in lattice steps; infinite if the level is out of range

    def read(self, table: Array) -> tuple[Array, Array]:
        """Another table at the same place, and the error of that."""
        if math.prod(shape_of(table[0], self.row)) < 8 * self.row.size:
            piece = Piece.around(table, self.row)
            return piece(self.offset), piece.error

        # Many functions are read at each place, so its weights are spread out for a matrix product.
        basis = lagrange_coefficients(tuple(range(-REACH, REACH + 1)))
        centre = xp.clip(self.row, REACH, len(table) - 1 - REACH)
        taps = along(np.arange(len(table)), self.row.ndim) - (centre - REACH)
        inside = (taps >= 0) & (taps <= 2 * REACH)
        taps = xp.clip(taps, 0, 2 * REACH)

        def applied(weights: Array) -> Array:
            return contract(table, xp.where(inside, xp.pick(weights, taps), 0))

        value = applied(polynomial(self.offset, [along(row, self.row.ndim) for row in basis]))
        error = _error(REACH, *(xp.freeze(applied(along(row, self.row.ndim))) for row in basis[-2:]))
        return value, xp.where(centre == self.row, error, xp.nan)


def first_true(holds: Callable[[Array], Array], count: int, shape: tuple[int, ...]) -> Array:
    """By bisection, the first index above zero from which on something holds; or the last."""
    last = count - 1

    def halve(_: int, state: tuple) -> tuple:
        index, stride = state
        return index + stride * ~holds(xp.minimum(index + stride, last)), stride // 2

    start = xp.zeros(shape, np.int32), np.int32(1 << last.bit_length() - 1)
    return xp.minimum(xp.repeat_loop(last.bit_length(), halve, start)[0] + 1, last)


def _nearest(table: Array, level: Array) -> Array:
    """The index of the entry of a rising table that is nearest to `level`."""

    def entry(index: Array) -> Array:
        return xp.pick(table, index[None])[0]

    index = first_true(lambda index: ~(entry(index) < level), len(table), shape_of(table[0], level))
    return index - ~(entry(index - 1) + entry(index) < 2 * level)


def crossing(table: Array, level: Array) -> Crossing:
    """Where rising functions reach `level`."""
    index = _nearest(*xp.freeze((table, level)))
    piece = Piece.around(table, index)
    rough, _ = Piece(piece.terms[:6]).solve(level, xp.zeros(index.shape, table.dtype), 3)
    offset, slope = piece.solve(level, rough, 1)
    error = xp.where((slope > 0) & (xp.abs(offset) < 1), piece.error / slope + (offset - rough) ** 2, xp.inf)
    return Crossing(index, piece.follow(level, offset), error)


def interpolate(x: Array, xs: Array, ys: Array, first: Array, count: int) -> Array:
    """On the broken line through `count` knots from the place `first`, and straight on beyond its ends.

    The knots lie along the first axis. Their other axes broadcast with `x` and `first`.
    """
    shape = shape_of(x, first, xs[0], ys[0])
    xs, ys = (y.reshape(len(y), *[1] * (len(shape) + 1 - y.ndim), *y.shape[1:]) for y in (xs, ys))
    place, left = xp.broadcast_to(first, shape)[None], count - 1
    while left > 1:
        half = left // 2
        place, left = place + half * (xp.pick(xp.freeze(xs), place + half) <= x), left - half
    x0, x1, y0, y1 = (xp.pick(y, place + i)[0] for y in (xs, ys) for i in (0, 1))
    return y0 + (x - x0) * ((y1 - y0) / (x1 - x0))


def sparingly(f: Callable[[Array], Array], x: Array, others: tuple[int, ...], density: float) -> Array:
    """f(x), for a dear and smooth `f` whose other arguments have this shape.

    Where x has many values along axes of its own, NumPy takes only `density` Chebyshev points a unit.
    """
    shape = np.broadcast_shapes(np.shape(x), others)
    if not xp.eager or math.prod(shape) < max(np.size(x) * math.prod(others), 1000):
        return f(x)
    middle, half = (x.max() + x.min()) / 2, (x.max() - x.min()) / 2
    if not 0 < half < (0.7 * x.size - 5) / (2 * density):
        return f(x)
    orders = np.arange(5 + round(2 * density * float(half)))
    angles = np.pi * (orders + 0.5) / orders.size
    cosines = np.cos(np.outer(orders, angles)) * np.where(orders, 2, 1)[:, None] / orders.size
    series = transform(cosines, f(middle + half * along(np.cos(angles), len(shape))))
    return contract(
        series, xp.cos(along(orders, len(shape)) * xp.arccos(xp.clip((x - middle) / half, -1, 1)))
    )

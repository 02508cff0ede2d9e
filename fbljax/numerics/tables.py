"""Minima and crossings of many smooth functions at once, from their values on a lattice along axis 0."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.numerics.arrays import along, by_precision, join, shape_of, xp
from fbljax.numerics.derivatives import as_root_of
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


def _centred_coefficients(reach: int) -> np.ndarray:
    return lagrange_coefficients(tuple(range(-reach, reach + 1)))


def _interpolation_error(reach: int, last_but_one: Array, last: Array) -> Array:
    """The size of an interpolant's last two terms near the middle, which bounds the next ones.

    The one before the last counts too, as the last can vanish by chance.
    """
    size = math.prod(n + 0.5 for n in range(reach)) ** 2
    return xp.maximum(xp.abs(last), xp.abs(last_but_one) * (0.4 / reach)) * size


class _Solving(NamedTuple):
    offset: Array
    slope: Array


class Piece(NamedTuple):
    """The polynomial through an odd number of values, as a function of the offset from the middle one.

    `terms` holds its coefficients along the first axis, the constant first. An offset counts lattice steps.
    """

    terms: Array

    @classmethod
    def through(cls, values: Array) -> "Piece":
        reach = len(values) // 2
        middle = values[reach]  # taking it out keeps the digits of the differences
        terms = transform(_centred_coefficients(reach), values - middle)
        return cls(terms + middle * along(np.arange(len(values)) == 0, middle.ndim))

    @classmethod
    def around(cls, table: Array, index: Array) -> "Piece":
        """The polynomial around an index of the table, or NaN if that is too near an end."""
        centre = xp.clip(index, REACH, len(table) - 1 - REACH)
        values = xp.pick(table, centre + along(np.arange(-REACH, REACH + 1, dtype=np.int32), index.ndim))
        return cls.through(xp.where(centre == index, values, xp.nan))

    def __call__(self, offset: Array) -> Array:
        return polynomial(offset, list(self.terms))

    @property
    def error(self) -> Array:
        """About how far it is from the function, near the middle."""
        return _interpolation_error(len(self.terms) // 2, *xp.freeze(self.terms[-2:]))

    def slope(self) -> "Piece":
        return Piece(self.terms[1:] * along(np.arange(1.0, len(self.terms)), self.terms.ndim - 1))

    def solve(self, level: Array | float, offset: Array, steps: int) -> _Solving:
        """Newton's method from `offset` to where the polynomial has this level. It gives no derivatives."""
        piece, level, offset = xp.freeze((self, level, offset))

        def step(_: int, last: _Solving) -> _Solving:
            slope = piece.slope()(last.offset)
            return _Solving(last.offset - (piece(last.offset) - level) / slope, slope)

        return xp.repeat_loop(steps, step, _Solving(offset, offset))

    def follow(self, level: Array | float, offset: Array) -> Array:
        """`offset`, with the derivatives that keep the polynomial at `level`."""
        return as_root_of(Partial(_above_level, self, level), offset, xp.array(True))


def _above_level(piece: Piece, level: Array, offset: Array) -> Array:
    return piece(offset) - level


def slack(values: Array) -> Array:
    """For each value, how far a smooth hill beside it could rise above it: twice what a parabola would."""
    bend = 2 * values[1:-1] - values[2:] - values[:-2]
    bend = join(bend[:1], bend[:1], bend, bend[-1:], bend[-1:])
    most = xp.fmax(xp.fmax(bend[:-2], bend[2:]), xp.fmax(bend[1:-1], 0)) / 4
    # On a slope a hill takes a kink, which shows in the fourth difference.
    on_top = (values >= join(values[:1], values[:-1])) & (values >= join(values[1:], values[-1:]))
    return xp.where(on_top, most, xp.fmin(most, xp.abs(2 * bend[1:-1] - bend[2:] - bend[:-2])))


def lowest(table: Array, may_have_rivals: bool) -> Array:
    """The index of each function's least entry, or 0 if another valley may be lower.

    Unless it `may_have_rivals`, any second valley counts as such, which needs a smaller kernel.
    """
    table = xp.freeze(table)
    noise = by_precision(table, 1e-10, 1e-5)  # on a plateau

    def falls(before: Array, after: Array) -> Array:
        return after < before * (1 - noise)

    def has_turned(index: Array) -> Array:
        return ~falls(*xp.pick(table, index + along(np.array([-1, 0], np.int32), index.ndim)))

    index = first_true(has_turned, len(table), table.shape[1:]) - 1
    numbers = along(np.arange(len(table), dtype=np.int32), index.ndim)
    falling = falls(table[:-1], table[1:])
    has_others = (falling != (numbers[:-1] < index)).any(0)
    if not may_have_rivals:
        return xp.where(has_others, 0, index)

    def among_several() -> Array:
        best = xp.argmin(table, 0)
        yes = xp.ones_like(falling[:1])
        valleys = join(yes, falling) & join(~falling, yes) & (xp.abs(numbers - best) > 1)
        rivals = valleys & (table - slack(-table) < xp.pick(table, best[None]))
        return xp.where(rivals.any(0), 0, best).astype(np.int32)

    return xp.cond(has_others.any(), among_several, lambda: index.astype(np.int32))


def valley(piece: Piece) -> tuple[Array, Array]:
    """The offset of the minimum beside the middle, and its error, which is infinite if there is none."""
    slope = piece.slope()
    rough, _ = Piece(slope.terms[:6]).solve(0.0, -slope.terms[0] / slope.terms[1], 2)
    offset, curvature = slope.solve(0.0, rough, 1)
    error = np.pi * piece.error / curvature + (offset - rough) ** 2
    return slope.follow(0.0, offset), xp.where((curvature > 0) & (xp.abs(offset) < 1), error, xp.inf)


class Crossing(NamedTuple):
    """A place in a table: a row, an offset from it, and the error of that in lattice steps."""

    row: Array
    offset: Array
    error: Array

    def read(self, table: Array) -> tuple[Array, Array]:
        """Another table at the same place, and the error of that."""
        if math.prod(shape_of(table[0], self.row)) < 8 * self.row.size:
            piece = Piece.around(table, self.row)
            return piece(self.offset), piece.error

        # Many functions are read at each place, so its weights are spread out for a matrix product.
        basis = [along(row, self.row.ndim) for row in _centred_coefficients(REACH)]
        centre = xp.clip(self.row, REACH, len(table) - 1 - REACH)
        taps = along(np.arange(len(table), dtype=np.int32), self.row.ndim) - (centre - REACH)
        inside = (taps >= 0) & (taps <= 2 * REACH)
        taps = xp.clip(taps, 0, 2 * REACH)

        def applied(weights: Array) -> Array:
            return contract(table, xp.where(inside, xp.pick(weights, taps), 0))

        value = applied(xp.once(polynomial(self.offset, basis)))
        error = _interpolation_error(REACH, *(xp.freeze(applied(row)) for row in basis[-2:]))
        return value, xp.where(centre == self.row, error, xp.nan)


class _Bisection(NamedTuple):
    last_false: Array
    stride: Array


def first_true(holds: Callable[[Array], Array], count: int, shape: tuple[int, ...]) -> Array:
    """By bisection, the first index above zero from which on something holds; or else the last."""
    last = count - 1
    steps = last.bit_length()

    def halve(_: int, state: _Bisection) -> _Bisection:
        is_false = ~holds(xp.minimum(state.last_false + state.stride, last))
        return _Bisection(state.last_false + state.stride * is_false, state.stride // 2)

    start = _Bisection(xp.zeros(shape, np.int32), xp.array(2 ** (steps - 1), np.int32))
    return xp.minimum(xp.repeat_loop(steps, halve, start).last_false + 1, last)


def _nearest(table: Array, level: Array) -> Array:
    """The index of the entry of a rising table that is nearest to `level`."""

    def entry(index: Array) -> Array:
        return xp.pick(table, index[None])[0]

    index = first_true(lambda index: ~(entry(index) < level), len(table), shape_of(table[0], level))
    return index - ~(entry(index - 1) + entry(index) < 2 * level)


def crossing(table: Array, level: Array) -> Crossing:
    """Where rising functions reach `level`. The error is infinite if that is out of their range."""
    index = _nearest(*xp.freeze((table, level)))
    piece = Piece.around(table, index)
    rough, _ = Piece(piece.terms[:6]).solve(level, xp.zeros(index.shape, table.dtype), 3)
    offset, slope = piece.solve(level, rough, 1)
    error = xp.where((slope > 0) & (xp.abs(offset) < 1), piece.error / slope + (offset - rough) ** 2, xp.inf)
    return Crossing(index, piece.follow(level, offset), error)


def interpolate(x: Array, xs: Array, ys: Array, first: Array, count: int) -> Array:
    """The y on the broken line through `count` knots from the index `first`, and straight on beyond its ends.

    The knots lie along the first axis. Their other axes broadcast with `x` and `first`.
    """
    shape = shape_of(x, first, xs[0], ys[0])
    xs, ys = (y.reshape(len(y), *[1] * (len(shape) + 1 - y.ndim), *y.shape[1:]) for y in (xs, ys))
    index = xp.broadcast_to(first, shape)[None]
    left = count - 1
    while left > 1:
        half = left // 2
        index = index + half * (xp.pick(xp.freeze(xs), index + half) <= x)
        left -= half
    x0, x1 = (xp.pick(xs, index + i)[0] for i in (0, 1))
    y0, y1 = (xp.pick(ys, index + i)[0] for i in (0, 1))
    return y0 + (x - x0) * ((y1 - y0) / (x1 - x0))

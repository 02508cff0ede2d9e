"""The largest eigenvalue of symmetric, block tridiagonal matrices with no negative entry.

A vector is a stack of columns, by block and then by matrix.
"""

from typing import NamedTuple

from jax import Array

from fbljax.numerics.arrays import join, xp

_SOLVES, _MOST_SHIFTS = 3, 60


def _dot(x: Array, y: Array) -> Array:
    return (x * y).sum((0, 2), keepdims=True)


def _unit(x: Array) -> Array:
    return x / xp.sqrt(_dot(x, x))


class Band(NamedTuple):
    diagonal: Array
    upper: Array  # right of each diagonal block; the last is zero

    @classmethod
    def of_pairs(cls, pairs: Array) -> "Band":
        """The sum of matrices that each cover two neighbouring blocks."""
        size = pairs.shape[-1] // 2
        zero = xp.zeros_like(pairs[:1, :, :size, :size])
        if len(pairs) == 1:
            return cls(pairs, xp.zeros_like(pairs))
        diagonal = join(pairs[..., :size, :size], zero) + join(zero, pairs[..., size:, size:])
        return cls(diagonal, join(pairs[..., :size, size:], zero))

    def times(self, x: Array) -> Array:
        y = xp.product(self.diagonal, x)
        if len(x) == 1:
            return y
        return y + xp.product(self.upper, xp.roll(x, -1, 0)) + xp.roll(xp.product(self.upper.mT, x), 1, 0)

    def inverses(self, shift: Array) -> Array:
        """Of the pivot blocks of shift − this."""

        def eliminate(fill: Array, blocks: tuple) -> tuple[Array, Array]:
            inverse = xp.linalg.inv(blocks[0] - fill)
            return xp.product(blocks[1].mT, xp.product(inverse, blocks[1])), inverse

        pivots = shift * xp.eye(self.diagonal.shape[-1], dtype=shift.dtype) - self.diagonal
        if len(pivots) == 1:
            return xp.linalg.inv(pivots)
        return xp.scan(eliminate, xp.zeros_like(pivots[0]), (pivots, self.upper))[1]

    def solve(self, inverses: Array, x: Array) -> Array:
        def down(carried: Array, row: tuple) -> tuple[Array, Array]:
            part = xp.product(row[0], row[2] + carried)
            return xp.product(row[1].mT, part), part

        def up(below: Array, row: tuple) -> tuple[Array, Array]:
            return (y := row[2] + xp.product(row[0], xp.product(row[1], below))), y

        if len(x) == 1:
            return xp.product(inverses, x)
        parts = xp.scan(down, xp.zeros_like(x[0]), (inverses, self.upper, x))[1]
        return xp.scan(up, xp.zeros_like(x[0]), (inverses, self.upper, parts), reverse=True)[1]


def _noda(band: Band) -> Array:
    """Inverse iteration, shifted by the bound on the eigenvalue that a positive vector gives."""

    def advance(state: tuple) -> tuple:
        x, shift, _, count = state
        inverses = band.inverses(shift)

        def iterate(_: int, pair: tuple) -> tuple:
            return (x := _unit(pair[1])), band.solve(inverses, x)

        x, y = xp.repeat_loop(_SOLVES, iterate, (x, x))
        above = xp.where(y > 1e-10 * y.max((0, 2), keepdims=True), x / y, xp.inf).min((0, 2), keepdims=True)
        change = _unit(y) - x
        goes_on = (_dot(change, change) > 1e-17) & (1 / _dot(x, y) > 1e-11 * shift)
        return _unit(y), xp.where(goes_on, shift - 0.999 * above, shift), goes_on.any(), count + 1

    ones = xp.ones_like(band.diagonal[..., :1])
    start = (ones, 1.0001 * band.times(ones).max((0, 2), keepdims=True) + 1e-200, xp.array(True), 0)
    return xp.while_loop(lambda state: state[2] & (state[3] < _MOST_SHIFTS), advance, start)[0]


def top_pair(band: Band) -> tuple[Array, Array]:
    """The eigenvalue and its unit vector. Two of Newton's steps give that two derivatives."""
    x = found = _noda(frozen := xp.freeze(band))
    if not xp.eager:
        inverses = frozen.inverses(_dot(x, frozen.times(x)) * (1 + 1e-11))

        def across(y: Array) -> Array:
            return y - _dot(found, y) * found

        def step(x: Array, _: None) -> tuple[Array, None]:
            image = band.times(x)
            change = across(frozen.solve(inverses, across(image - _dot(found, image) * x)))
            return x + (change - xp.freeze(change)), None

        x = _unit(xp.scan(step, x, length=2)[0])
    return _dot(x, band.times(x)).ravel(), x

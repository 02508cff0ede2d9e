"""The top eigenvector of Aᵀ·diag(w)·A, for many banded matrices A and weights w with no negative entry.

A small product is one dense block, which is squared repeatedly. A large one is block tridiagonal, and goes
through Noda's inverse iteration.
"""

from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.numerics.arrays import by_precision, join, xp
from fbljax.numerics.derivatives import as_value_of

_MOST_SQUARINGS = 48
_MOST_SHIFTS = 60
_SOLVES_A_SHIFT = 3


def _dot(x: Array, y: Array) -> Array:
    return (x * y).sum((0, 2), keepdims=True)


def _unit(x: Array) -> Array:
    return x / xp.sqrt(_dot(x, x))


def _overlapped(first_halves: Array, second_halves: Array) -> Array:
    """By block, the sum of what the two pairs of neighbouring blocks that hold it give it."""
    zero = xp.zeros_like(first_halves[:1])
    return join(first_halves, zero) + join(zero, second_halves)


class Band(NamedTuple):
    """Symmetric, block tridiagonal matrices. The axes are the block, the matrix, the row and the column.

    A vector has the same axes, with one column.

    Attributes:
        upper: the block to the right of each diagonal one. The last is zero.
    """

    diagonal: Array
    upper: Array

    def times(self, x: Array) -> Array:
        y = xp.product(self.diagonal, x)
        if len(x) == 1:
            return y
        return y + xp.product(self.upper, xp.roll(x, -1, 0)) + xp.roll(xp.product(self.upper.mT, x), 1, 0)

    def scaled(self, scales: Array) -> "Band":
        """With its rows and its columns multiplied by this vector."""
        return Band(self.diagonal * scales * scales.mT, self.upper * scales * xp.roll(scales, -1, 0).mT)

    def pivot_inverses(self, shift: Array) -> Array:
        """The inverses of the pivot blocks in the elimination of shift − this."""

        def eliminate(fill: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            block, upper = row
            inverse = xp.linalg.inv(block - fill)
            return xp.product(upper.mT, xp.product(inverse, upper)), inverse

        blocks = shift * xp.eye(self.diagonal.shape[-1], dtype=shift.dtype) - self.diagonal
        return xp.scan(eliminate, xp.zeros_like(blocks[0]), (blocks, self.upper))[1]

    def solve(self, inverses: Array, x: Array) -> Array:
        """(shift − this)⁻¹·x, from the `pivot_inverses` at that shift."""

        def forwards(carried: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, upper, given = row
            part = xp.product(inverse, given + carried)
            return xp.product(upper.mT, part), part

        def backwards(below: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, upper, part = row
            solved = part + xp.product(inverse, xp.product(upper, below))
            return solved, solved

        zero = xp.zeros_like(x[0])
        parts = xp.scan(forwards, zero, (inverses, self.upper, x))[1]
        return xp.scan(backwards, zero, (inverses, self.upper, parts), reverse=True)[1]


class TallBand(NamedTuple):
    """Matrices A whose rows come in groups. Each group is zero outside two neighbouring blocks of columns.

    A vector over the columns is laid out as for a `Band`, and one over the rows like a column of `entries`.

    Attributes:
        entries: by matrix, group, row and column, within the group's two blocks.
        membership: by matrix, pair of blocks and group, one where the group lies in that pair and else zero.
            It is None for dense matrices, which are one group and one block.
    """

    entries: Array
    membership: Array | None

    def _sum_by_pair(self, values: Array) -> Array:
        """From the axes (matrix, group, ...) to (pair, matrix, ...)."""
        sums = xp.product(self.membership, values.reshape(*values.shape[:2], -1))
        return sums.reshape(*sums.shape[:2], *values.shape[2:]).swapaxes(0, 1)

    def times(self, x: Array) -> Array:
        if self.membership is None:
            return xp.product(self.entries, x[0, :, None])
        pairs = xp.concatenate([x[:-1], x[1:]], 2)[..., 0].swapaxes(0, 1)
        return xp.product(self.entries, xp.product(self.membership.mT, pairs)[..., None])

    def transposed_times(self, y: Array) -> Array:
        parts = xp.product(y.mT, self.entries).mT
        if self.membership is None:
            return parts.swapaxes(0, 1)
        return _overlapped(*xp.split(self._sum_by_pair(parts), 2, 2))

    def gram(self, weights: Array) -> Band:
        """Aᵀ·diag(weights)·A."""
        parts = xp.product(self.entries.mT, self.entries * weights)
        if self.membership is None:
            return Band(parts.swapaxes(0, 1), xp.zeros_like(parts.swapaxes(0, 1)))
        pairs = self._sum_by_pair(parts)
        size = pairs.shape[-1] // 2
        upper = pairs[..., :size, size:]
        diagonal = _overlapped(pairs[..., :size, :size], pairs[..., size:, size:])
        return Band(diagonal, join(upper, xp.zeros_like(upper[:1])))


class _Power(NamedTuple):
    """A power of a matrix, and its squared norm. It is the square of a matrix whose norm is one."""

    matrix: Array
    norm: Array
    squarings: Array | int


def _by_squaring(band: Band) -> Array:
    """The vector of one block. The norm of a square is the square of the norm only at rank one."""
    least = by_precision(band.diagonal, 1e-70, 1e-18)  # keeps clear of subnormal numbers, which are slow

    def power_of(matrix: Array, squarings: Array | int) -> _Power:
        return _Power(matrix, (matrix * matrix).sum((1, 2), keepdims=True), squarings)

    def square(power: _Power) -> _Power:
        scaled = power.matrix * power.norm**-0.5 + least
        return power_of(xp.product(scaled, scaled), power.squarings + 1)

    def goes_on(power: _Power) -> Array:
        most_mixed = by_precision(power.norm, 1e-9, 1e-3)
        is_mixed = xp.where(power.norm < 1 - most_mixed, 1.0, 0.0).sum() > 0
        return (is_mixed | (power.squarings == 0)) & (power.squarings < _MOST_SQUARINGS)

    power = xp.while_loop(goes_on, square, power_of(band.diagonal[0], 0)).matrix
    return xp.product(power, xp.product(power, power.sum(2, keepdims=True)))[None]


class _Shifted(NamedTuple):
    vector: Array
    shift: Array
    is_moving: Array
    shifts: Array | int


def _by_inverse_iteration(band: Band) -> Array:
    """Noda's method: each shift is the upper bound on the eigenvalue that a positive vector gives."""

    def advance(state: _Shifted) -> _Shifted:
        inverses = band.pivot_inverses(state.shift)

        def iterate(_: int, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
            _given, solved = vectors
            given = _unit(solved)
            return given, band.solve(inverses, given)

        given, solved = xp.repeat_loop(_SOLVES_A_SHIFT, iterate, (state.vector, state.vector))
        matters = solved > 1e-10 * solved.max((0, 2), keepdims=True)
        room = xp.where(matters, given / solved, xp.inf).min((0, 2), keepdims=True)
        change = _unit(solved) - given
        is_moving = _dot(change, change) > 1e-17
        is_moving = is_moving & (1 / _dot(given, solved) > 1e-11 * state.shift)
        shift = xp.where(is_moving, state.shift - 0.999 * room, state.shift)
        return _Shifted(_unit(solved), shift, is_moving.any(), state.shifts + 1)

    def goes_on(state: _Shifted) -> Array:
        return state.is_moving & (state.shifts < _MOST_SHIFTS)

    ones = xp.ones_like(band.diagonal[..., :1])
    bound = 1.0001 * band.times(ones).max((0, 2), keepdims=True) + 1e-200
    return xp.while_loop(goes_on, advance, _Shifted(ones, bound, xp.array(True), 0)).vector


def _perturbed(band: Band, vector: Array) -> Array:
    """The vector, with the two derivatives that two of Newton's steps give it."""
    frozen = xp.freeze(band)
    found = _unit(vector)
    inverses = frozen.pivot_inverses(
        _dot(found, frozen.times(found)) * (1 + by_precision(found, 1e-11, 1e-5))
    )

    def orthogonal(y: Array) -> Array:
        return y - _dot(found, y) * found

    def step(x: Array, _: None) -> tuple[Array, None]:
        image = band.times(x)
        change = orthogonal(frozen.solve(inverses, orthogonal(image - _dot(found, image) * x)))
        return x + (change - xp.freeze(change)), None

    return xp.scan(step, found, length=2)[0] * _dot(found, vector)


def top_eigenvector(band: Band) -> Array:
    """A positive eigenvector of the largest eigenvalue, right to rounding."""
    find = _by_squaring if len(band.diagonal) == 1 else _by_inverse_iteration
    vector = find(xp.freeze(band))
    return as_value_of(Partial(_perturbed, band, vector), vector)

"""The largest eigenvalue of many small matrices with no negative entry, which fill the last two axes.

Repeated squaring needs no subtraction, so even the least element of an eigenvector keeps its digits. A nearly
reducible chain has entries such as 1 − 1e-17, which round to 1. So each row's sum minus one, its surplus, is
carried beside the matrix, and the rows are held to it.
"""

from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.derivatives import as_value_of
from fbljax.numerics.quadrature import NOTHING, Scaled

_MOST_SQUARINGS = 1100  # a chain that is left with the least positive chance has mixed by then


class _Eigenvectors(NamedTuple):
    """The left and the right eigenvector of `matrix`. Their dot product is one."""

    matrix: Array
    left: Array
    right: Array


class _Power(NamedTuple):
    """A power of a matrix, scaled so that its largest row sums to one.

    Attributes:
        excess_rank: about twice the second eigenvalue over the first, two squarings ago.
    """

    matrix: Array
    surplus: Array
    excess_rank: Array
    next_excess_rank: Array
    squarings: Array | int


def _applied(matrix: Array, vector: Array) -> Array:
    return xp.product(matrix, vector[..., None])[..., 0]


def _identity(like: Array) -> Array:
    return xp.eye(like.shape[-1], dtype=like.dtype)


def _balance(logs: Array) -> tuple[Array, Array]:
    """A level and potentials p, such that no ln M[j, k] + p[j] − p[k] is far above the level.

    The level is the best mean of a cycle, by Karp's method, so the eigenvalue is at least its exponential.
    """
    size = logs.shape[-1]
    zeros = xp.zeros(logs.shape[:-1], logs.dtype)
    best_loop = xp.diagonal(logs, 0, -2, -1).max(-1)
    if xp.known(best_loop > logs.max((-2, -1)) - 8):
        return best_loop, zeros

    def extend(best_paths: Array, _: tuple) -> tuple[Array, Array]:
        return (best_paths[..., None] + logs).max(-2), best_paths

    lengths = xp.arange(size, dtype=logs.dtype).reshape(-1, *[1] * zeros.ndim)
    longest, paths = xp.scan(extend, zeros, (lengths,))
    level = ((longest - paths) / (size - lengths)).min(0).max(-1)
    return level, (paths - lengths * level[..., None]).max(0)


def _rescaled(matrix: Array, surplus: Array) -> tuple[Array, Array]:
    """The matrix over its largest row sum, and its surplus. A small surplus is truer than its row's sum."""
    sums = matrix.sum(-1)
    is_small = xp.abs(surplus) < 0.5
    true_sums = xp.where(is_small, 1 + surplus, sums)
    surplus = xp.where(is_small, surplus, sums - 1)
    largest = true_sums.max(-1, keepdims=True)
    surplus = xp.where(largest > 0.5, surplus - surplus.max(-1, keepdims=True), true_sums - largest)
    scales = xp.where(is_small, true_sums / sums, 1) / largest
    return matrix * scales[..., None], surplus / largest


def _squared(power: _Power) -> _Power:
    square = xp.product(power.matrix, power.matrix)
    # The trace of a square is the square of the trace only at rank one.
    ratio = xp.trace(square, 0, -2, -1) / xp.trace(power.matrix, 0, -2, -1) ** 2
    matrix, surplus = _rescaled(square, power.surplus + _applied(power.matrix, power.surplus))
    excess_rank = xp.nan_to_num(xp.abs(ratio - 1)).max()
    return _Power(matrix, surplus, power.next_excess_rank, excess_rank, power.squarings + 1)


def _eigenvectors(matrix: Array, surplus: Array) -> _Eigenvectors:
    """For a largest eigenvalue that is not far below one. The vectors have no derivatives."""

    def goes_on(power: _Power) -> Array:
        return (power.excess_rank > by_precision(matrix, 1e-9, 1e-4)) & (power.squarings < _MOST_SQUARINGS)

    aperiodic = (xp.freeze(matrix) + _identity(matrix)) / 2
    one = xp.ones((), matrix.dtype)
    limit = xp.while_loop(goes_on, _squared, _Power(aperiodic, xp.freeze(surplus) / 2, one, one, 0)).matrix
    left = limit.sum(-2)
    right = limit.sum(-1)
    return _Eigenvectors(matrix, left / (left * right).sum(-1, keepdims=True), right)


def _perturbed_right(vectors: _Eigenvectors) -> Array:
    """The right eigenvector, with the two derivatives that two rounds of perturbation theory give it."""
    frozen, left, right = xp.freeze(vectors)
    identity = _identity(frozen)
    # The diagonal of eigenvalue − matrix follows from the other entries with no subtraction.
    others = frozen * (1 - identity)
    eigenvalue = (left * _applied(frozen, right)).sum(-1, keepdims=True)
    diagonal = xp.where(right > 0, _applied(others, right) / right, eigenvalue)
    scale = diagonal.max(-1, keepdims=True)
    scale = xp.where(scale > 0, scale, 1)
    diagonal = diagonal + scale * by_precision(frozen, 1e-14, 1e-6)
    projector = (scale * right)[..., None] * left[..., None, :]
    resolvent = xp.linalg.inv(identity * diagonal[..., None] - others + projector)
    perturbed = right
    for _ in range(2):
        image = _applied(vectors.matrix - frozen, perturbed)
        perturbed = right + _applied(resolvent, image - (left * image).sum(-1, keepdims=True) * perturbed)
    return perturbed


def _right(vectors: _Eigenvectors) -> Array:
    return as_value_of(Partial(_perturbed_right, vectors), vectors.right)


def perron(
    chances: Array, scales: Scaled, near_one: Array | bool = False, shortfalls: Array | float = 0.0
) -> tuple[Array, Scaled]:
    """ln of the largest eigenvalue of chances[j, k]·scales[k], and its right eigenvector.

    Where `near_one` is set, the rows of `chances` sum to one, and `shortfalls` is 1 − scales with all its
    digits.
    """
    logs = xp.freeze(Scaled(0.0, chances).log() + scales.log()[..., None, :])
    level, potentials = _balance(xp.maximum(logs, NOTHING))
    level = xp.where(near_one, 0, level)
    near_one = xp.asarray(near_one)[..., None]
    potentials = xp.where(near_one, 0, potentials)
    shifts = potentials[..., None] + (scales.exponent - potentials - level[..., None])[..., None, :]
    matrix = chances * xp.exp(xp.minimum(shifts, by_precision(logs, 600, 70))) * scales.factor[..., None, :]
    lost = _applied(chances, shortfalls + xp.zeros_like(potentials))
    vectors = _eigenvectors(matrix, xp.where(near_one, -lost, matrix.sum(-1) - 1))
    right = _right(vectors)
    eigenvalue = (vectors.left * _applied(matrix, right)).sum(-1)
    return level + xp.log(eigenvalue), Scaled(-potentials, right)


def stationary_law(transition: Array) -> Array:
    """The long-run chance of each state of one irreducible chain."""
    vectors = _eigenvectors(transition, xp.zeros_like(transition[0]))
    # The diagonal is whatever the other entries leave, so that its derivative keeps the digits of theirs.
    others = transition * (1 - _identity(transition))
    generator = others - _identity(transition) * others.sum(1)[:, None]
    law = _right(_Eigenvectors(generator.T, vectors.right, vectors.left))
    return law / law.sum()

"""The largest eigenvalue of many small matrices with no negative entry, in their last two axes.

Squaring needs no subtraction, so even the least element of an eigenvector keeps its digits.
"""

from jax import Array

from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.quadrature import NOTHING, Scaled

_MOST_SQUARINGS = 64


def _balance(logs: Array) -> tuple[Array, Array]:
    """A level and potentials p, such that no ln M[j, k] + p[j] − p[k] is far above the level.

    The level is the best mean of a cycle, by Karp's method, so the eigenvalue is at least its exponential.
    """
    size, start = logs.shape[-1], xp.zeros(logs.shape[:-1], logs.dtype)
    level = xp.diagonal(logs, 0, -2, -1).max(-1)
    if xp.known(level > logs.max((-2, -1)) - 8):
        return level, start

    def extend(best: Array, _: tuple) -> tuple[Array, Array]:
        return (best[..., None] + logs).max(-2), best

    lengths = xp.arange(size, dtype=logs.dtype).reshape(-1, *[1] * start.ndim)
    longest, paths = xp.scan(extend, start, (lengths,))
    level = ((longest - paths) / (size - lengths)).min(0).max(-1)
    return level, (paths - lengths * level[..., None]).max(0)


def _vectors(matrix: Array) -> tuple[Array, Array]:
    """The left and right eigenvectors, for an eigenvalue of at least one. Their product is one."""

    def square(state: tuple) -> tuple:
        power = xp.product(state[0], state[0])
        trace = xp.trace(power, 0, -2, -1)
        # The trace of a square is the square of the trace only at rank one.
        return power / trace[..., None, None], state[2], xp.abs(trace - 1).max(), state[3] + 1

    def goes_on(state: tuple) -> Array:
        return ~(state[1] < by_precision(matrix, 1e-9, 1e-4)) & (state[3] < _MOST_SQUARINGS)

    lazy, one = matrix + xp.eye(matrix.shape[-1], dtype=matrix.dtype), xp.ones((), matrix.dtype)  # no period
    power = xp.while_loop(goes_on, square, (lazy / xp.trace(lazy, 0, -2, -1)[..., None, None], one, one, 0))[
        0
    ]
    left, right = power.sum(-2), power.sum(-1)
    return left / (left * right).sum(-1, keepdims=True), right


def _applied(matrix: Array, vector: Array) -> Array:
    return xp.product(matrix, vector[..., None])[..., 0]


def _eigenpair(matrix: Array) -> tuple[Array, Array]:
    """Two of Newton's steps, at a fixed Jacobian, give the vector two derivatives."""
    left, right = _vectors(frozen := xp.freeze(matrix))
    if not xp.eager:
        root = (left * _applied(frozen, right)).sum(-1)[..., None, None]
        eye = xp.eye(matrix.shape[-1], dtype=matrix.dtype) * (1 + by_precision(matrix, 1e-14, 1e-6))
        inverse = xp.linalg.inv(root * (eye + right[..., None] * left[..., None, :]) - frozen)
        for _ in range(2):
            image = _applied(matrix, right)
            change = _applied(inverse, image - (left * image).sum(-1, keepdims=True) * right)
            right = right + (change - xp.freeze(change))
    return (left * _applied(matrix, right)).sum(-1), right


def perron(chances: Array, scales: Scaled) -> tuple[Array, Scaled]:
    """ln of the largest eigenvalue of chances[j, k]·scales[k], and its right eigenvector."""
    logs = xp.freeze(Scaled(0.0, chances).log() + scales.log()[..., None, :])
    level, potentials = _balance(xp.maximum(logs, NOTHING))
    shifts = potentials[..., None] + (scales.exponent - potentials - level[..., None])[..., None, :]
    scaled = xp.exp(xp.minimum(shifts, by_precision(logs, 600, 70))) * scales.factor[..., None, :]
    root, right = _eigenpair(chances * scaled)
    return level + xp.log(root), Scaled(-potentials, right)


def stationary_law(transition: Array) -> Array:
    vector = _eigenpair(transition.T)[1]
    return vector / vector.sum()

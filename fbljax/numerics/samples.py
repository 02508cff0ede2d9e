"""Large weighted samples, reduced to a few thousand points that give nearly the same averages."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, join, xp
from fbljax.numerics.quadrature import flat

_MOST_POINTS, _ORDER = 8192, 6


def condense(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most `_MOST_POINTS` points. `points` are sorted and distinct, and the first may be −inf.

    Each narrow bin is replaced by its two-point Gauss rule, which keeps four moments, has positive weights,
    and leaves a bin of one or two points as it was.
    """
    if points.size <= _MOST_POINTS:
        return points, weights
    skip = int(points[0] == -np.inf)
    x, w, most = points[skip:], weights[skip:], _MOST_POINTS // 2 - 1

    def bins(width: float) -> np.ndarray:
        return np.flatnonzero(np.diff(np.floor((x - x[0]) / width), prepend=-1))

    # Sparse tails leave bins empty, and the ones saved go to make the rest narrower.
    width = (x[-1] - x[0]) / (most - 1)
    starts = bins(width)
    for _ in range(3):
        width *= starts.size / most * 1.02
        if (finer := bins(width)).size > most:
            break
        starts = finer

    mass = np.add.reduceat(w, starts)
    mean = np.add.reduceat(w * x, starts) / mass
    offset = x - np.repeat(mean, np.diff(starts, append=x.size))
    second = w * offset * offset
    variance = np.add.reduceat(second, starts) / mass + 1e-300
    lean = np.add.reduceat(second * offset, starts) / mass / variance / 2
    radius = np.sqrt(variance + lean * lean)
    pairs = mean[:, None] + lean[:, None] + radius[:, None] * [-1, 1]
    shares = mass[:, None] * np.maximum(1 - (lean / radius)[:, None] * [-1, 1], 0) / 2
    return np.r_[points[:skip], pairs.ravel()], np.r_[weights[:skip], shares.ravel()]


def _gauss_rules(
    cells: np.ndarray, x: np.ndarray, w: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of the points in each of `count` cells, by Lanczos's method. `x` is in −1..1."""
    used, cell = np.unique(cells, return_inverse=True)
    mass, jacobi = np.bincount(cell, w), np.zeros((used.size, _ORDER + 1, _ORDER + 1))
    before, vector = np.zeros_like(x), np.sqrt(w / mass[cell])
    for n in range(_ORDER):
        jacobi[:, n, n] = np.bincount(cell, x * vector * vector)
        rest = (x - jacobi[cell, n, n]) * vector - jacobi[cell, n, n - 1] * before
        jacobi[:, n + 1, n] = np.sqrt(np.bincount(cell, rest * rest))
        before, vector = vector, rest / np.maximum(jacobi[cell, n + 1, n], 1e-9)
    points, weights = np.zeros((2, count, _ORDER))
    points[used], vectors = np.linalg.eigh(jacobi[:, :-1, :-1])
    weights[used] = mass[:, None] * np.where(vectors[:, 0] ** 2 > 1e-17, vectors[:, 0] ** 2, 0)
    return points, weights


class Graded(NamedTuple):
    """Gauss rules of a sample on cells at most 1 wide, on their halves, and so on. Weights are logarithms."""

    low: Any
    width: Any
    top_points: Any
    top_weights: Any
    points: Any  # of the finer cells, level by level
    weights: Any
    weight_at_infinity: Any

    @property
    def _levels(self) -> int:
        return (len(self.points) // len(self.top_points) + 1).bit_length() - 1

    @property
    def size(self) -> int:
        return self.top_points.size + 3 * (self._levels + 1) * _ORDER + 1

    def around(self, focus: Array) -> tuple[Array, Array]:
        """Points and weights for a function that is rough at `focus`: no cell is wider than its distance."""
        count, rank = len(self.top_points), focus.ndim
        place = xp.clip(xp.nan_to_num((focus - self.low) / self.width), 0, count - 1e-3)
        near = xp.abs(along(np.arange(count * _ORDER) // _ORDER, rank) - xp.floor(place)) <= 1
        # At each level, three halves of the last level's near cells are no longer near. The finest all count.
        scale = along(np.r_[np.repeat(2 ** np.arange(1, self._levels + 1), 3), [2**self._levels] * 3], rank)
        cell = xp.floor(place * scale).astype(np.int32)
        even, odd = (
            along([*offsets * self._levels, -1, 0, 1], rank) for offsets in ([-2, 2, 3], [-2, 2, -3])
        )
        cell = cell + xp.where(cell % 2 == 0, even, odd)
        inside = (cell >= 0) & (cell < count * scale)
        index = xp.where(inside, cell + count * (scale - 2), 0) * _ORDER + along(np.arange(_ORDER), rank + 1)
        points, weights = xp.take(self.points, index), xp.where(inside, xp.take(self.weights, index), -xp.inf)
        return (
            join(along([-np.inf], rank), along(self.top_points, rank), flat(points)),
            join(
                along(self.weight_at_infinity, rank),
                xp.where(near, -xp.inf, along(self.top_weights, rank)),
                flat(weights),
            ),
        )


def grade(points: np.ndarray, weights: np.ndarray) -> Graded | None:
    """`points` are sorted, and the first may be −inf. None if they are spread too widely to gain by it."""
    used = (points > -np.inf) & (weights > 0)
    x, w = points[used], weights[used]
    span = (x[-1] - x[0]) * (1 + 1e-9) + 1e-9
    if (count := max(16, 1 << int(span / 1.2).bit_length())) > 128:
        return None
    rules = []
    for cells in count << np.arange((_MOST_POINTS // count).bit_length()):
        fraction, cell = np.modf((x - x[0]) / span * cells)
        nodes, masses = _gauss_rules(cell.astype(int), 2 * fraction - 1, w, cells)
        rules.append([x[0] + (np.arange(cells)[:, None] + (nodes + 1) / 2) * span / cells, masses])
    with np.errstate(divide="ignore"):
        top, finer = ((part[0], np.log(part[1])) for part in (rules[0], np.concatenate(rules[1:], 1)))
        return Graded(x[0], span / count, *top, *finer, np.log(weights[points == -np.inf].sum()))

"""Large weighted samples, reduced to a few thousand points that give nearly the same averages."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, join, xp
from fbljax.numerics.quadrature import flat

_MOST_POINTS = 8192
_ORDER = 6  # the nodes of a cell's Gauss rule


def condense(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most 8,192 points and their weights, which stand for the whole sample.

    Each narrow bin is replaced by its two-point Gauss rule, which keeps four moments, has positive weights,
    and leaves a bin of one or two points as it was.

    Args:
        points: sorted and distinct. The first may be −inf.
    """
    if points.size <= _MOST_POINTS:
        return points, weights
    skip = int(points[0] == -np.inf)
    x = points[skip:]
    w = weights[skip:]
    most = _MOST_POINTS // 2 - 1  # bins

    def bins(width: float) -> np.ndarray:
        """The index of the first point in each bin that has any."""
        return np.flatnonzero(np.diff(np.floor((x - x[0]) / width), prepend=-1))

    # Sparse tails leave bins empty, and the ones saved go to make the rest narrower.
    width = (x[-1] - x[0]) / (most - 1)
    starts = bins(width)
    for _ in range(3):
        width *= starts.size / most * 1.02
        finer = bins(width)
        if finer.size > most:
            break
        starts = finer

    mass = np.add.reduceat(w, starts)
    mean = np.add.reduceat(w * x, starts) / mass
    offset = x - np.repeat(mean, np.diff(starts, append=x.size))
    second = w * offset * offset
    variance = np.add.reduceat(second, starts) / mass + 1e-300
    skew = np.add.reduceat(second * offset, starts) / mass / variance / 2
    radius = np.sqrt(variance + skew * skew)
    pairs = mean[:, None] + skew[:, None] + radius[:, None] * [-1, 1]
    shares = mass[:, None] * np.maximum(1 - (skew / radius)[:, None] * [-1, 1], 0) / 2
    return np.r_[points[:skip], pairs.ravel()], np.r_[weights[:skip], shares.ravel()]


def _gauss_rules(
    cells: np.ndarray, x: np.ndarray, w: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss rule of the sample in each of `count` cells, by Lanczos's method.

    Args:
        cells: the cell of each point.
        x: its place in that cell, from −1 to 1.
        w: its weight.
    """
    used, cell = np.unique(cells, return_inverse=True)
    mass = np.bincount(cell, w)
    jacobi = np.zeros((used.size, _ORDER + 1, _ORDER + 1))
    before = np.zeros_like(x)
    vector = np.sqrt(w / mass[cell])
    for n in range(_ORDER):
        jacobi[:, n, n] = np.bincount(cell, x * vector * vector)
        rest = (x - jacobi[cell, n, n]) * vector - jacobi[cell, n, n - 1] * before
        jacobi[:, n + 1, n] = np.sqrt(np.bincount(cell, rest * rest))
        before = vector
        vector = rest / np.maximum(jacobi[cell, n + 1, n], 1e-9)
    points = np.zeros((count, _ORDER))
    weights = np.zeros((count, _ORDER))
    points[used], vectors = np.linalg.eigh(jacobi[:, :-1, :-1])
    weights[used] = mass[:, None] * np.where(vectors[:, 0] ** 2 > 1e-17, vectors[:, 0] ** 2, 0)
    return points, weights


class Graded(NamedTuple):
    """Gauss rules of a sample on coarse cells, on their halves, and so on. Weights are logarithms.

    Attributes:
        low, width: the start of the first coarse cell, and the width of each, which is about 1 or less.
        top_points, top_weights: the rules of the coarse cells, one to a row.
        points, weights: those of the finer cells, level by level.
        weight_at_infinity: that of the sample's points at −inf.
    """

    low: Any
    width: Any
    top_points: Any
    top_weights: Any
    points: Any
    weights: Any
    weight_at_infinity: Any

    @property
    def _levels(self) -> int:
        """How many times the coarse cells are halved."""
        return (len(self.points) // len(self.top_points) + 1).bit_length() - 1

    @property
    def size(self) -> int:
        """The number of points that `around` gives."""
        return self.top_points.size + 3 * (self._levels + 1) * _ORDER + 1

    def around(self, focus: Array) -> tuple[Array, Array]:
        """Points and log-weights, along a new first axis, for a function with a kink or step at `focus`.

        No cell that is used is wider than its distance from the focus, down to the finest level.
        """
        count = len(self.top_points)
        rank = focus.ndim
        place = xp.clip(xp.nan_to_num((focus - self.low) / self.width), 0, count - 1e-3)
        near = xp.abs(along(np.arange(count * _ORDER) // _ORDER, rank) - xp.floor(place)) <= 1
        # At each level, three halves of the last level's near cells are no longer near. The finest all count.
        scale = along(np.r_[np.repeat(2 ** np.arange(1, self._levels + 1), 3), [2**self._levels] * 3], rank)
        cell = xp.floor(place * scale).astype(np.int32)
        offsets_if_even = along([*[-2, 2, 3] * self._levels, -1, 0, 1], rank)
        offsets_if_odd = along([*[-2, 2, -3] * self._levels, -1, 0, 1], rank)
        cell = cell + xp.where(cell % 2 == 0, offsets_if_even, offsets_if_odd)
        inside = (cell >= 0) & (cell < count * scale)
        index = xp.where(inside, cell + count * (scale - 2), 0) * _ORDER + along(np.arange(_ORDER), rank + 1)
        points = xp.take(self.points, index)
        weights = xp.where(inside, xp.take(self.weights, index), -xp.inf)
        return (
            join(along([-np.inf], rank), along(self.top_points, rank), flat(points)),
            join(
                along(self.weight_at_infinity, rank),
                xp.where(near, -xp.inf, along(self.top_weights, rank)),
                flat(weights),
            ),
        )


def grade(points: np.ndarray, weights: np.ndarray) -> Graded | None:
    """The graded rules of a sample, or None if it is spread too widely for them to save work.

    Args:
        points: sorted. The first may be −inf.
    """
    used = (points > -np.inf) & (weights > 0)
    x = points[used]
    w = weights[used]
    span = (x[-1] - x[0]) * (1 + 1e-9) + 1e-9
    count = max(16, 1 << int(span / 1.2).bit_length())
    if count > 128:
        return None
    rules = []
    for cells in count << np.arange((_MOST_POINTS // count).bit_length()):
        fraction, cell = np.modf((x - x[0]) / span * cells)
        nodes, masses = _gauss_rules(cell.astype(int), 2 * fraction - 1, w, cells)
        rules.append([x[0] + (np.arange(cells)[:, None] + (nodes + 1) / 2) * span / cells, masses])
    top_points, top_weights = rules[0]
    finer_points, finer_weights = np.concatenate(rules[1:], 1)
    with np.errstate(divide="ignore"):
        return Graded(
            low=x[0],
            width=span / count,
            top_points=top_points,
            top_weights=np.log(top_weights),
            points=finer_points,
            weights=np.log(finer_weights),
            weight_at_infinity=np.log(weights[points == -np.inf].sum()),
        )

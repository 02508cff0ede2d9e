"""Rules shared by many integrands, whose node count is decided at run time.

They give the nodes with any numbers, so that a compiled loop can take them a block at a time.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, by_precision, stack, xp
from fbljax.numerics.quadrature import gauss_legendre

PANEL = 16
_FREQUENCY = (13.0, 6.8)  # a gamma law of shape n has frequencies up to 13 + 6.8·sqrt(n) in its logarithm


def trapezoid_step(sharpness: Array) -> Array:
    """The step at which the trapezoid rule resolves exp(n·x − eˣ) for n up to `sharpness`.

    Its relative error is 2·|Γ(n + 2πi/step)|/Γ(n), which this keeps near 1e-11 (1e-6 in float32).
    """
    base, growth = by_precision(sharpness, _FREQUENCY, (6.5, 5.2))
    return 2 * np.pi / (base + growth * xp.sqrt(sharpness))


def sharpness_of(frequency: float) -> float:
    """The sharpness whose step resolves a function with no higher frequency."""
    return (max(frequency - _FREQUENCY[0], 0) / _FREQUENCY[1]) ** 2


class Trapezoid(NamedTuple):
    """Equal steps in t, with x = t − exp(knee − t): the steps grow doubly exponentially below the knee."""

    first: Array
    step: Array
    knee: Array
    size: Array

    @classmethod
    def over(cls, low: Array, knee: Array, high: Array, step: Array) -> "Trapezoid":
        high = xp.maximum(high, low + step)
        first = xp.maximum(low, knee - xp.log1p(xp.maximum(knee - low, 0)))
        last = xp.maximum(high, knee) + xp.exp(xp.minimum(knee - high, 0))
        return cls(first, step, knee, xp.ceil((last - first) / step + 1))

    def at(self, number: Array) -> tuple[Array, Array]:
        t = self.first + self.step * xp.minimum(number, self.size)
        stretch = xp.exp(self.knee - t)
        return t - stretch, self.step * (1 + stretch) * (number < self.size)


class Panels(NamedTuple):
    """Gauss-Legendre panels. Each piece between two edges is cut into equal ones."""

    starts: Array
    widths: Array
    ends: Array  # how many panels there are up to the end of each piece
    order: int

    @classmethod
    def between(cls, edges: Array, widest: Array | float, order: int) -> "Panels":
        lengths = edges[1:] - edges[:-1]
        counts = xp.ceil(lengths / widest)
        return cls(edges[:-1], lengths / xp.maximum(counts, 1), xp.cumsum(counts, 0), order)

    @classmethod
    def over(cls, low: Array, knee: Array, high: Array, step: Array, edges: list[Array]) -> "Panels":
        """As accurate as `Trapezoid.over`, for integrands that are smooth only between the edges."""
        high = xp.maximum(high, low)
        points = xp.sort(xp.clip(stack([low, knee - 6, knee, high, *edges]), low, high), 0)
        widest = 9 * step * xp.where(points[1:] <= knee, xp.where(points[1:] <= knee - 6, 10, 2), 1)
        return cls.between(points, widest, PANEL)

    @property
    def size(self) -> Array:
        return self.ends.max() * self.order

    def at(self, number: Array) -> tuple[Array, Array]:
        """For the numbers of whole panels."""
        panel, begins = (
            number[:: self.order, None] // self.order,
            xp.concatenate([0 * self.ends[:1], self.ends[:-1]]),
        )
        inside, offsets = (
            (begins <= panel) & (panel < self.ends),
            self.starts + self.widths * (panel - begins),
        )
        left, width = (xp.where(inside, part, 0).sum(1, keepdims=True) for part in (offsets, self.widths))
        nodes, weights = (along(part, number.ndim - 1) for part in gauss_legendre(self.order))
        return (left + width * nodes).reshape(-1, *left.shape[2:]), (width * weights).reshape(
            -1, *left.shape[2:]
        )

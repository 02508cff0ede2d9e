"""Rules whose node count is decided at run time.

Each gives the nodes with any numbers, so that a compiled loop can take them a block at a time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, by_precision, planned_length, stack, xp
from fbljax.numerics.quadrature import flat, gauss_legendre

T = TypeVar("T")
PANEL = 16  # nodes
_FREQUENCY = (13.0, 6.8)  # a gamma law of shape n has frequencies up to 13 + 6.8·sqrt(n) in its logarithm
_MOST_NODES = 2048


def trapezoid_step(sharpness: Array, refinement: float = 1) -> Array:
    """The step at which the trapezoid rule resolves exp(n·x − eˣ) for n up to `sharpness`.

    Its relative error is 2·|Γ(n + 2πi/step)|/Γ(n), which this keeps near 1e-11 (1e-6 in float32).
    `refinement` multiplies the number of digits.
    """
    base, growth = by_precision(sharpness, _FREQUENCY, (6.5, 5.2))
    return 2 * np.pi / (base * refinement + growth * xp.sqrt(sharpness * refinement))


def sharpness_of(frequency: float) -> float:
    """The sharpness whose step resolves a function with no higher frequency."""
    base, growth = _FREQUENCY
    return (max(frequency - base, 0) / growth) ** 2


class Trapezoid(NamedTuple):
    """`size` equal steps in t, with x = t − exp(knee − t). They grow doubly exponentially below the knee."""

    first: Array
    step: Array
    knee: Array
    size: Array

    @classmethod
    def over(cls, low: Array, knee: Array, high: Array, step: Array) -> "Trapezoid":
        """The rule whose x reaches from `low` to `high`."""
        high = xp.maximum(high, low + step)
        first = xp.maximum(low, knee - xp.log1p(xp.maximum(knee - low, 0)))
        last = xp.maximum(high, knee) + xp.exp(xp.minimum(knee - high, 0))
        return cls(first, step, knee, xp.ceil((last - first) / step + 1))

    def at(self, number: Array) -> tuple[Array, Array]:
        """The x and the weight of the nodes with these numbers. Beyond the last, the weight is zero."""
        t = self.first + self.step * xp.minimum(number, self.size)
        stretch = xp.exp(self.knee - t)
        return t - stretch, self.step * (1 + stretch) * (number < self.size)


class Widening(NamedTuple):
    """A smooth map of a rule's nodes, which makes their steps `ratio` times as long above `start`."""

    start: Array
    ratio: Array

    def end_for(self, high: Array) -> Array:
        """Where a rule must end for its mapped nodes to reach `high`."""
        return xp.minimum(high, self.start + (high - self.start) / self.ratio)

    def apply(self, x: Array, weights: Array) -> tuple[Array, Array]:
        beyond = xp.exp(xp.minimum(x - self.start, 80))
        more = self.ratio - 1
        return x + more * xp.log1p(beyond), weights * (1 + more * beyond / (1 + beyond))


class Panels(NamedTuple):
    """Gauss-Legendre panels of `order` nodes. Each piece between two edges is cut into equal ones.

    Along their first axis the arrays hold, for each piece, its start, the width of its panels, and how many
    panels there are up to its end.
    """

    starts: Array
    widths: Array
    ends: Array
    order: int

    @classmethod
    def between(cls, edges: Array, widest: Array | float, order: int) -> "Panels":
        """Panels from the first of the sorted edges to the last."""
        lengths = edges[1:] - edges[:-1]
        counts = xp.ceil(lengths / widest)
        return cls(edges[:-1], lengths / xp.maximum(counts, 1), xp.cumsum(counts, 0), order)

    @classmethod
    def over(cls, low: Array, knee: Array, high: Array, step: Array, edges: list[Array]) -> "Panels":
        """As accurate as `Trapezoid.over`, for integrands that are smooth only between the edges."""
        high = xp.maximum(high, low)
        points = xp.sort(xp.clip(stack([low, knee - 6, knee, high, *edges]), low, high), 0)
        thinning = xp.where(points[1:] <= knee, xp.where(points[1:] <= knee - 6, 10, 2), 1)
        return cls.between(points, 9 * step * thinning, PANEL)

    @property
    def size(self) -> Array:
        return self.ends.max() * self.order

    def at(self, number: Array) -> tuple[Array, Array]:
        """The x and the weight of the nodes with these numbers, which make up whole panels."""
        panel = number[:: self.order, None] // self.order
        begins = xp.concatenate([0 * self.ends[:1], self.ends[:-1]])
        inside = (begins <= panel) & (panel < self.ends)
        left = xp.where(inside, self.starts + self.widths * (panel - begins), 0).sum(1, keepdims=True)
        width = xp.where(inside, self.widths, 0).sum(1, keepdims=True)
        nodes, weights = (along(part, number.ndim - 1) for part in gauss_legendre(self.order))
        return flat(left + width * nodes), flat(width * weights)


class Blocks(NamedTuple):
    """How a sum takes its nodes: `length` at a time, and all in one block if that is known to hold them."""

    length: int
    is_one: bool

    @classmethod
    def of(cls, size: Array, order: int = 1, usual: int = 80) -> "Blocks":
        """For a rule of `size` nodes, of which each `order` belong together."""
        length = planned_length(size, usual if order <= PANEL else order, math.lcm(order, 4), roomy=192)
        return cls(length, bool(xp.known(size <= length)))

    def sum(self, f: Callable[[Array], T], size: Array, rank: int) -> T:
        """The sum of `f`, which sums over the nodes of some numbers. It is NaN if there are too many."""
        numbers = along(np.arange(self.length, dtype=float), rank)
        if self.is_one:
            return f(numbers)

        def add(block: Any, sums: T) -> T:
            return jax.tree.map(xp.add, sums, f(numbers + block * self.length))

        served = size <= _MOST_NODES
        f, zeros = xp.with_zeros(f, numbers)
        start = jax.tree.map(lambda zero: zero + xp.where(served, 0, xp.nan), zeros)
        return xp.repeat_loop(xp.where(served, xp.ceil(size / self.length), 0).astype(np.int32), add, start)

"""Rules shared by many integrands, whose node count is decided at run time.

They hand out nodes a block at a time, so that a loop of variable length can use them without recompiling.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbljax.numerics.elementary import log1p
from fbljax.numerics.quadrature import gauss_legendre
from fbljax.numerics.special import by_precision

_PANEL = 16
_FREQUENCY = (13.0, 6.8)  # a gamma law of shape n has frequencies up to 13 + 6.8·sqrt(n) in its logarithm


class Grain(NamedTuple):
    """Nodes are taken `first` at once, then `more` at a time. For panels, both are multiples of 16."""

    first: int
    more: int

    def further_blocks(self, needed: Array) -> Array:
        return jnp.ceil(jnp.maximum(needed - self.first, 0) / self.more).astype(jnp.int32)

    def cover(self, needed: Array) -> Array:
        return self.first + self.more * self.further_blocks(needed)


def trapezoid_step(sharpness: Array) -> Array:
    """The step at which the trapezoid rule resolves exp(n·x − eˣ) for n up to `sharpness`.

    Its relative error is 2·|Γ(n + 2πi/step)|/Γ(n), which this keeps near 1e-11 (1e-6 in float32).
    """
    base, growth = by_precision(sharpness, _FREQUENCY, (6.5, 5.2))
    return 2 * jnp.pi / (base + growth * jnp.sqrt(sharpness))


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
    def over(cls, low: Array, knee: Array, high: Array, step: Array, grain: Grain) -> "Trapezoid":
        """The step shrinks until the nodes fill their last block."""
        high = jnp.maximum(high, low + step)
        first = jnp.maximum(low, knee - log1p(jnp.maximum(knee - low, 0)))
        last = jnp.maximum(high, knee) + jnp.exp(jnp.minimum(knee - high, 0))
        size = grain.cover((last - first) / step + 1)
        return cls(first, (last - first) / (size - 1).astype(step.dtype), knee, size)

    def block(self, start: Array, count: int) -> tuple[Array, Array]:
        t = self.first + self.step * (start + jnp.arange(count, dtype=jnp.int32)).astype(self.step.dtype)
        stretch = jnp.exp(self.knee - t)
        return t - stretch, self.step * (1 + stretch)


class Panels(NamedTuple):
    """Gauss-Legendre panels. Each piece between two edges is cut into equal ones."""

    starts: Array
    widths: Array
    ends: Array  # how many panels there are up to the end of each piece
    size: Array

    @classmethod
    def over(cls, low: Array, knee: Array, high: Array, step: Array, edges: list[Array]) -> "Panels":
        """As accurate as `Trapezoid.over`, for integrands that are smooth only between the edges."""
        high = jnp.maximum(high, low)
        points = jnp.sort(jnp.clip(jnp.stack([low, knee - 6, knee, high, *edges]), low, high))
        starts, lengths = points[:-1], jnp.diff(points)
        widest = 9 * step * jnp.where(points[1:] <= knee, jnp.where(points[1:] <= knee - 6, 10, 2), 1)
        counts = jnp.ceil(lengths / widest)
        ends = jnp.cumsum(counts).astype(jnp.int32)
        return cls(starts, lengths / jnp.maximum(counts, 1), ends, ends[-1] * _PANEL)

    def block(self, start: Array, count: int) -> tuple[Array, Array]:
        nodes, weights = (jnp.asarray(part, self.starts.dtype) for part in gauss_legendre(_PANEL))
        panel = start // _PANEL + jnp.arange(count // _PANEL, dtype=jnp.int32)
        begins = jnp.concatenate([jnp.zeros(1, jnp.int32), self.ends[:-1]])
        inside = (begins <= panel[:, None]) & (panel[:, None] < self.ends)
        offsets = self.starts + self.widths * (panel[:, None] - begins).astype(nodes.dtype)
        left, width = (jnp.where(inside, part, 0).sum(1, keepdims=True) for part in (offsets, self.widths))
        return (left + width * nodes).ravel(), (width * weights).ravel()


class EqualPanels(NamedTuple):
    """Gauss-Legendre panels of one width, a block each. A high order takes fewer nodes across a step."""

    low: Array
    width: Array
    size: Array

    @classmethod
    def over(cls, low: Array, high: Array, widest: float, order: int) -> "EqualPanels":
        count = jnp.maximum(jnp.ceil((high - low) / widest), 1)
        return cls(low, (high - low) / count, count.astype(jnp.int32) * order)

    def block(self, start: Array, count: int) -> tuple[Array, Array]:
        nodes, weights = (jnp.asarray(part, self.low.dtype) for part in gauss_legendre(count))
        return self.low + self.width * ((start // count).astype(nodes.dtype) + nodes), self.width * weights

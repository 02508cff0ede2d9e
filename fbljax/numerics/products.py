"""Sums along the first axis of broadcast arrays, as matrix products."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import xp
from fbljax.numerics.vectorised import BLOCK


class Exponential(NamedTuple):
    """exp(Σ_k nodes[k]·points[k]), with the nodes along its first axis. `contract` never holds all of it."""

    nodes: Array
    points: Array

    def whole(self) -> Array:
        return xp.exp_once(contract(self.nodes, self.points))


def transform(matrix: np.ndarray, values: Array) -> Array:
    """`matrix` applied along the first axis."""
    flat = values.reshape(len(values), -1)
    return xp.product(xp.array(matrix, values.dtype), flat).reshape(len(matrix), *values.shape[1:])


class Layout(NamedTuple):
    """The axes of a result, as those of a stack of matrices."""

    shape: tuple[int, ...]
    batch: list[int]
    order: list[int]

    @classmethod
    def of(cls, left: tuple[int, ...], right: tuple[int, ...], stacked: tuple[int, ...] = ()) -> "Layout":
        """An axis of `left` alone gives rows, and one of `right` alone columns, unless it is in `stacked`."""
        shape = np.broadcast_shapes(left, right, stacked)
        padded = ((1,) * (len(shape) - len(sizes)) + sizes for sizes in (left, right, stacked))
        kinds = [0 if s > 1 or min(a, b) > 1 else 1 + (b > 1) for a, b, s in zip(*padded, strict=True)]
        order = sorted(range(len(shape)), key=kinds.__getitem__)
        return cls(shape, order[: kinds.count(0)], order)

    def stacked(self, x: Array, lead: int = 1) -> Array:
        """`x` by batch, by its `lead` first axes, and by what is left."""
        head, tail = x.shape[:lead], (1,) * (len(self.shape) + lead - x.ndim) + x.shape[lead:]
        full = [n if i in self.batch else tail[i] for i, n in enumerate(self.shape)]
        x = xp.broadcast_to(x.reshape(head + tail), (*head, *full))
        axes, count = [lead + i for i in self.order], len(self.batch)
        x = x.transpose(*axes[:count], *range(lead), *axes[count:])
        return x.reshape(math.prod(x.shape[:count]), *head, -1)

    def restored(self, result: Any) -> Array:
        return result.reshape([self.shape[i] for i in self.order]).transpose(np.argsort(self.order).tolist())


def _in_strips(f: Exponential, w: Array) -> Array:
    layout = Layout.of(f.points.shape[1:], w.shape[1:], f.nodes.shape[2:])
    nodes, points = layout.stacked(f.nodes, 2)[..., 0], layout.stacked(f.points).swapaxes(1, 2)
    w, (count, rows, _) = layout.stacked(w), points.shape
    out, most = np.empty((count, rows, w.shape[2])), BLOCK // w.shape[1]
    step = max(most // rows, 1)
    for batch in (slice(i, i + step) for i in range(0, count, step)):
        for part in (slice(i, i + most) for i in range(0, rows, most)):
            xp.product(xp.exp_of_product(points[batch, part], nodes[batch]), w[batch], out[batch, part])
    return layout.restored(out)


def contract(f: Array | Exponential, w: Array | Exponential) -> Array:
    """(f · w).sum(0). An `Exponential` is for NumPy only."""
    if isinstance(w, Exponential):
        return _in_strips(w, f.whole() if isinstance(f, Exponential) else f)
    if isinstance(f, Exponential):
        return _in_strips(f, w)
    layout = Layout.of(f.shape[1:], w.shape[1:])
    return layout.restored(xp.product(layout.stacked(f).swapaxes(1, 2), layout.stacked(w)))

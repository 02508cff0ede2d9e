"""Sums along the first axis of broadcast arrays, as matrix products."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import xp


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


def contract(f: Array, w: Array) -> Array:
    """(f · w).sum(0), as a stack of matrix products."""
    layout = Layout.of(f.shape[1:], w.shape[1:])
    return layout.restored(xp.product(layout.stacked(f).swapaxes(1, 2), layout.stacked(w)))

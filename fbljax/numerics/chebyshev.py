"""A costly function of many values, interpolated from a few Chebyshev points."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, xp
from fbljax.numerics.products import contract

_POINTS = 14  # in one call of the function
_FEWEST_OTHERS = 32


def interpolated(f: Callable[[Array], Array], x: Array, others: tuple[int, ...], width: float) -> Array:
    """f(x), with fewer calls of `f` where x has many values along axes of its own. It has no derivatives.

    `f` is traced once. A loop gives it the Chebyshev points of one piece of the range of x at a time, or the
    values themselves if they are spread too widely for that to save work.

    Args:
        f: elementwise, smooth and finite.
        others: the shape of the other arguments of `f`, which broadcasts with that of x.
        width: the longest piece on which a polynomial through 14 points is accurate enough.
    """
    shape = np.broadcast_shapes(np.shape(x), others)
    size = np.size(x)
    has_own_axes = math.prod(shape) == size * math.prod(others)
    if not has_own_axes or size < 2 * _POINTS or math.prod(others) < _FEWEST_OTHERS:
        return f(x)

    orders = np.arange(_POINTS)
    angles = np.pi * (orders + 0.5) / _POINTS
    nodes = along(np.cos(angles), len(shape))
    slots = along(orders, len(shape))
    # The barycentric formula's weights for Chebyshev points of the first kind.
    node_weights = along((-1) ** orders * np.sin(angles), len(shape))

    finite = xp.nan_to_num(x)
    span = finite.max() - finite.min() + 1e-9
    batches = -(-size // _POINTS)
    pieces = xp.minimum(xp.ceil(span / width), batches)
    interpolates = pieces < batches
    place = (finite - finite.min()) / span * pieces
    piece = xp.minimum(xp.floor(place), pieces - 1)
    distance = 2 * (place - piece) - 1 - nodes
    shares = node_weights / xp.where(distance == 0, 1e-30, distance)
    shares = shares / shares.sum(0)
    index = xp.arange(size).reshape(np.shape(x))

    def add_batch(number: Array, total: Array) -> Array:
        chebyshev = finite.min() + (number + (nodes + 1) / 2) * (span / pieces)
        listed = finite.ravel()[xp.minimum(number * _POINTS + slots, size - 1)]
        weights = xp.where(interpolates, shares * (piece == number), index == number * _POINTS + slots)
        return total + contract(weights, f(xp.where(interpolates, chebyshev, listed)))

    return xp.repeat_loop(pieces.astype(np.int32), add_batch, xp.zeros(shape, finite.dtype)) + 0 * x

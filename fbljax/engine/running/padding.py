"""The shapes that compiled tiles are padded to, so that similar grids share one compilation.

A shape depends on the call alone, never on earlier ones, since padding can change a result's last digit.
"""

import math

import numpy as np

from fbljax.engine.methods.base import Shape
from fbljax.engine.running.jobs import Job

_MOST_PADDED = 2**19  # points
_SHORTEST = 11  # times powers of two, this avoids the round lengths that users choose


def _generous(n: int) -> int:
    return n if n <= 2 else _SHORTEST << ((n - 1) // _SHORTEST).bit_length()


def _snug(n: int) -> int:
    """Up to a sixteenth more, and nothing on a short axis."""
    step = 1 << max(n.bit_length() - 5, 0)
    return n if n < 64 else (n // step + 1) * step


def is_small(job: Job, extents: Shape) -> bool:
    """Whether a tile is so small that waste costs far less than another compilation."""
    return job.load(tuple(map(_generous, extents))) <= job.room / 8


def padded_shape(job: Job, extents: Shape) -> Shape:
    """A tile of very many results is not padded, since copying them out would then take longer."""
    if math.prod(extents) > _MOST_PADDED and not job.kernel.rounds:
        return extents
    return tuple(map(_generous if is_small(job, extents) else _snug, extents))


def padded(values: dict[str, np.ndarray], job: Job, shape: Shape) -> dict[str, np.ndarray]:
    """The values with the last along each axis repeated, which changes no result."""
    filled = {}
    for name, lengths in job.shapes:
        x = values[name]
        for axis, (whole, length) in enumerate(zip(lengths, shape, strict=True)):
            if whole > 1 and x.shape[axis] < length:
                x = x.take(np.arange(length), axis, mode="clip")
        filled[name] = x
    return filled

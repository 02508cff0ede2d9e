"""The shapes that compiled tiles are padded to, so that slightly different grids share one compilation."""

from typing import Any

import numpy as np

from fbljax.engine.methods.base import Shape
from fbljax.engine.running.jobs import Job

_COMPILED: dict[Any, list[Shape]] = {}


def padded_shape(key: Any, job: Job, need: Shape) -> Shape:
    """A shape already compiled for `key` that serves without much waste, or else a new, roomy one."""
    shapes = _COMPILED.setdefault(key, [])
    small = job.room / 8
    for shape in shapes:
        if all(map(np.greater_equal, shape, need)) and job.load(shape) <= max(1.3 * job.load(need), small):
            return shape
    generous = tuple(n + (n > 1) * max(n // 2, 3) for n in need)
    snug = tuple(n + (n >= 64) * max(n // 32, 3) for n in need)
    shapes.append(generous if job.load(generous) <= small else snug)
    return shapes[-1]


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

"""The shapes that compiled tiles are padded to, so that slightly different grids share one compilation."""

from typing import Any

import numpy as np

from fbljax.engine.running.tiles import Method, Shape, room

_COMPILED: dict[Any, list[Shape]] = {}


def padded_shape(key: Any, method: Method, need: Shape) -> Shape:
    """A shape already compiled for `key` that serves without much waste, or else a new, roomy one."""
    shapes, load = _COMPILED.setdefault(key, []), method.load(need)
    for shape in shapes:
        if all(map(np.greater_equal, shape, need)) and method.load(shape) <= max(2.5 * load, room() / 2):
            return shape
    roomy = [
        tuple(n + (n > 1) * max(int(n * share), least * (n >= shortest)) for n in need)
        for share, least, shortest in ((0.5, 3, 2), (0.03, 3, 16))
    ]
    shapes.append(next((s for s in roomy if method.load(s) <= max(1.5 * load, room() / 4)), need))
    return shapes[-1]


def padded(values: dict[str, np.ndarray], grid: Method, shape: Shape) -> dict[str, np.ndarray]:
    """Each axis with its last value repeated, which changes no result."""
    return {
        name: np.pad(
            values[name],
            [
                (0, (n - have) * (whole > 1))
                for n, have, whole in zip(shape, values[name].shape, axes, strict=True)
            ],
            "edge",
        )
        for name, axes in grid.shapes
    }

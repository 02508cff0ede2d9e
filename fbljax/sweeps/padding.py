"""The shapes that tiles are padded to, so that slightly different grids share one compilation.

Padding repeats the last value of a side, so it changes no result.
"""

import math

from fbljax.sweeps.plan import Method, Shape

_COMPILED: dict[tuple, list[Shape]] = {}


def _roomy(length: int, least: int) -> int:
    unit = 8 if length >= 32 else 1
    return max(math.ceil(max(1.1 * length, length + 3) / unit) * unit, least)


def padded_shape(kernel: tuple, need: Shape, swept: list[bool], method: Method) -> Shape:
    """A shape already compiled for `kernel` that holds `need` without much waste, or else a new, roomy one.

    A side that no axis runs along stays at length one.
    """
    known, points = _COMPILED.setdefault(kernel, []), method.points
    swept = [swept[0] and method.most_batch > 1, *swept[1:]]
    least = min(int((points / 8) ** (1 / max(sum(swept), 1))), 128)
    least = (
        least if math.prod(max(n, least) for n, s in zip(need, swept, strict=True) if s) <= points / 2 else 1
    )
    batch, rows, columns = (_roomy(n, least) if s else 1 for n, s in zip(need, swept, strict=True))
    fitting = [shape for shape in known if all(n <= side for n, side in zip(need, shape, strict=True))]
    best = min(fitting, key=math.prod, default=None)
    if best is None or math.prod(best) > max(1.5 * batch * rows * columns, points / 2):
        known.append(best := (batch, rows, columns))
    return best

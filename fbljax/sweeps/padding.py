"""The shapes that tiles are padded to, so that slightly different grids share one compilation.

Padding repeats the last value of a side, so it changes no result. Nor does the length of the batch side,
beyond rounding, as each of its entries has its own nodes. So that length is chosen here too.
"""

import math

from fbljax.sweeps.methods import Method
from fbljax.sweeps.plan import Shape, even_part, tile_limits

_CALL = 1 / 8  # what one kernel call costs, in full tiles
# For each kernel: needs, and shapes with room to spare for them.
_SERVED: dict[tuple, dict[Shape, Shape]] = {}


def _new_shape(need: Shape, axes: list[int], method: Method) -> Shape:
    # Padding costs nothing in a small grid: the smallest all get one shape.
    small = math.prod(need) <= method.points / 4
    least = min(int((method.points / 8) ** (1 / max(sum(map(bool, axes)), 1))), 128)
    if math.prod(max(n, least) for n, count in zip(need, axes, strict=True) if count) > method.points / 2:
        least = 1

    def roomy(side: int, most: int) -> int:
        # A side of several axes grows by a large step when a short one among them does.
        length = max(need[side] * (1.5 if small or axes[side] > 1 else 1.04), need[side] + 3, least)
        unit = 8 if length >= 64 else 4 if length >= 16 else 1
        return min(math.ceil(length / unit) * unit, most) if axes[side] else 1

    limits = tile_limits(need[1], need[2], method)
    rows, columns = (roomy(side, max(limits[side - 1], need[side])) for side in (1, 2))
    # A thin product still holds a matrix of nodes for each of its rows and columns, and a few more.
    held = min(method.points // 64, 16 * (rows + columns + 14)) if method.product else 0
    most = max(min(method.points // (rows * columns + held), method.most_batch), 1)
    return roomy(0, most) if need[0] <= most else even_part(need[0], most), rows, columns


def padded_shape(kernel: tuple, need: Shape, axes: list[int], method: Method) -> Shape:
    """A shape already compiled for `kernel` that serves without much waste, or else a new, roomy one.

    `need` is a chunk's whole batch side, and a tile's rows and columns; `axes` counts the axes along each.
    """

    def cost(shape: Shape) -> float:
        return math.ceil(need[0] / shape[0]) * (math.prod(shape) + _CALL * method.points)

    def cheapest(shapes: list[Shape], least: Shape) -> Shape | None:
        fitting = [shape for shape in shapes if shape[1] >= least[1] and shape[2] >= least[2]]
        return min((shape for shape in fitting if cost(shape) <= 2 * cost(new)), key=cost, default=None)

    served, new = _SERVED.setdefault(kernel, {}), _new_shape(need, axes, method)
    # A grid like an earlier one may use up that one's spare room. Any other gets room of its own.
    alike = [
        shape
        for earlier, shape in list(served.items())
        if all(n <= 1.5 * e + 3 for n, e in zip(need[1:], earlier[1:], strict=True))
    ]
    return cheapest(alike, need) or served.setdefault(need, cheapest(list(served.values()), new) or new)

"""The global maxima of many functions at once, by branch and bound.

A scan cuts the range into cells, each with a bound on the function inside. The cell with the highest bound is
opened into a window of 13 finer values. If a polynomial fits them, its maximum settles the window, and
otherwise the window's cells join the rest. It ends when no bound is above the best value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.numerics.arrays import along, by_precision, join, xp
from fbljax.numerics.derivatives import as_value_of
from fbljax.numerics.tables import Piece, slack

_REACH, _MOST_WINDOWS = 6, 400
Function = Callable[[Array], Array]


class Terrain(NamedTuple):
    """Where the maximum lies; `low` has the shape of the maxima.

    A cell is bounded by the curvature seen around it. Where a hill could hide from that, `ceiling` bounds the
    function from a cell's start, end and first value. It is −inf for a cell that is too narrow to hide one.
    """

    low: Array
    high: Array
    scan: int
    ceiling: Callable[[Array, Array, Array], Array] | None = None
    noise: float = 0.0  # relative differences below this mean nothing
    closed: bool = False  # whether a maximum at an end counts as found


class Peak(NamedTuple):
    """It lies `offset` steps from a window's centre. It is `certain` if no other place could be higher."""

    value: Array
    centre: Array
    step: Array
    offset: Array
    certain: Array

    @property
    def x(self) -> Array:
        return self.centre + self.step * self.offset


def _cells(x: Array, values: Array, terrain: Terrain) -> tuple[Array, Array]:
    """The cells between the points, and whether any could hide a hill.

    Along its second axis a cell has its bound, its higher end, and its width: negative if it lies below that.
    """
    tops, rises = values + slack(values), values[1:] > values[:-1]
    bound, hides = xp.where(rises, tops[1:], tops[:-1]), xp.zeros(values.shape[1:], bool)
    # A jump is no hill. The middle one of three changes ignores it, and bounds any hill.
    changes = xp.abs(values[1:] - values[:-1])
    before, after = join(changes[1:2], changes[:-1]), join(changes[1:], changes[-2:-1])
    middle = xp.clip(changes, xp.minimum(before, after), xp.maximum(before, after))
    bound = xp.fmin(bound, xp.maximum(values[1:], values[:-1]) + 2 * middle)
    # The outer cells have one neighbour only, so a hill there is bounded by the line from that side.
    outer = xp.fmax(2 * values[xp.array([1, -2])] - values[xp.array([2, -3])], values[xp.array([0, -1])])
    bound = join(xp.fmax(bound[:1], outer[:1]), bound[1:-1], xp.fmax(bound[-1:], outer[1:]))
    if terrain.ceiling:
        ceiling = terrain.ceiling(x[:-1], x[1:], values[:-1])
        bound, hides = xp.where(ceiling > -xp.inf, ceiling, bound), (ceiling > -xp.inf).any(0)
    width = (x[1] - x[0]) * xp.where(rises, -1, 1)
    return xp.stack([xp.fmax(bound, -xp.inf), xp.where(rises, x[1:], x[:-1]), width], 1), hides


def _window(centre: Array, step: Array) -> Array:
    return centre + step * along(np.arange(-_REACH, _REACH + 1.0), centre.ndim)


def _summit(values: Array, step: Array, noise: float) -> tuple[Array, Array, Array]:
    """The window's highest value and its offset, and whether a polynomial settles them."""
    piece, top, place = (
        Piece.through(values.copy()),
        values.max(0),
        (values.argmax(0) - _REACH).astype(step.dtype),
    )
    # A wide window must fit closely to place the peak. A narrow one need only fit to the function's noise.
    smooth = piece.error <= xp.abs(top) * (
        noise + by_precision(step, xp.clip(1e-13 / step, 1e-12, 1e-9), 3e-7)
    )
    offset, curvature = piece.slope().solve(0.0, place, 5)
    inside = smooth & (curvature < 0) & (xp.abs(offset - place) < 1) & (xp.abs(offset) <= _REACH)
    return xp.where(inside, piece(offset), top), xp.where(inside, offset, place), smooth


def locate_maximum(f: Function, terrain: Terrain, goal: Array | None = None) -> Peak:
    """`f` takes trial values along a new first axis. The peak has no derivatives.

    A search for a `goal` by Newton's method needs the peak only to the square of its distance from that.
    """
    low, high = xp.freeze((terrain.low, terrain.high))
    tolerance = terrain.noise + by_precision(low, 1e-11, 1e-6)
    x = low + (high - low) * along(np.linspace(0, 1, terrain.scan), low.ndim)
    values = xp.once(f(x))
    spare = xp.full((96 if terrain.ceiling else 16, 3, *low.shape), -xp.inf, low.dtype)
    cells, defined = join(_cells(x, values, terrain)[0], spare), ~xp.isnan(values).any(0)

    def margin(best: Array) -> Array:
        spare = 0.0 if goal is None else 0.003 * xp.fmin((best / goal - 1) ** 2, 1)
        return (tolerance + spare) * xp.abs(best)

    def open_window(state: tuple) -> tuple:
        cells, best, lost, active, count = state  # `best` has a peak's four numbers
        _, centre, width = xp.pick(cells, cells[:, :1].argmax(0)[None])[0]
        centre, step = xp.where(active, xp.stack([centre, xp.abs(width) / _REACH]), best[1:3])
        x = _window(centre, step)
        values = xp.once(f(x))
        (value, offset, smooth), (finer, hides) = (
            _summit(values, step, terrain.noise),
            _cells(x, values, terrain),
        )
        better = active & ~(value < best[0] - smooth * tolerance * xp.abs(value))
        best = xp.where(better, xp.stack([value, centre, step, offset]), best)

        settled = (
            ~active | (smooth & ~hides) | (step < by_precision(step, 1e-13, 1e-6) * (1 + xp.abs(centre)))
        )
        covered = active & (xp.abs(cells[:, 1] + cells[:, 2] / 2 - centre) < xp.abs(width))
        covered &= xp.abs(cells[:, 2]) > 0.9 * xp.abs(width)  # finer cells know more than this window
        cells = join(xp.where(covered[:, None], -xp.inf, cells), xp.where(settled, -xp.inf, finer))
        cells = xp.once(xp.pick(cells, xp.argsort(-cells[:, :1], 0)))
        active = active & (cells[0, 0] > best[0] + margin(best[0]))
        return cells[: -len(finer)], best, xp.maximum(lost, cells[-len(finer), 0]), active, count + 1

    zero = xp.zeros_like(low)
    state = (cells, xp.stack([zero - xp.inf, low, zero + 1, zero]), zero - xp.inf, defined, 0)
    cells, best, lost, _, _ = xp.while_loop(lambda s: s[3].any() & (s[4] < _MOST_WINDOWS), open_window, state)
    peak = Peak(xp.where(defined, best[0], xp.nan), best[1], best[2], best[3], defined)
    highest = xp.maximum(lost, cells[0, 0]) <= peak.value + 100 * margin(peak.value)
    return peak._replace(
        certain=highest & (terrain.closed | ((peak.x > low) & (peak.x < high))) & xp.isfinite(peak.value)
    )


def _top_of_window(f: Function, peak: Peak) -> Array:
    piece = Piece.through(f(_window(peak.centre, peak.step)))
    return peak.centre + peak.step * piece.slope().follow(0.0, peak.offset)


def follow_peak(f: Partial, peak: Peak) -> Array:
    """The x of a peak of `f`, with the derivatives of the top of a polynomial through its window."""
    return as_value_of(Partial(_top_of_window, f, peak), peak.x)

"""The global maxima of many functions at once, by branch and bound.

A scan cuts the range into cells, each with a bound on the function inside. The cell with the highest bound is
opened into a window of 13 finer values. If a polynomial fits them, its maximum settles the window, and
otherwise the window's cells join the rest. The search ends when no bound is above the best value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.numerics.arrays import along, by_precision, join, xp
from fbljax.numerics.derivatives import as_value_of
from fbljax.numerics.newton import select
from fbljax.numerics.tables import Piece, slack

Function = Callable[[Array], Array]
_REACH = 6  # values on each side of a window's centre
_MOST_WINDOWS = 400


class SearchRange(NamedTuple):
    """Where the maximum lies, and how to look for it.

    Attributes:
        low, high: the range. `low` has the shape of the maxima.
        scan: how many values the first scan takes.
        ceiling: a cell is bounded by the curvature seen around it. Where a hill could hide from that, this
            bounds the function from a cell's start, end and first value. It is −inf for a cell that is too
            narrow to hide one.
        noise: relative differences below this mean nothing.
        closed: whether a maximum at an end counts as found.
    """

    low: Array
    high: Array
    scan: int
    ceiling: Callable[[Array, Array, Array], Array] | None = None
    noise: float = 0.0
    closed: bool = False


class Peak(NamedTuple):
    """A maximum, `offset` steps from a window's centre. It is `certain` if no other place could be higher."""

    value: Array
    centre: Array
    step: Array
    offset: Array
    certain: Array

    @property
    def x(self) -> Array:
        return self.centre + self.step * self.offset


class _Cells(NamedTuple):
    """Along the first axis: each cell's bound, higher end, and width, negative if it lies below that."""

    bound: Array
    top: Array
    width: Array

    def joined(self, others: "_Cells") -> "_Cells":
        return _Cells(*map(join, self, others))

    def without(self, dropped: Array) -> "_Cells":
        return self._replace(bound=xp.where(dropped, -xp.inf, self.bound))

    def at(self, places: Array) -> "_Cells":
        return _Cells(*(xp.pick(part, places) for part in self))


def _cells(x: Array, values: Array, search_range: SearchRange) -> tuple[_Cells, Array]:
    """The cells between the points, and whether any could hide a hill."""
    tops = values + slack(values)
    rises = values[1:] > values[:-1]
    bound = xp.where(rises, tops[1:], tops[:-1])

    # A jump is no hill. The middle one of three changes ignores it, and bounds any hill.
    changes = xp.abs(values[1:] - values[:-1])
    before = join(changes[1:2], changes[:-1])
    after = join(changes[1:], changes[-2:-1])
    middle = xp.clip(changes, xp.minimum(before, after), xp.maximum(before, after))
    bound = xp.fmin(bound, xp.maximum(values[1:], values[:-1]) + 2 * middle)

    # The outer cells have one neighbour only, so a hill there is bounded by the line from that side.
    outer = xp.fmax(2 * values[xp.array([1, -2])] - values[xp.array([2, -3])], values[xp.array([0, -1])])
    bound = join(xp.fmax(bound[:1], outer[:1]), bound[1:-1], xp.fmax(bound[-1:], outer[1:]))

    may_hide = xp.zeros(values.shape[1:], bool)
    if search_range.ceiling:
        ceiling = search_range.ceiling(x[:-1], x[1:], values[:-1])
        bound = xp.where(ceiling > -xp.inf, ceiling, bound)
        may_hide = (ceiling > -xp.inf).any(0)
    width = (x[1] - x[0]) * xp.where(rises, -1, 1)
    return _Cells(xp.once(xp.fmax(bound, -xp.inf)), xp.where(rises, x[1:], x[:-1]), width), may_hide


def _window(centre: Array, step: Array) -> Array:
    return centre + step * along(np.arange(-_REACH, _REACH + 1.0), centre.ndim)


def _top_of(values: Array, centre: Array, step: Array, noise: float) -> Peak:
    """A window's highest place. It is `certain` here if a polynomial settles it."""
    piece = Piece.through(values)
    highest = values.max(0)
    place = (values.argmax(0) - _REACH).astype(step.dtype)
    # A wide window must fit closely to place the peak. A narrow one need only fit to the function's noise.
    fits = piece.error <= xp.abs(highest) * (
        noise + by_precision(step, xp.clip(1e-13 / step, 1e-12, 1e-9), 3e-7)
    )
    offset, curvature = piece.slope().solve(0.0, place, 5)
    inside = fits & (curvature < 0) & (xp.abs(offset - place) < 1) & (xp.abs(offset) <= _REACH)
    return Peak(xp.where(inside, piece(offset), highest), centre, step, xp.where(inside, offset, place), fits)


class _Search(NamedTuple):
    """The cells left, the best peak so far, and the highest bound of the cells that had no room."""

    cells: _Cells
    best: Peak
    lost: Array
    active: Array
    windows: Any


def locate_maximum(f: Function, search_range: SearchRange, goal: Array | None = None) -> Peak:
    """The highest peak of `f`, which takes trial values along a new first axis. It has no derivatives.

    A search for a `goal` by Newton's method needs the peak only to the square of its distance from that.
    """
    low, high = xp.freeze((search_range.low, search_range.high))
    tolerance = search_range.noise + by_precision(low, 1e-11, 1e-6)

    def margin(best: Array) -> Array:
        spare = 0.0 if goal is None else 0.003 * xp.fmin((best / goal - 1) ** 2, 1)
        return (tolerance + spare) * xp.abs(best)

    def open_window(state: _Search) -> _Search:
        cells, best, active = state.cells, state.best, state.active
        _, top, width = (part[0] for part in cells.at(cells.bound.argmax(0)[None]))
        centre = xp.where(active, top, best.centre)
        step = xp.where(active, xp.abs(width) / _REACH, best.step)
        x = _window(centre, step)
        values = xp.once(f(x))
        found = _top_of(values, centre, step, search_range.noise)
        is_better = ~(found.value < best.value - found.certain * tolerance * xp.abs(found.value))
        best = select(active & is_better, found, best)

        finer, may_hide = _cells(x, values, search_range)
        is_tiny = step < by_precision(step, 1e-13, 1e-6) * (1 + xp.abs(centre))
        settled = ~active | (found.certain & ~may_hide) | is_tiny
        covered = active & (xp.abs(cells.top + cells.width / 2 - centre) < xp.abs(width))
        covered &= xp.abs(cells.width) > 0.9 * xp.abs(width)  # finer cells know more than this window
        room = len(cells.bound)
        cells = cells.without(covered).joined(finer.without(settled))
        order = xp.argsort(-cells.bound, 0)
        lost = xp.maximum(state.lost, cells.at(order[room : room + 1]).bound[0])
        cells = jax.tree.map(xp.once, cells.at(order[:room]))
        active = active & (cells.bound[0] > best.value + margin(best.value))
        return _Search(cells, best, lost, active, state.windows + 1)

    def goes_on(state: _Search) -> Array:
        return state.active.any() & (state.windows < _MOST_WINDOWS)

    x = low + (high - low) * along(np.linspace(0, 1, search_range.scan), low.ndim)
    values = xp.once(f(x))
    defined = ~xp.isnan(values).any(0)
    spare = xp.zeros((96 if search_range.ceiling else 16, *low.shape), low.dtype)
    cells = _cells(x, values, search_range)[0].joined(_Cells(spare - xp.inf, spare, spare))
    zero = xp.zeros_like(low)
    none = Peak(zero - xp.inf, low, zero + 1, zero, defined)
    last = xp.while_loop(goes_on, open_window, _Search(cells, none, zero - xp.inf, defined, 0))

    peak = last.best._replace(value=xp.where(defined, last.best.value, xp.nan))
    is_highest = xp.maximum(last.lost, last.cells.bound[0]) <= peak.value + 100 * margin(peak.value)
    is_inside = search_range.closed | ((peak.x > low) & (peak.x < high))
    return peak._replace(certain=is_highest & is_inside & xp.isfinite(peak.value))


def _top_of_window(f: Function, peak: Peak) -> Array:
    piece = Piece.through(f(_window(peak.centre, peak.step)))
    return peak.centre + peak.step * piece.slope().follow(0.0, peak.offset)


def follow_peak(f: Partial, peak: Peak) -> Array:
    """The x of a peak of `f`, with the derivatives of the top of a polynomial through its window."""
    return as_value_of(Partial(_top_of_window, f, peak), peak.x)

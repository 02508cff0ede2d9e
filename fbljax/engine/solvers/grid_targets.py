"""Many delay targets at given SNRs, read from one table of the level ln(−ln Ψ) against s = ln(theta·m)."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Cost, GridMethod, Term
from fbljax.engine.methods.choice import point_method, rate_at_points
from fbljax.engine.methods.product import rate_of
from fbljax.engine.solvers.goals import HIGHEST, LOWEST, Answer, Goal, LeastViolation, at_decay, level_of
from fbljax.engine.solvers.grid_optima import (
    NEARBY,
    best_over_grid,
    lattice_cost,
    plan_lattice,
)
from fbljax.engine.solvers.settings import Tuning, between_kinks, polished
from fbljax.engine.solvers.targets import with_derivatives
from fbljax.numerics.arrays import along, by_precision, join, planned_length, xp
from fbljax.numerics.derivatives import as_root_of
from fbljax.numerics.elementary import LN2
from fbljax.numerics.tables import REACH, Crossing, Piece, first_true, slack
from fbljax.numerics.trees import pytree

_ROWS = 128
_STEP = 0.18  # of the lattice in s, away from its knee
_CROWDING = 1.7  # how much denser the lattice is at its knee


class _Rows(NamedTuple):
    """A lattice in s. It is denser at the `knee`, where deep fades start to dominate Ψ."""

    knee: Array
    first: Array | float
    step: Array | float

    def s_at(self, row: Array) -> Array:
        t = self.first + self.step * row
        return self.knee + t - _CROWDING * xp.arctan(t / 2.5)


@pytree
class TargetPlan:
    """The lattice and its values of s, and the plan for the level there."""

    rows: _Rows
    s: Array
    of_rows: Any


def _at_rows(link: Link, goal: Goal, s: Array) -> Link:
    """The link at each s of the lattice, and last at the goal's limit."""
    return at_decay(link, along(xp.append(s, goal.limit), link.rank))


def target_cost(method: GridMethod, link: Link, goal: Goal, optimise: bool) -> Cost:
    tabulated = at_decay(link, along(np.zeros(_ROWS), link.rank))
    reading = 24 + 6 * point_method(link).node_count(link) * method.gives_initial_guess(link)
    table = lattice_cost(method, tabulated) if optimise else method.cost(tabulated)
    return [*table, Term(reading, np.broadcast_shapes(link.shape, goal.shape))]


def plan_targets(method: GridMethod, link: Link, goal: Goal, optimise: bool) -> TargetPlan:
    link, goal = xp.freeze((link, goal))
    guess = goal.initial_guess(link)
    if isinstance(goal, LeastViolation):
        low, high = guess.min() - 6, guess.max() + 4
    else:  # beyond `high`, −ln Ψ has nearly reached its limit
        low = guess.min() - 2.0 * (not link.power.constant)
        high = xp.maximum(guess + 2, xp.minimum(guess + 8, xp.log(100 * link.service.m))).max()

    tail_slope = 1.0 if link.is_discrete else link.law.outline(xp.ones((), low.dtype)).tail_slope
    unit = _Rows(xp.log(LN2 * xp.min(tail_slope)), 0.0, 1.0)
    ends = xp.array([low, xp.minimum(high, HIGHEST)])
    first, last = xp.repeat_loop(8, lambda _, t: t + ends - unit.s_at(t), ends - unit.knee)
    span = last - first + (2 * REACH + 1) * _STEP  # with room to interpolate at both ends
    count = planned_length(xp.maximum(span / _STEP, 2 * REACH + 1), _ROWS, 8)
    rows = _Rows(unit.knee, first - (REACH + 1) * _STEP, xp.minimum(span / count, _STEP))
    s = rows.s_at(xp.arange(count, dtype=low.dtype))

    # The highest limit is left out of the plan. Its Ψ may come out too low, which only makes a point decline.
    planned = _at_rows(link, goal, s) if goal.limit == LOWEST else at_decay(link, along(s, link.rank))
    return TargetPlan(
        rows, s, plan_lattice(method, planned, ahead=True) if optimise else method.plan(planned)
    )


class _Levels(NamedTuple):
    """The level at each row of the lattice.

    Attributes:
        exact: NaN where the table does not settle it.
        rough: the exact level where that is known, and a guess elsewhere.
        setting, error: those of `GridBest`, or None at a given setting.
        at_limit: as high a level as the table leaves room for at the goal's limit.
    """

    exact: Array
    rough: Array
    setting: Array | None
    error: Array | None
    at_limit: Array


def _levels(method: GridMethod, link: Link, goal: Goal, plan: TargetPlan, optimise: bool) -> _Levels:
    s = along(plan.s, link.rank)
    link = _at_rows(link, goal, plan.s)
    setting = error = None
    if optimise:
        best = best_over_grid(method, link, plan.of_rows)
        rate, rough, table = best.rate, best.rough, best.table
        setting = best.setting[:-1]
        error = xp.broadcast_to(xp.freeze(best.error), rate.shape)[:-1]
        values = xp.freeze(table.value[:, -1:])
        least = (values if link.hints.choices else values - 3 * slack(-values)).min(0)
        highest = rate_of(table._replace(value=least, trusted=None), link.service)
    else:
        table = method.tabulate(link, plan.of_rows)
        highest = rough = rate_of(table._replace(trusted=None), link.service)
        rate = rough if table.trusted is None else xp.where(table.trusted, rough, xp.nan)
    rough = xp.freeze(xp.where(xp.isnan(rate), rough, rate))
    at_limit = level_of(xp.freeze(highest[-1]), xp.asarray(goal.limit, s.dtype))
    return _Levels(level_of(rate[:-1], s), xp.once(level_of(rough[:-1], s)), setting, error, at_limit)


def _gaps(goal: Goal, rows: _Rows, piece: Piece, row: Array, offset: Array) -> tuple[Array, Array]:
    """The goal's gaps, at an offset from a row of the lattice."""
    s, stretch = xp.slope(rows.s_at, row + offset)
    return goal.gaps(s, piece(offset), piece.slope()(offset) / stretch)


def _first_gap(goal: Goal, rows: _Rows, piece: Piece, row: Array, offset: Array) -> Array:
    return xp.maximum(*_gaps(goal, rows, piece, row, offset))


def _first_row_past(goal: Goal, s: Array, levels: Array) -> Array:
    """For each target, the first row at which a gap is open."""
    slopes = (levels[2:] - levels[:-2]) / (s[2:] - s[:-2])
    slopes = join(slopes[:1], slopes, slopes[-1:])

    def is_past(row: Array) -> Array:
        return xp.maximum(*goal.gaps(*(xp.pick(x, row[None])[0] for x in (s, levels, slopes)))) > 0

    return first_true(is_past, len(s), np.broadcast_shapes(levels.shape[1:], goal.shape))


class _Newton(NamedTuple):
    offset: Array
    move: Array
    slope: Array


def _root_beside_row(gap: Partial, like: Array, steps: int) -> _Newton:
    """The root of a gap just before its row, with no derivative."""
    gap = xp.freeze(gap)

    def step(_: Any, last: _Newton) -> _Newton:
        value, slope = xp.slope(gap, last.offset)
        return _Newton(xp.clip(last.offset - value / slope, -2.5, 2.5), value / slope, slope)

    zero = xp.zeros_like(like)
    return xp.repeat_loop(steps, step, _Newton(zero - 0.5, zero, zero))


def _tolerances(method: GridMethod, link: Link) -> tuple[float, float]:
    """Of the level or s, and of the best setting, where they are read from a table."""
    if method.gives_initial_guess(link):
        return 1e-3, NEARBY
    value, place = by_precision(link.log_snr, (3e-7, 1e-4) if link.has_memory else (4e-9, 1e-6), (1e-4, 1e-3))
    return max(value, 5 * link.hints.noise), max(place, 1000 * link.hints.noise)


def _polished(link: Link, goal: Goal, guess: Answer, optimise: bool) -> Answer:
    """A table's initial guess at the corner, made right by true rates around it."""
    s = xp.freeze(xp.where(guess.reached, guess.s, 0))
    trusted = guess.reached
    if optimise:
        setting, shift = polished(at_decay(link, s), xp.nan_to_num(guess.setting), NEARBY)
        link = link.with_service(setting=setting)
        trusted &= shift < 0.3

    frozen, aim = link.for_search(), xp.freeze(goal)
    level, slope = xp.slope(lambda s: level_of(rate_at_points(at_decay(frozen, s)), s), s)
    gap, rise = xp.slope(lambda move: aim.corner_gap(s + move, level + slope * move), 0 * s)
    move = -gap / rise
    trusted &= (rise > 0) & (xp.abs(move) < by_precision(s, 2e-4, 1e-2))
    move = xp.where(trusted, move, 0)
    found = xp.freeze(guess._replace(s=s + move, level=level + slope * move, reached=trusted))
    found = with_derivatives(link, goal, found, Tuning())
    if optimise:
        found = found._replace(setting=between_kinks(at_decay(link, found.s)).service.setting)
    return found


def solve_over_grid(method: GridMethod, link: Link, goal: Goal, plan: TargetPlan, optimise: bool) -> tuple:
    """The answer, whose s is NaN where the table does not settle it; and an initial guess at s for those."""
    aim = xp.freeze(goal)
    lattice = along(plan.s, link.rank)
    table = _levels(method, link, goal, plan, optimise)
    row = _first_row_past(aim, lattice, table.rough)
    piece = Piece.around(table.exact, row)
    place = row.astype(lattice.dtype)
    gap = Partial(_first_gap, goal, plan.rows, piece, place)
    root = _root_beside_row(gap, place, 4 + goal.may_be_stationary)
    corner, stationary = _gaps(aim, xp.freeze(plan.rows), xp.freeze(piece), place, root.offset)
    at_corner = corner > stationary

    tolerance, setting_tolerance = _tolerances(method, link)
    noise = 0 if table.error is None else xp.pick(table.error, row[None])[0]
    error = piece.error + 1e-11 + 0.3 * noise + 3e-10 * (not link.power.constant)
    if goal.may_be_stationary or isinstance(goal, LeastViolation):  # these are promised to 1e-6 only
        tolerance, setting_tolerance = 3 * tolerance, 10 * setting_tolerance
    rate = xp.exp(xp.freeze(piece.terms[0]) - plan.rows.s_at(place))
    allowed = tolerance * (1 + link.service.code.small_rate(aim.m) / rate)
    trusted = (root.slope > 0) & (xp.abs(root.move) < by_precision(rate, 1e-6, 1e-2))
    trusted &= error < allowed * xp.where(at_corner, root.slope / _STEP, 1)
    offset = as_root_of(gap, root.offset, trusted)

    setting = link.service.setting
    if table.setting is not None:
        setting, error = Crossing(row, offset, piece.error).read(table.setting)
        trusted &= error < setting_tolerance * xp.minimum(xp.abs(setting) + 1e-3, 1)
    guess = plan.rows.s_at(place + offset)
    found = Answer(guess, link.log_snr, piece(offset), setting, at_corner, trusted)
    found = _polished(link, goal, found, optimise) if method.gives_initial_guess(link) else found

    # Beyond the lattice, a gap that has the wrong sign even at the limit puts the goal out of reach.
    is_beyond = ~found.reached & (row <= REACH if goal.limit == LOWEST else row >= len(lattice) - REACH)

    level = table.at_limit
    hopeless = is_beyond & aim.is_hopeless(level, 30 * tolerance)
    s = xp.where(found.reached, found.s, xp.where(hopeless, goal.limit, xp.nan))
    return found._replace(s=s, level=xp.where(found.reached, found.level, level)), xp.freeze(guess)

"""A delay target's theta, and its SNR if that is sought, point by point.

One loop moves the setting t, s = ln(theta·m) and ln snr together, by `numerics/joint.py`. Before it a scan of
the settings gives the initial guess, and after it another shows whether a higher hill exists, in which case
the loop runs again. The search has no derivatives: the answer gets them from the equations that it solves.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.solvers.goals import (
    HIGHEST,
    LOWEST,
    Answer,
    Goal,
    LeastSnr,
    at_decay,
    level_of,
    stationarity,
)
from fbljax.engine.solvers.settings import (
    Tuning,
    at_setting,
    between_kinks,
    branch_and_bound,
    has_smooth_hills,
    scan_settings,
    setting_unknown,
)
from fbljax.model.fading.base import NEPERS_PER_DB
from fbljax.model.parameters import PARAMETERS
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.derivatives import as_root_of, as_value_of
from fbljax.numerics.elementary import LN2
from fbljax.numerics.joint import Model, Solution, Unknown, blank_solution, model_from, solve_jointly, stencil
from fbljax.numerics.maxima import Peak
from fbljax.numerics.newton import Iterate, Search
from fbljax.numerics.special import log_expm1

_LEAST_SNR = PARAMETERS["snr_db"].low * NEPERS_PER_DB
_MOST_SNR = PARAMETERS["snr_db"].high * NEPERS_PER_DB
_MOST_SCANS = 4
# Where −ln Ψ can fall again it can have several hills in s, so a search starts from each of these.
HILL_STARTS = np.log([0.3, 1.5, 5, 15, 50, 300, 1e4])


class _Problem(NamedTuple):
    """A link and its goal, with no derivatives, and the names of the unknowns from the innermost out.

    Attributes:
        corner: the greatest s, where the SNR is sought.
        by_branch_and_bound: whether each step finds the best setting anew, so that t is no unknown.
    """

    link: Link
    goal: Goal
    corner: Array | None
    names: tuple[str, ...]
    by_branch_and_bound: bool

    @property
    def curved(self) -> int:
        """How many of the unknowns have an equation in a slope, and so need a curvature."""
        return ("t" in self.names) + self.goal.may_be_stationary

    def unpack(self, point: Any) -> dict[str, Any]:
        return {"s": self.corner, "log_snr": self.link.log_snr} | dict(zip(self.names, point, strict=True))

    def link_at(self, point: Any) -> Link:
        values = self.unpack(point)
        link = at_decay(replace(self.link, log_snr=values["log_snr"]), values["s"])
        return at_setting(link, values["t"]) if "t" in values else link


def _measure(problem: _Problem, point: list[Array]) -> tuple[Model, Peak | None]:
    """The model of the level at a point, and the peak that branch and bound finds there if it is used."""
    trials = stencil(point, problem.curved)
    peak = None
    if problem.by_branch_and_bound:
        peak = branch_and_bound(problem.link_at(trials), goal=_rate_needed(problem, trials))

    def tuned(point: Any) -> Link:
        link = problem.link_at(point)
        return link if peak is None else at_setting(link, peak.x)

    rate = problem.link.power.rate_near(tuned(trials))
    values, gradients = xp.gradient(lambda *x: level_of(rate(tuned(x)), problem.unpack(x)["s"]), *trials)
    return model_from(point, values, gradients), jax.tree.map(lambda x: x[0], peak)


def _rate_needed(problem: _Problem, point: list[Array]) -> Array | None:
    """The R_E that would close the corner's gap, if nothing else counts. A peak far from it may be rough."""
    goal = problem.goal
    if goal.may_be_stationary:
        return None
    s = problem.unpack(point)["s"]
    level = goal.needed(s) if isinstance(goal, LeastSnr) else _corner_level(goal, s)
    return xp.exp(level - s)


def _corner_level(goal: Goal, s: Array) -> Array:
    """The level at which the gap to the corner, which is linear in it, is zero."""
    at_zero = goal.corner_gap(s, 0 * s)
    return at_zero / (at_zero - goal.corner_gap(s, 0 * s + 1))


def _gaps_along_s(problem: _Problem, model: Model) -> tuple[tuple, tuple]:
    """The goal's two gaps, and their derivatives by s."""
    i = problem.names.index("s")

    def gaps(move: Array) -> tuple[Array, Array]:
        moved = model.moved(i, move)
        return problem.goal.gaps(moved.point[i], moved.value, moved.slopes[i])

    return xp.slope(gaps, xp.zeros_like(model.value))


def _first_gap(problem: _Problem, model: Model) -> tuple[Array, Array]:
    """The gap whose root comes first by Newton's method, and its slope."""
    (corner, stationary), (rise, steepness) = _gaps_along_s(problem, model)
    if not problem.goal.may_be_stationary:
        return corner, rise
    past_corner = xp.where(rise > 0, corner / rise, xp.sign(corner) * xp.inf)
    at_corner = past_corner > stationary / xp.maximum(steepness, 0.02)
    return xp.where(at_corner, corner, stationary), xp.where(at_corner, rise, steepness)


def _stationary_gap(problem: _Problem, model: Model) -> tuple[Array, Array]:
    (_, stationary), (_, steepness) = _gaps_along_s(problem, model)
    return stationary, steepness


def _margin(problem: _Problem, model: Model) -> tuple[Array, Array]:
    """How far the level is above what the target needs, and its slope by ln snr."""
    assert isinstance(problem.goal, LeastSnr)
    return model.value - problem.goal.needed(problem.unpack(model.point)["s"]), model.slopes[-1]


def _unknown(problem: _Problem, name: str, start: Array) -> Unknown:
    link, goal = problem.link, problem.goal
    tolerance = 1e-5 if link.has_smooth_law else 3e-8  # a kink spoils Newton's last step
    if name == "t":
        return setting_unknown(start)
    if name == "log_snr":
        tolerance = min(tolerance, 1e-7) if goal.may_be_stationary else tolerance  # s lags a step behind
        return Unknown(partial(_margin, problem), Search(start, 3.0, _LEAST_SNR, _MOST_SNR), tolerance)
    if problem.corner is not None:
        return Unknown(partial(_stationary_gap, problem), Search(start, 1.0, LOWEST, problem.corner), 2e-5)
    if goal.may_be_stationary or not goal.level_may_fall:
        return Unknown(partial(_first_gap, problem), Search(start, 2.0, LOWEST, HIGHEST), tolerance)

    # The first crossing is wanted. Several modes can give narrow hills, and a kink or step starves.
    high = xp.log(1e4 * link.service.m) if link.hints.break_count else HIGHEST
    search = Search(start, 3.0 if link.has_smooth_law else 0.6, LOWEST, high)
    return Unknown(partial(_first_gap, problem), search, tolerance / 10, may_fall=True)


def _initial_point(problem: _Problem) -> list[Array]:
    link, goal = problem.link, problem.goal
    theta = link.service.theta  # a grid's guess, or a sweep's answer for its recheck, or else zero
    s = xp.where((theta > 0) & (theta < 1e20), xp.log(link.service.a), goal.initial_guess(link))
    if goal.level_may_fall and goal.may_be_stationary:
        s = along(HILL_STARTS, len(np.broadcast_shapes(link.shape, goal.shape))) + xp.zeros_like(s)
    start = {"t": 0.0, "s": s}
    if isinstance(goal, LeastSnr):
        assert problem.corner is not None
        s = xp.minimum(s, problem.corner) if "s" in problem.names else problem.corner
        shannon = log_expm1(xp.exp(goal.needed(s) - s) * LN2)
        start |= {"s": s, "log_snr": shannon - (link.log_mean_snr - link.log_snr)}
    zero = xp.zeros(np.broadcast_shapes(link.shape, goal.shape, np.shape(s)), link.log_snr.dtype)
    return [zero + start[name] for name in problem.names]


def _needs_more_snr(iterates: list[Iterate], solution: Solution) -> Array:
    """Of the searches from several starts along the first axis, those that another has already beaten."""
    is_solved = solution.converged[-1] & ~xp.isnan(solution.model.value)
    return iterates[-1].below > xp.where(is_solved, solution.model.point[-1], xp.inf).min(0)


class _Round(NamedTuple):
    solution: Solution
    restarted: Array
    scans: Any


def _search(problem: _Problem) -> tuple[Solution, Tuning]:
    """The solution and its setting."""
    point = _initial_point(problem)
    zero = xp.zeros_like(point[0])
    peak = Peak(zero, zero, zero, zero, zero > 0) if problem.by_branch_and_bound else None
    blank = blank_solution(point, problem.curved, peak)

    is_beaten = _needs_more_snr if problem.goal.level_may_fall and problem.corner is not None else None

    def solve(start: list[Array], before: Solution, wanted: Array) -> Solution:
        unknowns = [_unknown(problem, name, x) for name, x in zip(problem.names, start, strict=True)]
        return solve_jointly(partial(_measure, problem), unknowns, before, wanted, is_beaten)

    if "t" not in problem.names:
        solution = solve(point, blank, zero == 0)
        peak = solution.by_product
        return solution, Tuning() if peak is None else Tuning(peak.x, peak.certain, peak)

    def scan_and_solve(last: _Round) -> _Round:
        model = last.solution.model
        t, *outer = model.point
        scan = scan_settings(problem.link_at(model.point))
        is_higher = level_of(scan.rate, problem.unpack(model.point)["s"]) > model.value
        restarts = (last.scans == 0) | (is_higher & (xp.abs(scan.t - t) > scan.spacing))
        return _Round(solve([scan.t, *outer], last.solution, restarts), restarts, last.scans + 1)

    def goes_on(last: _Round) -> Array:
        return last.restarted.any() & (last.scans < _MOST_SCANS)

    last = xp.while_loop(goes_on, scan_and_solve, _Round(blank, zero == 0, 0))
    return last.solution, Tuning(last.solution.model.point[0], last.solution.converged[0] & ~last.restarted)


def _as_answer(problem: _Problem, solution: Solution, tuning: Tuning) -> Answer:
    """The solution in the goal's terms, with no derivatives, and with t in place of the setting."""
    model = solution.model
    values = problem.unpack(model.point)
    s, log_snr = xp.broadcast_arrays(values["s"], values["log_snr"])
    if problem.corner is None:
        corner, stationary = problem.goal.gaps(s, model.value, model.slopes[-1])
        at_corner = corner > stationary
        reached = solution.converged[-1] | (s <= LOWEST)
    else:
        at_corner = s >= problem.corner
        reached = solution.converged[-1] | (log_snr <= _LEAST_SNR)
    is_vouched_for = ~xp.isnan(model.value) & (tuning.certain | ~reached | (s <= LOWEST))
    s = xp.where(is_vouched_for, s, xp.nan)
    return Answer(s, log_snr, model.value, 0 * s, at_corner, reached & is_vouched_for)


def _level(tuning: Tuning, link: Link, s: Array) -> Array:
    return level_of(tuning.rate(at_decay(link, s)), s)


def _corner_gap(goal: Goal, tuning: Tuning, link: Link, s: Array) -> Array:
    return goal.corner_gap(s, _level(tuning, link, s))


def _gap(goal: Goal, tuning: Tuning, link: Link, at_corner: Array, s: Array) -> Array:
    return xp.where(at_corner, *goal.gaps(s, *xp.slope(Partial(_level, tuning, link), s)))


def _shortfall(goal: LeastSnr, tuning: Tuning, link: Link, s: Array, log_snr: Array) -> Array:
    return _level(tuning, replace(link, log_snr=log_snr), s) - goal.needed(s)


def _snr_for(goal: LeastSnr, tuning: Tuning, link: Link, found: Answer, s: Array) -> Array:
    return as_root_of(
        Partial(_shortfall, goal, tuning, link, s), found.log_snr, found.reached, link.order == 1
    )


def _gap_at_least_snr(goal: LeastSnr, tuning: Tuning, link: Link, found: Answer, s: Array) -> Array:
    link = replace(link, log_snr=_snr_for(goal, tuning, link, found, s))
    level, slope = xp.slope(Partial(_level, tuning, link), s)
    return stationarity(goal.stationary_slope(s, level), slope)


def with_derivatives(link: Link, goal: Goal, found: Answer, tuning: Tuning) -> Answer:
    """The answer with its setting, and with the derivatives that the link asks for.

    Where the bound is stationary, a first derivative of what is sought does not depend on how s moves.
    """
    follows_stationary = goal.may_be_stationary and link.order > 1
    log_snr = link.log_snr
    level = found.level
    if isinstance(goal, LeastSnr):
        s = found.s
        if follows_stationary:
            s = as_root_of(
                Partial(_gap_at_least_snr, goal, tuning, link, found), s, found.reached & ~found.at_corner
            )
        corner = goal.corner()
        s = s + xp.where(found.at_corner, corner - xp.freeze(corner), 0)
        log_snr = _snr_for(goal, tuning, link, found, s)
    else:
        moves = found.reached & (found.s > LOWEST)
        if follows_stationary:
            s = as_root_of(Partial(_gap, goal, tuning, link, found.at_corner), found.s, moves)
        else:
            s = as_root_of(
                Partial(_corner_gap, goal, tuning, link), found.s, moves & found.at_corner, link.order == 1
            )
        if goal.may_be_stationary:
            level = as_value_of(Partial(_level, tuning, link, s), level)
        else:
            level = as_value_of(Partial(_corner_level, goal, s), level)
    tuned = tuning.follow(at_decay(replace(link, log_snr=log_snr), s))
    setting = (tuned if tuning.t is None else between_kinks(tuned)).service.setting
    return found._replace(s=s, log_snr=log_snr, level=level, setting=setting)


def solve_at_points(link: Link, goal: Goal, optimise: bool) -> Answer:
    """Where the goal is met, at the link's setting or, if `optimise`, at the best one."""
    frozen_goal = xp.freeze(goal)
    finds_snr = isinstance(frozen_goal, LeastSnr)
    by_newton = optimise and has_smooth_hills(link)
    names = ("t",) * by_newton + ("s",) * (goal.may_be_stationary or not finds_snr) + ("log_snr",) * finds_snr
    corner = frozen_goal.corner() if isinstance(frozen_goal, LeastSnr) else None
    problem = _Problem(link.for_search(), frozen_goal, corner, names, optimise and not by_newton)

    solution, tuning = _search(problem)
    found = _as_answer(problem, solution, tuning)
    if goal.level_may_fall and goal.may_be_stationary:
        best = xp.fmax(frozen_goal.merit(found), -xp.inf).argmax(0)[None]
        found, tuning = jax.tree.map(lambda x: xp.pick(x, best)[0] if np.ndim(x) else x, (found, tuning))
    return with_derivatives(link, goal, found, tuning)

"""A goal's theta, and its SNR if that is sought, point by point."""

from dataclasses import replace
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.point import rate_at_points
from fbljax.engine.solvers.fluid import Strength, Strictness, level_of
from fbljax.engine.solvers.goals import Goal, Need
from fbljax.engine.solvers.optima import at_setting, follow_best, locate_best, rate_in_window, unrefined
from fbljax.model.codes.base import Snr
from fbljax.numerics.arrays import along, by_precision, shape_of, xp
from fbljax.numerics.maxima import Peak
from fbljax.numerics.roots import Search, as_root_of, climb_to_root, locate_root

LOWEST = -40.0  # an s at which R_E is the mean rate


class Tightest(NamedTuple):
    """`s` is NaN where no answer can be vouched for. It is not `reached` where a search hit its limit."""

    s: Array
    log_snr: Array
    level: Array
    setting: Array
    at_corner: Array
    reached: Array


def _level(link: Link, peak: Peak | None, s: Array, log_snr: Array) -> Array:
    link = Strictness().at(replace(link, log_snr=log_snr), s)
    return level_of(rate_at_points(link) if peak is None else rate_in_window(link, peak), s)


def first_gap(goal: Goal, level: Partial, at_corner: Array, s: Array) -> Array:
    return xp.where(at_corner, *goal.gaps(s, *xp.slope(level, s)))


def _shortfall(goal: Need, surface: Partial, s: Array, log_snr: Array) -> Array:
    return surface(s, log_snr) - goal.needed(s)


def followed(goal: Need, surface: Partial, found: Tightest) -> tuple[Array, Array]:
    """s and ln snr with their derivatives, where `surface` is the level as a function of both."""
    if xp.eager:
        return found.s, found.log_snr

    def snr_for(goal: Need, surface: Partial, found: Tightest, s: Array) -> Array:
        return as_root_of(Partial(_shortfall, goal, surface, s), found.log_snr, found.reached)

    def gap(goal: Need, surface: Partial, found: Tightest, s: Array) -> Array:
        log_snr = snr_for(goal, surface, found, s)
        return first_gap(goal, Partial(lambda s: surface(s, log_snr)), found.at_corner, s)

    s = as_root_of(Partial(gap, goal, surface, xp.freeze(found)), found.s, found.reached)
    return s, snr_for(goal, surface, found, s)


class _Trial(NamedTuple):
    """What one step has learnt."""

    s: Array
    level: Array
    slope: Array
    by_snr: Array
    tangency: Array
    steepness: Array  # of the tangency
    at_corner: Array
    peak: Peak | None


def _blank(zero: Array, optimise: bool) -> _Trial:
    peak = Peak(zero, zero, zero, zero, zero > 0) if optimise else None
    return _Trial(zero + xp.nan, zero, zero, zero, zero, zero + 1, zero > 0, peak)


def _step(link: Link, goal: Goal, s: Array, last: _Trial) -> tuple[Array, Array, _Trial]:
    """The gap whose root is first by Newton's method, and its slope, which may need the last step."""
    trial, finds_snr = Strictness().at(link, s), isinstance(goal, Need)
    rate = xp.exp(goal.needed(s) - s) if isinstance(goal, Need) else None
    peak = last.peak and locate_best(trial, goal=rate)
    tuned = unrefined(at_setting(link, peak.x) if peak else link)
    along_s = along([1.0, 0.0][: 1 + finds_snr], s.ndim)
    levels, slopes = xp.slope(
        lambda t: _level(tuned, None, s + t * along_s, link.log_snr + t * (1 - along_s)), 0 * (s + along_s)
    )
    level, slope = levels[0], slopes[0]
    (corner, tangency), (rise, steepness) = xp.slope(
        lambda t: goal.gaps(s + t, level + slope * t, slope), 0 * s
    )
    secant = (tangency - last.tangency) / (s - last.s)
    steepness = xp.where(
        (xp.abs(s - last.s) > 1e-5) & (secant > 0),
        secant,
        xp.where(last.level == 0, xp.maximum(steepness, 0.5), last.steepness),
    )
    at_corner = xp.where(rise > 0, corner / rise, xp.sign(corner) * xp.inf) > tangency / steepness
    learnt = _Trial(s, level, slope, slopes[-1], tangency, steepness, at_corner, peak)
    return xp.where(at_corner, corner, tangency), xp.where(at_corner, rise, steepness), learnt


def _finished(link: Link, found: Tightest, peak: Peak | None) -> Tightest:
    if peak is None:
        return found
    link = Strictness().at(replace(link, log_snr=found.log_snr), found.s)
    setting = link.hints.setting_at(follow_best(link, peak).x)
    return found._replace(s=xp.where(peak.certain | ~found.reached, found.s, xp.nan), setting=setting)


def first_guess(link: Link, goal: Goal) -> Array:
    """An s at which the mean gain's capacity would make −ln Ψ what the target asks, or else two."""
    capacity = Snr.from_log(link.log_snr + link.fading.log_mean()).capacity + 1 / link.service.length
    return xp.log(
        xp.where(goal.strictness > 0, goal.strictness / goal.delay / capacity, 2 / goal.arrival_rate)
    )


def _start(link: Link, guess: Array) -> Array:
    """A link's own theta is a better guess, if it has one."""
    return xp.where((link.service.theta > 0) & (link.service.theta < 1e20), xp.log(link.service.a), guess)


def tightest_at_points(link: Link, goal: Goal, optimise: bool) -> Tightest:
    frozen, aim = xp.freeze((link, goal))
    zero = xp.zeros(shape_of(link.full(0), *xp.freeze(goal.numbers)), link.log_snr.dtype)
    search = Search(zero + _start(frozen, first_guess(frozen, aim)), 2.0, LOWEST, Strictness.high)
    root, last = climb_to_root(lambda s, last: _step(frozen, aim, s, last), search, _blank(zero, optimise))
    level = Partial(lambda link, peak, s: _level(link, peak, s, link.log_snr), link, last.peak)
    s = root.x
    if link.rule.refinement > 1:  # one more step, with the finer rule
        corner, rise = xp.slope(
            lambda t: aim.gaps(s + t, xp.freeze(level)(s) + last.slope * t, last.slope)[0], 0 * s
        )
        s = s - xp.where(last.at_corner & root.converged, corner / rise, 0)
    s = as_root_of(Partial(first_gap, goal, level, last.at_corner), s, root.converged)
    quick = xp.eager and link.rule.refinement == 1
    height = last.level + last.slope * (s - last.s) if quick else level(s)
    found = Tightest(s, link.log_snr, height, link.service.setting, last.at_corner, root.converged)
    return _finished(link, found, last.peak)


def corner_of(goal: Need) -> tuple[Array, Array]:
    """The s of the corner, which no link changes, and the s at which a slope of one half is level."""
    middle = xp.log(goal.strictness * goal.m / goal.traffic.bits) + xp.zeros(
        shape_of(*goal.numbers), goal.m.dtype
    )
    return locate_root(Partial(Need.corner, goal), Search(middle, 1.0, LOWEST, Strictness.high)).x, middle


def least_snr_at_points(link: Link, goal: Need, optimise: bool) -> Tightest:
    """Newton's method on the best margin over s, which is sought only as closely as each step needs."""
    frozen, aim = xp.freeze((link, goal))
    zero = xp.zeros(shape_of(link.full(0), *aim.numbers), link.log_snr.dtype)
    corner, middle = corner_of(aim)

    def close_enough(last: _Trial) -> Array:
        return xp.clip(
            xp.sqrt(0.1 * xp.abs(last.level - aim.needed(last.s))), by_precision(zero, 1e-5, 3e-3), 1
        )

    def margin(log_snr: Array, state: tuple[Array, _Trial]) -> tuple[Array, Array, tuple[Array, _Trial]]:
        trial, search = replace(frozen, log_snr=log_snr), Search(state[0], 2.0, LOWEST, corner + 1e-9)
        root, last = climb_to_root(
            lambda s, last: _step(trial, aim, s, last),
            search,
            state[1]._replace(s=zero + xp.nan),
            tolerance=close_enough,
        )
        here, there = (
            last.level - aim.needed(last.s),
            last.level + last.slope * (root.x - last.s) - aim.needed(root.x),
        )
        return xp.where(last.at_corner, there, xp.maximum(here, there)), last.by_snr, (root.x, last)

    s = zero + _start(frozen, xp.minimum(corner, middle))
    start = Strength().start(Strictness().at(frozen, s), xp.exp(aim.needed(s)))
    search = Search(start, 3.0, Strength.low, Strength.high)
    root, (s, last) = climb_to_root(margin, search, (s, _blank(zero, optimise)))
    surface, log_snr = Partial(_level, link, last.peak), root.x
    if link.rule.refinement > 1:  # one more step, with the finer rule
        log_snr = log_snr - xp.where(
            root.converged, _shortfall(aim, xp.freeze(surface), s, log_snr) / last.by_snr, 0
        )
    found = Tightest(s, log_snr, last.level, link.service.setting, last.at_corner, root.converged)
    s, log_snr = followed(goal, surface, found)
    found = _finished(link, found._replace(s=s, log_snr=log_snr), last.peak)
    return found._replace(reached=found.reached | (root.x <= Strength.low))

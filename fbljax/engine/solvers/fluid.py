"""The theta, or the SNR, at which −ln Ψ reaches a target, at a given setting or the best one."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.product import rate_of
from fbljax.engine.point import rate_at_points
from fbljax.engine.solvers.grid_optima import NEARBY, Best, best_over_grid, between_kinks, polished
from fbljax.engine.solvers.optima import (
    at_setting,
    follow_best,
    locate_best,
    rate_in_window,
    unrefined,
)
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import NEPERS_PER_DB
from fbljax.model.parameters import PARAMETERS
from fbljax.numerics.arrays import along, by_precision, shape_of, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.maxima import Peak
from fbljax.numerics.roots import Search, as_root_of, climb_to_root
from fbljax.numerics.special import log_expm1
from fbljax.numerics.tables import REACH, crossing

LATTICE = 128


@jax.tree_util.register_static
class Strictness:
    """The unknown is ln(theta·m)."""

    step, low, high = 0.18, -80.0, np.log(1e12)  # beyond that a link carries no traffic worth the name

    def bend(self, link: Link) -> tuple[Array | float, float]:
        """Where a lattice must be denser, and by how much: deep fades take over at a knee in −ln Ψ."""
        slope = 1.0 if link.is_discrete else link.law.outline(xp.ones((), link.log_snr.dtype)).tail_slope
        return xp.log(LN2 * xp.min(slope)), 1.7

    def at(self, link: Link, s: Array) -> Link:
        return link.with_service(theta=xp.exp(s) / link.service.m)

    def start(self, link: Link, exponent: Array) -> Array:
        """At the link's own theta if it has one, or else where R_E would be the mean gain's capacity."""
        plenty = Snr.from_log(link.log_snr + link.fading.log_mean()).capacity + 1 / link.service.length
        return xp.where(link.service.theta > 0, xp.log(link.service.a), xp.log(exponent / plenty))

    def far(self, link: Link, start: Array) -> Array:
        """Beyond this, −ln Ψ has nearly reached its limit."""
        return xp.maximum(start + 2, xp.minimum(start + 8, xp.log(100 * link.service.m)))


@jax.tree_util.register_static
class Strength:
    """The unknown is ln snr."""

    step, low, high = 0.2, PARAMETERS["snr_db"].low * NEPERS_PER_DB, PARAMETERS["snr_db"].high * NEPERS_PER_DB

    def bend(self, link: Link) -> tuple[Array | float, float]:
        return 0.0, 0.0

    def at(self, link: Link, s: Array) -> Link:
        return replace(link, log_snr=s)

    def start(self, link: Link, exponent: Array) -> Array:
        return log_expm1(exponent / link.service.a * LN2) - link.fading.log_mean()

    def far(self, link: Link, start: Array) -> Array:
        return start + 12


Unknown = Strictness | Strength


class Solution(NamedTuple):
    """`s` is NaN where no answer can be vouched for."""

    s: Array
    setting: Array
    reached: Array
    guess: Array | float = np.nan  # of `s`, where a grid declines


def level_of(rate: Array, s: Array) -> Array:
    """ln(−ln Ψ), where s = ln(theta·m)."""
    return s + xp.log(xp.maximum(rate, by_precision(rate, 1e-30, 1e-12)))


def _surplus(link: Link, rate: Array, exponent: Array | float) -> Array:
    return xp.log(xp.maximum(link.service.a * rate / exponent, 1e-12))


def _surplus_at(link: Link, exponent: Array, unknown: Unknown, peak: Peak | None, s: Array) -> Array:
    link = unknown.at(link, s)
    return _surplus(link, rate_at_points(link) if peak is None else rate_in_window(link, peak), exponent)


def _newton_step(link: Link, exponent: Array, unknown: Unknown, s: Array) -> Array:
    """Infinite where −ln Ψ does not rise."""
    value, slope = xp.slope(Partial(_surplus_at, unrefined(link), exponent, unknown, None), s)
    value = _surplus_at(link, exponent, unknown, None, s) if link.rule.refinement > 1 else value
    return xp.where(slope > 0, value / slope, xp.inf)


def solve_at_points(link: Link, exponent: Array, unknown: Unknown, optimise: bool) -> Solution:
    """Newton's method. The best setting's own change does not count in the slope."""
    frozen, level = xp.freeze((link, exponent))
    zero = xp.zeros(shape_of(link.full(0), level), level.dtype)

    def surplus(s: Array, _: Peak | None) -> tuple[Array, Array, Peak | None]:
        trial = unknown.at(frozen, s)
        peak = locate_best(trial, goal=level / trial.service.a) if optimise else None
        tuned = unrefined(at_setting(frozen, peak.x) if peak else frozen)
        value, slope = xp.slope(Partial(_surplus_at, tuned, level, unknown, None), s)
        return value, slope, peak

    blank = Peak(zero, zero, zero, zero, zero > 0) if optimise else None
    smooth = not link.is_discrete and link.law.smooth  # a law with several modes can give several hills
    wary = (4.0 if smooth else 0.6) * (link.power.may_starve and isinstance(unknown, Strictness))
    high = (
        xp.log(1e4 * frozen.service.m) if wary and link.hints.break_count else unknown.high
    )  # starved by then
    search = Search(zero + unknown.start(frozen, level), 3.0, unknown.low, high)
    root, peak = climb_to_root(surplus, search, blank, wary, 1e-6 if smooth else 3e-8)
    if link.rule.refinement > 1:  # one more step, with the finer rule
        tuned = at_setting(frozen, peak.x) if peak else frozen
        change = _newton_step(tuned, level, unknown, root.x)
        root = root._replace(x=root.x - xp.where(root.converged & xp.isfinite(change), change, 0))
    s = as_root_of(Partial(_surplus_at, link, exponent, unknown, peak), root.x, root.converged)
    reached = root.converged | (root.x <= unknown.low)
    if peak is None:
        return Solution(s, link.service.setting, reached)
    setting = link.hints.setting_at(follow_best(unknown.at(link, s), peak).x)
    setting = between_kinks(unknown.at(link, s), setting) if link.power.sketches(link) else setting
    return Solution(xp.where(peak.certain | ~reached, s, xp.nan), setting, reached & peak.certain)


def tabulate(link: Link, optimise: bool, hopeful: bool = False) -> Best:
    """With ln(−ln Ψ) in place of each rate. The rough one is the exact one wherever that is known."""
    if optimise:
        best = best_over_grid(link, hopeful)
    else:
        table = link.power.table(link)
        rough = rate_of(table._replace(trusted=None), link.service)
        rate = rough if table.trusted is None else xp.where(table.trusted, rough, xp.nan)
        best = Best(rate, link.service.setting, rough, 0.0)
    exact, rough = (level_of(rate, xp.log(link.service.a)) for rate in (best.rate, best.rough))
    return best._replace(rate=exact, rough=xp.where(xp.isnan(exact), rough, exact))


def _polished(link: Link, exponent: Array, unknown: Unknown, sketch: Solution, optimise: bool) -> Solution:
    """A sketch's solution, made right by true rates around it."""
    s, trusted = xp.where(sketch.reached, sketch.s, 0), sketch.reached
    if optimise:
        setting, shift = polished(unknown.at(link, s), xp.nan_to_num(sketch.setting), NEARBY)
        link, trusted = link.with_service(setting=setting), trusted & (shift < 0.3)
    change = _newton_step(xp.freeze(link), xp.freeze(exponent), unknown, xp.freeze(s))
    trusted &= xp.abs(change) < by_precision(s, 2e-4, 1e-2)
    s = as_root_of(
        Partial(_surplus_at, link, exponent, unknown, None), s - xp.where(trusted, change, 0), trusted
    )
    setting = between_kinks(unknown.at(link, s), link.service.setting) if optimise else link.service.setting
    return Solution(xp.where(trusted, s, xp.nan), setting, trusted)


def _bent(centre: Any, bend: float, first: Any, step: Any, row: Array) -> Array:
    t = first + step * row
    return centre + t - bend * xp.arctan(t / 2.5)


def lattice_over(link: Link, unknown: Unknown, low: Array, high: Array) -> tuple[Partial, int]:
    """The unknown at each row of a lattice with room to interpolate from `low` to `high`, and their count."""
    (centre, bend), ends = unknown.bend(link), xp.array([low, high])
    low, high = xp.repeat_loop(8, lambda _, t: t + ends - _bent(centre, bend, 0, 1, t), ends - centre)
    low, span = low - (REACH + 1) * unknown.step, high - low + (2 * REACH + 1) * unknown.step
    count = xp.count(xp.maximum(span / unknown.step, 2 * REACH + 1), LATTICE)
    return Partial(_bent, centre, bend, low, xp.minimum(span / count, unknown.step)), count


def tolerances(link: Link) -> tuple[float, float]:
    """Of ln(−ln Ψ) or the unknown, and of the best setting, where they are read from a table."""
    value, place = by_precision(link.log_snr, (3e-7, 1e-4) if link.has_memory else (4e-9, 1e-6), (1e-4, 1e-3))
    return max(value, 5 * link.hints.noise), max(place, 1000 * link.hints.noise)


def solve_over_grid(link: Link, exponent: Array, unknown: Unknown, optimise: bool) -> Solution:
    """Tabulate −ln Ψ on one lattice of the unknown, and read every target from it."""
    frozen, level = xp.freeze(link), xp.log(exponent)
    starts = unknown.start(frozen, xp.freeze(exponent))
    low, high = starts.min() - 2.0 * (not link.power.constant), unknown.far(frozen, starts).max()
    unknown_at, count = lattice_over(frozen, unknown, low, xp.minimum(high, unknown.high))
    lattice = unknown_at(along(np.arange(count), link.rank))
    table, settings, guide, errors = tabulate(unknown.at(link, lattice), optimise)

    place = crossing(table, level, guide, 1e-11 + errors * 0.3 + 3e-10 * (not link.power.constant))
    s, (tolerance, place_tolerance) = unknown_at(place.row + place.offset), tolerances(link)
    if sketched := link.power.sketches(link):
        tolerance, place_tolerance = 1e-3, NEARBY
    a = xp.freeze(unknown.at(link, s).service.a)
    trusted = unknown.step * place.error < tolerance * (
        1 + link.service.code.small_rate(frozen.service.m) * a / xp.freeze(exponent)
    )
    if optimise:
        settings, error = place.read(settings)
        trusted &= error < place_tolerance * xp.minimum(xp.abs(settings) + 1e-3, 1)
    found = Solution(xp.where(trusted, s, xp.nan), settings, trusted)
    found = _polished(link, exponent, unknown, found, optimise) if sketched else found

    def out_of_reach() -> Array:
        limit = unknown.at(frozen, xp.full((1,) * link.rank, unknown.high, s.dtype))
        return tabulate(limit, optimise, hopeful=True).rough + 30 * tolerance < level

    beyond = ~trusted & (place.row >= count - REACH)
    hopeless = beyond & xp.cond(beyond.any(), lambda: out_of_reach() & beyond, lambda: beyond)
    return found._replace(s=xp.where(hopeless, unknown.high, found.s), guess=xp.where(hopeless, xp.nan, s))

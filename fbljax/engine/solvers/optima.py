"""The best setting of a scheme, point by point: the global maximum of R_E over its eps or its rate."""

from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.choice import rate_at_points
from fbljax.engine.solvers.settings import (
    SCAN,
    Objective,
    Tuning,
    at_setting,
    between_kinks,
    branch_and_bound,
    has_smooth_hills,
    scan_settings,
    setting_unknown,
    with_search_rule,
)
from fbljax.numerics.arrays import xp
from fbljax.numerics.derivatives import as_value_of
from fbljax.numerics.joint import Model, blank_solution, model_from, solve_jointly, stencil


class Best(NamedTuple):
    """The link at its best setting, its rate there, and whether no other setting could be better."""

    link: Link
    rate: Array
    certain: Array


def effort_of_search(link: Link) -> tuple[int, int]:
    """For one point, how many means the search holds at once, and about how many it takes in all."""
    return (SCAN, 25) if has_smooth_hills(link) else (24, 64)


def _climb(link: Link) -> tuple[Tuning, Array]:
    """By a scan and Newton's method: the best setting and its rate, with no derivatives."""
    tolerance = 1e-3 if link.rule.refinement > 1 else 2e-5  # a recheck compares the rate alone
    scan = scan_settings(link.for_search())
    link = with_search_rule(link).for_search()

    # Near its top, R_E bends over a range of t of about 1/(−ln Ψ). The search measures t in such units.
    unit = xp.once(1 / (1 + xp.abs(link.service.a * scan.rate) / 10))

    def tuned(x: Array) -> Link:
        return at_setting(link, scan.t + unit * x)

    def measure(point: list[Array]) -> tuple[Model, None]:
        [trials] = stencil(point, 1)
        rate = link.power.rate_near(tuned(trials))
        return model_from(point, *xp.gradient(lambda x: rate(tuned(x)), trials)), None

    start = xp.zeros_like(scan.t)
    blank = blank_solution([start], 1, None)
    found = solve_jointly(measure, [setting_unknown(start, unit, tolerance)], blank, start == 0)
    rate = found.model.value
    is_highest = rate >= scan.rate - 0.01 * xp.abs(scan.rate)
    return Tuning(scan.t + unit * found.model.point[0], found.converged[0] & is_highest), rate


def _at_best(objective: Objective, tuning: Tuning, link: Link) -> Array:
    return objective(tuning.follow(link, objective))


def best_at_points(link: Link, objective: Objective = rate_at_points) -> Best:
    """The setting that maximises R_E, or another objective, with the derivatives that the link asks for."""
    if has_smooth_hills(link) and objective is rate_at_points:
        tuning, rate = _climb(link)
    else:
        peak = branch_and_bound(link, objective)
        tuning = Tuning(peak.x, peak.certain, peak)
        rate = peak.value
    # That is a polynomial's top, and by the usual rule. Where this could show, take the mean itself.
    if link.rule.refinement > 1 or (link.power.follows_setting and link.is_discrete):
        rate = objective(tuning.follow(xp.freeze(link).with_order(0)))
    rate = as_value_of(Partial(_at_best, Partial(objective), tuning, link), rate)
    return Best(between_kinks(tuning.follow(link, objective)), rate, xp.asarray(tuning.certain))

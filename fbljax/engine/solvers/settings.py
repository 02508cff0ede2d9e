"""Searching over a scheme's setting, its eps or its rate, in the coordinate t of `Hints.setting_at`.

Under a smooth law with one mode, R_E is a smooth function of t. A coarse scan finds its highest hill, and
Newton's method the top. Elsewhere, as on a short trace, hills can be narrow and many, and it takes branch and
bound to find the highest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.hints.base import SnrSummary
from fbljax.engine.link import Link
from fbljax.engine.methods.atoms import graded_rules
from fbljax.engine.methods.choice import rate_at_points
from fbljax.engine.methods.cutoff_panels import cutoff_depth
from fbljax.engine.methods.spans import rarity
from fbljax.model.codes.base import Snr
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.derivatives import as_root_of
from fbljax.numerics.elementary import LN2
from fbljax.numerics.joint import Unknown, peak
from fbljax.numerics.maxima import Peak, follow_peak, locate_maximum
from fbljax.numerics.newton import Search
from fbljax.numerics.trees import pytree

Objective = Callable[[Link], Array]
SCAN = 14  # settings
_COARSE = 1 / 3  # the refinement of a scan's means
_BETWEEN_KINKS = 0.0015  # in the backoff
_FARTHEST = 60.0  # no best t lies beyond plus or minus this


def snr_summary(link: Link) -> SnrSummary:
    """Roughly how the received SNR is distributed, which tells the hints where the best setting can lie."""
    mean = link.full(link.log_mean_snr)
    a = link.service.a
    if link.is_discrete:
        top = link.atoms().log_gains.max()
        width = xp.zeros(())
        diversity = xp.full((), 2.0)
    else:
        outline = link.law.outline(xp.full((), 8.0, mean.dtype))
        top = outline.high
        width = 0.8 / xp.sqrt(outline.sharpness) * (link.law.is_analytic() and not link.power.function)
        diversity = outline.sharpness
    snr = Snr.from_log(mean)
    if link.power.constant:
        depth = diversity * xp.log1p(snr.g * xp.minimum(2 * a, link.service.m))
        summary = SnrSummary(mean, link.log_snr + top, width, xp.minimum(a * snr.capacity, depth))
        if link.has_smooth_law:  # ψ is above 1/e in a fade below this
            return summary._replace(deepest=1 + rarity(link, -xp.log1p(a / LN2)))
        return summary
    depth = xp.minimum(a * snr.capacity + 1, cutoff_depth(link, snr))
    return SnrSummary(mean, link.log_snr + top + 6, width / (1 + a), depth)  # power can be hoarded for a gain


def at_setting(link: Link, t: Array) -> Link:
    return link.with_service(setting=link.hints.setting_at(t))


def has_smooth_hills(link: Link) -> bool:
    """Whether a scan and Newton's method find the best setting. Two kinks that merge would make a third."""
    has_two_kinks = link.service.holds == "error" and link.hints.break_count > 1
    return link.has_smooth_law and link.hints.smooth and not (link.power.function or has_two_kinks)


def with_search_rule(link: Link) -> Link:
    """The link that a recheck searches on: by the usual rule, or a coarser one under optimal power.

    The rate at its top hardly depends on that. Optimal power is promised to 1e-3 only, and is expensive.
    """
    if link.rule.refinement <= 1:
        return link
    return link.with_refinement(0.5 if link.power.follows_setting else 1)


class Scan(NamedTuple):
    """About the best t, the highest rate seen, and the step between the settings tried."""

    t: Array
    rate: Array
    spacing: Array


def scan_settings(link: Link) -> Scan:
    """A coarse scan of every setting that could be the best. A recheck scans at other places."""
    search_range = link.hints.search_range(snr_summary(link))
    count = SCAN + 3 * (link.rule.refinement > 1)
    low = link.full(search_range.low)
    spacing = (search_range.high - low) / (count - 1)
    trials = low + spacing * along(np.arange(count, dtype=float), link.rank)
    rates = xp.once(rate_at_points(at_setting(link.with_refinement(_COARSE).with_order(0), trials)))
    rates = xp.fmax(rates, -xp.inf)  # a hopeless setting can need too many nodes, and is then NaN

    best = xp.clip(rates.argmax(0), 1, count - 2)
    before, middle, after = xp.pick(rates, best + along([-1, 0, 1], link.rank))
    to_top = (after - before) / (2 * (2 * middle - before - after))  # of a parabola
    offset = xp.where(xp.abs(to_top) <= 0.5, to_top, 0)
    return Scan(low + spacing * (best + offset), rates.max(0), spacing)


def setting_unknown(start: Array, unit: Array | float = 1.0, tolerance: float = 2e-5) -> Unknown:
    """t, in multiples of `unit`, as the first unknown of a joint search."""
    return peak(Search(start, 0.7 / unit, -_FARTHEST / unit, _FARTHEST / unit), tolerance)


def _by_setting(objective: Objective, link: Link, t: Array) -> Array:
    return objective(at_setting(link, t))


def branch_and_bound(link: Link, objective: Objective = rate_at_points, goal: Array | None = None) -> Peak:
    """The highest peak of the objective over t, with no derivatives. `goal` is that of `locate_maximum`.

    A recheck scans at other places.
    """
    is_recheck = link.rule.refinement > 1
    is_expensive = link.power.follows_setting
    link = xp.freeze(with_search_rule(link)).with_order(0)
    by_setting = Partial(_by_setting, Partial(objective), link)
    if count := link.hints.choices:
        values = by_setting(along(np.arange(float(count)), link.rank))
        best = values.max(0)
        t = values.argmax(0).astype(values.dtype)
        return Peak(best, t, 0 * t, 0 * t, best == best)

    noise = link.hints.noise + 3e-8 * (graded_rules(link) is not None) + 3e-9 * link.has_memory
    if is_expensive:  # on a trace, gain after gain is switched on, and each makes a small kink
        noise = 3e-5 if is_recheck else noise + 1e-6 * link.is_discrete
    search_range = link.hints.search_range(snr_summary(link))
    scan = search_range.scan + is_recheck * (search_range.scan // 4)
    return locate_maximum(
        by_setting, search_range._replace(low=link.full(search_range.low), scan=scan, noise=noise), goal
    )


def polished(link: Link, setting: Array, reach: float) -> tuple[Array, Array]:
    """The top of a parabola through the rates around a setting, and its distance in units of `reach`."""
    trials = setting + along([-reach, 0, reach], link.rank)
    before, middle, after = rate_at_points(xp.freeze(link.with_service(setting=trials)))
    bend = 2 * middle - before - after
    shift = xp.where(bend > 0, (after - before) / (2 * bend), xp.inf)
    return setting + reach * xp.where(xp.abs(shift) < 2, shift, 0), xp.abs(shift)


def between_kinks(link: Link) -> Link:
    """The link with a long trace's best setting placed more finely than the kinks of its single samples."""
    if link.hints.break_count != 1 or graded_rules(link) is None:
        return link
    return link.with_service(setting=polished(link, link.service.setting, _BETWEEN_KINKS)[0])


def _slope_by_setting(objective: Objective, link: Link, t: Array) -> Array:
    return xp.slope(Partial(_by_setting, objective, link), t)[1]


@pytree
class Tuning:
    """The best setting that a search has found, or nothing if the setting was given.

    Attributes:
        certain: whether the search left no room for a better one.
        window: where branch and bound saw its peak, if that was used.
    """

    t: Array | None = None
    certain: Array | bool = True
    window: Peak | None = None

    def follow(self, link: Link, objective: Objective = rate_at_points) -> Link:
        """The link at this setting, which has the derivatives that keep it the best, if they are needed."""
        if self.t is None:
            return link
        if link.order < 2 or link.hints.choices:
            return at_setting(link, self.t)
        if self.window:
            return at_setting(link, follow_peak(Partial(_by_setting, Partial(objective), link), self.window))
        slope = Partial(_slope_by_setting, Partial(objective), link)
        return at_setting(link, as_root_of(slope, self.t, xp.asarray(self.certain)))

    def rate(self, link: Link) -> Array:
        """The best effective rate of a link near the one that was searched."""
        return rate_at_points(self.follow(link))

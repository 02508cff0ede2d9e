"""The best setting of a scheme, point by point: the global maximum of R_E over its free choice."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.hints.base import Reception
from fbljax.engine.link import Link
from fbljax.engine.methods.cutoff_panels import cutoff_depth
from fbljax.engine.point import graded, rate_at_points, rate_under
from fbljax.model.codes.base import Snr
from fbljax.model.rules import Accurate
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.maxima import Peak, Terrain, follow_peak, locate_maximum, summit_of

Objective = Callable[[Link], Array]


def reception(link: Link) -> Reception:
    mean, a = link.full(link.log_snr + link.fading.log_mean()), link.service.a
    if link.is_discrete:
        top, width, diversity = link.atoms().log_gains.max(), xp.zeros(()), xp.full((), 2.0)
    else:
        outline = link.law.outline(xp.full((), 8.0, mean.dtype))
        top, diversity = outline.high, outline.sharpness
        width = 0.8 / xp.sqrt(outline.sharpness) * (link.law.is_analytic() and not link.power.function)
    snr = Snr.from_log(mean)
    if link.power.constant:
        depth = diversity * xp.log1p(snr.g * xp.minimum(2 * a, link.service.m))
        return Reception(mean, link.log_snr + top, width, xp.minimum(a * snr.capacity, depth))
    depth = xp.minimum(a * snr.capacity + 1, cutoff_depth(link, snr))
    return Reception(mean, link.log_snr + top + 6, width / (1 + a), depth)  # power can be hoarded for a gain


def _is_jagged(link: Link) -> bool:
    """Whether R_E has small kinks all over, as gain after gain is switched on."""
    return link.power.follows_setting and link.is_discrete


def _terrain(link: Link, refinement: float) -> Terrain:
    """A recheck scans at other places, and more densely unless each is dear."""
    terrain, dear = link.hints.terrain(reception(link)), link.power.follows_setting
    noise = 1e-6 * _is_jagged(link) + 3e-8 * (graded(unrefined(link)) is not None) + 3e-9 * link.has_memory
    noise += link.hints.noise
    noise = 3e-5 if dear and refinement > 1 else noise
    more = (refinement > 1) * (-1 if dear and not link.is_discrete else 1) * (terrain.scan // 4)
    return terrain._replace(low=link.full(terrain.low), scan=terrain.scan + more, noise=noise)


def at_setting(link: Link, t: Array) -> Link:
    return link.with_service(setting=link.hints.setting_at(t))


def _by_setting(link: Link, objective: Objective | None) -> Callable[[Array], Array]:
    if objective or link.power.follows_setting:
        return lambda t: (objective or rate_at_points)(at_setting(link, t))
    policy = link.power.allocate(link)
    return lambda t: rate_under(at_setting(link, t), policy)


def unrefined(link: Link) -> Link:
    """The link that a recheck searches on. Optimal power is promised to 1e-3 only, and is dear."""
    return (
        replace(link, rule=Accurate(0.5 if link.power.follows_setting else 1))
        if link.rule.refinement > 1
        else link
    )


def locate_best(link: Link, objective: Objective | None = None, goal: Array | None = None) -> Peak:
    """The peak of R_E, or of another objective, with no derivatives."""
    link = xp.freeze(link)
    by_setting = _by_setting(unrefined(link), objective)
    if count := link.hints.choices:
        values = by_setting(along(np.arange(float(count)), link.rank))
        best, place = values.max(0), values.argmax(0).astype(values.dtype)
        return Peak(best, place, 0 * place, 0 * place, best == best)
    return locate_maximum(by_setting, _terrain(link, link.rule.refinement), goal)


def follow_best(link: Link, peak: Peak, objective: Objective | None = None) -> Peak:
    """The located peak, with its derivatives."""
    if link.hints.choices and not xp.eager:
        return peak._replace(value=_by_setting(link, objective)(peak.x))
    return (
        peak
        if xp.eager
        else follow_peak(Partial(lambda link, t: _by_setting(link, objective)(t), link), peak)
    )


def rate_in_window(link: Link, peak: Peak) -> Array:
    """The best rate of a link whose peak lies where this one does."""
    by_setting = _by_setting(link, None)
    return by_setting(peak.x) if link.hints.choices else summit_of(by_setting, peak)[0]


def best_at_points(link: Link, objective: Objective | None = None) -> Peak:
    peak = locate_best(link, objective)
    peak = follow_best(link, peak, objective)
    if link.rule.refinement > 1 or _is_jagged(link):
        return peak._replace(value=_by_setting(link, objective)(peak.x))
    return peak

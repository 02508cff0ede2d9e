"""Means under a threshold policy, for functions that change no faster than z or 1/z above the cut-off.

Such an integrand has the shape of the law, and a layer above the cut-off. So fixed panels serve, with edges
from the law's outline and graded from the cut-off. If the policy is known as a gain for each received SNR,
the nodes lie in that SNR, and none needs a root.
"""

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Continuous
from fbljax.model.policies import Optimal, Threshold
from fbljax.numerics.arrays import along, join, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.products import transform
from fbljax.numerics.quadrature import Scaled, flat, in_order, panel_nodes, stretch_matrix, weighted_sum

_DEPTHS = (2.0, 8.0, 20.0, 45.0)
_GRADING = (0.0, 0.04, 0.3, 1.5, 6.0, 25.0, 100.0, 400.0)
_SPREAD_GRADING = (-90.0, -26.0, -17.0, -11.0, -6.5, -3.0, 0.0, 3.0)  # in ln of the height that `guess` takes


def _marks(law: Continuous, cutoff: Array) -> Array:
    """Edges that resolve the law, as heights above the cut-off."""
    outline = xp.freeze(law).outline(along(_DEPTHS, cutoff.ndim))
    return join(outline.low, outline.high, (outline.low[:1] + outline.high[:1]) / 2) - xp.freeze(cutoff)


def _edges(marks: Array, end: Array) -> Array:
    return xp.clip(join(along(_GRADING, end.ndim), marks), 0, xp.maximum(end, 0))


def cutoff_depth(link: Link, snr: Snr) -> Array:
    """About how far below the mean gain a cut-off lies. Rayleigh's deep fades take most of a budget."""
    beta = 1 + link.service.a / LN2
    inverting = beta * snr.nats
    return (
        xp.minimum(inverting, xp.sqrt(2 * beta * snr.g))
        if not link.is_discrete and link.law.is_exponential()
        else inverting
    )


def mass_below(law: Continuous, cutoff: Array) -> Scaled:
    """P(u < cutoff), where `cutoff` has the rank of the law's parameters at least."""
    if law.is_exponential():
        return Scaled(cutoff, xp.exprel(-xp.exp(cutoff)))
    marks, slope = -_marks(law, cutoff), xp.freeze(law).outline(xp.ones((), cutoff.dtype)).tail_slope
    depths, widths = map(
        flat, panel_nodes(in_order(_edges(marks, xp.maximum(marks.max(0), 0) + 30 / slope)), 16)
    )
    return weighted_sum(Scaled(law.log_density(cutoff - depths), 1.0), widths)


def _increments(values: Array) -> Array:
    """The weights of an integral over a quantity that has these values at each panel's nodes."""
    return transform(stretch_matrix(len(values)), values - values[0])


def _nodes_above(link: Link, policy: Threshold) -> tuple[Array, Array, Array]:
    """x, the height above the cut-off, and the weight of each node in an integral over that; by panel."""
    marks = _marks(link.law, link.ranked(policy.cutoff))
    edges = _edges(marks, marks.max(0))
    if not isinstance(policy, Optimal):
        heights, widths = panel_nodes(in_order(edges), int(16 * link.rule.refinement))
        return policy.above(xp.maximum(heights, 1e-30)), heights, widths
    frozen, order, count = xp.freeze(policy), int(12 * link.rule.refinement), len(_GRADING)
    x = xp.where(edges > 0, frozen.near(edges)[0], frozen.tangent)
    x = join(
        xp.where(frozen.spreads, frozen.guess(along(np.exp(_SPREAD_GRADING), link.rank)), x[:count]),
        x[count:],
    )
    x = panel_nodes(policy.tangent + (in_order(x) - frozen.tangent), order)[0]
    heights = policy.height(x)
    return x, heights, _increments(heights)


def log_spend_and_fall(link: Link, policy: Threshold) -> tuple[Array, Array]:
    """ln of the mean transmit SNR, and how fast that falls as the cut-off rises."""
    x, heights, widths = _nodes_above(link, policy)
    g, u = xp.exp(x), policy.cutoff + heights
    top = flat(densities := link.law.log_density(u) - u).max(0)
    densities = xp.exp(densities - top)
    spend, rise = (flat(densities * part).sum(0) for part in (g * widths, _increments(g)))
    jump = (
        xp.exp(policy.tangent + link.law.log_density(policy.cutoff) - policy.cutoff - top)
        if isinstance(policy, Optimal)
        else 0
    )
    return Scaled(top, spend).log(), (rise + jump) / spend


def mean_above_cutoff(f: Partial, link: Link, policy: Threshold) -> Scaled:
    """E[f(x, u)], as `average` gives it."""
    (x, heights, widths), cutoff = map(flat, _nodes_above(link, policy)), link.full(policy.cutoff)
    exponent, factor = f(x, u := cutoff + heights)
    sent = weighted_sum(Scaled(exponent + link.law.log_density(u), factor), widths)
    silent, mass = f(xp.full_like(cutoff, -np.inf), cutoff), mass_below(link.law, cutoff)
    return sent.plus(Scaled(silent.exponent + mass.exponent, silent.factor * mass.factor))

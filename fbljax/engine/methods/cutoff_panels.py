"""Means under a threshold policy, for functions that change no faster than z or 1/z above the cut-off.

Such an integrand has the shape of the law, and a layer above the cut-off. So fixed panels serve, with edges
from the law's outline and graded from the cut-off. If the policy is known as a gain for each received SNR,
the nodes lie in that SNR, and none needs a root. A height is ln z less the cut-off.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.quadrature import Quadrature
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Continuous
from fbljax.model.policies import Optimal, Policy, Threshold
from fbljax.numerics.arrays import along, join, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.products import transform
from fbljax.numerics.quadrature import Scaled, flat, in_order, panel_nodes, stretch_matrix, weighted_sum

_DEPTHS = (2.0, 8.0, 20.0, 45.0)  # of the law's outline, in e-folds
_GRADING = (0.0, 0.04, 0.3, 1.5, 6.0, 25.0, 100.0, 400.0)  # heights
_SPREAD_GRADING = (-90.0, -26.0, -17.0, -11.0, -6.5, -3.0, 0.0, 3.0)  # in ln of the height that `guess` takes


def _law_edges(law: Continuous, cutoff: Array) -> Array:
    """The heights of edges that resolve the law."""
    outline = xp.freeze(law).outline(along(_DEPTHS, cutoff.ndim))
    return join(outline.low, outline.high, (outline.low[:1] + outline.high[:1]) / 2) - xp.freeze(cutoff)


def _graded_edges(law_edges: Array, end: Array) -> Array:
    return xp.clip(join(along(_GRADING, end.ndim), law_edges), 0, xp.maximum(end, 0))


def cutoff_depth(link: Link, snr: Snr) -> Array:
    """About how many e-folds below the mean gain a cut-off lies, for this mean received SNR."""
    beta = 1 + link.service.a / LN2
    inverting = beta * snr.nats
    if link.is_discrete or not link.law.is_exponential():
        return inverting
    return xp.minimum(inverting, xp.sqrt(2 * beta * snr.g))  # Rayleigh's deep fades take most of a budget


def mass_below(law: Continuous, cutoff: Array, refinement: float = 1) -> Scaled:
    """P(u < cutoff), where `cutoff` has the rank of the law's parameters at least."""
    if law.is_exponential():
        return Scaled(cutoff, xp.exprel(-xp.exp(cutoff)))
    law_edges = -_law_edges(law, cutoff)
    tail_slope = xp.freeze(law).outline(xp.ones((), cutoff.dtype)).tail_slope
    edges = _graded_edges(law_edges, xp.maximum(law_edges.max(0), 0) + 30 / tail_slope)
    depths, widths = map(flat, panel_nodes(in_order(edges), int(16 * min(refinement, 1))))
    return weighted_sum(Scaled(law.log_density(cutoff - depths), 1.0), widths)


def _increments(values: Array) -> Array:
    """The weights of an integral over a quantity that has these values at each panel's nodes."""
    return transform(stretch_matrix(len(values)), values - values[0])


class _Nodes(NamedTuple):
    """By node and panel: ln g, the height, and the weight in an integral over the height."""

    x: Array
    heights: Array
    widths: Array


def _nodes_above(link: Link, policy: Threshold) -> _Nodes:
    law_edges = _law_edges(link.law, link.ranked(policy.cutoff))
    edges = _graded_edges(law_edges, law_edges.max(0))
    refinement = max(link.rule.refinement, 0.5)
    if not isinstance(policy, Optimal):
        heights, widths = panel_nodes(in_order(edges), int(16 * refinement))
        return _Nodes(policy.above(xp.maximum(heights, 1e-30)), heights, widths)

    frozen = xp.freeze(policy)
    x = xp.where(edges > 0, frozen.near(edges)[0], frozen.tangent)
    graded, of_law = x[: len(_GRADING)], x[len(_GRADING) :]
    spread = frozen.guess(along(np.exp(_SPREAD_GRADING), link.rank))
    x = in_order(join(xp.where(frozen.spreads, spread, graded), of_law))
    x, _ = panel_nodes(policy.tangent + (x - frozen.tangent), int(12 * refinement))
    heights = policy.height(x)
    return _Nodes(x, heights, _increments(heights))


def log_spend_and_fall(link: Link, policy: Threshold) -> tuple[Array, Array]:
    """ln of the mean transmit SNR, and how fast that falls as the cut-off rises."""
    x, heights, widths = _nodes_above(link, policy)
    g = xp.exp(x)
    u = policy.cutoff + heights
    log_worth = link.law.log_density(u) - u
    top = flat(log_worth).max(0)
    worth = xp.exp(log_worth - top)
    spend = flat(worth * g * widths).sum(0)
    fall = flat(worth * _increments(g)).sum(0)
    if isinstance(policy, Optimal):  # which jumps to a finite power at the cut-off
        fall = fall + xp.exp(policy.tangent + link.law.log_density(policy.cutoff) - policy.cutoff - top)
    return Scaled(top, spend).log(), fall / spend


class CutoffPanels(Quadrature):
    """ψ is that slow under the optimal policy. The power itself is under any threshold policy."""

    policies = (Optimal,)

    def supports(self, link: Link) -> bool:
        return link.has_smooth_law

    def node_count(self, link: Link) -> int:
        return 480

    def mean_of_sent(self, f: Partial, link: Link, policy: Threshold) -> Scaled:
        """The part of `mean` from the gains above the cut-off."""
        x, heights, widths = map(flat, _nodes_above(link, policy))
        u = policy.cutoff + heights
        exponent, factor = f(x, u)
        return weighted_sum(Scaled(exponent + link.law.log_density(u), factor), widths)

    def mean(self, f: Partial, link: Link, policy: Policy, rises: Array) -> Scaled:
        assert isinstance(policy, Threshold)
        cutoff = link.ranked(policy.cutoff)
        silent = f(xp.full_like(cutoff, -np.inf), cutoff)
        mass = mass_below(link.law, cutoff, link.rule.refinement)
        below = Scaled(silent.exponent + mass.exponent, silent.factor * mass.factor)
        return self.mean_of_sent(f, link, policy).plus(below)

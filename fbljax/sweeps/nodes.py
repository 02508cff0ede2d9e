"""The nodes in received SNR that a whole tile shares, and the matrix W of their weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.model.empirical import Empirical
from fbljax.model.fading import Continuous
from fbljax.model.schemes import Scheme
from fbljax.numerics.lattices import Panels, Trapezoid, trapezoid_step
from fbljax.numerics.quadrature import negligible_depth
from fbljax.numerics.smoothing import shifted_lattice
from fbljax.numerics.special import LN2, log, log1p

_DEEPEST = 700.0


class SharedNodes(NamedTuple):
    block: Callable[[Array], tuple[Array, Array]]  # from an index to some nodes and their rows of W
    blocks: Array
    whole: Array  # the columns that have all their probability on the nodes


def _rule(
    scheme: Scheme, law: Continuous, log_snr: Array, settled: Array
) -> tuple[Trapezoid | Panels, Array]:
    depth, height = negligible_depth(log_snr), scheme.rise().max()
    # Ψ is at least the floor and ψ at most the peak, which bounds how deep a fade can matter.
    reach = jnp.minimum(depth + jnp.max(scheme.log_peak() - scheme.log_floor()), _DEEPEST)
    bulk, deep, upper = (law.outline(d) for d in (jnp.full_like(reach, depth), reach, depth + height))
    knee = jnp.minimum(scheme.flat_below().min(), (log_snr + bulk.knee - log1p(bulk.sharpness) / 2).min()) - 2
    low = jnp.minimum((log_snr + bulk.low).min(), knee - depth / bulk.tail_slope.min())
    low = jnp.maximum(low, (log_snr + deep.low).min())
    high = jnp.minimum((log_snr + upper.high).max(), settled)
    whole = log_snr + bulk.high <= high

    # A law of sharpness n, times the peak exp(A·(2·sqrt(y) − y)) of negative rates, has this curvature.
    n = deep.sharpness.max()
    step = trapezoid_step(n + (height + jnp.sqrt(height * (height + 4 * n))) / 4)
    if scheme.has_breaks(scheme.clip):
        return Panels.over(low, knee, high, step, scheme.panel_edges(n)), whole
    return Trapezoid.over(low, knee, high, step), whole


def _for_samples(link: Link, law: Empirical, settled: Array) -> SharedNodes:
    """ψ is interpolated between the nodes, so their spacing follows its steepest slope that matters."""
    scheme, log_snr = lax.stop_gradient((link.scheme, link.log_snr))
    beta, height = scheme.a / LN2, scheme.rise()
    falling = jnp.minimum(beta, law.smoothed().slope_under(log(beta) + log_snr.max()))
    falling = jnp.minimum(falling, scheme.log_peak() - scheme.log_floor() + 5)
    slope = jnp.max(jnp.maximum(falling - 3.5, 3.3) + height / 3 + jnp.sqrt(height))
    return SharedNodes(*shifted_lattice(law.smoothed(), link.log_snr, slope, settled), jnp.array(False))


def shared_nodes(link: Link, gentle: Array) -> SharedNodes:
    frozen, law = lax.stop_gradient(link), link.fading
    settled = jnp.where(gentle, jnp.inf, frozen.scheme.settled_above(negligible_depth(link.log_snr))).max()
    if isinstance(law, Empirical):
        return _for_samples(link, law, settled)
    assert isinstance(law, Continuous)
    rule, whole = _rule(frozen.scheme, frozen.fading, frozen.log_snr, settled)

    def block(index: Array) -> tuple[Array, Array]:
        x, widths = rule.block(index)
        return x, widths[:, None] * jnp.exp(law.log_density(x[:, None] - link.log_snr))

    return SharedNodes(block, rule.blocks, whole)

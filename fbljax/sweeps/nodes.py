"""The nodes in received SNR that a whole tile shares, and the matrix W of their weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.model.empirical import Empirical
from fbljax.model.fading import Continuous
from fbljax.model.schemes import Scheme
from fbljax.model.variable_rate import VariableRate
from fbljax.numerics.elementary import LN2, exp, log, log1p, once
from fbljax.numerics.lattices import EqualPanels, Grain, Panels, Trapezoid, trapezoid_step
from fbljax.numerics.quadrature import negligible_depth
from fbljax.numerics.smoothing import shifted_lattice
from fbljax.numerics.special import log_add

PLAIN_GRAIN = Grain(76, 24)
_PANEL_GRAIN = Grain(64, 32)
_DEEPEST = 700.0


class SharedNodes(NamedTuple):
    block: Callable[[Array, int], tuple[Array, Array]]  # (start, count) to nodes and their rows of W
    size: Array
    grain: Grain
    whole: Array  # the columns that have all their probability on the nodes


class _Span(NamedTuple):
    low: Array
    knee: Array
    high: Array
    step: Array


def _grain(link: Link) -> Grain:
    """A first block that serves most tiles: each further one is another pass over the result."""
    if link.log_snr.size == 1:  # nothing shares F, so it is better never stored
        return Grain(0, 4)
    if link.scheme.clip:  # its tiles come in batches, which all take as many blocks as the neediest
        return Grain(72, 16)
    return PLAIN_GRAIN if link.is_plain else Grain(96, 32)


def _span(link: Link, flat: Array, settled: Array) -> tuple[_Span, Array, Array]:
    """Where nodes must lie, the columns that are whole on them, and the law's sharpness.

    ψ has no features below `flat`, and its excess is negligible above `settled`.
    """
    scheme, law, log_snr = link.scheme, link.fading, link.log_snr
    assert isinstance(law, Continuous)
    depth, height = negligible_depth(log_snr), scheme.rise().max()
    # Ψ is at least the floor and ψ at most the peak, which bounds how deep a fade can matter.
    reach = jnp.minimum(depth + jnp.max(scheme.log_peak() - scheme.log_floor()), _DEEPEST)
    bulk, deep, upper = (law.outline(d) for d in (jnp.full_like(reach, depth), reach, depth + height))
    flat = jnp.minimum(flat.min(), (log_snr + bulk.knee - log1p(bulk.sharpness) / 2).min())
    knee = flat + (0.3 if link.is_plain else -1.2)  # by trial
    low = jnp.minimum((log_snr + bulk.low).min(), flat - 1.2 - depth / bulk.tail_slope.min())
    low = jnp.maximum(low, (log_snr + deep.low).min())
    high = jnp.minimum((log_snr + upper.high).max(), settled)

    # The peak exp(A·(2·sqrt(y) − y)) of negative rates adds (A + sqrt(A² + 4An))/4 to a law's sharpness n.
    # It is less skewed than a gamma law, and by trial 0.6 of that is enough.
    n = deep.sharpness.max()
    step = trapezoid_step(n + 0.6 * (height + jnp.sqrt(height * (height + 4 * n))) / 4)
    return _Span(low, knee, high, step), log_snr + bulk.high <= high, n


def _for_samples(scheme: Scheme, law: Empirical, log_snr: Array, settled: Array, grain: Grain) -> SharedNodes:
    """ψ is interpolated between the nodes, so their spacing follows its steepest slope that matters."""
    beta, height = scheme.a / LN2, scheme.rise()
    falling = jnp.minimum(beta, law.smoothed().slope_under(log(beta) + lax.stop_gradient(log_snr).max()))
    falling = jnp.minimum(falling, scheme.log_peak() - scheme.log_floor() + 5)
    slope = jnp.max(jnp.maximum(falling - 3.5, 3.3) + height / 3 + jnp.sqrt(height))
    return SharedNodes(*shifted_lattice(law.smoothed(), log_snr, slope, settled), grain, jnp.array(False))


def _weights(link: Link, x: Array, widths: Array) -> tuple[Array, Array]:
    assert isinstance(link.fading, Continuous)
    x, widths = once(x)[:, None], once(widths)[:, None]
    log_density = link.fading.log_density_at(x - link.log_snr, jnp.exp(x) * jnp.exp(-link.log_snr))
    return x[:, 0], widths * exp(log_density)


def _weighted(rule: Trapezoid | Panels | EqualPanels, link: Link, grain: Grain, whole: Array) -> SharedNodes:
    return SharedNodes(
        lambda start, count: _weights(link, *rule.block(start, count)), rule.size, grain, whole
    )


def _above_kink(link: Link, box: Link, settled: Array) -> SharedNodes:
    """Clipped rates under an exponential gain: a plain lattice, in the logarithm of g's excess over the kink.

    The first node stands for all g below the kink, where ψ is as at g = 0.
    """
    assert isinstance(link.fading, Continuous) and isinstance(box.scheme, VariableRate)
    [kink] = box.scheme.breaks()
    span, whole, _ = _span(box, box.scheme.flat_above_kink(), settled)
    rule, tails = Trapezoid.over(*span, _grain(link)), link.fading.tails(kink - link.log_snr)
    assert tails is not None

    def block(start: Array, count: int) -> tuple[Array, Array]:
        excess, widths = rule.block(start, count)
        x = log_add(excess, kink)
        x, weights = _weights(link, x, widths * jnp.exp(excess - x))
        first = start + jnp.arange(count, dtype=jnp.int32) == 0
        return jnp.where(first, -jnp.inf, x), jnp.where(first[:, None], once(tails[0]), weights)

    return SharedNodes(block, rule.size, _grain(link), whole)


def corners(scheme: Scheme) -> Scheme:
    """The scheme at the corners of the box that holds the tile's rows, where its landmarks are extreme."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(scheme))
    ends = [
        jnp.stack([x.min(), x.max()]).reshape(2, *[1] * axis) if x.ndim else x
        for axis, x in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, ends)


def shared_nodes(link: Link, whole_law: Array) -> SharedNodes:
    """Unless `whole_law` is set, the nodes stop where ψ has settled on its floor in every row."""
    box = replace(lax.stop_gradient(link), scheme=corners(link.scheme))
    scheme, law = box.scheme, box.fading
    settled = jnp.where(whole_law, jnp.inf, scheme.settled_above(negligible_depth(box.log_snr)).max())
    if isinstance(law, Empirical):
        return _for_samples(scheme, law, link.log_snr, settled, _grain(link))
    assert isinstance(law, Continuous)
    if scheme.clip and not scheme.log_term and law.is_exponential():
        return _above_kink(link, box, settled)
    span, whole, sharpness = _span(box, scheme.flat_below(), settled)
    if scheme.has_breaks(scheme.clip):
        return _weighted(Panels.over(*span, scheme.panel_edges(sharpness)), link, _PANEL_GRAIN, whole)
    return _weighted(Trapezoid.over(*span, _grain(link)), link, _grain(link), whole)


def nodes_across_step(link: Link) -> SharedNodes:
    """Nodes between a fixed rate's two breaks only, for an exponential gain."""
    order, widest = 48, 11.0  # by trial
    low, high = link.scheme.breaks()
    return _weighted(EqualPanels.over(low, high, widest, order), link, Grain(order, order), jnp.array(False))

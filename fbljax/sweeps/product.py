"""The effective rate over a tile, as a matrix product.

On nodes in received SNR, ψ depends on the scheme alone (the rows) and the weights on the mean SNR and the
fading law alone (the columns), so Ψ = F @ W. The nodes are chosen for the tile as a whole. A point that they
cannot serve comes out as NaN, and the caller computes it on its own.
"""

import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.numerics.lattices import BLOCK, Panels, Trapezoid, trapezoid_step
from fbljax.numerics.quadrature import Scaled, negligible_depth
from fbljax.numerics.special import by_precision, log1p

_MOST_BLOCKS = 2048 // BLOCK
_DEEPEST = 700.0


def _nodes(link: Link, gentle: Array) -> tuple[Trapezoid | Panels, Array]:
    """A rule for every row and column, and which columns have all their probability on it."""
    scheme, law, log_snr = link.scheme, link.fading, link.log_snr
    depth = negligible_depth(log_snr)
    height = scheme.rise().max()
    # Ψ is at least the floor and ψ at most the peak, which bounds how deep a fade can matter.
    reach = jnp.minimum(depth + jnp.max(scheme.log_peak() - scheme.log_floor()), _DEEPEST)
    bulk, deep, upper = (law.outline(d) for d in (jnp.full_like(reach, depth), reach, depth + height))
    knee = jnp.minimum(scheme.flat_below().min(), (log_snr + bulk.knee - log1p(bulk.sharpness) / 2).min()) - 2
    low = jnp.minimum((log_snr + bulk.low).min(), knee - depth / bulk.tail_slope.min())
    low = jnp.maximum(low, (log_snr + deep.low).min())
    settled = jnp.where(gentle, jnp.inf, scheme.settled_above(depth)).max()
    high = jnp.minimum((log_snr + upper.high).max(), settled)
    whole = log_snr + bulk.high <= high

    # A law of sharpness n, times the peak exp(A·(2·sqrt(y) − y)) of negative rates, has this curvature.
    n = deep.sharpness.max()
    step = trapezoid_step(n + (height + jnp.sqrt(height * (height + 4 * n))) / 4)
    if scheme.has_breaks(scheme.clip):
        return Panels.over(low, knee, high, step, scheme.panel_edges(n)), whole
    return Trapezoid.over(low, knee, high, step), whole


def rate_over_tile(link: Link) -> Array:
    """R_E for a link whose scheme holds columns of values, shape (rows, 1), and whose channel a row."""
    scheme, frozen = link.scheme, lax.stop_gradient(link)
    peak = frozen.scheme.log_peak()
    gentle = (frozen.scheme.a < by_precision(peak, 0.02, 0.25)) & (peak < 30)
    shift = jnp.where(gentle, 0, peak)
    rule, whole = _nodes(frozen, gentle)
    mild, steep = scheme.forms(gentle)

    def excess(x: Array) -> Array:
        return jnp.exp(steep.log_excess(x) - shift)

    def either_form(x: Array) -> Array:
        return jnp.where(gentle, mild.deficit(x), excess(x))

    def add_block(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        x, widths = rule.block(index)
        weights = widths[:, None] * jnp.exp(link.fading.log_density(x[:, None] - link.log_snr))
        forms = lax.cond(gentle.any(), either_form, excess, x)
        return sums[0] + jnp.matmul(forms, weights, precision="highest"), sums[1] + weights.sum(0)

    served = rule.blocks <= _MOST_BLOCKS
    zeros = jnp.zeros(jnp.broadcast_shapes(shift.shape, whole.shape), shift.dtype)
    total, mass = lax.fori_loop(jnp.int32(0), jnp.where(served, rule.blocks, 0), add_block, (zeros, zeros[0]))
    # Weights that sum to exactly one keep the digits of 1 − Ψ.
    mean = Scaled(shift, total * (1 / jnp.where(whole, mass, 1)))
    least = jnp.where(gentle, 1e-3, by_precision(shift, 1e-270, 1e-28))
    trusted = served & (scheme.scaled_psi(gentle, mean) > least)
    return jnp.where(trusted, scheme.effective_rate(gentle, mean), jnp.nan)

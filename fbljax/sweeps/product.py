"""The effective rate over a tile, as a matrix product.

On nodes in received SNR, ψ depends on the scheme alone (the rows) and the weights on the mean SNR and the
fading law alone (the columns), so Ψ = F @ W. The nodes are chosen for the tile as a whole. A point that they
cannot serve comes out as NaN, and the caller computes it on its own.
"""

import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.numerics.lattices import BLOCK
from fbljax.numerics.quadrature import Scaled
from fbljax.numerics.special import by_precision
from fbljax.sweeps.nodes import shared_nodes

_MOST_BLOCKS = 2048 // BLOCK


def rate_over_tile(link: Link) -> Array:
    """R_E for a link whose scheme holds columns of values, shape (rows, 1), and whose channel a row."""
    scheme, frozen = link.scheme, lax.stop_gradient(link)
    peak = frozen.scheme.log_peak()
    gentle = (frozen.scheme.a < by_precision(peak, 0.02, 0.25)) & (peak < 30)
    shift = jnp.where(gentle, 0, peak)
    nodes = shared_nodes(link, gentle)
    mild, steep = scheme.forms(gentle)

    def excess(x: Array) -> Array:
        return jnp.exp(steep.log_excess(x) - shift)

    def either_form(x: Array) -> Array:
        return jnp.where(gentle, mild.deficit(x), excess(x))

    def add_block(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        x, weights = nodes.block(index)
        forms = lax.cond(gentle.any(), either_form, excess, x)
        return sums[0] + jnp.matmul(forms, weights, precision="highest"), sums[1] + weights.sum(0)

    served = nodes.blocks <= _MOST_BLOCKS
    zeros = jnp.zeros(jnp.broadcast_shapes(shift.shape, link.log_snr.shape), shift.dtype)
    total, mass = lax.fori_loop(
        jnp.int32(0), jnp.where(served, nodes.blocks, 0), add_block, (zeros, zeros[0])
    )
    # Weights that sum to exactly one keep the digits of 1 − Ψ.
    mean = Scaled(shift, total * (1 / jnp.where(nodes.whole, mass, 1)))
    least = jnp.where(gentle, 1e-3, by_precision(shift, 1e-270, 1e-28))
    trusted = served & (scheme.scaled_psi(gentle, mean) > least)
    return jnp.where(trusted, scheme.effective_rate(gentle, mean), jnp.nan)

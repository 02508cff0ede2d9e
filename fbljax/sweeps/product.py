"""The effective rate over a tile, as a matrix product.

On nodes in received SNR, ψ depends on the scheme alone (the rows) and the weights on the mean SNR and the
fading law alone (the columns), so Ψ = F @ W. The nodes are chosen for the tile as a whole. A point that they
cannot serve comes out as NaN, and the caller computes it on its own.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.model.fading import Continuous
from fbljax.model.fixed_rate import FixedRate
from fbljax.model.schemes import Scheme
from fbljax.numerics.elementary import exp, once
from fbljax.numerics.lattices import BLOCK, FEWEST_BLOCKS
from fbljax.numerics.quadrature import Scaled
from fbljax.numerics.special import by_precision, q_function
from fbljax.sweeps.nodes import SharedNodes, corners, nodes_across_step, shared_nodes

_MOST_BLOCKS = 2048 // BLOCK


def _means(link: Link, nodes: SharedNodes, forms: Callable[[Array], Array]) -> Array:
    """F @ W, where `forms` gives the columns of F at some nodes. NaN if too many nodes are needed."""

    def product(x: Array, weights: Array) -> tuple[Array, Array]:
        return jnp.matmul(forms(x), weights, precision="highest"), weights.sum(0)

    def add_block(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.tree.map(jnp.add, sums, product(*nodes.block(index * BLOCK, BLOCK)))

    # Most tiles need few blocks. Taking the first ones together spares passes over the result.
    served = nodes.blocks <= _MOST_BLOCKS
    first = product(*nodes.block(jnp.int32(0), FEWEST_BLOCKS * BLOCK))
    total, mass = lax.fori_loop(
        jnp.int32(FEWEST_BLOCKS), jnp.where(served, nodes.blocks, 0), add_block, first
    )
    # Weights that sum to exactly one keep the digits of 1 − Ψ.
    return total * (jnp.where(served, 1, jnp.nan) / jnp.where(nodes.whole, mass, 1))


def _mean_form(link: Link) -> tuple[Array, Array]:
    scheme = link.scheme
    gentle = lax.stop_gradient(scheme.a) < by_precision(scheme.a, 0.02, 0.25)
    mild, steep = scheme.forms(gentle)

    def excess(x: Array) -> Array:
        return exp(steep.log_excess(x))

    def either_form(x: Array) -> Array:
        return jnp.where(gentle, mild.deficit(x), excess(x))

    forms = partial(lax.cond, gentle.any(), either_form, excess)
    return gentle, _means(link, shared_nodes(link, whole_law=gentle.any()), forms)


def _mean_form_from_errors(link: Link, scheme: FixedRate) -> tuple[Array, Array]:
    """One codeword at a fixed rate: F has just two rows, whatever the number of thetas."""
    signs = jnp.array([[1], [-1]], link.log_snr.dtype)
    assert isinstance(link.fading, Continuous)
    below, above = (link.fading.tails(x - link.log_snr) for x in scheme.breaks())
    if below and above and not scheme.log_term:
        nodes, certain = nodes_across_step(link), jnp.concatenate([below[0], above[1]])
    else:
        nodes, certain = shared_nodes(link, whole_law=jnp.array(True)), jnp.zeros_like(signs)
    error, success = once(certain + _means(link, nodes, lambda x: q_function(signs * scheme.backoff(x))))
    gentle, mean = scheme.form_from_errors(Scaled(jnp.zeros_like(error), error), success)
    return gentle, mean.factor


def _rate(scheme: Scheme, gentle: Array, form: Array) -> Array:
    mean = Scaled(jnp.zeros((), form.dtype), form)
    # Weights underflow in the deepest fades, where ψ can be at its peak. Ψ must dwarf what is lost so.
    lost = jnp.exp(corners(scheme).log_peak().max() - by_precision(form, 620, 64))
    psi, least = scheme.scaled_psi(gentle, mean), jnp.where(gentle, 1e-3, lost)
    return jnp.where((psi > least) & (psi < jnp.inf), scheme.effective_rate(gentle, mean), jnp.nan)


def rate_over_tile(link: Link) -> Array:
    """R_E for a link whose scheme holds columns of values, shape (rows, 1), and whose channel a row."""
    scheme = link.scheme
    if isinstance(scheme, FixedRate) and scheme.codewords is None:
        return _rate(scheme, *_mean_form_from_errors(link, scheme))
    return _rate(scheme, *_mean_form(link))

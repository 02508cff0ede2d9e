"""The effective rate over a tile, as a matrix product.

On nodes in received SNR, ψ depends on the scheme alone (the rows) and the weights on the mean SNR and the
fading law alone (the columns), so Ψ = F @ W. The nodes are chosen for the tile as a whole. A point that they
cannot serve comes out as NaN, and the caller computes it on its own.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.model.fading import Continuous
from fbljax.model.fixed_rate import FixedRate
from fbljax.model.schemes import Scheme
from fbljax.numerics.batching import any_in_batch
from fbljax.numerics.elementary import exp, once
from fbljax.numerics.quadrature import Scaled
from fbljax.numerics.special import by_precision, q_function
from fbljax.sweeps.nodes import SharedNodes, corners, nodes_across_step, shared_nodes

_MOST_NODES = 2048
_FEW_NODES = 4  # so few are summed term by term, which XLA fuses with F


def _means(nodes: SharedNodes, forms: Callable[[Array], Array]) -> Array:
    """F @ W, where `forms` gives the columns of F at some nodes. NaN if too many nodes are needed."""
    (first, more), served = nodes.grain, nodes.size <= _MOST_NODES

    def product(start: Array, count: int) -> tuple[Array, Array]:
        x, weights = nodes.block(start, count)
        f = forms(x)
        if count > _FEW_NODES:
            return jnp.matmul(f, weights, precision="highest"), weights.sum(0)
        return reduce(jnp.add, (f[:, j, None] * weights[j] for j in range(count))), weights.sum(0)

    def add_block(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.tree.map(jnp.add, sums, product(first + index * more, more))

    sums = product(jnp.int32(0), first or more)
    blocks = jnp.where(served, nodes.grain.further_blocks(nodes.size), 0)
    total, mass = lax.fori_loop(
        jnp.int32(0), blocks, add_block, sums if first else jax.tree.map(jnp.zeros_like, sums)
    )
    # Weights that sum to exactly one keep the digits of 1 − Ψ.
    return total * (jnp.where(served, 1, jnp.nan) / jnp.where(nodes.whole, mass, 1))


def _rate(scheme: Scheme, gentle: Array, form: Array) -> Array:
    mean = Scaled(jnp.zeros((), form.dtype), form)
    # Weights underflow in the deepest fades, where ψ can be at its peak. Ψ must dwarf what is lost so.
    lost = jnp.exp(corners(scheme).log_peak().max() - by_precision(form, 620, 64))
    psi, least = scheme.scaled_psi(gentle, mean), jnp.where(gentle, 1e-3, lost)
    return jnp.where((psi > least) & (psi < jnp.inf), scheme.effective_rate(gentle, mean), jnp.nan)


def _rate_from_forms(link: Link, differenced: bool) -> Array:
    """Most tiles have no gentle row, and skip that form's work."""
    scheme = link.scheme
    # The excess form rounds R_E by about 3e-16/a, and its derivative by theta by 1/a times more.
    gentle = lax.stop_gradient(scheme.a) < by_precision(scheme.a, 0.02 if differenced else 0.002, 0.25)
    mild, steep = scheme.forms(gentle)

    def excess(x: Array) -> Array:
        return exp(steep.log_excess(x))

    def either_form(x: Array) -> Array:
        return jnp.where(gentle, mild.deficit(x), excess(x))

    def general() -> Array:
        return _rate(scheme, gentle, _means(nodes, either_form))

    nodes = shared_nodes(link, whole_law=gentle.any())
    return lax.cond(
        any_in_batch(gentle), general, lambda: _rate(scheme, jnp.array(False), _means(nodes, excess))
    )


def _rate_from_errors(link: Link, scheme: FixedRate) -> Array:
    """One codeword at a fixed rate: F has just two rows, whatever the number of thetas."""
    signs = jnp.array([[1], [-1]], link.log_snr.dtype)
    assert isinstance(link.fading, Continuous)
    below, above = (link.fading.tails(x - link.log_snr) for x in scheme.breaks())
    if below and above and not scheme.log_term:
        nodes, certain = nodes_across_step(link), jnp.concatenate([below[0], above[1]])
    else:
        nodes, certain = shared_nodes(link, whole_law=jnp.array(True)), jnp.zeros_like(signs)
    error, success = once(certain + _means(nodes, lambda x: q_function(signs * scheme.backoff(x))))
    gentle, mean = scheme.form_from_errors(Scaled(jnp.zeros_like(error), error), success)
    return _rate(scheme, gentle, mean.factor)


def rate_over_tile(link: Link, differenced: bool = True) -> Array:
    """R_E for a link whose scheme holds columns of values, shape (rows, 1), and whose channel a row.

    `differenced` says that the result will be differentiated or interpolated, which needs more digits.
    """
    scheme = link.scheme
    if isinstance(scheme, FixedRate) and scheme.codewords is None:
        return _rate_from_errors(link, scheme)
    return _rate_from_forms(link, differenced)

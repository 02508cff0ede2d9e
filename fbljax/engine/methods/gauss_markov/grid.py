"""Ψ over a grid at constant power, under a correlated law with a density.

On nodes in received SNR, ψ depends on the service alone (F) and the ties to the hidden states on the channel
alone (A). So one step of the power method, x ← Aᵀ·(F·(A·x)), is two matrix products for a whole column.
"""

import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Cost, GridMethod, Table, Term
from fbljax.engine.methods.gauss_markov import reach
from fbljax.engine.methods.gauss_markov.reach import chain_of
from fbljax.engine.methods.shared_nodes import corners, near_one_rows, peak_sharpness
from fbljax.model.codes.base import Snr
from fbljax.model.fading.diffusions import Diffusion
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.lattices import PANEL, Panels, Trapezoid, trapezoid_step
from fbljax.numerics.products import Layout
from fbljax.numerics.quadrature import Scaled, negligible_depth, weighted_sum

SLOWEST = 0.99  # beyond this correlation the steps are so many that single points are quicker
_MOST_STATES = 256


def node_count(link: Link) -> int:
    return PANEL * int((16 + 8 * bool(link.hints.break_count)) * (0.2 / (1 - link.slowest)) ** 0.4 + 12)


def _lattices(link: Link) -> tuple[Array, Array, Array, Array]:
    """Nodes and their widths, the places of the hidden states, and whether all those needed are there."""
    box = corners(link)
    chain, hints, log_snr, depth = chain_of(box), box.hints, box.log_snr, negligible_depth(box.log_snr)
    slow, height, flat, mean = (
        reach.patience(box),
        hints.rise().max(),
        hints.flat_below().min(),
        box.fading.log_mean(),
    )
    contrast = xp.minimum(xp.max(hints.log_peak() - box.service.log_floor()), 700)
    deep_well = xp.maximum(flat - 2 - log_snr, reach.law_ends(box, slow * contrast + 1)[0])
    crest = xp.log(hints.crest(xp.full_like(height, 1e-30)).max() + 1e-30) - log_snr
    high_well = xp.minimum(crest, reach.law_ends(box, slow * height)[1])
    first, last = reach.limits(box, deep_well, high_well)
    last = xp.maximum(last - reach.TIES // 2, first + reach.TIES)  # the ends reflect, so they need less room

    bulk, keeps = box.law.outline(xp.full_like(height, depth)), chain.persistence
    deepest = (log_snr + reach.law_ends(box, slow * contrast + depth)[0]).min()
    knee = (log_snr + mean + xp.log((1 - keeps) / xp.sqrt(1 + bulk.sharpness))).min()
    knee = xp.minimum(flat, knee) + xp.min(bulk.knee - mean) - 1.2
    top = xp.maximum(
        bulk.high, xp.minimum(chain.gain_at(last), reach.law_ends(box, slow * height + depth)[1])
    )
    sharpness = (
        xp.maximum(bulk.sharpness, 1.5)
        * 1.3
        * (1 + keeps)
        / (1 - keeps)
        * xp.exp(xp.maximum(high_well - mean, 0))
    ).max()
    low = xp.maximum(knee - depth / xp.min(bulk.tail_slope), deepest)
    span = (
        low,
        xp.maximum(knee, deepest - 2),
        (log_snr + top).max(),
        xp.minimum(trapezoid_step(peak_sharpness(sharpness, height)), hints.step()),
    )
    edges = [*map(link.ranked, link.hints.panel_edges(sharpness, box.service.a.max()))]
    rule = Panels.over(*span, edges) if edges else Trapezoid.over(*span)
    nodes = PANEL * xp.count(rule.size / PANEL, node_count(link) // PANEL)
    states = min(xp.count((last - first).max(), reach.compiled_size(link)), _MOST_STATES)
    x, widths = rule.at(along(np.arange(float(nodes)), link.rank))
    places = first + along(np.arange(float(states)), link.rank)
    return xp.where(widths > 0, x, low), widths, places, (rule.size <= nodes) & (last - first <= states)


def _ties(link: Link, x: Array, widths: Array, places: Array) -> tuple[Array, Array]:
    """A, and the roots of the states' chances. Scaled by its own sums, it is exactly a Markov chain."""
    u = x - link.log_snr
    masses = link.law.log_density(u) + xp.log(widths + 1e-300)
    joint = chain_of(link).log_given(places, u[:, None]) + masses[:, None]
    states, nodes = (weighted_sum(Scaled(terms, 1.0)).log() / 2 for terms in (joint, joint.swapaxes(0, 1)))
    ties = joint - states - nodes[:, None]
    return xp.fused_exp(xp.maximum(ties, -110)), xp.exp(states)


def _iterate(ties: Array, psi: Array, start: Array, persistence: Array) -> tuple[Array, Array, Array]:
    """The power method with Chebyshev's momentum: the vector, the eigenvalue, and whether they settled.

    The axes are the column, the node or state, and the row.
    """
    middle = xp.maximum(persistence, 0.05) / 2  # of the other eigenvalues, over the largest
    growth = 1 / middle - 1 + xp.sqrt((1 / middle - 1) ** 2 - 1)
    steps = 20 / xp.log(growth.min())

    def dot(x: Array, y: Array) -> Array:
        return xp.einsum("csr,csr->cr", x, y)[:, None]

    def step(state: tuple) -> tuple:
        x, before, *_, count = state
        heights = xp.product(ties, x)
        heights *= psi
        image = xp.product(ties.mT, heights)
        norm = dot(x, x)
        root = dot(x, image) / norm
        residual, scale = image / xp.freeze(root) - x, xp.freeze(norm) ** -0.5
        # The eigenvalue's error is the squared residual over the gap.
        most = 1e-10 * (1 - persistence) * xp.clip(xp.abs(1 - root), 1e-7, 1)
        unsettled = xp.freeze(dot(residual, residual) / norm) > xp.freeze(most)
        x = x * scale
        after = (residual * (scale / middle) + x * (1 / middle - 1)) * (2 / growth) - before * (
            scale / growth**2
        )
        return after, x, root, unsettled, count + 1

    def goes_on(state: tuple) -> Array:
        """Derivatives settle no sooner than the values would from a bad start."""
        return (state[3].any() | (state[4] < steps * (not xp.eager))) & (state[4] < 2 * steps + 4)

    ones = xp.ones_like(start[:, :1])
    x, _, root, unsettled, _ = xp.while_loop(goes_on, step, (start, start, ones, ones > 0, 0))
    return x, root, ~unsettled & (root > 1e-100)


def table(link: Link) -> Table:
    service, near_one = link.service, near_one_rows(link.service)
    x, widths, places, served = _lattices(link)
    form, (for_deficit, for_excess) = service.form(near_one, Snr.from_log(x)), service.forms(near_one)
    deficits = xp.where(near_one, form.factor, 0)
    psi = xp.where(
        near_one, 1 - for_deficit.a * deficits, xp.exp(for_excess.log_floor()) + xp.exp(form.exponent)
    )
    ties, roots = _ties(link, x, widths, places)
    layout = Layout.of(psi.shape[1:], (), ties.shape[2:])
    top, bottom = xp.freeze((psi.max(0, keepdims=True), psi.min(0, keepdims=True)))
    ties, roots = layout.stacked(ties, 2)[..., 0], layout.stacked(roots)
    persistence = layout.stacked(link.ranked(xp.freeze(chain_of(link).persistence))[None])
    start = roots + 0.1 * layout.stacked(1 - bottom / top)  # the second term finds a well in the tail
    vector, root, settled = _iterate(ties, layout.stacked(psi / top + 1e-150), start, persistence)
    value = layout.restored(root) * top[0]
    if xp.known(near_one) is not False:
        shares = xp.product(ties, vector) * xp.product(ties, roots)
        deficit = (shares * layout.stacked(deficits + 0 * psi)).sum(1) / shares.sum(1)
        value = xp.where(near_one, -layout.restored(deficit), value)
    return Table(near_one, value, xp.full((), 1e-250), served & layout.restored(settled))


class GaussMarkovGrid(GridMethod):
    passes = 12

    def supports(self, link: Link) -> bool:
        is_diffusion = isinstance(link.fading.chain(), Diffusion)
        return is_diffusion and link.power.constant and link.hints.smooth and link.slowest <= SLOWEST

    def cost(self, link: Link) -> Cost:
        nodes = node_count(link)
        return [Term(nodes, link.shape), Term(nodes * reach.compiled_size(link) / 2, link.weights_shape)]

    def plan(self, link: Link) -> None:
        return None

    def table(self, link: Link, plan: None) -> Table:
        return table(link)

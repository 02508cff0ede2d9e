"""The effective rate under a correlated law with a density, point by point.

Seen from hidden state to hidden state, the kernel times ψ is the symmetric matrix B = ∫ ψ·A·Aᵀ du, where A
ties a gain to each state. B is smooth whatever ψ does, so only the integral needs nodes at its kinks and
steps. A gain is tied to few states, which makes B a band.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.base import PointMethod
from fbljax.engine.methods.gauss_markov import reach
from fbljax.engine.methods.gauss_markov.reach import TIES, chain_of
from fbljax.engine.methods.pieces import is_smooth, piece_edges
from fbljax.model.codes.base import Snr
from fbljax.model.fading.diffusions import Diffusion
from fbljax.model.policies import Policy
from fbljax.numerics.adaptive import refine
from fbljax.numerics.arrays import along, join, shape_of, xp
from fbljax.numerics.bands import Band, top_pair
from fbljax.numerics.functions import UserFunction
from fbljax.numerics.quadrature import Scaled, flat, in_order, panel_nodes, windows

_BLOCK = 2 * TIES
_PLACES_IN_A_PANEL = 8
_FIRST_PLACES = (0.001, 0.03, 0.3, 1.2, 3.5)  # they crowd together in the deep fades of a gamma law
_WINDOW_CUTS = (0, 0.004, 0.03, 0.1, 0.2, 0.32, 0.45, 0.58, 0.7, 0.81, 0.91, 1)
_STATES_AT_ONCE, _MOST_STATES = 1500, 6000  # in NumPy: over all the points of a group, and for one


class _Points(NamedTuple):
    """Links along one axis, and the first of each one's hidden states."""

    link: Link
    policy: Policy
    near_one: Array
    first: Array


def _each_number(f: Any, tree: Any) -> Any:
    def is_function(leaf: Any) -> bool:
        return isinstance(leaf, UserFunction)

    return jax.tree.map(lambda x: x if is_function(x) else f(x), tree, is_leaf=is_function)


def _log_tie(link: Link, t: Array, u: Array) -> Array:
    """ln A, but for the root of the law's density."""
    chain = chain_of(link)
    return chain.log_given(t, u) + chain.log_share(t) * -0.5


def _strongest_tie(points: _Points, count: int, u: Array) -> Array:
    link, first = xp.freeze((points.link, points.first))
    return _log_tie(link, xp.clip(chain_of(link).place(u := xp.freeze(u)), first, first + count - 1), u)


def _diagonal(count: int, points: _Points, u: Array) -> Scaled:
    """Like the largest term of B, with the excess or the deficit for ψ."""
    link, policy, near_one, _ = points
    exponent, factor = link.service.form(near_one, Snr.from_log(policy.received(u)))
    return Scaled(exponent + link.law.log_density(u) + 2 * _strongest_tie(points, count, u), factor)


def _panels(points: _Points, count: int) -> tuple[Array, Array]:
    """Nodes and their widths, by node, panel and point. No panel spans more than a few places."""
    frozen, refinement = xp.freeze(points), int(points.link.rule.refinement)
    chain, diagonal = chain_of(frozen.link), Partial(lambda points, u: _diagonal(count, points, u), frozen)
    pieces = piece_edges(points.link, points.policy, reach.patience(points.link))
    places = np.r_[_FIRST_PLACES, np.arange(-TIES, count + TIES + 1, _PLACES_IN_A_PANEL)]
    marks = xp.clip(chain.gain_at(frozen.first + along(places, 1)), *xp.freeze((pieces[0], pieces[-1])))
    low, high, outline = marks.min(0), marks.max(0), frozen.link.law.outline(along([2.0, 8, 20, 45], 1))
    marks = join(marks, outline.low, outline.high, (outline.low[:1] + outline.high[:1]) / 2)
    pieces = xp.where(pieces < low, low, xp.where(pieces > high, high, pieces))
    if is_smooth(points.link, points.policy):
        start, stop = windows(diagonal, pieces)
        edges = join(xp.clip(marks, low, high), flat(start + (stop - start) * along(_WINDOW_CUTS, 2)), pieces)
        return panel_nodes(in_order(edges), 16 * refinement)
    starts = refine(diagonal, xp.sort(join(xp.clip(marks, low, high), xp.freeze(pieces)), 0), 12)[0]
    return panel_nodes(in_order(join(starts, high[None])), 12 * refinement)


def _solve(points: _Points, count: int) -> tuple[Array, Array]:
    """R_E and ln Ψ on `count` hidden states: one matrix, or a whole number of blocks."""
    link, policy, near_one, first = points
    (u, widths), (for_deficit, for_excess), chain = (
        _panels(points, count),
        link.service.forms(near_one),
        chain_of(link),
    )
    form = link.service.form(near_one, Snr.from_log(policy.received(u)))
    deficits, psi = xp.where(near_one, form.factor, 0), Scaled(for_excess.log_floor(), 1.0).plus(form)
    psi = Scaled(
        xp.where(near_one, 0, psi.exponent), xp.where(near_one, 1 - for_deficit.a * deficits, psi.factor)
    )

    size, pairs = min(count, 2 * _BLOCK), max(count // _BLOCK - 1, 1)
    centres = xp.freeze(chain.place((u[0] + u[-1]) / 2)) - first
    pair = xp.clip(xp.floor((centres - TIES) / _BLOCK), 0, pairs - 1)
    t = first + along(np.arange(size, dtype=float), 2) + (pair * _BLOCK if pairs > 1 else 0)
    # From here the axes are the point, the panel, the node and the state.
    strongest, densities = _strongest_tie(points, count, u), link.law.log_density(u)
    turned = _each_number(lambda x: x[:, None, None, None], link)
    ties = _log_tie(turned, t.T[:, :, None], u.T[..., None]) - strongest.T[..., None]
    ties = xp.fused_exp(xp.clip(ties, -110, 5))
    exponent = psi.exponent + densities + 2 * strongest
    top = xp.freeze(flat(exponent + xp.log(widths * xp.abs(psi.factor))).max(0))
    weights = (widths * psi.factor * xp.exp(xp.clip(exponent - top, -220, 690))).T[..., None]

    if pairs == 1:
        rows = ties.reshape(len(ties), -1, size)
        root, vector = top_pair(
            Band.of_pairs(xp.product(rows.mT, rows * weights.reshape(len(ties), -1, 1))[None])
        )
        heights = xp.product(rows, vector[0]).reshape(ties.shape[:-1]).T
    else:
        belongs = 1.0 * (pair.T[:, None] == xp.arange(pairs)[:, None])
        sums = xp.product(belongs, xp.product(ties.mT, ties * weights).reshape(*ties.shape[:2], -1))
        root, vector = top_pair(Band.of_pairs(sums.swapaxes(0, 1).reshape(pairs, -1, size, size)))
        parts = xp.concatenate([vector[:-1], vector[1:]], 2)[..., 0].swapaxes(0, 1)
        heights = xp.product(ties, xp.product(belongs.mT, parts)[..., None])[..., 0].T

    log_psi = top + xp.log(root)
    log_psi = xp.where(
        near_one, log_psi, xp.maximum(log_psi, for_excess.log_floor())
    )  # its well may be left out
    if xp.known(near_one) is False:
        return -log_psi / for_excess.a, log_psi
    low, high = map(chain.place, reach.law_ends(link, reach.DEPTH - 2))
    whole = near_one & (first <= low) & (first + count >= high) & (xp.abs(log_psi) < 1 - chain.persistence)
    shares = widths * heights * xp.exp(xp.minimum(densities + strongest, 300))
    deficit = flat(shares * deficits).sum(0) / xp.where(whole, flat(shares).sum(0), 1)
    a = xp.where(whole, 1, link.service.a)
    return xp.where(whole, for_deficit.rate_from_deficit(xp.where(whole, deficit, 0)), -log_psi / a), log_psi


def _around(centre: Array, first: Any, last: Any, count: Any) -> Array:
    """The first of `count` places, which lie around `centre` if that is fewer than from first to last."""
    return xp.maximum(xp.minimum(xp.round(centre - count / 2), last - count), first)


def _in_groups(points: _Points, counts: Any) -> tuple[Any, Any]:
    """In NumPy, `_solve` for points of like size at a time."""
    counts = np.where(counts > 2 * _BLOCK, _BLOCK * np.ceil(counts / _BLOCK), counts).astype(int)
    order, results = np.argsort(-counts), np.empty((2, counts.size))
    while order.size:
        count = counts[order[0]]
        alike = np.count_nonzero(counts[order] >= 0.6 * count)
        group, order = np.split(order, [min(alike, max(_STATES_AT_ONCE // count, 1))])
        results[:, group] = _solve(_each_number(lambda x, group=group: x[group], points), count)
    return results[0], results[1]


def _rate(link: Link, policy: Policy, near_one: Array) -> Array:
    """A first solution around the well bounds Ψ from below, which tells how far the eigenvector reaches."""
    frozen, frozen_policy = xp.freeze((link, policy))
    well, near = reach.find_well(frozen, frozen_policy), 2 * _BLOCK
    first, last = (xp.nan_to_num(end) for end in reach.limits(frozen, well, well))
    centre = xp.nan_to_num(chain_of(frozen).place(well))
    points = _Points(link, policy, near_one, start := _around(centre, first, last, near))
    if not xp.eager:
        count, log_psi = reach.compiled_size(link), _solve(xp.freeze(points), near)[1]
        first, last = reach.extent(frozen, frozen_policy, well, log_psi)
        return _solve(points._replace(first=_around(centre, first, last, count)), count)[0]
    rate, log_psi = _in_groups(points, np.clip(last - first, 2, near))
    if (last - first > near).any():
        first, last = map(np.nan_to_num, reach.extent(link, policy, well, log_psi))
        counts = np.clip(last - first, 2, _MOST_STATES)
        wider = np.flatnonzero(((first < start) | (last > start + near)) & ~np.isnan(log_psi))
        points = points._replace(first=_around(centre, first, last, counts))
        rate[wider] = _in_groups(_each_number(lambda x: x[wider], points), counts[wider])[0]
    return rate


class GaussMarkov(PointMethod):
    def node_count(self, link: Link) -> int:
        panels = 48 if link.hints.smooth and not link.power.function else 400
        return (panels + reach.compiled_size(link) // _PLACES_IN_A_PANEL) * 1024

    def supports(self, link: Link) -> bool:
        return isinstance(link.fading.chain(), Diffusion)

    def effective_rate(self, link: Link, policy: Policy, near_one: Array) -> Array:
        numbers: list[Array] = []
        _each_number(numbers.append, (link, policy))
        shape, dtype = shape_of(*numbers), link.log_snr.dtype
        link, policy = _each_number(
            lambda x: xp.broadcast_to(xp.asarray(x, dtype), shape).ravel(), (link, policy)
        )
        return _rate(link, policy, xp.broadcast_to(near_one, shape).ravel()).reshape(shape)

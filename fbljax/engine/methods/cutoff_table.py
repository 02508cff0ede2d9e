"""Ψ over a grid under a threshold policy, as a matrix product.

A policy's shape does not depend on the budget, which only moves its cut-off. On nodes in the height above the
cut-off, ψ and the power depend on the rows alone, and the weights on the cut-off and the law alone. So two
products give the spend and Ψ on a lattice of cut-offs, and each budget reads its own from between them.
"""

from collections.abc import Callable

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Table
from fbljax.engine.methods.cutoff_panels import cutoff_depth, mass_below
from fbljax.engine.methods.product import error_scale, least_served, near_one_rows, row_floors, row_means
from fbljax.engine.methods.shared_nodes import corners, sum_over_nodes
from fbljax.model.codes.base import Snr
from fbljax.model.policies import Optimal, Threshold
from fbljax.numerics.arrays import along, by_precision, xp
from fbljax.numerics.lattices import Trapezoid, trapezoid_step
from fbljax.numerics.products import contract, transform
from fbljax.numerics.quadrature import negligible_depth
from fbljax.numerics.roots import as_root_of
from fbljax.numerics.tables import REACH, crossing

CUTOFFS = 128
_DEGREE, _BEND = 18, 0.1


def _cutoffs(depth: Array, top: Array, sharpness: Array, rank: int) -> Array:
    """From below −`depth` to `top`, in steps that grow with the root of the depth."""
    step = 0.17 / xp.maximum(xp.sqrt(sharpness) / 1.5, 1)
    first = -2 - (xp.sqrt(1 + 1.4 * depth) - 1) / 0.7 - REACH * step
    s = first + (top - first) * along(np.linspace(0, 1, xp.count((top - first) / step, CUTOFFS)), rank)
    return s - 0.35 * Snr.from_log(-2 - s).nats ** 2


def _shape(policy: Threshold, highest: Array, rank: int) -> tuple[Callable[[Array], Snr], Array]:
    """The received SNR at each height, and the rows where that can be trusted.

    Where it takes a root, a Chebyshev series stands in. A policy slightly off the optimum loses only the
    square of that.
    """
    if not isinstance(policy, Optimal):
        return lambda heights: Snr.from_log(policy.above(heights)), xp.array(True)
    length, angles = xp.log1p(highest / _BEND), np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE
    frozen, heights = xp.freeze(policy), _BEND * xp.expm1(length * along((1 + np.cos(angles)) / 2, rank))
    x, miss = frozen.near(
        heights + xp.where(frozen.spreads, frozen.knee() - 3, 0)
    )  # without the long lead-in
    x = as_root_of(Partial(lambda policy, x: policy.height(x), policy), x, miss < 1e-2)
    cosines = np.cos(np.outer(np.arange(_DEGREE), angles)) * np.r_[1, [2] * (_DEGREE - 1)][:, None]
    series = transform(cosines / _DEGREE, xp.log(Snr.from_log(x).nats))

    def received(heights: Array) -> Snr:
        angles = xp.arccos(xp.clip(2 * xp.log1p(heights / _BEND) / length - 1, -1, 1))
        basis = xp.cos(along(np.arange(_DEGREE), heights.ndim) * angles)
        return Snr.from_nats(xp.fused_exp(contract(basis, series[:, None])))

    return received, (xp.abs(series[-2:]).sum(0) < 1e-4) & (miss.max(0) < 1e-2) & ~frozen.spreads


def threshold_table(link: Link, policy: Threshold) -> Table:
    """`policy` has the shape that the link's rows take; its own cut-off is not used."""
    service, box, rank, frozen = link.service, corners(link), link.rank, xp.freeze(policy)
    negligible, peak = negligible_depth(link.log_snr), box.hints.log_peak() * policy.explicit
    bulk, upper = (box.law.outline(negligible * n + peak.max() * (n - 1)) for n in (1, 2))
    # A large budget has a deep cut-off. Beyond some depth Ψ is its floor, and the cut-off does not matter.
    depth = cutoff_depth(box, Snr.from_log(xp.max(box.log_snr + box.law.log_mean()) + 0.2)).max() + 3
    depth = xp.clip(xp.minimum(depth, negligible + 20 + xp.max(6 * peak - box.service.log_floor())), 4, 300)
    cutoffs = _cutoffs(depth, bulk.high.max(), bulk.sharpness.max(), rank)

    highest, knee = upper.high.max() - cutoffs.min(), xp.log1p(bulk.sharpness.max() * 30)
    if policy.explicit:
        knee = xp.maximum(knee, -xp.log(frozen.height(xp.freeze(link).hints.flat_below()).min()))
    step = xp.minimum(trapezoid_step(bulk.sharpness.max() + 1 + xp.sqrt(peak.max())), box.hints.step())
    rule = Trapezoid.over(-knee - negligible, -knee, highest, step)
    received, fits = _shape(policy, highest + 1, rank)
    near_one, silent = near_one_rows(service), xp.zeros((1,) * (rank + 2), cutoffs.dtype)
    floor = row_floors(service, near_one)

    def sums(number: Array) -> tuple[Array, Array, Array]:
        x, widths = rule.at(number)
        heights = Snr.from_log(x).nats
        snr, u = received(heights), cutoffs + heights
        density, widths = link.law.log_density(u), widths * xp.exp(x - heights)
        weights = widths * xp.exp(density)
        mean = row_means(service, near_one, snr, weights)
        return contract(snr.g, widths * xp.exp(density - u)), mean, weights.sum(0)

    spend, mean, mass = sum_over_nodes(sums, rule.size, rank + 1, 128)
    below = mass_below(link.law, cutoffs).value()
    mean = (mean + row_means(service, near_one, Snr(silent, silent), below[None])) / (mass + below)
    thrift = -xp.log(spend)

    place = crossing(thrift, -link.log_snr, thrift)
    value, error = place.read(
        xp.where(near_one, mean, xp.log(xp.where(near_one, 1, xp.maximum(mean, 1e-300))))
    )
    excess = xp.where(near_one, value, xp.exp(value))
    too_deep = place.row < REACH
    settled = too_deep & ~near_one & (mean[: REACH + 2].max(0) < floor * np.exp(-negligible))
    value = floor + xp.where(too_deep & ~near_one, 0, excess)
    scale = error_scale(near_one, value, service)
    precise = (
        error * xp.where(near_one, 1, excess) / scale + place.error < by_precision(value, 1e-9, 1e-4)
    ) & fits
    return Table(near_one, value, least_served(peak), settled | precise)

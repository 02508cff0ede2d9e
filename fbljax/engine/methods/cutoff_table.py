"""Ψ over a grid under a threshold policy, as a matrix product.

A policy's shape does not depend on the budget, which only moves its cut-off. On nodes in the height above the
cut-off, ψ and the power depend on the rows alone, and the weights on the cut-off and the law alone. So two
products give the spend and Ψ on a lattice of cut-offs, and each budget reads its own from between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Cost, GridMethod, Table, Term
from fbljax.engine.methods.cutoff_panels import cutoff_depth, mass_below
from fbljax.engine.methods.product import error_scale, least_served, near_one_of, row_floors, row_means
from fbljax.engine.methods.shared_nodes import corners, near_one_rows
from fbljax.model.codes.base import Snr
from fbljax.model.policies import Optimal, Threshold
from fbljax.numerics.arrays import along, by_precision, planned_length, shape_of, xp
from fbljax.numerics.derivatives import as_root_of
from fbljax.numerics.lattices import Blocks, Trapezoid, trapezoid_step
from fbljax.numerics.products import contract, transform
from fbljax.numerics.quadrature import negligible_depth
from fbljax.numerics.tables import REACH, crossing
from fbljax.numerics.trees import pytree, static

_CUTOFFS = 128
_NODES = 128
_DEGREE = 18  # of the series for the optimal policy's shape
_BEND = 0.1  # the height up to which that series is linear in the height, and logarithmic beyond


@pytree
class CutoffPlan:
    """The lattice of cut-offs, the rule over the height, and the greatest height that it reaches."""

    cutoffs: Array
    rule: Trapezoid
    highest: Array
    least: Array
    blocks: Blocks = static(None)
    has_near_one: bool = static(True)


def _cutoffs(depth: Array, top: Array, sharpness: Array) -> Array:
    """Cut-offs from below −`depth` to `top`, in steps that grow with the root of the depth."""
    step = 0.17 / xp.maximum(xp.sqrt(sharpness) / 1.5, 1)
    first = -2 - (xp.sqrt(1 + 1.4 * depth) - 1) / 0.7 - REACH * step
    count = planned_length((top - first) / step, _CUTOFFS, 16)
    s = first + (top - first) * xp.array(np.linspace(0, 1, count))
    return s - 0.35 * Snr.from_log(-2 - s).nats ** 2


def _shape(policy: Threshold, highest: Array, rank: int) -> tuple[Callable[[Array], Snr], Array]:
    """The received SNR as a function of the height, and the rows where that can be trusted.

    Where it takes a root, a Chebyshev series stands in. A policy slightly off the optimum loses only the
    square of that.
    """
    if not isinstance(policy, Optimal):
        return lambda heights: Snr.from_log(policy.above(heights)), xp.array(True)

    frozen = xp.freeze(policy)
    length = xp.log1p(highest / _BEND)
    orders = np.arange(_DEGREE)
    angles = np.pi * (orders + 0.5) / _DEGREE
    heights = _BEND * xp.expm1(length * along((1 + np.cos(angles)) / 2, rank))
    lead_in = xp.where(frozen.spreads, frozen.knee() - 3, 0)
    x, miss = frozen.near(heights + lead_in)
    x = as_root_of(Partial(Optimal.height, policy), x, miss < 1e-2)
    cosines = np.cos(np.outer(orders, angles)) * np.where(orders, 2, 1)[:, None] / _DEGREE
    series = transform(cosines, xp.log(Snr.from_log(x).nats))

    def received(heights: Array) -> Snr:
        angles = xp.arccos(xp.clip(2 * xp.log1p(heights / _BEND) / length - 1, -1, 1))
        basis = xp.cos(along(orders, heights.ndim) * angles)
        return Snr.from_nats(xp.fused_exp(contract(basis, series[:, None])))

    return received, (xp.abs(series[-2:]).sum(0) < 1e-4) & (miss.max(0) < 1e-2) & ~frozen.spreads


class _Sums(NamedTuple):
    """For each cut-off, over the gains above it."""

    spend: Array
    mean: Array
    mass: Array


class CutoffTable(GridMethod):
    def supports(self, link: Link) -> bool:
        """Under Tang-Zhang's policy a kink or step lies at another height in each row, so none is allowed."""
        is_smooth = link.has_smooth_law and link.hints.smooth and not link.has_memory
        is_threshold = issubclass(link.power.policy, Threshold)
        return is_smooth and is_threshold and (link.power.follows_setting or not link.hints.break_count)

    def cost(self, link: Link) -> Cost:
        laws = shape_of(*link.fading.parameters.values())
        return [
            Term(80 if link.power.follows_setting else 16, link.shape),  # by XLA's memory analysis
            Term(_NODES * (7 + link.code_cost), link.service_shape),
            Term(2 * _CUTOFFS, np.broadcast_shapes(link.service_shape, laws)),
            Term(2 * _NODES * _CUTOFFS, laws),
        ]

    def plans_each_tile(self, link: Link) -> bool:
        """The depth of the cut-offs, and so the number of nodes, grows manyfold with theta."""
        return True

    def plan(self, link: Link) -> CutoffPlan:
        link = xp.freeze(link)
        box = corners(link)
        negligible = negligible_depth(link.log_snr)
        peak = box.hints.log_peak() * link.power.policy.explicit  # the optimum sends no negative rate
        bulk = box.law.outline(xp.full_like(peak.max(), negligible))
        upper = box.law.outline(2 * negligible + peak.max())
        sharpness = bulk.sharpness.max()

        # A large budget has a deep cut-off. Beyond some depth Ψ is its floor, wherever the cut-off is.
        depth = cutoff_depth(box, Snr.from_log(box.log_mean_snr.max() + 0.2)).max() + 3
        depth = xp.minimum(depth, negligible + 20 + xp.max(6 * peak - box.service.log_floor()))
        cutoffs = _cutoffs(xp.clip(depth, 4, 300), bulk.high.max(), sharpness)

        highest = upper.high.max() - cutoffs.min()
        knee = xp.log1p(sharpness * 30)
        if link.power.policy.explicit:
            flat = link.power.unfitted(link).height(link.hints.flat_below())
            knee = xp.maximum(knee, -xp.log(flat.min()))
        step = xp.minimum(trapezoid_step(sharpness + 1 + xp.sqrt(peak.max())), box.hints.step())
        rule = Trapezoid.over(-knee - negligible, -knee, highest, step)
        has_near_one = xp.known(near_one_rows(box.service, link.order)) is not False
        blocks = Blocks.of(rule.size, usual=_NODES)
        return CutoffPlan(cutoffs, rule, highest, least_served(peak), blocks, has_near_one)

    def table(self, link: Link, plan: CutoffPlan) -> Table:
        service = link.service
        cutoffs = along(plan.cutoffs, link.rank)
        received, fits = _shape(link.power.unfitted(link), plan.highest + 1, link.rank)
        near_one = near_one_of(link, plan.has_near_one)

        def sums(numbers: Array) -> _Sums:
            y, widths = plan.rule.at(numbers)
            heights = Snr.from_log(y).nats
            widths = widths * xp.exp(y - heights)
            snr = received(heights)
            u = cutoffs + heights
            log_density = link.law.log_density(u)
            weights = widths * xp.exp(log_density)
            spend = contract(snr.g, widths * xp.exp(log_density - u))
            return _Sums(spend, row_means(service, near_one, snr, weights), weights.sum(0))

        above = plan.blocks.sum(sums, plan.rule.size, link.rank + 1)
        silent = xp.zeros((1,) * (link.rank + 2), cutoffs.dtype)
        below = mass_below(link.law, cutoffs).value()
        mean = above.mean + row_means(service, near_one, Snr(silent, silent), below[None])
        mean = mean / (above.mass + below)

        minus_log_power = -xp.log(above.spend)
        place = crossing(minus_log_power, -link.log_snr)
        log_excess = xp.log(xp.where(near_one, 1, xp.maximum(mean, 1e-300)))
        value, error = place.read(xp.where(near_one, mean, log_excess))
        excess = xp.where(near_one, value, xp.exp(value))

        floor = row_floors(service, near_one)
        too_deep = (place.row < REACH) & ~near_one
        on_floor = too_deep & (mean[: REACH + 2].max(0) < floor * np.exp(-negligible_depth(floor)))
        value = floor + xp.where(too_deep, 0, excess)
        error = error * xp.where(near_one, 1, excess) / error_scale(near_one, value, service) + place.error
        is_precise = (error < by_precision(value, 1e-9, 1e-4)) & fits
        return Table(near_one, value, plan.least, on_floor | is_precise)

"""Ψ over a grid at constant power, as a matrix product.

On nodes in received SNR, ψ depends on the service alone (the rows of F) and the weights on the mean SNR and
the fading law alone (the columns of W), so Ψ = F @ W.
"""

import math
from functools import partial

import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.atoms import graded_rules
from fbljax.engine.methods.base import Cost, GridMethod, Table, Term
from fbljax.engine.methods.shared_nodes import (
    Placement,
    corners,
    has_memoryless_kink,
    has_memoryless_step,
    near_one_rows,
    place_nodes,
    shared_nodes,
)
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Discrete
from fbljax.model.service import Service
from fbljax.numerics.arrays import by_precision, stack, xp
from fbljax.numerics.lattices import Blocks
from fbljax.numerics.products import contract
from fbljax.numerics.special import q_function
from fbljax.numerics.trees import pytree, static

_FEW_COLUMNS = 4


def row_means(service: Service, near_one: Array, snr: Snr, weights: Array) -> Array:
    """F @ W, where F is minus the deficit in the rows that are `near_one`, and the excess in the others."""
    for_deficit, for_excess = service.forms(near_one)

    def excess() -> Array:
        return xp.fused_exp(for_excess.log_excess(snr))

    def either() -> Array:
        return xp.where(near_one, -for_deficit.deficit(snr), excess())

    return contract(xp.cond(near_one.any(), either, excess), weights)


def row_floors(service: Service, near_one: Array) -> Array:
    """What must be added to `row_means`: ψ's floor, in the rows of the excess."""
    _, for_excess = service.forms(near_one)
    return xp.where(near_one, 0, xp.exp(for_excess.log_floor()))


def least_served(log_peak: Array) -> Array:
    """The least Ψ that a table resolves. Weights underflow in the deepest fades, where ψ can peak."""
    return xp.exp(log_peak.max() - by_precision(log_peak, 620, 64))


def error_scale(near_one: Array, value: Array, service: Service) -> Array:
    """The error in a table's value that would move R_E by |R_E| + 0.001, which is the form of the promise."""
    size, service = xp.freeze((xp.abs(value), service))
    small = service.code.small_rate(service.m)
    return xp.where(near_one, size + small, size * (xp.abs(xp.log(size)) + small * service.a))


def value_from_errors(service: Service, near_one: Array, error: Array, success: Array) -> Array:
    """A table's value for one codeword at a fixed rate, from its mean error and success."""
    gain = xp.once(service.gain(service.held()))
    psi = error * (service.a * gain) + row_floors(service, near_one)
    return xp.where(near_one, -gain * success, psi)


def rate_of(table: Table, service: Service) -> Array:
    """R_E from a table, or NaN where that does not serve."""
    near_one, value = table.near_one, table.value
    for_deficit, for_excess = service.forms(near_one)

    def from_psi() -> Array:
        served = (value > table.least) & (value < xp.inf)
        return xp.where(served, xp.log_of_positive(value) * (-1 / for_excess.a), xp.nan)

    def from_either() -> Array:
        served = for_deficit.a * value > -0.999
        return xp.where(near_one, xp.where(served, for_deficit.rate_from_deficit(-value), xp.nan), from_psi())

    rate = xp.cond(near_one.any(), from_either, from_psi)
    return rate if table.trusted is None else xp.where(table.trusted, rate, xp.nan)


@pytree
class ProductPlan:
    placement: Placement
    least: Array
    blocks: Blocks = static(None)
    has_near_one: bool = static(True)  # False if it is known that no row is


def near_one_of(link: Link, has_near_one: bool) -> Array:
    """The link's rows that need the deficit, as a constant if none does, so that a kernel leaves that out."""
    return near_one_rows(link.service, link.order) if has_near_one else np.False_  # type: ignore[return-value]


def _outcomes(backoff: Array) -> Array:
    """The error and the success, along a new second axis. Only the rarer needs the tail function."""
    flipped = backoff < 0
    rare = xp.once(q_function(xp.where(flipped, -backoff, backoff)))
    return xp.stack([xp.where(flipped, 1 - rare, rare), xp.where(flipped, rare, 1 - rare)], 1)


def _mean_outcomes(link: Link, plan: ProductPlan) -> tuple[Array, Array]:
    """The mean error and success. F has just these two rows, whatever the number of thetas."""

    def product(snr: Snr, weights: Array) -> Array:
        return contract(_outcomes(link.service.send(snr)[1]), weights)

    means = shared_nodes(link, plan.placement).means(product, plan.blocks, link.rank)
    if has_memoryless_step(link):
        low, high = (link.ranked(xp.exp(x) * xp.exp(-link.log_snr)) for x in link.hints.breaks())
        means = means + stack([low * xp.exprel(-low), xp.exp(-high)])
    error, success = means
    return xp.once(error / (error + success)), xp.once(success)


class SharedProduct(GridMethod):
    def supports(self, link: Link) -> bool:
        if link.has_memory or not link.power.constant:
            return False
        if isinstance(link.fading, Discrete):
            is_smooth = link.hints.smooth and not link.hints.break_count
            return link.fading.smoothed() is not None and (is_smooth or self.gives_initial_guess(link))
        return (
            (link.hints.smooth or link.hints.landmarked) and not link.is_discrete and link.law.is_analytic()
        )

    def gives_initial_guess(self, link: Link) -> bool:
        """A long trace's lattice interpolates ψ, which smooths a kink."""
        return link.hints.break_count == 1 and graded_rules(link) is not None

    def cost(self, link: Link) -> Cost:
        service = link.service
        nodes_move = link.hints.break_count and not (link.is_discrete or has_memoryless_kink(link))
        nodes = max(link.hints.shared_nodes, 400 * bool(nodes_move or self.gives_initial_guess(link)))
        nodes = 48 if has_memoryless_step(link) else nodes
        sent = link.service_shape if service.kind.follows_theta else link.codeword_shape
        return [
            Term(1, link.shape),
            Term(nodes, link.codeword_shape if link.rests_on_mean_error else link.service_shape),
            Term(nodes, link.weights_shape if nodes_move else link.channel_shape),
            Term(nodes * (link.code_cost - 1), sent),
        ]

    def plans_each_tile(self, link: Link) -> bool:
        """With few columns F is nearly all the work, and a loop over blocks of nodes costs nothing."""
        return math.prod(link.channel_shape) <= _FEW_COLUMNS and not link.is_discrete

    def plan(self, link: Link) -> ProductPlan:
        link = xp.freeze(link)
        box = corners(link)
        any_near_one = near_one_rows(box.service, link.order).any()
        placement = place_nodes(box, any_near_one | link.rests_on_mean_error)
        nodes = shared_nodes(link, placement)
        blocks = Blocks.of(nodes.size, nodes.order, 16 if self.plans_each_tile(link) else 80)
        return ProductPlan(
            placement, least_served(box.hints.log_peak()), blocks, xp.known(any_near_one) is not False
        )

    def table(self, link: Link, plan: ProductPlan) -> Table:
        service = link.service
        near_one = near_one_of(link, plan.has_near_one)
        if link.rests_on_mean_error:
            outcomes = _mean_outcomes(link, plan)
            return Table(
                near_one, value_from_errors(service, near_one, *outcomes), plan.least, outcomes=outcomes
            )

        nodes = shared_nodes(link, plan.placement)
        value = nodes.means(partial(row_means, service, near_one), plan.blocks, link.rank)
        floor = row_floors(service, near_one)
        if has_memoryless_kink(link):
            z = xp.exp(link.hints.breaks()[0]) * xp.exp(-link.log_snr)
            value = value * xp.once(xp.exp(-z))
            below_kink = xp.once(z * xp.exprel(-z))  # where ψ = 1
            floor = floor + xp.where(near_one, 0, below_kink * (1 - floor))
        return Table(near_one, value + floor, plan.least)

"""Ψ over a grid at constant power, as a matrix product.

On nodes in received SNR, ψ depends on the service alone (the rows) and the weights on the mean SNR and the
fading law alone (the columns), so Ψ = F @ W. The nodes are chosen for the grid as a whole. A point that they
cannot serve comes out as NaN, and is then computed on its own.
"""

import math
from functools import partial, reduce

import jax
import numpy as np
from jax import Array

from fbljax.engine.hints import hints_of
from fbljax.engine.link import Link, Table
from fbljax.engine.memory import memory_of
from fbljax.engine.memory.grid import table as chain_table
from fbljax.engine.nodes import corners, gentle_rows, has_memoryless_kink, nodes_across_step, shared_nodes
from fbljax.engine.point import graded
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Discrete
from fbljax.model.service import Service
from fbljax.numerics.arrays import by_precision, shape_of, stack, within, xp
from fbljax.numerics.products import contract
from fbljax.numerics.special import q_function

_MOST_DEFICITS = 2**20


def shares_nodes(link: Link) -> bool:
    if link.has_memory:
        return memory_of(link).shares_nodes(link)
    if isinstance(link.fading, Discrete):
        return link.hints.smooth and not link.hints.break_count and link.fading.smoothed() is not None
    return (link.hints.smooth or link.hints.landmarked) and not link.is_discrete and link.law.is_analytic()


def sketches(link: Link) -> bool:
    """A long trace's lattice rounds a kink off."""
    return link.hints.break_count == 1 and graded(link) is not None


def _gentle_box(gentle: Array) -> tuple[slice, ...]:
    return tuple(
        slice(places.min(), places.max() + 1) if n > 1 else slice(None)
        for places, n in zip(np.nonzero(gentle), gentle.shape, strict=True)
    )


def _size(service: Service, snr: Snr) -> int:
    return math.prod(shape_of(snr.g, service.a, service.length, service.setting))


def _minus_deficits(service: Service, snr: Snr, weights: Array) -> Array:
    """In NumPy, and for some nodes at a time, as the tile may have been sized for an `Exponential`."""
    step = max(len(weights) * _MOST_DEFICITS // _size(service, snr), 1)
    parts = (slice(i, i + step) for i in range(0, len(weights), step))
    means = (contract(service.deficit(Snr(snr.g[part], snr.nats[part])), -weights[part]) for part in parts)
    return reduce(xp.add_to, means)


def row_means(service: Service, gentle: Array, snr: Snr, weights: Array, unkinked: bool = True) -> Array:
    """F @ W. F is minus the deficit in the gentle rows, and the excess in the others.

    The nodes are `unkinked` if none lies below a kink.
    """
    mild, steep = service.forms(gentle)

    def excess() -> Array:
        return xp.exp_once(steep.log_excess(snr))

    if not xp.eager:  # most grids have no gentle row
        forms = xp.cond(gentle.any(), lambda: xp.where(gentle, -mild.deficit(snr), excess()), excess)
        return contract(forms, weights)
    if gentle.all():
        return _minus_deficits(mild, snr, weights)
    hints = hints_of(service)
    separates = hints.is_separable and unkinked and 6 * snr.g.size < _size(service, snr)
    means = contract(hints.separated(snr) if separates else excess(), weights)
    if gentle.any():
        box = _gentle_box(gentle)
        mild, snr, weights, gentle = jax.tree.map(lambda x: within(x, box), (mild, snr, weights, gentle))
        np.copyto(np.asarray(within(means, box)), _minus_deficits(mild, snr, weights), where=gentle)
    return means


def _unless(gentle: Array, value: Array) -> Array:
    return value if xp.known(gentle) is False else xp.where(gentle, 0, value)


def row_floors(service: Service, gentle: Array) -> Array:
    return _unless(gentle, xp.exp(service.forms(gentle)[1].log_floor()))


def least_served(peak: Array) -> Array:
    """Weights underflow in the deepest fades, where ψ can be at its peak. Ψ must dwarf what is lost so."""
    return xp.exp(peak.max() - by_precision(peak, 620, 64))


def _least(floor: Array, peak: Array) -> Array | None:
    """None if no value can be too small, or overflow, which saves two passes over the table."""
    return None if xp.known((floor > least_served(peak)) & (peak.max() < 600)) else least_served(peak)


def error_scale(gentle: Array, value: Array, service: Service) -> Array:
    """The error in a table's value that would move R_E by |R_E| + 0.001, which is the form of the promise."""
    size, a = xp.freeze((xp.abs(value), service.a))
    small = xp.freeze(service.code.small_rate(service.m))
    steep = size * (xp.abs(xp.log(size)) + small * a)
    return steep if xp.known(gentle) is False else xp.where(gentle, size + small, steep)


def _outcomes(backoff: Array) -> Array:
    """The error and the success, along a new second axis. Only the rarer needs the tail function."""
    flipped = backoff < 0
    rare = xp.once(q_function(xp.where(flipped, -backoff, backoff)))
    return xp.stack([xp.where(flipped, 1 - rare, rare), xp.where(flipped, rare, 1 - rare)], 1)


def _mean_error(link: Link, box: Link, peak: Array) -> tuple[Array, Array]:
    """F has just two rows, for the error and the success, whatever the number of thetas."""
    certain = xp.zeros(())
    if link.law.is_exponential() and link.service.code.is_step:
        low, high = (link.ranked(xp.exp(x) * xp.exp(-link.log_snr)) for x in link.hints.breaks())
        nodes, certain = nodes_across_step(link), stack([low * xp.exprel(-low), xp.exp(-high)])
    else:
        nodes = shared_nodes(link, box, peak, xp.array(True))
    error, success = certain + nodes.means(
        lambda snr, weights: contract(_outcomes(link.service.send(snr)[1]), weights)
    )
    return xp.once(error / (error + success)), xp.once(success)


def value_from_errors(service: Service, gentle: Array, floor: Array, error: Array, success: Array) -> Array:
    gain = xp.once(service.gain(service.held()))
    value = xp.add_to(error * (service.a * gain), floor)
    return value if xp.known(gentle) is False else xp.where(gentle, -gain * success, value)


def constant_power_table(link: Link) -> Table:
    if link.has_memory:
        return chain_table(link)
    service, box, gentle = link.service, corners(link), gentle_rows(link.service)
    floor, peak = row_floors(service, gentle), box.hints.log_peak()
    if service.has_mean_error:
        error, success = _mean_error(link, box, peak)
        value = value_from_errors(service, gentle, floor, error, success)
        return Table(gentle, value, _least(floor, peak), outcomes=(error, success))
    beyond_kink = not link.is_discrete and has_memoryless_kink(link)
    means = partial(row_means, service, gentle, unkinked=beyond_kink or not link.hints.break_count)
    value = shared_nodes(link, box, peak, gentle.any()).means(means)
    if beyond_kink:  # below the kink, ψ = 1
        z = xp.exp(link.hints.breaks()[0]) * xp.exp(-link.log_snr)
        value *= xp.once(xp.exp(-z))
        floor = floor + _unless(gentle, xp.once(z * xp.exprel(-z)) * (1 - floor))
    return Table(gentle, xp.add_to(value, floor), _least(floor, peak))


def rate_of(table: Table, service: Service) -> Array:
    """R_E, or NaN where the table does not serve. Its values may be overwritten."""
    gentle, value, least, trusted, _ = table
    mild, steep = service.forms(gentle)

    def from_psi(value: Array) -> Array:
        served = True if least is None else (value > least) & (value < xp.inf)
        rate = xp.log_once(value)
        rate *= -1 / steep.a
        return rate if xp.known(served) else xp.where(served, rate, xp.nan)

    def either() -> Array:
        near_one = xp.where(mild.a * value > -0.999, mild.rate_from_deficit(-value), xp.nan)
        return xp.where(gentle, near_one, from_psi(value))

    rate = xp.cond(gentle.any(), either, lambda: from_psi(value))
    return rate if trusted is None else xp.where(trusted, rate, xp.nan)

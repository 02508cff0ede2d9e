"""Ψ over a grid at constant power, as a matrix product.

On nodes in received SNR, ψ depends on the service alone (the rows) and the weights on the mean SNR and the
fading law alone (the columns), so Ψ = F @ W. The nodes are chosen for the grid as a whole. A point that they
cannot serve comes out as NaN, and is then computed on its own.
"""

from functools import partial

from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Table
from fbljax.engine.methods.gauss_markov.grid import GaussMarkovGrid
from fbljax.engine.methods.gauss_markov.grid import table as chain_table
from fbljax.engine.methods.shared_nodes import (
    corners,
    has_memoryless_kink,
    near_one_rows,
    nodes_across_step,
    shared_nodes,
)
from fbljax.engine.point import graded
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Discrete
from fbljax.model.service import Service
from fbljax.numerics.arrays import by_precision, stack, xp
from fbljax.numerics.products import contract
from fbljax.numerics.special import q_function

_MOST_DEFICITS = 2**20


def shares_nodes(link: Link) -> bool:
    if link.has_memory:
        return GaussMarkovGrid().supports(link)
    if isinstance(link.fading, Discrete):
        return link.hints.smooth and not link.hints.break_count and link.fading.smoothed() is not None
    return (link.hints.smooth or link.hints.landmarked) and not link.is_discrete and link.law.is_analytic()


def sketches(link: Link) -> bool:
    """A long trace's lattice rounds a kink off."""
    return link.hints.break_count == 1 and graded(link) is not None


def row_means(service: Service, near_one: Array, snr: Snr, weights: Array, unkinked: bool = True) -> Array:
    """F @ W. F is minus the deficit in the near_one rows, and the excess in the others.

    The nodes are `unkinked` if none lies below a kink.
    """
    for_deficit, for_excess = service.forms(near_one)

    def excess() -> Array:
        return xp.fused_exp(for_excess.log_excess(snr))

    forms = xp.cond(near_one.any(), lambda: xp.where(near_one, -for_deficit.deficit(snr), excess()), excess)
    return contract(forms, weights)


def _unless(near_one: Array, value: Array) -> Array:
    return value if xp.known(near_one) is False else xp.where(near_one, 0, value)


def row_floors(service: Service, near_one: Array) -> Array:
    return _unless(near_one, xp.exp(service.forms(near_one)[1].log_floor()))


def least_served(peak: Array) -> Array:
    """Weights underflow in the deepest fades, where ψ can be at its peak. Ψ must dwarf what is lost so."""
    return xp.exp(peak.max() - by_precision(peak, 620, 64))


def _least(floor: Array, peak: Array) -> Array | None:
    """None if no value can be too small, or overflow, which saves two passes over the table."""
    return None if xp.known((floor > least_served(peak)) & (peak.max() < 600)) else least_served(peak)


def error_scale(near_one: Array, value: Array, service: Service) -> Array:
    """The error in a table's value that would move R_E by |R_E| + 0.001, which is the form of the promise."""
    size, a = xp.freeze((xp.abs(value), service.a))
    small = xp.freeze(service.code.small_rate(service.m))
    for_excess = size * (xp.abs(xp.log(size)) + small * a)
    return for_excess if xp.known(near_one) is False else xp.where(near_one, size + small, for_excess)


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


def value_from_errors(service: Service, near_one: Array, floor: Array, error: Array, success: Array) -> Array:
    gain = xp.once(service.gain(service.held()))
    value = error * (service.a * gain) + floor
    return value if xp.known(near_one) is False else xp.where(near_one, -gain * success, value)


def constant_power_table(link: Link) -> Table:
    if link.has_memory:
        return chain_table(link)
    service, box, near_one = link.service, corners(link), near_one_rows(link.service)
    floor, peak = row_floors(service, near_one), box.hints.log_peak()
    if service.has_mean_error:
        error, success = _mean_error(link, box, peak)
        value = value_from_errors(service, near_one, floor, error, success)
        return Table(near_one, value, _least(floor, peak), outcomes=(error, success))
    beyond_kink = not link.is_discrete and has_memoryless_kink(link)
    means = partial(row_means, service, near_one, unkinked=beyond_kink or not link.hints.break_count)
    value = shared_nodes(link, box, peak, near_one.any()).means(means)
    if beyond_kink:  # below the kink, ψ = 1
        z = xp.exp(link.hints.breaks()[0]) * xp.exp(-link.log_snr)
        value *= xp.once(xp.exp(-z))
        floor = floor + _unless(near_one, xp.once(z * xp.exprel(-z)) * (1 - floor))
    return Table(near_one, value + floor, _least(floor, peak))


def rate_of(table: Table, service: Service) -> Array:
    """R_E, or NaN where the table does not serve. Its values may be overwritten."""
    near_one, value, least, trusted, _ = table
    for_deficit, for_excess = service.forms(near_one)

    def from_psi(value: Array) -> Array:
        served = True if least is None else (value > least) & (value < xp.inf)
        rate = xp.log_of_positive(value)
        rate *= -1 / for_excess.a
        return rate if xp.known(served) else xp.where(served, rate, xp.nan)

    def either() -> Array:
        near_one_value = xp.where(
            for_deficit.a * value > -0.999, for_deficit.rate_from_deficit(-value), xp.nan
        )
        return xp.where(near_one, near_one_value, from_psi(value))

    rate = xp.cond(near_one.any(), either, lambda: from_psi(value))
    return rate if trusted is None else xp.where(trusted, rate, xp.nan)

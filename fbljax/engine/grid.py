"""Ψ over a grid at constant power, as a matrix product.

On nodes in received SNR, ψ depends on the service alone (the rows) and the weights on the mean SNR and the
fading law alone (the columns), so Ψ = F @ W. The nodes are chosen for the grid as a whole. A point that they
cannot serve comes out as NaN, and is then computed on its own.
"""

from collections.abc import Callable

from jax import Array

from fbljax.engine.link import Link, Table
from fbljax.engine.nodes import corners, has_memoryless_kink, nodes_across_step, shared_nodes
from fbljax.model.codes import Snr
from fbljax.model.fading.base import Discrete
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, by_precision, stack, xp
from fbljax.numerics.special import q_function


def shares_nodes(link: Link) -> bool:
    if isinstance(link.fading, Discrete):
        return link.hints.smooth and not link.hints.break_count and link.fading.smoothed() is not None
    return link.hints.smooth and not link.is_discrete and link.law.is_analytic()


def gentle_rows(service: Service) -> Array:
    """The excess rounds R_E by about 3e-16/a, and its derivative by theta by 1/a times more."""
    return xp.freeze(service.a) < by_precision(service.a, 1e-4 if xp.eager else 0.02, 0.25)


def row_forms(service: Service, gentle: Array) -> Callable[[Snr], Array]:
    """F: minus the deficit in the gentle rows, and the excess in the others."""
    mild, steep = service.forms(gentle)

    def excess(snr: Snr) -> Array:
        return xp.exp_once(steep.log_excess(snr))

    def either(snr: Snr) -> Array:
        return -mild.deficit(snr) if xp.known(gentle) else xp.where(gentle, -mild.deficit(snr), excess(snr))

    return lambda snr: xp.cond(gentle.any(), lambda: either(snr), lambda: excess(snr))  # most have none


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
    steep = size * (xp.abs(xp.log(size)) + 1e-3 * a)
    return steep if xp.known(gentle) is False else xp.where(gentle, size + 1e-3, steep)


def _mean_error(link: Link, box: Link, peak: Array) -> tuple[Array, Array]:
    """F has just two rows, for the error and the success, whatever the number of thetas."""
    signs, certain = along([1.0, -1.0], link.rank), xp.zeros(())
    if link.law.is_exponential() and not link.service.code.log_term:
        low, high = (link.ranked(xp.exp(x) * xp.exp(-link.log_snr)) for x in link.hints.breaks())
        nodes, certain = nodes_across_step(link), stack([low * xp.exprel(-low), xp.exp(-high)])
    else:
        nodes = shared_nodes(link, box, peak, xp.array(True))
    error, success = certain + nodes.means(
        lambda x: q_function(signs * link.service.send(Snr.from_log(x))[1][:, None])
    )
    return xp.once(error / (error + success)), xp.once(success)


def constant_power_table(link: Link) -> Table:
    service, box, gentle = link.service, corners(link), gentle_rows(link.service)
    floor, peak = row_floors(service, gentle), box.hints.log_peak()
    if service.has_mean_error:
        (error, success), gain = _mean_error(link, box, peak), xp.once(service.gain(service.held()[0]))
        value = error * (service.a * gain)
        value += floor
        value = value if xp.known(gentle) is False else xp.where(gentle, -gain * success, value)
        return Table(gentle, value, _least(floor, peak))
    forms = row_forms(service, gentle)
    value = shared_nodes(link, box, peak, gentle.any()).means(lambda x: forms(Snr.from_log(x)))
    if not link.is_discrete and has_memoryless_kink(link):  # below the kink, ψ = 1
        z = xp.exp(link.hints.breaks()[0]) * xp.exp(-link.log_snr)
        value *= xp.once(xp.exp(-z))
        floor = floor + _unless(gentle, xp.once(z * xp.exprel(-z)) * (1 - floor))
    value += floor
    return Table(gentle, value, _least(floor, peak))


def rate_of(table: Table, service: Service) -> Array:
    """R_E, or NaN where the table does not serve. Its values may be overwritten."""
    gentle, value, least, trusted = table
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

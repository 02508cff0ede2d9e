"""The best setting over a grid: Ψ on a lattice of settings, which is a global scan, and then its minimum.

Ψ is interpolated because it is an entire function of the setting, while R_E has a sharp corner.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.hints.base import Lattice, SnrSummary
from fbljax.engine.link import Link
from fbljax.engine.methods.base import Cost, GridMethod, Table, Term
from fbljax.engine.methods.product import error_scale, rate_of, value_from_errors
from fbljax.engine.methods.shared_nodes import at_channel_ends
from fbljax.engine.solvers.settings import has_smooth_hills, snr_summary
from fbljax.model.codes.base import Snr
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, by_precision, planned_length, xp
from fbljax.numerics.derivatives import as_root_of
from fbljax.numerics.tables import REACH, Piece, lowest, valley
from fbljax.numerics.trees import pytree, static

NEARBY = 0.03  # how far from the best setting a table's initial guess may be


class GridBest(NamedTuple):
    """The best setting and its rate.

    Attributes:
        rate: NaN where the lattice does not settle it.
        rough: the rate at the lattice's best entry.
        error: of the rate, relative to it.
        table: Ψ at every setting of the lattice, which runs along its first axis.
    """

    rate: Array
    setting: Array
    rough: Array
    error: Array | float
    table: Table


@pytree
class LatticePlan:
    """The `count` coordinates `first` + `step`·n, and the method's plan for the settings at all of those."""

    first: Array | float
    step: Array | float
    of_method: Any
    count: int = static(0)


class _Minimum(NamedTuple):
    """A table's least value, at an offset in lattice steps from its least entry, and the errors of both."""

    offset: Array
    offset_error: Array
    value: Array
    error: Array


def _lattice(link: Link, x: SnrSummary) -> Lattice:
    sends_no_negative_rate = link.service.clip or link.power.follows_setting
    return link.hints.lattice(x, sends_no_negative_rate, link.rests_on_mean_error)


def _setting_map(link: Link) -> Lattice:
    """The lattice for its map and its doubt, which do not depend on the SNR."""
    if link.hints.choices:
        return Lattice(link.hints.setting_at, 0.0, link.hints.choices - 1.0, 1.0)
    return _lattice(xp.freeze(link), SnrSummary(*[xp.zeros(())] * 4))


def _on_lattice(link: Link, plan: LatticePlan, mapped: Link) -> Link:
    """The link at every setting, along a new first axis. Those are the settings of the `mapped` link."""
    coordinates = plan.first + plan.step * along(np.arange(plan.count, dtype=float), link.rank)
    return link.with_service(setting=xp.once(_setting_map(mapped).setting_at(coordinates)))


def lattice_cost(method: GridMethod, link: Link) -> Cost:
    settings = along(np.zeros(link.hints.choices or link.hints.lattice_size), link.rank)
    return [*method.cost(link.with_service(setting=settings)), Term(24, link.shape)]


def plan_lattice(method: GridMethod, link: Link, ahead: bool = False) -> LatticePlan:
    """The lattice of settings. With `ahead`, nodes are placed now even if each tile could place its own."""
    link = xp.freeze(link)
    if link.hints.choices:
        plan = LatticePlan(0.0, 1.0, None, link.hints.choices)
    else:
        _, low, high, step, _ = _lattice(link, snr_summary(at_channel_ends(link)))
        count = planned_length((high - low) / step + 1, link.hints.lattice_size, 4)
        plan = LatticePlan(low, xp.maximum((high - low) / (count - 1), step), None, count)
    # If the settings depend on theta, those of the largest theta ask the most of the nodes.
    strictest = link.with_service(theta=link.service.theta.max())
    place_nodes = method.plan if ahead else method.plan_ahead
    return replace(plan, of_method=place_nodes(_on_lattice(link, plan, strictest)))


def _minimum_of_values(values: Array, index: Array) -> _Minimum:
    piece = Piece.around(values, index)
    offset, offset_error = valley(piece)
    return _Minimum(offset, offset_error, piece(offset), piece.error)


def _imbalance(service: Service, log_odds: Piece, rate_at: Callable, offset: Array) -> Array:
    """ln of what a higher rate loses to errors, over what it gains."""
    rate, rise = xp.slope(rate_at, offset)
    loss = log_odds.slope()(offset) * service.gain(rate) / rise
    return xp.log(loss) - Snr.from_log(-log_odds(offset)).nats + service.a * rate


class _Secant(NamedTuple):
    x: Array
    before: Array
    value_before: Array
    slope: Array


def _secant_root(f: Partial, like: Array) -> _Secant:
    """The root near zero of a nearly linear `f`, with no derivative."""
    f = xp.freeze(f)

    def step(number: Any, last: _Secant) -> _Secant:
        value = f(last.x)
        move = last.x - last.before
        slope = xp.where(xp.abs(move) > 1e-6, (value - last.value_before) / move, last.slope)
        return _Secant(xp.where(number == 0, 0.5, last.x - value / slope), last.x, value, slope)

    zero = xp.zeros_like(like)
    return xp.repeat_loop(5, step, _Secant(zero - 0.5, zero, zero, zero))


def _minimum_from_errors(service: Service, table: Table, index: Array, rate_at: Callable) -> _Minimum:
    """At a constant rate only the mean error needs interpolating, and it is much smoother than Ψ."""
    assert table.outcomes
    error, success = table.outcomes
    log_odds = Piece.around(xp.log(error / success), index)
    imbalance = Partial(_imbalance, service, log_odds, rate_at)
    root = _secant_root(imbalance, log_odds.error)
    found = (root.slope > 0) & (xp.abs(root.x) < 1)
    offset_error = np.pi * log_odds.error / xp.freeze(log_odds.terms[1] * root.slope) + xp.abs(
        root.x - root.before
    )

    offset = as_root_of(imbalance, root.x, found)
    odds = xp.exp(log_odds(offset))
    service = replace(service, setting=rate_at(offset))
    value = value_from_errors(service, table.near_one, odds / (1 + odds), 1 / (1 + odds))
    return _Minimum(
        offset, xp.where(found, offset_error, xp.inf), value, log_odds.error * xp.abs(xp.freeze(value))
    )


def best_over_grid(method: GridMethod, link: Link, plan: LatticePlan) -> GridBest:
    """The best setting."""
    table = method.tabulate(_on_lattice(link, plan, link), plan.of_method)
    if link.hints.choices:
        index = xp.freeze(table.value).argmin(0)
        rate = rate_of(table._replace(value=xp.pick(table.value, index[None])[0]), link.service)
        return GridBest(rate, link.hints.setting_at(index), xp.freeze(rate), 0.0, table)

    lattice = _setting_map(link)
    index = lowest(table.value, may_have_rivals=not (has_smooth_hills(link) and link.power.constant))
    least = xp.freeze(xp.pick(table.value, index[None])[0])
    centre = plan.first + plan.step * index
    setting_at = Partial(
        lambda centre, step, offset: lattice.setting_at(centre + step * offset), centre, plan.step
    )
    if link.rests_on_mean_error:
        found = _minimum_from_errors(link.service, table, index, setting_at)
    else:
        found = _minimum_of_values(table.value, index)

    error = lattice.doubt * found.error / error_scale(table.near_one, found.value, link.service)
    tolerance = max(by_precision(error, 2e-7 if link.has_memory else 5e-9, 1e-4), 5 * link.hints.noise)
    if method.gives_initial_guess(link):  # what counts is the rate that is lost by missing the best setting
        trusted = error * found.offset_error < 4 * tolerance
    else:
        place_error = lattice.doubt * plan.step * found.offset_error
        trusted = (error < tolerance) & (place_error < by_precision(error, 400 * tolerance, 1e-3))
    if table.trusted is not None:
        is_far = xp.abs(along(np.arange(plan.count), link.rank) - index) > REACH
        trusted &= (table.trusted | is_far).all(0)
    rate = rate_of(table._replace(value=found.value, trusted=trusted), link.service)
    rough = rate_of(table._replace(value=least, trusted=None), xp.freeze(link.service))
    return GridBest(rate, setting_at(found.offset), rough, error, table)

"""The best setting over a grid: Ψ on a lattice of settings, which is a global scan, and then its valley.

Ψ is interpolated because it is an entire function of the setting, while R_E has a sharp corner.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Table
from fbljax.engine.methods.product import error_scale, rate_of, row_floors, value_from_errors
from fbljax.engine.point import rate_at_points
from fbljax.engine.solvers.optima import reception
from fbljax.model.codes.base import Snr
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, by_precision, xp
from fbljax.numerics.roots import as_root_of, secant_root
from fbljax.numerics.tables import REACH, Piece, lowest, slack, valley

NEARBY = 0.03  # how far from the best setting a sketch's may be


class Best(NamedTuple):
    """`rate` is NaN where the lattice does not settle it. `rough` is the rate at its best entry."""

    rate: Array
    setting: Array
    rough: Array
    error: Array | float  # of the rate, relative to it


class _Valley(NamedTuple):
    """In lattice steps from the least entry."""

    offset: Array
    offset_error: Array
    value: Array
    error: Array


def _valley_of_values(values: Array, index: Array) -> _Valley:
    piece = Piece.around(values, index)
    offset, offset_error = valley(piece)
    return _Valley(offset, offset_error, piece(offset), piece.error)


def _valley_of_errors(service: Service, table: Table, index: Array, rate_at: Callable) -> _Valley:
    """At a constant rate only the mean error needs interpolating, and it is much smoother than Ψ."""
    assert table.outcomes
    odds = Piece.around(xp.log(table.outcomes[0] / table.outcomes[1]), index)

    def balance(service: Service, odds: Piece, slope: Piece, rate_at: Callable, offset: Array) -> Array:
        """ln of what a higher rate loses to errors, over what it gains."""
        rate, rise = xp.slope(rate_at, offset)
        loss = slope(offset) * service.gain(rate) / rise
        return xp.log(loss) - Snr.from_log(-odds(offset)).nats + service.a * rate

    f = Partial(balance, service, odds, slope := odds.slope(), rate_at)
    offset, change, steepness = secant_root(f, xp.zeros_like(odds.error), 0.5, 4)
    offset_error = np.pi * odds.error / xp.freeze(slope.terms[0] * steepness) + change
    offset = as_root_of(f, offset, found := (steepness > 0) & (xp.abs(offset) < 1))
    ratio, service = xp.exp(odds(offset)), replace(service, setting=rate_at(offset))
    floor = row_floors(service, table.near_one)
    value = value_from_errors(service, table.near_one, floor, ratio / (1 + ratio), 1 / (1 + ratio))
    return _Valley(
        offset, xp.where(found, offset_error, xp.inf), value, odds.error * xp.abs(xp.freeze(value))
    )


def _best_listed(link: Link, count: int) -> Best:
    table = link.power.table(
        link.with_service(setting=link.hints.setting_at(along(np.arange(count), link.rank)))
    )
    index = xp.freeze(table.value).argmin(0)
    rate = rate_of(table._replace(value=xp.pick(table.value, index[None])[0]), link.service)
    return Best(rate, link.hints.setting_at(index), xp.freeze(rate), 0.0)


def best_over_grid(link: Link, hopeful: bool = False) -> Best:
    """A `hopeful` rough rate is as high as the lattice leaves room for, even beside a kink."""
    if listed := link.hints.choices:
        return _best_listed(link, listed)
    frozen, from_errors = xp.freeze(link), link.rests_on_mean_error
    clipped = link.service.clip or link.power.follows_setting
    setting_at, low, high, step, doubt = frozen.hints.lattice(reception(frozen), clipped, from_errors)
    count = xp.count((high - low) / step + 1, link.hints.lattice_size)
    step, numbers = xp.maximum((high - low) / (count - 1), step), along(np.arange(count), link.rank)
    table = link.power.table(link.with_service(setting=setting_at(low + step * numbers)))
    index, least = lowest(values := table.value)
    least = xp.freeze(values - 3 * slack(-values)).min(0) if hopeful else least
    nearby = Partial(
        lambda centre, step, offset: setting_at(centre + step * offset), low + step * index, step
    )
    found = (
        _valley_of_errors(link.service, table, index, nearby)
        if from_errors
        else _valley_of_values(values, index)
    )

    error, tolerance = (
        doubt * found.error / error_scale(table.near_one, found.value, link.service),
        max(by_precision(values, 2e-7 if link.has_memory else 5e-9, 1e-4), 5 * link.hints.noise),
    )
    if link.power.sketches(link):  # what counts is the rate that is lost by missing the best setting
        trusted = error * found.offset_error < 4 * tolerance
    else:
        place_tolerance = by_precision(values, 400 * tolerance, 1e-3)
        trusted = (error < tolerance) & (doubt * step * found.offset_error < place_tolerance)
    if table.trusted is not None:
        trusted &= (table.trusted | (xp.abs(numbers - index) > REACH)).all(0)
    return Best(
        rate_of(table._replace(value=found.value, trusted=trusted), link.service),
        nearby(found.offset),
        rate_of(table._replace(value=least, trusted=None), frozen.service),
        error,
    )


def polished(link: Link, setting: Array, reach: float) -> tuple[Array, Array]:
    """The top of a parabola through true rates around a sketch's setting, and its distance in `reach`es."""
    trials = setting + along([-reach, 0, reach], link.rank)
    before, middle, after = rate_at_points(xp.freeze(link.with_service(setting=trials)))
    bend = 2 * middle - before - after
    shift = xp.where(bend > 0, (after - before) / (2 * bend), xp.inf)
    return setting + reach * xp.where(xp.abs(shift) < 2, shift, 0), xp.abs(shift)


def between_kinks(link: Link, setting: Array) -> Array:
    """A trace's best setting, placed more finely than the kinks that its single samples make."""
    return polished(link, setting, NEARBY / 20)[0]

"""Averages over a weighted sample, shifted by many offsets, from a function's values on one lattice.

The function is interpolated at each sample point from the 16 lattice points around it. That is linear, so
the sample collapses once into weights on the lattice, at each of several steps. A shift by a fraction of a
step is one more interpolation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import xp
from fbljax.numerics.products import transform
from fbljax.numerics.tables import lagrange_coefficients

_ORDER = 16  # the lattice points of one interpolation
_STENCIL = tuple(range(1 - _ORDER // 2, 1 + _ORDER // 2))
_STEPS = 0.25 * 2.0 ** (-np.arange(14) / 3)
_LENGTH = 2048  # the most points of a lattice
_LOG_RATES = np.arange(-4.0, 44.0, 0.5)


class Smoothed(NamedTuple):
    """A sample as weights on lattices of several steps.

    Attributes:
        weights: by step and lattice point. A lattice starts half a stencil below `low`.
        low, high: the sample's least and greatest finite points.
        mass_at_infinity: the weight of its points at −inf.
        slopes: the table that `slope_under` reads.
        slope_step: the largest product of slope and step at which interpolation is accurate enough.
    """

    weights: Any
    low: Any
    high: Any
    mass_at_infinity: Any
    slopes: Any
    slope_step: Any

    def slope_under(self, log_rate: Array) -> Array:
        """The log-slope of exp(−rate·eᵘ) at the points u that dominate its mean, up to this ln(rate)."""
        return xp.interp(log_rate, _LOG_RATES.copy(), self.slopes, right=xp.inf)


def _slopes(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`slope_under` at each of `_LOG_RATES`: a power mean, since the error goes as slope^order."""
    slope = np.exp(np.minimum(_LOG_RATES[:, None] + points, 12))
    tilted = weights * np.exp(slope[:, :1] - slope)
    return np.maximum.accumulate(((tilted * slope**_ORDER).sum(1) / tilted.sum(1)) ** (1 / _ORDER))


def smooth(points: np.ndarray, weights: np.ndarray, exact: bool) -> Smoothed:
    """The sample as weights on lattices.

    Args:
        points: sorted. The first may be −inf.
        exact: whether the sample has not been condensed. It is then interpolated more finely.
    """
    finite = points > -np.inf
    x = points[finite]
    w = weights[finite]
    table = np.zeros((_STEPS.size, _LENGTH))
    for row, step in zip(table, _STEPS, strict=True):
        fraction, cell = np.modf((x - x[0]) / step)
        if cell.max() + _ORDER < _LENGTH:
            shares = np.vander(fraction, _ORDER, increasing=True) @ lagrange_coefficients(_STENCIL)
            places = cell.astype(int)[:, None] + np.arange(_ORDER)
            row[:] = np.bincount(places.ravel(), (w[:, None] * shares).ravel(), _LENGTH)
    return Smoothed(
        table, x[0], x[-1], weights[~finite].sum(), _slopes(x, w), np.float64(0.6 if exact else 0.9)
    )


def shifted_lattice(
    sample: Smoothed, shifts: Array, slope: Array, limit: Array
) -> tuple[Callable[[Array], tuple[Array, Array]], Array]:
    """One rule for the means over the sample moved by each of the `shifts`.

    Args:
        slope: the largest logarithmic slope of the functions that are to be averaged.
        limit: the point above which they vanish.

    Returns:
        A function from consecutive node numbers to those nodes and their weights for each shift, where node 0
        is −inf. And the number of nodes, which is infinite if no step is fine enough.
    """
    steps = xp.array(_STEPS)
    level = xp.sum(steps * slope > sample.slope_step)
    step = steps[xp.minimum(level, steps.size - 1)]
    row = sample.weights[xp.minimum(level, steps.size - 1)]
    least = xp.freeze(shifts.min())
    most = xp.freeze(shifts.max())
    first = least + sample.low - (_ORDER - 1) * step
    last = xp.minimum(most + sample.high + _ORDER * step, limit)
    fits = (level < steps.size) & ((sample.high - sample.low) / step + _ORDER + 1 < _LENGTH)

    place = (shifts - least) / step
    cell = xp.floor(place)
    shares = transform(
        lagrange_coefficients(_STENCIL).T, xp.stack([(place - cell) ** n for n in range(_ORDER)])
    )

    def at(number: Array) -> tuple[Array, Array]:
        sources = (xp.concatenate([number[:_ORDER] - _ORDER, number[:-1]]) - cell).astype(np.int32)
        near = xp.where((sources >= 0) & (sources < _LENGTH), xp.take(row, sources, mode="clip"), 0)
        weights = sum(shares[d] * near[_ORDER - 1 - d :][: len(number)] for d in range(_ORDER))
        nodes = xp.where(number == 0, -xp.inf, first + step * number)
        return nodes, xp.where(number == 0, sample.mass_at_infinity, weights)

    return at, xp.where(fits, xp.maximum(xp.ceil((last - first) / step + 1), _ORDER), xp.inf)

"""Maxima of many smooth functions at once, from their values on one shared lattice."""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbljax.numerics.elementary import once, polynomial

REACH = 8  # lattice points on each side of a maximum


class Summits(NamedTuple):
    """The lattice index of each function's largest value, and the values within `REACH` of it."""

    place: Array
    values: Array


def tabulate_summits(f: Callable[[Array], Array], like: Array, capacity: int, start: Array) -> Summits:
    """Evaluate f(index) outwards from `start` until every element's maximum is surrounded.

    Each element of `f` must have one maximum. Where it is too near 0 or `capacity`, the values are NaN.
    """

    def wanted(state: tuple) -> tuple[Array, Array]:
        low, high, _, index, _ = state
        least, most = index.min().astype(jnp.int32), index.max().astype(jnp.int32)
        return (most + REACH > high) & (high < capacity - 1), (least - REACH < low) & (low > 0)

    def extend(state: tuple) -> tuple:
        low, high, best, index, table = state
        up = wanted(state)[0]
        k = jnp.where(up, high + 1, low - 1)
        value = once(f(k))
        # Where a function is flat, its maximum lies below.
        better = jnp.where(up, value > best, value >= best)
        best = jnp.where(better, lax.stop_gradient(value), best)
        index = jnp.where(better, k.astype(index.dtype), index)
        return jnp.minimum(low, k), jnp.maximum(high, k), best, index, table.at[k].set(value)

    table = jnp.full((capacity, *like.shape), jnp.nan, like.dtype)
    state = (start, start - 1, jnp.full_like(like, -jnp.inf), jnp.full_like(like, start), table)
    *_, index, table = lax.while_loop(lambda state: jnp.logical_or(*wanted(state)), extend, state)
    index = index.astype(jnp.int32)
    rows = index + jnp.arange(-REACH, REACH + 1, dtype=index.dtype).reshape(-1, *[1] * like.ndim)
    values = jnp.take_along_axis(table, jnp.clip(rows, 0, capacity - 1), axis=0, mode="promise_in_bounds")
    return Summits(index, jnp.where((index >= REACH) & (index < capacity - REACH), values, jnp.nan))


@cache
def lagrange_coefficients(points: tuple[int, ...]) -> np.ndarray:
    """The matrix that takes values at integer `points` to the coefficients of their interpolant."""
    columns = []
    for point in points:
        basis = np.array([Fraction(1)])
        for other in points:
            if other != point:
                basis = np.convolve(basis, np.array([Fraction(-other), Fraction(1)])) / (point - other)
        columns.append(basis.astype(float))
    return np.stack(columns, axis=1)


class Peak(NamedTuple):
    """`offset` is in lattice steps. The errors are estimates, and infinite where no maximum was found."""

    offset: Array
    value: Array
    offset_error: Array
    value_error: Array


def interpolate_peak(values: Array) -> Peak:
    """The maximum of the polynomial through values at −REACH..REACH, found by Newton's method."""
    matrix = jnp.asarray(lagrange_coefficients(tuple(range(-REACH, REACH + 1))), values.dtype)
    coefficients = list(jnp.tensordot(matrix, values, 1, precision="highest"))
    first = [n * c for n, c in enumerate(lax.stop_gradient(coefficients))][1:]
    second = [n * c for n, c in enumerate(first)][1:]
    offset = lax.fori_loop(
        0, 4, lambda _, s: s - polynomial(s, first) / polynomial(s, second), -first[0] / second[0]
    )
    # The last term of the interpolation series bounds the next ones. This is its size near the centre.
    value_error = jnp.abs(first[-1]) / (2 * REACH) * float(np.prod(np.arange(REACH) + 0.5) ** 2)
    curvature = polynomial(offset, second)
    offset_error = (jnp.abs(polynomial(offset, first)) + jnp.pi * value_error) / -curvature
    found = (curvature < 0) & (jnp.abs(offset) < 1)
    return Peak(
        offset, polynomial(offset, coefficients), jnp.where(found, offset_error, jnp.inf), value_error
    )

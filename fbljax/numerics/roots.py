"""Scalar roots and maxima, found by bracketing and differentiated implicitly.

Functions are passed as `jax.tree_util.Partial`, whose bound arguments are what the answer is differentiated
by. No derivative ever passes through the iteration.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.numerics.elementary import once
from fbljax.numerics.special import by_precision

_MAX_STEPS = 200


class Search(NamedTuple):
    """Where to look: the first point, the first step (it doubles until the sign changes) and the limits."""

    start: Array
    step: Array | float
    low: Array | float
    high: Array | float
    longest_step: float = math.inf


class Solution(NamedTuple):
    """`converged` means that a change of sign was seen within the tolerance of `x`, and no NaN."""

    x: Array
    value: Array
    converged: Array


class _State(NamedTuple):
    points: Array  # the latest point, the latest of the other sign (or just the one before), one more
    values: Array
    trial: Array
    step: Array
    extra: Array
    bracketed: Array
    done: Array
    steps: Array


def _fraction(points: Array, values: Array) -> Array:
    """Chandrupatla's step along the bracket: inverse quadratic interpolation if it is safe, else a half."""
    (a, b, c), (fa, fb, fc) = points, values
    xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
    safe = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi)
    quadratic = fa / (fb - fa) * (fc / (fb - fc)) + (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
    return jnp.where(safe, quadratic, 0.5)


def _iterate(f: Callable[[Array], tuple[Array, Array]], search: Search, tolerance: float) -> Solution:
    """Find where the first output of `f` turns positive. The second is returned as the value there."""
    start = jnp.clip(search.start, search.low, search.high)

    def advance(state: _State) -> _State:
        x = state.trial
        fx, extra = f(x)
        fx = once(fx)  # copies of it may round differently, and at the root would disagree on its sign
        (a, b, _), (fa, fb, _) = state.points, state.values
        crossed = (state.steps > 0) & ((fx > 0) != (fa > 0))
        points = jnp.stack([x, jnp.where(crossed, a, b), jnp.where(crossed, b, a)])
        values = jnp.stack([fx, jnp.where(crossed, fa, fb), jnp.where(crossed, fb, fa)])
        if_open = jnp.stack([x, a, b]), jnp.stack([fx, fa, fb])
        points = jnp.where(state.bracketed, points, if_open[0])
        values = jnp.where(state.bracketed, values, if_open[1])
        bracketed = state.bracketed | crossed

        width = points[1] - x
        least = tolerance * (1 + jnp.abs(x)) / jnp.abs(width)
        inside = x + width * jnp.clip(_fraction(points, values), least, 1 - least)
        outside = jnp.clip(x + jnp.where(fx > 0, -state.step, state.step), search.low, search.high)
        done = jnp.where(bracketed, least >= 0.5, outside == x) | jnp.isnan(fx)
        trial, step = jnp.where(bracketed, inside, outside), jnp.minimum(2 * state.step, search.longest_step)
        return _State(points, values, trial, step, extra, bracketed, done, state.steps + 1)

    zero, no = jnp.zeros_like(start), jnp.zeros((), bool)
    state = _State(
        jnp.full(3, start), jnp.full(3, zero), start, zero + search.step, zero, no, no, jnp.int32(0)
    )
    state = lax.while_loop(lambda s: ~s.done & (s.steps < _MAX_STEPS), advance, state)
    (a, b, _), (fa, fb, _) = state.points, state.values
    converged = state.bracketed & state.done & ~jnp.isnan(fa)
    secant = a + (b - a) * fa / (fa - fb)
    x = jnp.where(converged & jnp.isfinite(secant), secant, a)
    return Solution(jnp.where(jnp.isnan(fa), jnp.nan, x), state.extra, converged)


def derivative(f: Callable[[Array], Array], x: Array) -> Array:
    """Elementwise derivative."""
    return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def _change(f: Partial, f_dot: Partial, x: Array) -> Array:
    """The change of f(x) at fixed x when the bound arguments of `f` change by `f_dot`."""
    return jax.jvp(lambda g: g(x), (f,), (f_dot,))[1]


def _sensitivity(slope: Array, solution: Solution) -> Array:
    """The implicit function theorem. A solution that stopped at a limit does not move."""
    moves = solution.converged & (slope != 0)
    return jnp.where(moves, -1 / jnp.where(moves, slope, 1), 0)


def _implicit_change(f: Partial, f_dot: Partial, solution: Solution) -> Array:
    return _change(f, f_dot, solution.x) * _sensitivity(derivative(f, solution.x), solution)


def _no_change(flag: Array) -> Any:
    return jnp.zeros(flag.shape, jax.dtypes.float0)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _root(f: Partial, search: Search, tolerance: float) -> Solution:
    return _iterate(lambda x: (f(x),) * 2, search, tolerance)


@_root.defjvp
def _root_jvp(tolerance: float, primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    root = _root(*primals, tolerance)
    x_dot = _implicit_change(primals[0], tangents[0], root)
    return root, Solution(x_dot, jnp.zeros_like(root.value), _no_change(root.converged))


def find_root(f: Partial, search: Search, tolerance: float | None = None) -> Solution:
    """The x at which `f` turns from at most zero to positive, and the residual there."""
    return _root(f, search, tolerance or by_precision(search.start, 1e-11, 1e-6))


@jax.custom_jvp
def find_root_with_value(f: Partial, search: Search) -> Solution:
    """`find_root` on the first output of `f`. The value is its second, and can be differentiated too."""
    return _iterate(f, search, by_precision(search.start, 1e-10, 1e-6))


@find_root_with_value.defjvp
def _root_with_value_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    root = find_root_with_value(*primals)
    slope, value_slope = derivative(primals[0], root.x)
    change, value_change = _change(primals[0], tangents[0], root.x)
    x_dot = change * _sensitivity(slope, root)
    return root, Solution(x_dot, value_change + value_slope * x_dot, _no_change(root.converged))


@jax.custom_jvp
def find_maximum(f: Partial, search: Search, shortcut: Partial | None = None) -> Solution:
    """A local maximum of `f`, as the root of its derivative. Where `f` is flat, the search goes down.

    The search uses `shortcut` if there is one. It must agree with `f` in value and first derivative only.
    """

    def falling(x: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(shortcut or f, (x,), (jnp.ones_like(x),))
        return jnp.where(slope == 0, jnp.finfo(x.dtype).tiny, -slope), value

    return _iterate(falling, search, by_precision(search.start, 1e-10, 1e-5))


@find_maximum.defjvp
def _maximum_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    f, f_dot = primals[0], tangents[0]
    best = find_maximum(*primals)
    x_dot = _implicit_change(Partial(derivative, f), Partial(derivative, f_dot), best)
    return best, Solution(x_dot, _change(f, f_dot, best.x), _no_change(best.converged))


def scan_for_maximum(f: Partial, low: Array, high: Array, limits: Search) -> Search:
    """A search that starts on the highest of several hills between `low` and `high`.

    `f` may gain at most a factor e per unit of x, so each pass can drop the stretches that lie further
    below the best point than one step could make up.
    """
    f, count = lax.stop_gradient(f), 96

    def narrow(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, step = jnp.linspace(state[0], state[1], count, retstep=True)
        values = lax.map(f, x)
        close = values >= values.max() - step * jnp.abs(values.max())
        low, high = jnp.min(x, where=close, initial=jnp.inf), jnp.max(x, where=close, initial=-jnp.inf)
        return low - step, high + step, x[values.argmax()]

    low, high, best = lax.fori_loop(0, 3, narrow, lax.stop_gradient((low, high, low)))
    return limits._replace(start=best, step=(high - low) / (4 * count))

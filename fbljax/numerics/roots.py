"""Roots of many functions at once, found by bracketing and differentiated implicitly.

A function is passed as a `jax.tree_util.Partial`, whose bound arguments are what the root is differentiated
by. No derivative ever passes through the iteration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.tree_util import Partial

from fbljax.numerics.arrays import by_precision, xp

T = TypeVar("T")
_MAX_STEPS = 200


class Search(NamedTuple):
    """The first point, in the shape of the roots; the first step, which doubles; and the limits."""

    start: Array
    step: Array | float
    low: Array | float
    high: Array | float


class Root(NamedTuple):
    """`converged` means that a change of sign was seen within the tolerance of `x`, and no NaN."""

    x: Array
    residual: Array
    converged: Array


class _State(NamedTuple):
    a: Array  # the latest point
    fa: Array
    b: Array  # the latest of the other sign, or just the one before
    fb: Array
    trial: Array
    bracketed: Array
    done: Array
    steps: Any


def _fraction(a: Array, b: Array, c: Array, fa: Array, fb: Array, fc: Array) -> Array:
    """Chandrupatla's step along the bracket: inverse quadratic interpolation if it is safe, else a half."""
    xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
    safe = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi)
    quadratic = fa / (fb - fa) * (fc / (fb - fc)) + (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
    return xp.where(safe, quadratic, 0.5)


def locate_root(f: Partial, search: Search, tolerance: float | None = None) -> Root:
    """The x at which `f` turns from at most zero to positive, with no derivative."""
    f, (start, step, low, high) = xp.freeze(f), xp.freeze(search)
    start, tolerance = xp.minimum(xp.maximum(start, low), high), tolerance or by_precision(start, 1e-11, 1e-6)

    def advance(state: _State) -> _State:
        a, fa = state.trial, xp.once(f(state.trial))  # copies may round differently, and differ in sign
        crossed = (state.steps > 0) & ((fa > 0) != (state.fa > 0))
        moved, bracketed = crossed | ~state.bracketed, crossed | state.bracketed
        b, fb = xp.where(moved, state.a, state.b), xp.where(moved, state.fa, state.fb)
        c, fc = xp.where(moved, state.b, state.a), xp.where(moved, state.fb, state.fa)
        least = tolerance * (1 + xp.abs(a)) / xp.abs(b - a)
        first = bracketed & ~state.bracketed  # with no third point inside the bracket, try the secant
        fraction = xp.where(
            first, xp.fmin(xp.fmax(fa / (fa - fb), 0.02), 0.98), _fraction(a, b, c, fa, fb, fc)
        )
        inside = a + (b - a) * xp.minimum(xp.maximum(fraction, least), 1 - least)
        stride = step * 2.0**state.steps
        outside = xp.minimum(xp.maximum(a + xp.where(fa > 0, -stride, stride), low), high)
        done = state.done | xp.where(bracketed, least >= 0.5, outside == a) | xp.isnan(fa)
        trial = xp.where(done, a, xp.where(bracketed, inside, outside))
        return _State(a, fa, b, fb, trial, bracketed, done, state.steps + 1)

    zero, no = xp.zeros_like(start), xp.zeros(start.shape, bool)
    state = _State(start, zero, start, zero, start, no, no, 0)
    a, fa, b, fb, _, bracketed, done, _ = xp.while_loop(
        lambda state: ~state.done.all() & (state.steps < _MAX_STEPS), advance, state
    )
    converged, secant = bracketed & done & ~xp.isnan(fa), a + (b - a) * fa / (fa - fb)
    x = xp.where(converged & xp.isfinite(secant), secant, a)
    return Root(xp.where(xp.isnan(fa), xp.nan, x), fa, converged)


def secant_root(f: Partial, centre: Array, reach: float, steps: int) -> tuple[Array, Array, Array]:
    """For a nearly linear `f`: its root near `centre` with no derivative, the last step, and the slope."""
    f = xp.freeze(f)

    def step(_: int, state: tuple) -> tuple:
        x, before, earlier, slope = state
        value = f(x)
        slope = xp.where(xp.abs(x - before) > 1e-6, (value - earlier) / (x - before), slope)
        return x - value / slope, x, value, slope

    start = (centre + reach, centre - reach, f(centre - reach), centre)
    x, before, _, slope = xp.repeat_loop(steps, step, start)
    return x, xp.abs(x - before), slope


class _Climb(NamedTuple):
    x: Array
    below: Array  # the bracket of the root
    above: Array
    rise: Array  # the bracket of a hill's top
    fall: Array
    stride: Array
    done: Array
    found: tuple
    steps: Any


def climb_to_root(
    f: Callable[[Array, T], tuple[Array, Array, T]],
    search: Search,
    blank: T,
    wary: float = 0.0,
    tolerance: float | Callable[[T], Array] = 1e-6,
) -> tuple[Root, T]:
    """Newton's method, for a dear `f` that also gives its slope and a by-product like `blank`.

    `f` is given its last by-product, and the `tolerance` may depend on the latest.

    A `wary` search is for a function that may fall again. Its short strides and Newton steps, which do not
    pass a root on a concave hill, find the first root above the start. Where the function is level or falls,
    the strides grow to `wary`.
    """
    start, step, low, high = xp.freeze(search)
    start = xp.clip(start, low, high)

    def advance(state: _Climb) -> _Climb:
        x, (value, slope, product), stride = state.x, f(state.x, state.found[1]), state.stride
        least = tolerance(product) if callable(tolerance) else max(tolerance, by_precision(x, 0.0, 3e-4))
        below, above = xp.where(value > 0, state.below, x), xp.where(value > 0, x, state.above)
        newton, bracketed = xp.where(slope > 0, x - value / slope, xp.nan), xp.isfinite(above - below)
        if wary:
            stride = xp.where(slope > 0.1, xp.clip(xp.abs(value) / 2, 0.3, 1), xp.minimum(stride, wary))
        outside = xp.where(value > 0, xp.fmax(newton, x - stride), xp.fmin(newton, x + stride))
        rise, fall = state.rise, state.fall
        if wary:  # a hill lies between a rise and a fall: halve that while its top could reach zero
            rise, fall = xp.where(slope > 0, x, rise), xp.where(slope > 0, fall, xp.minimum(fall, x))
            hopeful = (value <= 0) & (value + 2 * xp.abs(slope) * (fall - rise) > 0) & (fall - rise > 1e-4)
            hopeful &= xp.isfinite(fall - rise) & ~bracketed
            outside = xp.where(
                hopeful,
                (rise + fall) / 2,
                xp.where(xp.isfinite(fall - rise) & (value <= 0), fall + 0.1, outside),
            )
            below = xp.where(hopeful, rise, below)
            rise, fall = (
                xp.where(hopeful | ~xp.isfinite(fall), rise, -xp.inf),
                xp.where(hopeful, fall, xp.inf),
            )
        trusted = (newton > below) & (newton < above) & ((state.steps % 3 != 2) | (state.steps < 8))
        trial = xp.clip(
            xp.where(bracketed, xp.where(trusted, newton, (below + above) / 2), outside), low, high
        )
        close = xp.abs(newton - x) < least
        converged = close | (above - below < least / 100)
        found = Root(xp.where(close, newton, xp.where(xp.isnan(value), xp.nan, x)), value, converged), product
        found = jax.tree.map(lambda old, new: xp.where(state.done, old, new), state.found, found)
        done = state.done | converged | (trial == x) | xp.isnan(value)
        return _Climb(
            xp.where(done, x, trial), below, above, rise, fall, 2 * stride, done, found, state.steps + 1
        )

    zero, no = xp.zeros_like(start), xp.zeros(start.shape, bool)
    far = zero + xp.inf
    state = _Climb(start, -far, far, -far, far, zero + step, no, (Root(start, zero, no), blank), 0)
    return xp.while_loop(lambda state: ~state.done.all() & (state.steps < _MAX_STEPS), advance, state).found


@jax.custom_jvp
def _implicit(f: Partial, x: Array, moves: Array) -> Array:
    return x


@_implicit.defjvp
def _implicit_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    f, x, moves = primals[0], _implicit(*primals), primals[2]
    slope, change = xp.slope(f, x)[1], jax.jvp(lambda g: g(x), (f,), tangents[:1])[1]
    moves &= slope != 0
    return x, xp.where(moves, change, 0) * (-1 / xp.where(moves, slope, 1))


def as_root_of(f: Partial, x: Array, moves: Array) -> Array:
    """`x`, with the derivatives that keep f(x) as it is where it `moves`, and none elsewhere."""
    return x if xp.eager else _implicit(f, xp.freeze(x), moves)


def find_root(f: Partial, search: Search, tolerance: float | None = None) -> Root:
    """`locate_root`, with derivatives. A search that stopped at a limit does not move."""
    root = locate_root(f, search, tolerance)
    return root._replace(x=as_root_of(f, root.x, root.converged))

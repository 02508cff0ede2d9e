"""Roots of many cheap functions at once, by bracketing, for which no slope is needed."""

from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.derivatives import as_root_of
from fbljax.numerics.newton import MOST_STEPS, Root, Search


class _Point(NamedTuple):
    x: Array
    value: Array


class _Bracketing(NamedTuple):
    latest: _Point
    other: _Point  # the latest of the other sign, or else the one before
    trial: Array
    bracketed: Array
    done: Array
    steps: Any


def _choose(flags: Array, yes: _Point, no: _Point) -> _Point:
    return _Point(xp.where(flags, yes.x, no.x), xp.where(flags, yes.value, no.value))


def _fraction(latest: _Point, other: _Point, dropped: _Point) -> Array:
    """Chandrupatla's step along the bracket: inverse quadratic interpolation if it is safe, else a half."""
    (a, fa), (b, fb), (c, fc) = latest, other, dropped
    xi = (a - b) / (c - b)
    phi = (fa - fb) / (fc - fb)
    safe = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi)
    quadratic = fa / (fb - fa) * (fc / (fb - fc)) + (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
    return xp.where(safe, quadratic, 0.5)


def locate_root(f: Partial, search: Search, tolerance: float | None = None) -> Root:
    """The x at which `f` turns from at most zero to positive, with no derivative."""
    f, search = xp.freeze((f, search))
    start = xp.clip(search.start, search.low, search.high)
    tolerance = tolerance or by_precision(start, 1e-11, 1e-6)

    def advance(state: _Bracketing) -> _Bracketing:
        x = state.trial
        value = xp.once(f(x))  # copies may round differently, and differ in sign
        latest = _Point(x, value)
        crossed = (state.steps > 0) & ((value > 0) != (state.latest.value > 0))
        bracketed = crossed | state.bracketed
        keeps_other = state.bracketed & ~crossed
        other = _choose(keeps_other, state.other, state.latest)
        dropped = _choose(keeps_other, state.latest, state.other)

        least = tolerance * (1 + xp.abs(x)) / xp.abs(other.x - x)
        secant = xp.fmin(xp.fmax(value / (value - other.value), 0.02), 0.98)
        fraction = xp.where(state.bracketed, _fraction(latest, other, dropped), secant)
        inside = x + (other.x - x) * xp.minimum(xp.maximum(fraction, least), 1 - least)
        stride = search.step * 2.0**state.steps
        outside = xp.clip(x + xp.where(value > 0, -stride, stride), search.low, search.high)
        done = state.done | xp.where(bracketed, least >= 0.5, outside == x) | xp.isnan(value)
        trial = xp.where(done, x, xp.where(bracketed, inside, outside))
        return _Bracketing(latest, other, trial, bracketed, done, state.steps + 1)

    def goes_on(state: _Bracketing) -> Array:
        return ~state.done.all() & (state.steps < MOST_STEPS)

    first = _Point(start, xp.zeros_like(start))
    no = xp.zeros(start.shape, bool)
    last = xp.while_loop(goes_on, advance, _Bracketing(first, first, start, no, no, 0))
    x, value = last.latest
    converged = last.bracketed & last.done & ~xp.isnan(value)
    secant = x + (last.other.x - x) * value / (value - last.other.value)
    x = xp.where(converged & xp.isfinite(secant), secant, x)
    return Root(xp.where(xp.isnan(value), xp.nan, x), value, converged)


def find_root(f: Partial, search: Search, tolerance: float | None = None) -> Root:
    """`locate_root`, with derivatives by the bound arguments of `f`. A root at a limit has none."""
    root = locate_root(f, search, tolerance)
    return root._replace(x=as_root_of(f, root.x, root.converged))

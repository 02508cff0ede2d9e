"""Newton's method for many equations at once, kept safe by a bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from fbljax.numerics.arrays import by_precision, xp

T = TypeVar("T")
MOST_STEPS = 300


class Search(NamedTuple):
    """Where to look for roots: the initial guess in their shape, the first stride, and the limits."""

    start: Array
    step: Array | float
    low: Array | float
    high: Array | float


class Root(NamedTuple):
    """`converged` means that a root lies within the tolerance of `x`, and that no NaN was seen."""

    x: Array
    residual: Array
    converged: Array


def select(flags: Array, yes: T, no: T) -> T:
    """`xp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: xp.where(flags, a, b), yes, no)


class Hill(NamedTuple):
    """The last x at which the function rose, and the first after that at which it fell."""

    rise: Array
    fall: Array


class Iterate(NamedTuple):
    """The state of a search for the x at which a function rises through zero.

    Attributes:
        x: the next trial.
        below, above: the bracket of the root, infinite until found.
        stride: the longest step outside a bracket. It doubles with each step.
        hill: the bracket of a maximum that may reach zero. None if the function cannot fall again.
    """

    x: Array
    below: Array
    above: Array
    stride: Array
    steps: Array
    hill: Hill | None

    @classmethod
    def at(cls, search: Search, may_fall: bool = False) -> "Iterate":
        x = xp.clip(search.start, search.low, search.high)
        zero = xp.zeros_like(x)
        far = zero + xp.inf
        return cls(x, -far, far, zero + search.step, zero, Hill(-far, far) if may_fall else None)


class Step(NamedTuple):
    """One step of a search.

    Attributes:
        converged: whether the new x is the root.
        ended: whether it is that, or a limit that the search cannot pass, or NaN.
        is_newton: whether the step was Newton's, and not a stride or a bisection.
    """

    iterate: Iterate
    converged: Array
    ended: Array
    is_newton: Array


def _over_hill(state: Iterate, value: Array, slope: Array, outside: Array) -> tuple[Iterate, Array]:
    """The state and the next trial, where a maximum that was passed is bisected while it could reach zero."""
    assert state.hill
    rise = xp.where(slope > 0, state.x, state.hill.rise)
    fall = xp.where(slope > 0, state.hill.fall, xp.minimum(state.hill.fall, state.x))
    width = fall - rise
    passed = xp.isfinite(width) & (value <= 0)
    may_reach = passed & (value + 2 * xp.abs(slope) * width > 0) & (width > 1e-4) & (state.above == xp.inf)
    hill = Hill(xp.where(may_reach | (fall == xp.inf), rise, -xp.inf), xp.where(may_reach, fall, xp.inf))
    trial = xp.where(may_reach, (rise + fall) / 2, xp.where(passed, fall + 0.1, outside))
    return state._replace(below=xp.where(may_reach, rise, state.below), hill=hill), trial


def newton_step(state: Iterate, value: Array, slope: Array, search: Search, tolerance: Any) -> Step:
    """The step from a trial at which the function has this value and slope.

    A search with a `hill` finds the first root above its start. It takes short strides while the function
    rises, and none longer than `search.step`. Newton's own steps never pass a root on a concave hill.
    """
    x = state.x
    state = state._replace(
        below=xp.where(value > 0, state.below, x), above=xp.where(value > 0, x, state.above)
    )
    bracketed = xp.isfinite(state.above - state.below)
    newton = xp.where(slope > 0, x - value / slope, xp.nan)

    stride = state.stride
    if state.hill:
        stride = xp.where(slope > 0.1, xp.clip(xp.abs(value) / 2, 0.3, 1), xp.minimum(stride, search.step))
    outside = xp.where(value > 0, xp.fmax(newton, x - stride), xp.fmin(newton, x + stride))
    if state.hill:
        state, outside = _over_hill(state, value, slope, outside)

    # If Newton's steps are slow, every other is a bisection, so that the bracket always shrinks.
    bisects = (state.steps >= 10) & (xp.floor(state.steps / 2) * 2 == state.steps)
    trusted = (newton > state.below) & (newton < state.above) & ~bisects
    inside = xp.where(trusted, newton, (state.below + state.above) / 2)
    close = xp.abs(newton - x) < tolerance
    trial = xp.once(xp.where(close, newton, xp.where(bracketed, inside, outside)))
    is_newton = trial == newton
    trial = xp.where(xp.isnan(value), xp.nan, xp.clip(trial, search.low, search.high))

    converged = (close | (state.above - state.below < tolerance / 100)) & ~xp.isnan(value)
    ended = converged | (trial == x) | xp.isnan(value)
    return Step(
        state._replace(x=trial, stride=2 * stride, steps=state.steps + 1), converged, ended, is_newton
    )


def least_tolerance(like: Array, tolerance: float) -> float:
    """The tolerance, or as little as the precision of `like` allows."""
    return max(tolerance, by_precision(like, 0.0, 3e-4))


class _Loop(NamedTuple):
    iterate: Iterate
    root: Root
    ended: Array
    count: Any


def newton_root(f: Callable[[Array], tuple[Array, Array]], search: Search, tolerance: float = 1e-6) -> Root:
    """The root, with no derivative, of a rising function `f` that returns its value and its slope."""
    search = xp.freeze(search)
    first = Iterate.at(search)
    tolerance = least_tolerance(first.x, tolerance)

    def advance(loop: _Loop) -> _Loop:
        value, slope = f(loop.iterate.x)
        step = newton_step(loop.iterate, value, slope, search, tolerance)
        ended = loop.ended | step.ended
        root = select(loop.ended, loop.root, Root(step.iterate.x, value, step.converged))
        return _Loop(select(ended, loop.iterate, step.iterate), root, ended, loop.count + 1)

    def goes_on(loop: _Loop) -> Array:
        return ~loop.ended.all() & (loop.count < MOST_STEPS)

    no = xp.zeros(first.x.shape, bool)
    return xp.while_loop(
        goes_on, advance, _Loop(first, Root(first.x, xp.zeros_like(first.x), no), no, 0)
    ).root

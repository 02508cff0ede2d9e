"""Derivatives for the results of searches. No derivative ever passes through an iteration.

A function is passed as a `jax.tree_util.Partial`, whose bound arguments are what the result is differentiated
by. It is traced only if a derivative is taken, and NumPy never calls it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.tree_util import Partial

from fbljax.numerics.arrays import xp

T = TypeVar("T")


def jvp_by_moving_leaves(f: Callable[[Any], T], numbers: Any, tangents: Any) -> tuple[T, T]:
    """`jax.jvp`, with no work for the leaves whose tangents are known to be zero."""
    structure: Any
    leaves, structure = jax.tree.flatten(numbers)
    moving = {i: dx for i, dx in enumerate(structure.flatten_up_to(tangents)) if type(dx) is not SymbolicZero}

    def of_moving(moved: dict[int, Array]) -> T:
        return f(structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def _motion(change: Array, slope: Array, moves: Array) -> Array:
    """How far a root moves to undo this change of its function."""
    moves &= slope != 0
    return xp.where(moves, change, 0) * (-1 / xp.where(moves, slope, 1))


def _moves(tangents: Any) -> bool:
    return any(type(dx) is not SymbolicZero for dx in jax.tree.leaves(tangents))


@jax.custom_jvp
def _root(f: Partial, x: Array, moves: Array) -> Array:
    return x


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    f, _, moves = primals
    x = _root(*primals)
    if not _moves(tangents[0]):
        return x, zero_from_primal(x, symbolic_zeros=True)
    _, slope = xp.slope(f, x)
    _, change = jvp_by_moving_leaves(lambda moved: moved(x), f, tangents[0])
    return x, _motion(change, slope, moves)


@jax.custom_jvp
def _root_to_first_order(f: Partial, x: Array, moves: Array) -> Array:
    return x


@partial(_root_to_first_order.defjvp, symbolic_zeros=True)
def _root_to_first_order_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    f, x, moves = primals
    if not _moves(tangents[0]):
        return x, zero_from_primal(x, symbolic_zeros=True)

    def along(by_x: Array) -> Array:
        scaled = jax.tree.map(lambda dx: dx if type(dx) is SymbolicZero else dx * (1 - by_x), tangents[0])
        return jvp_by_moving_leaves(lambda pair: pair[0](pair[1]), (f, x), (scaled, 0 * x + by_x))[1]

    change, slope = jax.vmap(along)(xp.arange(2, dtype=x.dtype))
    return x, _motion(change, slope, moves)


def as_root_of(f: Partial, x: Array, moves: Array, first_order: bool = False) -> Array:
    """`x`, with the derivatives that keep f(x) as it is (the implicit function theorem).

    It has none where `moves` is false. With `first_order`, it has only first derivatives in forward mode, and
    `f` is traced once instead of twice.
    """
    return x if xp.eager else (_root_to_first_order if first_order else _root)(f, xp.freeze(x), moves)


@jax.custom_jvp
def _stationary_point(condition: Partial, x: Array, moves: Array) -> Array:
    return x


@partial(_stationary_point.defjvp, symbolic_zeros=True)
def _stationary_point_jvp(primals: tuple, tangents: tuple) -> tuple:
    x = as_root_of(
        *primals
    )  # a later derivative differentiates this rule, and only then traces the condition
    return x, zero_from_primal(x, symbolic_zeros=True)


def as_stationary_point(condition: Partial, x: Array, moves: Array) -> Array:
    """`as_root_of`, for an x that enters only a function whose slope by x vanishes with the `condition`.

    By the envelope theorem its first derivative may be taken as zero, with no harm to any of that function.
    """
    return x if xp.eager else _stationary_point(condition, xp.freeze(x), moves)


@jax.custom_jvp
def _value(f: Partial, value: T) -> T:
    return value


@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(primals: tuple, tangents: tuple) -> tuple:
    f, value = primals
    return _value(f, value), jvp_by_moving_leaves(lambda moved: moved(), f, tangents[0])[1]


def as_value_of(f: Partial, value: T) -> T:
    """`value`, which a search has already found f() to be, with the derivatives of f()."""
    return value if xp.eager else _value(f, xp.freeze(value))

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


def _change(call: Callable[[Partial], T], f: Partial, tangents: Partial) -> T:
    """The tangent of call(f). Arguments of `f` that do not move are left out of the trace."""
    leaves, structure = jax.tree.flatten(f)
    moving = {i: dx for i, dx in enumerate(jax.tree.leaves(tangents)) if type(dx) is not SymbolicZero}

    def with_moved(moved: dict[int, Array]) -> T:
        return call(jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(with_moved, ({i: leaves[i] for i in moving},), (moving,))[1]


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
    slope = xp.slope(f, x)[1]
    change = _change(lambda moved: moved(x), f, tangents[0])
    moves &= slope != 0
    return x, xp.where(moves, change, 0) * (-1 / xp.where(moves, slope, 1))


def as_root_of(f: Partial, x: Array, moves: Array) -> Array:
    """`x`, with the derivatives that keep f(x) as it is (the implicit function theorem).

    It has none where `moves` is false.
    """
    return x if xp.eager else _root(f, xp.freeze(x), moves)


@jax.custom_jvp
def _value(f: Partial, value: T) -> T:
    return value


@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(primals: tuple, tangents: tuple) -> tuple:
    f, value = primals
    return _value(f, value), _change(lambda moved: moved(), f, tangents[0])


def as_value_of(f: Partial, value: T) -> T:
    """`value`, which a search has already found f() to be, with the derivatives of f()."""
    return value if xp.eager else _value(f, xp.freeze(value))

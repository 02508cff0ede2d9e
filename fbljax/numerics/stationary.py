"""The envelope theorem: the first derivative of a maximum needs none of the place where it is attained."""

import jax
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import Partial

from fbljax.numerics.arrays import xp
from fbljax.numerics.derivatives import as_root_of


@jax.custom_jvp
def _stationary(condition: Partial, x: Array, moves: Array) -> Array:
    return x


def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple:
    # A later derivative differentiates this rule, and only then traces the condition.
    x = as_root_of(*primals)
    return x, zero_from_primal(x, symbolic_zeros=True)


_stationary.defjvp(_stationary_jvp, symbolic_zeros=True)


def as_stationary_point(condition: Partial, x: Array, moves: Array) -> Array:
    """`as_root_of`, for an x that enters only a function whose slope by x vanishes with the `condition`.

    The first derivative of x is taken as zero, which leaves every derivative of that function right.
    """
    return x if xp.eager else _stationary(condition, xp.freeze(x), moves)

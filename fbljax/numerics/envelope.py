"""Derivatives of what an iteration finds, without differentiating the iteration.

The functions that are passed here must take every traced number as an argument, and close over none.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from fbljax.numerics.arrays import xp
from fbljax.numerics.derivatives import jvp_by_moving_leaves

T = TypeVar("T")
Numbers = TypeVar("Numbers")


def _with_rule(value: Callable[[Any], T], stand_in: Callable[[Any], Callable[[Any], T]], numbers: Any) -> T:
    """`value(numbers)`, with the derivative that the function `stand_in(numbers)` has there."""
    if xp.eager:
        return value(numbers)

    def rule(primals: tuple, tangents: tuple) -> tuple[T, T]:
        return jvp_by_moving_leaves(stand_in(*primals), *primals, *tangents)

    function = jax.custom_jvp(lambda numbers: value(numbers))
    function.defjvp(rule, symbolic_zeros=True)
    return function(numbers)


def differentiated_as(quick: Callable[[Numbers], T], thorough: Callable[[Numbers], T], numbers: Numbers) -> T:
    """`quick(numbers)`. Only when a derivative is taken is `thorough`, which has the same value, traced."""
    return _with_rule(quick, lambda _: thorough, numbers)


def stationary_value(
    objective: Callable[[Numbers, Any], T], solve: Callable[[Numbers], Any], numbers: Numbers
) -> T:
    """`objective(numbers, solution)`, where `solve(numbers)` gives a solution at which it is stationary.

    By the envelope theorem the first derivative is taken at a fixed solution. So `solve` is differentiated
    only for second derivatives.
    """

    def at_fixed_solution(numbers: Numbers) -> Callable[[Numbers], T]:
        solution = solve(numbers)
        return lambda moved: objective(moved, solution)

    return _with_rule(lambda numbers: objective(numbers, solve(numbers)), at_fixed_solution, numbers)

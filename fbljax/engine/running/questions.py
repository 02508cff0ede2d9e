"""A question about links, and its answer over one tile: by a grid method, or point by point."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fbljax.engine.link import Link, Options, Values
from fbljax.engine.methods.base import Cost, GridMethod
from fbljax.engine.methods.choice import point_method
from fbljax.model.parameters import PARAMETERS
from fbljax.numerics.arrays import shape_of, xp

Results = dict[str, Any]
Rounds = tuple[tuple[str, ...], ...]  # for each round of derivatives, the numbers that they are taken by
FLAGS = ("converged", "feasible", "stable", "affordable")


class Effort(NamedTuple):
    """For one point, how many means a question holds at once, and about how many it takes in all."""

    held: int = 1
    taken: int = 1


@dataclass(frozen=True)
class Question(ABC):
    """Something to compute at each point. A result there depends on one element of each number."""

    @abstractmethod
    def results(self, options: Options) -> tuple[str, ...]:
        """The names of the results. The first is the main one."""

    @abstractmethod
    def at_points(self, link: Link, values: Values) -> tuple:
        """The results, with nodes fitted to each point."""

    def effort(self, link: Link) -> Effort:
        return Effort()

    def cost_of_mean(self, link: Link) -> Cost:
        return point_method(link).cost(link)


@dataclass(frozen=True)
class GridQuestion(Question):
    """A question that a grid method can answer too. The steps are those of `GridMethod`."""

    def accepts(self, method: GridMethod, link: Link) -> bool:
        """Whether `over_grid` works with this method. This looks at none of the link's numbers."""
        return not method.gives_initial_guess(link)

    @abstractmethod
    def grid_cost(self, method: GridMethod, link: Link, values: Values) -> Cost:
        """About how many array elements `over_grid` holds."""

    @abstractmethod
    def plan(self, method: GridMethod, link: Link, values: Values) -> Any:
        """Where the nodes and any lattices lie, for the whole grid."""

    @abstractmethod
    def over_grid(self, method: GridMethod, link: Link, values: Values, plan: Any) -> tuple:
        """The results. The main one is NaN where the method declines, and any `theta` then a guess."""


class Kernel(NamedTuple):
    """A question, its grid method or None to go point by point, and the derivatives to take."""

    question: Any
    method: GridMethod | None
    rounds: Rounds = ()


def result_names(question: Question, options: Options, rounds: Rounds) -> list[str]:
    """The derivative of y by x is named "y/x". A later round gives one that exists already no second name."""
    names = list(question.results(options))
    for by in rounds:
        names = list(dict.fromkeys(names + [f"{y}/{x}" for y in names if y not in FLAGS for x in by]))
    return names


def plan_of(kernel: Kernel, options: Options, values: Values) -> Any:
    return kernel.method and kernel.question.plan(kernel.method, options.link(values), values)


def answer(kernel: Kernel, options: Options, plan: Any, values: Values) -> Results:
    """The question's own results, in the shape of the values, which have one rank and one floating type."""
    link = options.link(values)
    if kernel.method:
        results = kernel.question.over_grid(kernel.method, link, values, plan)
    else:
        results = kernel.question.at_points(link, values)
    shape = shape_of(*values.values())
    return {
        name: y if np.shape(y) == shape else xp.broadcast_to(y, shape)
        for name, y in zip(kernel.question.results(options), results, strict=True)
    }


def points_at(values: Values, results: Results, places: tuple) -> Values:
    """The values at some places of a grid, along one axis, with the grid's guess at theta if it has one."""
    shape = shape_of(*values.values())
    guess = {name: xp.freeze(y) for name, y in results.items() if name == "theta"}
    return {
        name: xp.broadcast_to(x, shape)[places] if x.size > 1 else x.reshape(1)
        for name, x in (values | guess).items()
    }


def admitted(values: Values) -> Array:
    """Where all the values are in their ranges."""
    return functools.reduce(xp.logical_and, (PARAMETERS[name].admits(x) for name, x in values.items()))


def _with_partials(f: Callable[[Values], Results], by: tuple[str, ...], values: Values) -> Results:
    """A point depends on one element of each number, so a tangent of ones gives every derivative by it."""

    def numbers_and_all(*chosen: Array) -> tuple[Results, Results]:
        results = f(values | dict(zip(by, chosen, strict=True)))
        return {name: y for name, y in results.items() if name not in FLAGS}, results

    def along(direction: Any) -> tuple[Results, Results]:
        tangents = [xp.full_like(values[name], direction[i]) for i, name in enumerate(by)]
        return jax.jvp(numbers_and_all, [values[name] for name in by], tangents, has_aux=True)[1:]

    if len(by) == 1:
        slopes, results = along(np.ones(1))
        return {f"{name}/{by[0]}": y for name, y in slopes.items()} | results
    slopes, results = jax.vmap(along, out_axes=(0, None))(xp.eye(len(by), dtype=values["m"].dtype))
    return {f"{name}/{x}": y[i] for name, y in slopes.items() for i, x in enumerate(by)} | results


def traced(f: Callable[[Values], Results], rounds: Rounds, values: Values) -> Results:
    """The results of `f` in JAX, with their derivatives, whatever a user has set for promotion."""
    for by in rounds:
        f = functools.partial(_with_partials, f, by)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return f(values)

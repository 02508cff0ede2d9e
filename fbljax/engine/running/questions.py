"""A question about links, and its answer over one tile: by the grid's method, or point by point."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from fbljax.engine.link import Link, Options, Values
from fbljax.model.parameters import PARAMETERS
from fbljax.numerics.arrays import shape_of, xp

Results = dict[str, Any]
FLAGS = ("converged", "feasible", "stable", "affordable")


class Effort(NamedTuple):
    """For one point, how many means a question holds at once, and takes in all; and a grid's lattices."""

    held: int = 1
    taken: int = 1
    settings: int = 1
    thetas: int = 1
    snrs: int = 1
    readings: int = 1  # of a lattice, that one point needs


@dataclass(frozen=True)
class Question:
    """Each result at a point depends on one element of each number."""

    averages: ClassVar[bool] = True  # False if it takes no mean over the fading
    searches: ClassVar[bool] = False  # True if `over_grid` can start from a sketch
    row_names: ClassVar[tuple[str, ...]] = ()  # numbers that make theta

    def results(self, options: Options) -> tuple[str, ...]:
        """Their names. The first is NaN where `over_grid` declines."""
        raise NotImplementedError

    def effort(self, link: Link) -> Effort:
        return Effort()

    def at_points(self, link: Link, values: Values) -> tuple:
        raise NotImplementedError

    def shares_nodes(self, link: Link) -> bool:
        """Whether `over_grid` serves such a link. This looks at none of its numbers."""
        serves = link.power.shares_nodes(link) or (self.searches and link.power.sketches(link))
        return serves and type(self).over_grid is not Question.over_grid

    def over_grid(self, link: Link, values: Values) -> tuple:
        raise NotImplementedError


class Kernel(NamedTuple):
    """A question, its method, and the numbers by which each round of derivatives is taken."""

    question: Question
    shared: bool
    batch: int  # how many declined points are redone at once
    rounds: tuple[tuple[str, ...], ...] = ()


def result_names(question: Question, options: Options, rounds: tuple[tuple[str, ...], ...]) -> list[str]:
    """The derivative of y by x is named "y/x". A later round gives one that exists already no second name."""
    names = list(question.results(options))
    for by in rounds:
        names = list(dict.fromkeys(names + [f"{y}/{x}" for y in names if y not in FLAGS for x in by]))
    return names


def _named(question: Question, options: Options, values: Values, method: Callable) -> Results:
    shape, results = shape_of(*values.values()), method(options.link(values), values)
    return {
        name: y if np.shape(y) == shape else xp.broadcast_to(y, shape)
        for name, y in zip(question.results(options), results, strict=True)
    }


def _with_declined(kernel: Kernel, options: Options, values: Values, results: Results) -> Results:
    """Redo the points that the grid's method declined, a batch at a time, from its guess at theta."""
    main = next(iter(results.values()))
    if xp.eager and not np.isnan(main.min()):
        return results
    declined = xp.isnan(main)
    values = values | {name: xp.freeze(y) for name, y in results.items() if name == "theta"}

    def redo(state: tuple[Results, Array]) -> tuple[Results, Array]:
        results, left = state
        if xp.eager:
            places = tuple(index[: kernel.batch] for index in np.nonzero(left))
        else:
            places = xp.unravel_index(
                xp.flatnonzero(left, size=min(kernel.batch, left.size), fill_value=left.argmax()), left.shape
            )
        points = {
            name: xp.broadcast_to(x, left.shape)[places] if x.size > 1 else x.reshape(1)
            for name, x in values.items()
        }
        redone = _named(kernel.question, options, points, kernel.question.at_points)
        return {name: xp.assign(y, places, redone[name]) for name, y in results.items()}, xp.assign(
            left, places, False
        )

    results = {name: xp.array(y) for name, y in results.items()}
    return xp.while_loop(lambda state: state[1].any(), redo, (results, declined))[0]


def _answer(kernel: Kernel, options: Options, values: Values) -> Results:
    question = kernel.question
    if not kernel.shared:
        return _named(question, options, values, question.at_points)
    return _with_declined(kernel, options, values, _named(question, options, values, question.over_grid))


def admitted(values: Values) -> Array:
    return functools.reduce(xp.logical_and, (PARAMETERS[name].admits(x) for name, x in values.items()))


def _guarded(kernel: Kernel, options: Options, values: Values) -> Results:
    """NaN and False where a traced value is out of range. Derivatives there are NaN too."""
    safe = {name: xp.where(admitted({name: x}), x, PARAMETERS[name].harmless) for name, x in values.items()}
    valid = admitted(values)
    if options.power.function and "affordable" not in kernel.question.results(options):
        valid &= options.power.affords(xp.freeze(options.link(safe)))[1]
    poison = xp.where(valid, 1, xp.nan).astype(values["m"].dtype)
    return {
        name: y & valid if name in FLAGS else y * poison for name, y in _answer(kernel, options, safe).items()
    }


def _with_partials(f: Callable[[Values], Results], by: tuple[str, ...], values: Values) -> Results:
    """A point depends on one element of each number, so a tangent of ones gives every derivative by it."""

    def split(*chosen: Array) -> tuple[Results, Results]:
        results = f(values | dict(zip(by, chosen, strict=True)))
        return {name: y for name, y in results.items() if name not in FLAGS}, results

    def along(direction: Any) -> tuple[Results, Results]:
        tangents = [xp.full_like(values[name], direction[i]) for i, name in enumerate(by)]
        return jax.jvp(split, [values[name] for name in by], tangents, has_aux=True)[1:]

    if len(by) == 1:
        slopes, results = along(np.ones(1))
        return {f"{name}/{by[0]}": y for name, y in slopes.items()} | results
    slopes, results = jax.vmap(along, out_axes=(0, None))(xp.eye(len(by), dtype=values["m"].dtype))
    return {f"{name}/{x}": y[i] for name, y in slopes.items() for i, x in enumerate(by)} | results


def answer_tile(kernel: Kernel, options: Options, values: Values, guard: bool = False) -> Results:
    """Every result of the kernel. The values have one rank and one floating type."""
    if xp.eager:
        return _answer(kernel, options, values)
    f = functools.partial(_guarded if guard else _answer, kernel, options)
    for by in kernel.rounds:
        f = functools.partial(_with_partials, f, by)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return f(values)

"""Nested equations solved in one loop, with one evaluation of a costly function in each step.

The unknowns are listed from the innermost out, and each but the last maximises something for the values of
those after it. A step measures the function's slopes and curvature once. The innermost unknown then takes a
safeguarded Newton step, the local model predicts the function there, and the next unknown steps on that
prediction. It waits only while the prediction is too rough to tell the sign of its equation. So all usually
move in every step, as in Newton's method on the whole system, and yet each keeps a true bracket.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array

from fbljax.numerics.arrays import along, by_precision, xp
from fbljax.numerics.newton import MOST_STEPS, Iterate, Search, least_tolerance, newton_step, select

_TRUSTED_MOVE = 0.5  # the longest move of an inner unknown over which the local model is believed
_TRUSTED_CHANGE = 0.3  # the largest share of an equation's value that may come from the prediction


class Model(NamedTuple):
    """A function near a `point`. `curvatures[i][j]` is the derivative of `slopes[j]` by unknown i.

    Only the first few unknowns have a row of curvatures.
    """

    point: list[Array]
    value: Array
    slopes: list[Array]
    curvatures: list[list[Array]]

    def moved(self, i: int, move: Array) -> "Model":
        """The model where unknown i is greater by `move`."""
        row: list = self.curvatures[i] if i < len(self.curvatures) else [0.0] * len(self.point)
        point = [x + move if j == i else x for j, x in enumerate(self.point)]
        slopes = [slope + curvature * move for slope, curvature in zip(self.slopes, row, strict=True)]
        return Model(point, self.value + move * (self.slopes[i] + slopes[i]) / 2, slopes, self.curvatures)

    def response(self, j: int) -> Array:
        """How far the first unknown's maximum moves for a unit of unknown j."""
        row = self.curvatures[0]
        return xp.where(row[0] < 0, -row[j] / row[0], 0)

    def along_maximum(self) -> "Model":
        """The model if the first unknown keeps the function at its maximum while the others move."""
        first, *others = self.curvatures
        rows = [
            [own + self.response(i) * cross for own, cross in zip(row, first, strict=True)]
            for i, row in enumerate(others, 1)
        ]
        return self._replace(curvatures=[first, *rows])


def stencil(point: list[Array], curved: int) -> list[Array]:
    """Along a new first axis: the point, and a neighbour of it along each of the first `curved` unknowns."""
    step = _stencil_step(point[0])
    return [x + step * along([j == i + 1 for j in range(curved + 1)], x.ndim) for i, x in enumerate(point)]


def _stencil_step(like: Array) -> float:
    return by_precision(like, 3e-4, 2e-2)


def model_from(point: list[Array], values: Array, gradients: Array) -> Model:
    """The model from a function's values and gradients on the `stencil`.

    Curvatures are differences of slopes. They only steer, so three digits are plenty, and the function need
    be differentiated only once.
    """
    step = _stencil_step(point[0])
    values, gradients = xp.once(values), xp.once(gradients)
    curvatures = [[(slopes[i] - slopes[0]) / step for slopes in gradients] for i in range(1, len(values))]
    return Model(point, values[0], [slopes[0] for slopes in gradients], curvatures)


class Unknown(NamedTuple):
    """One unknown.

    Attributes:
        equation: from the model to a value that rises through zero at the solution, and its slope.
        may_fall: whether that value can fall again, so that its first root must be sought with care.
        is_peak: whether it maximises the function itself. Only the first unknown may.
    """

    equation: Callable[[Model], tuple[Array, Array]]
    search: Search
    tolerance: float
    may_fall: bool = False
    is_peak: bool = False


def peak(search: Search, tolerance: float) -> Unknown:
    """A first unknown that maximises the function. Where that is level, it is taken to have fallen."""

    def minus_slope(model: Model) -> tuple[Array, Array]:
        return xp.where(model.slopes[0] == 0, 1e-30, -model.slopes[0]), -model.curvatures[0][0]

    return Unknown(minus_slope, search, tolerance, is_peak=True)


class Solution(NamedTuple):
    """The model at the solution; which unknowns `converged` rather than stopped at a limit; and a by-product.

    The model's value is NaN where the search failed.
    """

    model: Model
    converged: list[Array]
    by_product: Any


class _Loop(NamedTuple):
    iterates: list[Iterate]
    solution: Solution
    ended: Array
    count: Any


def _step(unknowns: Sequence[Unknown], iterates: list[Iterate], measured: Model) -> tuple:
    """The next iterates, the model there, which unknowns have converged, and where all have ended."""
    model = measured
    may_step = ended = xp.ones(measured.value.shape, bool)
    stepped: list[Iterate] = []
    converged = []
    for i, (unknown, iterate) in enumerate(zip(unknowns, iterates, strict=True)):
        value, slope = unknown.equation(model)
        value = xp.once(value) if i else value
        if i:
            predicted = xp.abs(value - unknown.equation(measured)[0])
            may_step = may_step & (ended | (predicted <= _TRUSTED_CHANGE * xp.abs(value)))
        step = newton_step(iterate, value, slope, unknown.search, least_tolerance(value, unknown.tolerance))
        move = xp.once(xp.where(may_step, step.iterate.x - iterate.x, 0))

        # A real move outdates the brackets of the inner unknowns, and shifts a peak.
        for j, inner in enumerate(unknowns[:i]):
            shift = xp.clip(model.response(i) * move, -6, 6) if inner.is_peak else 0
            fresh = Iterate.at(inner.search._replace(start=stepped[j].x + shift))
            stepped[j] = select(may_step & ~step.ended, fresh, stepped[j]._replace(x=fresh.x))
        stepped.append(select(may_step, step.iterate, iterate))
        converged.append(step.converged)
        ended = ended & may_step & step.ended
        may_step = may_step & (step.ended | (step.is_newton & (xp.abs(move) < _TRUSTED_MOVE)))
        model = model.moved(i, move)
        model = model.along_maximum() if unknown.is_peak else model
    return stepped, model._replace(point=[iterate.x for iterate in stepped]), converged, ended


def solve_jointly(
    measure: Callable[[list[Array]], tuple[Model, Any]],
    unknowns: Sequence[Unknown],
    blank: Solution,
    wanted: Array,
    is_beaten: Callable[[list[Iterate], Solution], Array] | None = None,
) -> Solution:
    """Solve where `wanted`, and keep `blank` elsewhere. The solution has no derivatives.

    `measure` returns the model at a point, and a by-product like that of `blank`. Where several searches
    compete, `is_beaten` tells from their iterates and the solutions so far which may give up.
    """

    def advance(loop: _Loop) -> _Loop:
        measured, by_product = measure([iterate.x for iterate in loop.iterates])
        iterates, model, converged, ended = _step(unknowns, loop.iterates, measured)
        model = model._replace(value=xp.where(ended, model.value, xp.nan))
        solution = select(loop.ended, loop.solution, Solution(model, converged, by_product))
        ended = loop.ended | ended | xp.isnan(measured.value)
        if is_beaten:
            ended = ended | is_beaten(iterates, solution)
        return _Loop(select(ended, loop.iterates, iterates), solution, ended, loop.count + 1)

    def goes_on(loop: _Loop) -> Array:
        return ~loop.ended.all() & (loop.count < MOST_STEPS)

    iterates = [Iterate.at(unknown.search, unknown.may_fall) for unknown in unknowns]
    return xp.while_loop(goes_on, advance, _Loop(iterates, blank, ~wanted, 0)).solution


def blank_solution(point: list[Array], curved: int, by_product: Any) -> Solution:
    """A solution that has not been sought yet, at this point."""
    zeros = [xp.zeros_like(x) for x in point]
    model = Model(point, zeros[0] + xp.nan, zeros, [zeros] * curved)
    return Solution(model, [zero > 0 for zero in zeros], by_product)

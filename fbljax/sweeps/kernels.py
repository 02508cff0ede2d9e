"""The compiled functions that every way of running a sweep calls.

A tile is batch × rows × columns. Each parameter arrives as a vector along one of the three.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from fbljax.analysis.design.targets import max_arrival_at
from fbljax.analysis.link import Options, Values, in_precision
from fbljax.analysis.optima import optimum_at
from fbljax.analysis.rates import rate_at
from fbljax.sweeps.optimum import optimum_over_tile
from fbljax.sweeps.product import rate_over_tile
from fbljax.sweeps.spec import Task

Tile = tuple[Values, Values, Values]
Results = dict[str, Array]


def _results(task: Task, product: bool, options: Options, values: Values) -> Results:
    if task.design:
        design = max_arrival_at(options, values)._asdict()
        return {name: design[name.removesuffix("_opt")] for name in task._replace(gradient=()).results}
    if not task.optimise:
        rate = (
            rate_over_tile(options.link(values), bool(task.gradient)) if product else rate_at(options, values)
        )
        return {task.main: rate}
    best, rate, converged = (
        optimum_over_tile(options.link(values)) if product else optimum_at(options, values)
    )
    return dict(zip(task.results, (rate, best, converged), strict=False))


def _with_gradient(task: Task, f: Callable[[Values], Results], values: Values) -> Results:
    """A point depends on one element of each parameter, so a tangent of ones gives every derivative."""
    if not task.gradient:
        return f(values)

    def main(*chosen: Array) -> tuple[Array, Results]:
        results = f(values | dict(zip(task.gradient, chosen, strict=True)))
        return results[task.main], results

    def along(direction: Array) -> tuple[Array, Results]:
        chosen = [values[name] for name in task.gradient]
        tangents = [jnp.full_like(value, direction[i]) for i, value in enumerate(chosen)]
        return jax.jvp(main, chosen, tangents, has_aux=True)[1:]

    slopes, results = jax.vmap(along, out_axes=(0, None))(
        jnp.eye(len(task.gradient), dtype=values["m"].dtype)
    )
    return results | {f"grad_{name}": slopes[i] for i, name in enumerate(task.gradient)}


def _across(f: Callable[[Values], Results], group: Values) -> Results:
    """`f` along one side of the tile. A side of length one is not vectorised, so its branches stay real."""
    if any(value.size > 1 for value in group.values()):
        return jax.vmap(f)(group)
    return jax.tree.map(lambda y: y[None], f({name: value[0] for name, value in group.items()}))


def tile_results(options: Options, tile: Tile, task: Task, product: bool) -> Results:
    """Every result over a tile, by matrix products or point by point."""
    batch, rows, columns = tile
    options = in_precision(options, (batch | rows | columns)["m"].dtype)
    at = partial(_with_gradient, task, partial(_results, task, product, options))
    if product:
        down = {name: x[:, None] for name, x in rows.items()}
        along = {name: x[None] for name, x in columns.items()}
        return _across(lambda b: at(b | down | along), batch)
    return _across(lambda b: _across(lambda r: _across(lambda c: at(b | r | c), columns), rows), batch)

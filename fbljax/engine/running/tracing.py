"""A question's answer over traced numbers, as one program whose memory is bounded by a tile and the results.

Nothing is known of the values here, so the program holds the plan, and the redoing of declined points too.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fbljax.engine.link import Options, Values
from fbljax.engine.methods.base import Shape
from fbljax.engine.running.jobs import choose_job, device_memory, shapes_of
from fbljax.engine.running.questions import (
    FLAGS,
    Kernel,
    Question,
    Results,
    Rounds,
    admitted,
    answer,
    plan_of,
    points_at,
    result_names,
    traced,
)
from fbljax.model.parameters import PARAMETERS

_MOST_REDONE = 4096  # points at once


class _Redoing(NamedTuple):
    results: Results
    left: Array


def _complete(kernel: Kernel, batch: int, options: Options, values: Values) -> Results:
    """The results of a tile, with the points that a grid method declines redone `batch` at a time."""
    results = answer(kernel, options, plan_of(kernel, options, values), values)
    if not kernel.method:
        return results
    declined = jnp.isnan(next(iter(results.values())))

    def redo(state: _Redoing) -> _Redoing:
        left = state.left
        flat = jnp.flatnonzero(left, size=min(batch, left.size), fill_value=left.argmax())
        places = jnp.unravel_index(flat, left.shape)
        redone = answer(kernel._replace(method=None), options, None, points_at(values, state.results, places))
        mended = {name: y.at[places].set(redone[name]) for name, y in state.results.items()}
        return _Redoing(mended, left.at[places].set(False))

    return lax.while_loop(lambda state: state.left.any(), redo, _Redoing(results, declined)).results


def _guarded(kernel: Kernel, batch: int, options: Options, values: Values) -> Results:
    """NaN and False where a traced value is out of range. Derivatives there are NaN too."""
    safe = {name: jnp.where(admitted({name: x}), x, PARAMETERS[name].harmless) for name, x in values.items()}
    valid = admitted(values)
    if options.power.function and "affordable" not in kernel.question.results(options):
        valid &= options.power.affords(lax.stop_gradient(options.link(safe)))[1]
    poison = jnp.where(valid, 1, jnp.nan).astype(values["m"].dtype)
    results = _complete(kernel, batch, options, safe)
    return {name: y & valid if name in FLAGS else y * poison for name, y in results.items()}


def _in_tiles(f: Callable[[Values], Results], names: list[str], values: Values, extents: Shape) -> Results:
    """A loop over tiles of one shape. The last along an axis overlaps its neighbour."""
    shape = jnp.broadcast_shapes(*(x.shape for x in values.values()))
    counts = [-(-n // extent) for n, extent in zip(shape, extents, strict=True)]
    if math.prod(counts) == 1:
        return f(values)

    def fill(number: Array, out: Results) -> Results:
        corner = [i * extent for i, extent in zip(jnp.unravel_index(number, counts), extents, strict=True)]
        tile = f(
            {name: lax.dynamic_slice(x, corner, [*map(min, x.shape, extents)]) for name, x in values.items()}
        )
        return {name: lax.dynamic_update_slice(y, tile[name], corner) for name, y in out.items()}

    out = {name: jnp.zeros(shape, bool if name in FLAGS else values["m"].dtype) for name in names}
    return lax.fori_loop(0, math.prod(counts), fill, out)


def in_one_piece(question: Question, options: Options, values: Values, rounds: Rounds) -> Results:
    """Point by point and with no loop over tiles, which reverse mode can pass through."""
    return traced(partial(_guarded, Kernel(question, None, rounds), 0, options), rounds, values)


def in_program(question: Question, options: Options, values: Values, rounds: Rounds) -> Results:
    """Every result and derivative, in the values' floating type and broadcast shape."""
    job = choose_job(question, options, shapes_of(values), rounds, "jax")
    alone = choose_job(question, options, shapes_of(values), rounds, "jax", may_share=False)
    batch = int(min(max(job.room // alone.load((1,) * len(job.shape)), 1), _MOST_REDONE))

    room = job.room * (
        2 if device_memory() is None and not job.kernel.method else 1
    )  # one tile for all cores
    dtype = values["m"].dtype
    working = options.working_type(dtype)
    tile = partial(traced, partial(_guarded, job.kernel, batch, options.in_precision(working)), rounds)
    values = {name: x.astype(working) for name, x in values.items()}
    results = _in_tiles(tile, result_names(question, options, rounds), values, job.cut(job.shape, room))
    return {name: y if name in FLAGS else y.astype(dtype) for name, y in results.items()}

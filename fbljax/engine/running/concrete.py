"""A question's answer over concrete numbers, tile by tile.

The host plans a grid's nodes in NumPy, and a kernel computes each tile, compiled or interpreted. The points
that a grid method declines are redone by a second call, so no kernel holds two methods.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from fbljax.engine.link import Options
from fbljax.engine.running import devices
from fbljax.engine.running.devices import Arrays
from fbljax.engine.running.jobs import Job, boxes, choose_job, shapes_of
from fbljax.engine.running.padding import is_small, padded, padded_shape
from fbljax.engine.running.questions import FLAGS, Question, Rounds, answer, plan_of, points_at, result_names
from fbljax.numerics.arrays import Planning, on_host, within
from fbljax.numerics.threads import run_jobs

T = TypeVar("T")
Box = tuple[slice, ...]
_FEW_POINTS = 16  # the batch of a compiled kernel for a handful of unrelated points
_MANY_POINTS = 256


@functools.cache
def _keep_freed_memory() -> None:
    """Free one large array, after which glibc keeps smaller ones. Fresh pages would double a tile's time."""
    np.empty(2**25 - 2**16, np.uint8)


def for_host(options: Options) -> Options:
    """The options with their data as NumPy arrays of float64."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), options)


def with_order(options: Options, rounds: Rounds, names: tuple[str, ...], main: str) -> Options:
    """The options with the least `Link.order` that gives the results of these names."""
    derivatives = [name for name in names if "/" in name]
    only_main = all(name.startswith(f"{main}/") for name in derivatives)
    return replace(options, order=min(len(rounds), 2) if only_main else 2)


def _in_box(values: Arrays, box: Box) -> Arrays:
    return {name: within(x, box) for name, x in values.items()}


def _interpret(job: Job, options: Options, values: Arrays) -> Arrays:
    with on_host():
        options = for_host(options)
        return answer(job.kernel, options, plan_of(job.kernel, options, values), values)


def _host_plan(job: Job, options: Options, values: Arrays, dtype: np.dtype, is_roomy: bool) -> Any:
    if not job.kernel.method:
        return None
    with on_host(Planning(dtype, is_roomy)):
        return plan_of(job.kernel, for_host(options), values)


def compute_points(
    question: Question, options: Options, values: Arrays, names: tuple[str, ...], rounds: Rounds, backend: str
) -> Arrays:
    """Results in float64 at unrelated points along one axis, in the calling thread."""
    job = choose_job(question, options, shapes_of(values), rounds, backend, may_share=False)
    options = with_order(options, rounds, names, question.results(options)[0])
    [size] = job.shape
    if job.backend == "numpy":
        [batch] = job.cut(job.shape, job.room)
        parts = [
            _interpret(job, options, _in_box(values, (slice(i, i + batch),))) for i in range(0, size, batch)
        ]
    else:  # every batch has one shape, so that it compiles once
        [batch] = job.cut((_FEW_POINTS if size <= 5 * _FEW_POINTS else _MANY_POINTS,), job.room)
        picks = np.arange(-(-size // batch) * batch).reshape(-1, batch)
        tiles = ({name: x.take(pick, mode="clip") for name, x in values.items()} for pick in picks)
        parts = [
            devices.compute_tiles(options, None, [t], job.kernel, names, np.dtype(float))[0] for t in tiles
        ]
    return {name: np.concatenate([part[name] for part in parts])[:size] for name in names}


def _with_declined(job: Job, options: Options, values: Arrays, results: Arrays) -> Arrays:
    """The results of a tile, with the points that the grid method declined computed on their own."""
    main = results[job.kernel.question.results(options)[0]]
    if not job.kernel.method or not np.isnan(main.min()):
        return results
    places = np.nonzero(np.isnan(main))
    with on_host():
        points = {name: x.astype(float) for name, x in points_at(values, results, places).items()}
    redone = compute_points(
        job.kernel.question, options, points, tuple(results), job.kernel.rounds, job.redo_backend
    )
    results = {name: y.copy() for name, y in results.items()}
    with np.errstate(over="ignore"):
        for name, y in results.items():
            y[places] = redone[name]
    return results


def tile_jobs(
    job: Job,
    options: Options,
    values: Arrays,
    names: tuple[str, ...],
    dtype: np.dtype,
    keep: Callable[[Box, Arrays], T],
) -> Iterator[Callable[[], list[T]]]:
    """Calls that any thread may make. Each computes some tiles, and gives `keep` their boxes and results.

    The values are float64. `names` are the results wanted, the main one first, and `dtype` their precision.
    """
    _keep_freed_memory()
    options = with_order(options, job.kernel.rounds, names, names[0])
    shape = np.broadcast_shapes(*(x.shape for x in values.values()))
    extents = job.cut(shape, job.room)
    tiles = boxes(shape, extents)

    def finish(box: Box, results: Arrays) -> T:
        return keep(box, _with_declined(job, options, _in_box(values, box), results))

    def interpreted(box: Box) -> list[T]:
        return [finish(box, _interpret(job, options, _in_box(values, box)))]

    if job.backend == "numpy":
        yield from (functools.partial(interpreted, box) for box in tiles)
        return

    dtype = options.working_type(dtype)
    is_roomy = is_small(job, extents)
    shared_plan = _host_plan(job, options, values, dtype, is_roomy)
    padded_extents = padded_shape(job, extents)
    count = jax.local_device_count() if extents != shape else 1

    def run(group: list[Box], plan: Any, count: int) -> list[Arrays]:
        inputs = [padded(_in_box(values, box), job, padded_extents) for box in group]
        outputs = devices.compute_tiles(options, plan, inputs, job.kernel, names, dtype, count)
        insides = (tuple(slice(part.stop - part.start) for part in box) for box in group)
        return [
            {name: y[inside] for name, y in out.items()} for out, inside in zip(outputs, insides, strict=True)
        ]

    def replanned(box: Box, results: Arrays) -> Arrays:
        """A grid can be too wide for one plan, and then declines all. A tile of it may not be."""
        main = results[names[0]]
        if not job.kernel.method or extents == shape or not (np.isnan(main.flat[0]) and np.isnan(main).all()):
            return results
        return run([box], _host_plan(job, options, _in_box(values, box), dtype, is_roomy), 1)[0]

    def compiled(group: list[Box]) -> list[T]:
        outputs = run(group, shared_plan, count)
        return [finish(box, replanned(box, results)) for box, results in zip(group, outputs, strict=True)]

    while group := list(itertools.islice(tiles, count)):
        yield functools.partial(compiled, group)


def compute(question: Question, options: Options, values: Arrays, rounds: Rounds = ()) -> Arrays:
    """Every result and derivative, in the values' floating type and broadcast shape."""
    names = tuple(result_names(question, options, rounds))
    dtype = values["m"].dtype
    shape = np.broadcast_shapes(*(x.shape for x in values.values()))
    out = {name: np.empty(shape, bool if name in FLAGS else dtype) for name in names}
    if not math.prod(shape):
        return out

    def keep(box: Box, results: Arrays) -> None:
        with np.errstate(over="ignore"):
            for name, y in results.items():
                out[name][box] = y

    job = choose_job(question, options, shapes_of(values), rounds)
    values = {name: np.asarray(x, float) for name, x in values.items()}
    calls = list(tile_jobs(job, options, values, names, dtype, keep))
    if len(calls) == 1:
        calls[0]()
    else:
        run_jobs(calls, id)
    return out

"""Running tiles on this machine."""

import collections
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from fbljax.analysis.link import Options
from fbljax.sweeps.kernels import compute_tile
from fbljax.sweeps.padding import padded_shape
from fbljax.sweeps.plan import Box, Chunk, Plan, pointwise
from fbljax.sweeps.spec import Task

Arrays = dict[str, np.ndarray]
Tally = collections.Counter[str]  # how many points were done, and how many need a warning

_NEGATIVE = -1e-11  # anything nearer zero is within the promised accuracy of it


def _call(options: Options, tile: Any, task: Task, product: bool, dtype: np.dtype) -> Arrays:
    tile = jax.tree.map(lambda x: x.astype(dtype, copy=False), tuple(tile))
    with jax.enable_x64(dtype == np.float64):  # set here, because threads do not inherit it
        return {name: np.asarray(y) for name, y in compute_tile(options, tile, task, product).items()}


def compute_points(options: Options, values: Arrays, task: Task, dtype: np.dtype, batch: int) -> Arrays:
    """Results at a list of unrelated points, `batch` at a time."""
    size, parts = values["m"].size, []
    for start in range(0, size, batch):
        picks = np.minimum(np.arange(start, start + batch), size - 1)
        parts.append(
            _call(options, ({name: x[picks] for name, x in values.items()}, {}, {}), task, False, dtype)
        )
    return {name: np.concatenate([part[name].ravel() for part in parts])[:size] for name in parts[0]}


def _redo_pointwise(plan: Plan, variant: int, box: Box, results: Arrays) -> None:
    """Fill in the points that the matrix product declined."""
    spec = plan.spec
    where = np.nonzero(np.isnan(results[spec.task.main]))
    batch, rows, columns = plan.values(variant, [i + side.start for i, side in zip(where, box, strict=True)])
    options = spec.variants[variant].options
    points = pointwise(spec.task, options).points
    for name, values in compute_points(
        options, batch | rows | columns, spec.task, spec.dtype, points
    ).items():
        results[name][where] = values


def _tally(results: Arrays, main: str) -> Tally:
    tally = Tally(points=results[main].size)
    if not results[main].min() >= _NEGATIVE:
        tally["negative"] = int(np.count_nonzero(results[main] < _NEGATIVE))
        tally["undefined"] = int(np.count_nonzero(np.isnan(results[main])))
    if "converged" in results:
        tally["unconverged"] = tally["points"] - int(np.count_nonzero(results["converged"]))
    return tally


def _within(inner: Box, outer: Box) -> tuple[slice, ...]:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))


def tile_jobs(plan: Plan, chunk: Chunk, out: Arrays) -> Iterator[Callable[[], Tally]]:
    """Jobs that fill `out`, arrays of the chunk's flat shape. Any thread may run them."""
    spec, method = plan.spec, plan.methods[chunk.variant]
    options = spec.variants[chunk.variant].options
    swept = [any(spec.numbers[name].ndim for name in group) for group in plan.groups]
    kernel = (jax.tree.structure(options), plan.groups, *swept, spec.task, method, spec.dtype)
    shape = padded_shape(kernel, plan.tile_shape(chunk.variant), swept, method.points)

    def run(box: Box) -> Tally:
        picks = [
            np.minimum(np.arange(n) + side.start, side.stop - 1) for n, side in zip(shape, box, strict=True)
        ]
        padded = _call(options, plan.values(chunk.variant, picks), spec.task, method.product, spec.dtype)
        results = {name: array[_within(box, chunk.box)] for name, array in out.items()}
        for name, array in results.items():
            array[...] = padded[name][_within(box, box)]
        tally = _tally(results, spec.task.main)
        if method.product and tally["undefined"]:
            _redo_pointwise(plan, chunk.variant, box, results)
            tally = _tally(results, spec.task.main)
        return tally

    for box in plan.tiles(chunk):
        yield lambda box=box: run(box)  # type: ignore[misc]


def bounded_map(submit: Callable[[Any], Any], jobs: Iterable, most: int) -> Iterator:
    """The results of the submitted jobs in order, with at most `most` in flight. The rest stay unread."""
    pending: collections.deque[Future] = collections.deque()
    try:
        for job in jobs:
            pending.append(submit(job))
            if len(pending) >= most:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def run_jobs(jobs: Iterable[Callable[[], Tally]]) -> Iterator[Tally]:
    """Run the jobs on a thread a core: XLA spreads a tile as small as ours poorly over the cores itself."""
    jobs = iter(jobs)
    first = list(itertools.islice(jobs, 2))
    if len(first) < 2:
        yield from (job() for job in first)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(cores, 16)
    with ThreadPoolExecutor(threads) as pool:
        yield from bounded_map(pool.submit, itertools.chain(first, jobs), 4 * threads)


def run_in_memory(plan: Plan, advance: Callable[[Tally], None]) -> Arrays:
    """Every result along `plan.dims`. Tiles are written straight into place."""
    spec, sizes = plan.spec, plan.spec.sizes
    shape = (len(spec.variants), *plan.flat_shape(sizes))
    flat = {name: np.empty(shape, spec.dtype_of(name)) for name in spec.task.results}
    jobs = (
        job
        for chunk in plan.chunks()
        for job in tile_jobs(plan, chunk, {name: x[chunk.variant][chunk.box] for name, x in flat.items()})
    )
    for tally in run_jobs(jobs):
        advance(tally)
    return {name: array.reshape([sizes[dim] for dim in plan.dims]) for name, array in flat.items()}

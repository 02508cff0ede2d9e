"""Filling chunks, tile by tile."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from threading import Event

import jax
import numpy as np

from fbljax.analysis.link import Options
from fbljax.sweeps.devices import Arrays, compute_tiles
from fbljax.sweeps.methods import pointwise
from fbljax.sweeps.padding import padded_shape
from fbljax.sweeps.plan import TALL, Box, Chunk, Plan
from fbljax.sweeps.spec import Task
from fbljax.sweeps.store.chunks import Tally
from fbljax.sweeps.threads import run_jobs

_NEGATIVE = {8: -1e-11, 4: -1e-5}  # by item size; anything nearer zero is within the promised accuracy of it


def compute_points(options: Options, values: Arrays, task: Task, dtype: np.dtype, batch: int) -> Arrays:
    """Results at a list of unrelated points, `batch` at a time."""
    size, parts = values["m"].size, []
    for start in range(0, size, batch):
        picks = np.minimum(np.arange(start, start + batch), size - 1)
        tile: tuple = ({name: x[picks] for name, x in values.items()}, {}, {})
        parts += compute_tiles(options, [tile], task, False, dtype)
    return {name: np.concatenate([part[name].ravel() for part in parts])[:size] for name in parts[0]}


def _redo_pointwise(plan: Plan, variant: int, box: Box, results: Arrays) -> None:
    """Fill in the points that the matrix product declined."""
    spec = plan.spec
    where = np.nonzero(np.isnan(results[spec.task.main]))
    batch, rows, columns = plan.values(variant, [i + side.start for i, side in zip(where, box, strict=True)])
    options = spec.variants[variant].options
    points = pointwise(spec, options).points
    for name, values in compute_points(
        options, batch | rows | columns, spec.task, spec.dtype, points
    ).items():
        results[name][where] = values


def _tally(results: Arrays, main: str) -> Tally:
    tally, least = Tally(points=results[main].size), _NEGATIVE[results[main].itemsize]
    if not (lowest := results[main].min()) >= least:
        tally["negative"] = int(np.count_nonzero(results[main] < least))
        tally["undefined"] = int(np.count_nonzero(np.isnan(results[main]))) if np.isnan(lowest) else 0
    if "converged" in results:
        tally["unconverged"] = tally["points"] - int(np.count_nonzero(results["converged"]))
    return tally


def _within(inner: Box, outer: Box) -> tuple[slice, ...]:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))


def tile_jobs(plan: Plan, chunk: Chunk, out: Arrays) -> Iterator[Callable[[], Tally]]:
    """Jobs that fill `out`, arrays of the chunk's flat shape. Any thread may run them."""
    spec, method = plan.spec, plan.methods[chunk.variant]
    options = spec.variants[chunk.variant].options
    axes = [sum(spec.numbers[name].ndim for name in group) for group in plan.groups]
    need = plan.tile_shape(chunk.variant)
    if need[2] == 1 and need[1] >= TALL:
        axes[2] = 0
    kernel = (jax.tree.structure(options), plan.groups, *map(bool, axes), spec.task, method, spec.dtype)
    shape = padded_shape(kernel, need, axes, method)

    is_cut = any(side < length for side, length in zip(shape, plan.flat_shape(plan.extents), strict=True))
    devices = jax.local_device_count() if is_cut else 1

    def inputs(box: Box) -> list[Arrays]:
        picks = [
            np.minimum(np.arange(n) + side.start, side.stop - 1) for n, side in zip(shape, box, strict=True)
        ]
        return plan.values(chunk.variant, picks)

    def keep(box: Box, padded: Arrays) -> Tally:
        results = {name: array[_within(box, chunk.box)] for name, array in out.items()}
        for name, array in results.items():
            array[...] = padded[name][_within(box, box)]
        tally = _tally(results, spec.task.main)
        if method.product and tally["undefined"]:
            _redo_pointwise(plan, chunk.variant, box, results)
            tally = _tally(results, spec.task.main)
        return tally

    def run(boxes: list[Box]) -> Tally:
        tiles = compute_tiles(options, [*map(inputs, boxes)], spec.task, method.product, spec.dtype, devices)
        return sum(map(keep, boxes, tiles), Tally())

    boxes = plan.tiles(chunk, shape[0])
    while group := list(itertools.islice(boxes, devices)):
        yield partial(run, group)


def compute_chunk(plan: Plan, place: tuple[int, ...], stop: Event | None = None) -> tuple[Arrays, Tally]:
    """The results of one chunk along `plan.dims`, in this thread, unless `stop` is set on the way.

    The chunk is run as a grid of its own, so `plan.extents` may be any box, as an older store's can be.
    """
    spec, region = plan.spec, plan.chunk(place).region
    numbers = {name: axis[region[name]] if axis.ndim else axis for name, axis in spec.numbers.items()}
    own = replace(plan, spec=replace(spec, numbers=numbers))
    lengths = {name: region[name].stop - region[name].start for name in plan.dims}
    out = {name: np.empty(plan.flat_shape(lengths), spec.dtype_of(name)) for name in spec.task.results}
    chunk = own.chunk(tuple(0 if name in numbers else i for name, i in zip(plan.dims, place, strict=True)))
    tally = Tally()
    for job in tile_jobs(own, chunk, out):
        if stop and stop.is_set():
            raise CancelledError
        tally.update(job())
    return {name: array.reshape(list(lengths.values())) for name, array in out.items()}, tally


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
    run_jobs(jobs, advance, spare=2)
    return {name: array.reshape([sizes[dim] for dim in plan.dims]) for name, array in flat.items()}

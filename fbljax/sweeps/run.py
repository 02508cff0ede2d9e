"""Filling chunks, tile by tile."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from threading import Event
from typing import Any

import jax
import numpy as np

from fbljax.engine.link import Options
from fbljax.engine.running.broadcast import host_jobs, in_box, in_numpy
from fbljax.engine.running.tiles import Method, boxes, room
from fbljax.numerics.threads import run_jobs
from fbljax.sweeps.devices import Arrays, compute_tiles
from fbljax.sweeps.padding import padded, padded_shape
from fbljax.sweeps.plan import Chunk, Plan
from fbljax.sweeps.store.chunks import Tally

_NEGATIVE = {8: -1e-11, 4: -1e-5}  # by item size; anything nearer zero is within the promised accuracy of it
_BATCH = 12


def compute_points(method: Method, options: Options, values: Arrays) -> Arrays:
    """Results in float64 at a few unrelated points."""
    if not (method.needs_jax or method.work > 1):
        return in_numpy(method, options, values)
    names, size = method.kernel.question.results(options), values["m"].size
    picks = np.minimum(np.arange(-(-size // _BATCH) * _BATCH), size - 1).reshape(-1, _BATCH)
    tiles = ({name: x[pick] for name, x in values.items()} for pick in picks)
    parts = [compute_tiles(options, [tile], method.kernel, names, np.dtype(float))[0] for tile in tiles]
    return {name: np.concatenate([part[name] for part in parts])[:size] for name in names}


def _tally(results: Arrays, main: str) -> Tally:
    tally, least = Tally(points=results[main].size), _NEGATIVE[results[main].itemsize]
    least = -np.inf if main == "snr_db" else least
    if unusual := tally["points"] - int(np.count_nonzero(results[main] >= least)):
        tally["undefined"] = int(np.count_nonzero(np.isnan(results[main])))
        tally["negative"] = unusual - tally["undefined"]
    if "converged" in results:
        tally["unconverged"] = tally["points"] - int(np.count_nonzero(results["converged"]))
    return tally


def is_compiled(method: Method) -> bool:
    """It does not depend on earlier calls, so the same sweep gives the same digits."""
    return method.must_compile or method.work > 1 or jax.local_device_count() > 1


def tile_jobs(plan: Plan, chunk: Chunk, out: Arrays) -> Iterator[Callable[[], Tally]]:
    """Jobs that fill `out`, arrays of the chunk's shape. Any thread may run them."""
    spec, method, values = plan.spec, plan.methods[chunk.variant], plan.values(chunk)
    options, names = spec.variants[chunk.variant].options, spec.task.results
    shape = np.broadcast_shapes(*(x.shape for x in values.values()))
    out = {name: array.reshape(shape) for name, array in out.items()}

    def keep(box: tuple[slice, ...], results: Arrays) -> Tally:
        inside = tuple(slice(part.stop - part.start) for part in box)
        for name, array in out.items():
            array[box] = results[names[name]][inside]
        return _tally({name: array[box] for name, array in out.items()}, spec.task.main)

    if not is_compiled(method):
        yield from host_jobs(method, options, values, keep)
        return

    extents = method.cut(shape, room())
    tiles = boxes(shape, extents)
    axes = tuple((name, tuple(n > 1 for n in lengths)) for name, lengths in method.shapes)
    roomy = padded_shape((jax.tree.structure(options), method.kernel, axes, spec.dtype), method, extents)
    devices = jax.local_device_count() if extents != shape else 1

    def run(group: list[tuple[slice, ...]]) -> Tally:
        inputs = [padded(in_box(values, box), method, roomy) for box in group]
        results = compute_tiles(options, inputs, method.kernel, tuple(names.values()), spec.dtype, devices)
        return sum(map(keep, group, results), Tally())

    while group := list(itertools.islice(tiles, devices)):
        yield partial(run, group)


def compute_chunk(plan: Plan, place: tuple[int, ...], stop: Event | None = None) -> tuple[Arrays, Tally]:
    """The results of one chunk along `plan.dims`, in this thread, unless `stop` is set on the way.

    `plan.extents` may be any box, as an older store's can be.
    """
    chunk, tally = plan.chunk(place), Tally()
    shape = [part.stop - part.start for part in chunk.region.values()]
    out = {name: np.empty(shape, plan.spec.dtype_of(name)) for name in plan.spec.task.results}
    for job in tile_jobs(plan, chunk, out):
        if stop and stop.is_set():
            raise CancelledError
        tally.update(job())
    return out, tally


def run_in_memory(plan: Plan, advance: Callable[[Tally], None]) -> Arrays:
    """Every result along `plan.dims`. Tiles are written straight into place."""
    spec = plan.spec
    out: dict[str, Any] = {
        name: np.empty([spec.sizes[dim] for dim in plan.dims], spec.dtype_of(name))
        for name in spec.task.results
    }
    jobs = (
        job
        for chunk in plan.chunks()
        for job in tile_jobs(plan, chunk, {name: x[*chunk.region.values(), ...] for name, x in out.items()})
    )
    run_jobs(jobs, advance, spare=2 * any(map(is_compiled, plan.methods)))
    return out

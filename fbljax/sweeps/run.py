"""Filling chunks, tile by tile."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from threading import Event
from typing import Any

import numpy as np

from fbljax.engine.running import concrete
from fbljax.engine.running.devices import Arrays
from fbljax.numerics.threads import run_jobs
from fbljax.sweeps.plan import Chunk, Plan
from fbljax.sweeps.store.chunks import Tally

_NEGATIVE = {8: -1e-11, 4: -1e-5}  # by item size; anything nearer zero is within the promised accuracy of it


def _tally(results: Arrays, main: str) -> Tally:
    values = results[main]
    tally = Tally(points=values.size)
    least = -np.inf if main == "snr_db" else _NEGATIVE[values.itemsize]
    if unusual := values.size - int(np.count_nonzero(values >= least)):
        tally["undefined"] = int(np.count_nonzero(np.isnan(values)))
        tally["negative"] = unusual - tally["undefined"]
    if "converged" in results:
        tally["unconverged"] = values.size - int(np.count_nonzero(results["converged"]))
    return tally


def tile_jobs(plan: Plan, chunk: Chunk, out: Arrays) -> Iterator[Callable[[], Tally]]:
    """Jobs that fill `out`, arrays of the chunk's shape. Any thread may run them."""
    spec = plan.spec
    values = plan.values(chunk)
    names = spec.task.results
    shape = np.broadcast_shapes(*(x.shape for x in values.values()))
    out = {name: array.reshape(shape) for name, array in out.items()}

    def keep(box: concrete.Box, results: Arrays) -> Tally:
        with np.errstate(over="ignore"):
            for name, array in out.items():
                array[box] = results[names[name]]
        return _tally({name: array[box] for name, array in out.items()}, spec.task.main)

    job, options = plan.jobs[chunk.variant], spec.variants[chunk.variant].options
    for call in concrete.tile_jobs(job, options, values, tuple(names.values()), spec.dtype, keep):
        yield lambda call=call: sum(call(), Tally())  # type: ignore[misc]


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
    run_jobs(jobs, advance)
    return out

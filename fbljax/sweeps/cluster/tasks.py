"""Running chunks as Dask tasks."""

import functools
import itertools
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from fbljax._version import __version__
from fbljax.engine.running.devices import Arrays
from fbljax.sweeps.extras import require_extra
from fbljax.sweeps.plan import Plan
from fbljax.sweeps.run import compute_chunk
from fbljax.sweeps.store.chunks import Tally

_TASKS_A_THREAD, _SPARE_TASKS = 3, 4
_RECOUNT_SECONDS = 2.0


def require_client(client: Any) -> None:
    require_extra("a Dask client", "distributed")
    from distributed import Client

    if not isinstance(client, Client) or client.asynchronous:
        raise ValueError(f"client = {client!r} is not valid: it must be a blocking dask.distributed.Client")
    if client.status != "running":
        raise ValueError(f"client is {client.status}: it must be connected to a scheduler")


def pack(work: Callable, plan: Plan) -> bytes:
    """What all tasks share. Rebuilding a law from its leaves drops the samples of a trace."""
    import cloudpickle

    variants = [v._replace(options=jax.tree.map(lambda x: x, v.options)) for v in plan.spec.variants]
    try:
        return cloudpickle.dumps((work, replace(plan, spec=replace(plan.spec, variants=variants))))
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(f"a function of this sweep cannot be sent to the workers: {error}") from error


@functools.lru_cache(maxsize=2)
def _unpack(parcel: bytes) -> tuple[Callable, Plan]:
    try:
        with jax.enable_x64():  # or JAX arrays in a user's function would be rounded to float32
            return pickle.loads(parcel)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"a worker cannot import a function of this sweep: {error}") from error


def _run_task(version: str, parcel: bytes, item: Any) -> Any:
    if version != __version__:
        raise ValueError(
            f"a worker has fbljax {__version__} and this machine {version}: they must be the same"
        )
    work, plan = _unpack(bytes(parcel))
    return work(plan, item)


def _keep_busy(client: Any, submit: Callable, items: Iterable, receive: Callable[[Any], None]) -> None:
    """Keep a few tasks a worker thread in flight, as workers come and go."""
    from distributed import as_completed

    flying: set[Any] = set()
    items, arrivals = iter(items), as_completed(loop=client.loop)
    most, counted = 0, -np.inf
    try:
        while True:
            if time.monotonic() > counted + _RECOUNT_SECONDS:
                most = _TASKS_A_THREAD * sum(client.nthreads().values()) + _SPARE_TASKS
                counted = time.monotonic()
            for future in map(submit, itertools.islice(items, max(most - len(flying), 0))):
                flying.add(future)
                arrivals.add(future)
            if not flying:
                return
            future = next(arrivals)
            receive(future.result())
            flying.remove(future)
            future.release()
    finally:
        for future in flying:
            future.release()


def run_tasks(
    client: Any, work: Callable, plan: Plan, items: Iterable, receive: Callable[[Any], None]
) -> None:
    """`receive(work(plan, item))` for each item, in any order. Dask reruns a dead worker's tasks."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # A task and not scattered data, which would be lost with the worker that holds it.
        parcel = client.submit(bytes, pack(work, plan), key=f"sweep-{uuid.uuid4().hex}")

    def submit(item: Any) -> Any:
        return client.submit(_run_task, __version__, parcel, item, key=f"chunk-{uuid.uuid4().hex}")

    try:
        _keep_busy(client, submit, items, receive)
    except KilledWorker as error:
        raise ConnectionError(
            "several workers died on the same chunk: see their logs, and give each thread more memory"
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise ConnectionError("the Dask scheduler has gone, or has cancelled the sweep") from error
    finally:
        parcel.release()


def _fetch_chunk(plan: Plan, place: tuple[int, ...]) -> tuple[tuple[int, ...], Arrays, Tally]:
    return place, *compute_chunk(plan, place)


def gather(plan: Plan, client: Any, advance: Callable[[Tally], None]) -> Arrays:
    """As `run_in_memory`, with the chunks computed by the workers."""
    spec = plan.spec
    shape = [spec.sizes[name] for name in plan.dims]
    results = {name: np.empty(shape, spec.dtype_of(name)) for name in spec.task.results}

    def receive(answer: tuple[tuple[int, ...], Arrays, Tally]) -> None:
        place, arrays, tally = answer
        region = plan.chunk(place).region
        for name, array in arrays.items():
            results[name][tuple(region[dim] for dim in plan.dims)] = array
        advance(tally)

    run_tasks(client, _fetch_chunk, plan, np.ndindex(plan.chunk_counts), receive)
    return results

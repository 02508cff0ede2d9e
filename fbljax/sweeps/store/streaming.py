"""Running a sweep into a store: making or resuming it, filling it, and closing it."""

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from fbljax._version import __version__
from fbljax.sweeps.cluster.tasks import run_tasks
from fbljax.sweeps.dataset import coordinates, describe_sweep, readable
from fbljax.sweeps.labels import FORMAT_VERSION, attributes
from fbljax.sweeps.plan import Plan
from fbljax.sweeps.run import compute_chunk
from fbljax.sweeps.spec import Spec
from fbljax.sweeps.store.chunks import METADATA, OWN_FOLDER, RECORD, Store, Tally
from fbljax.sweeps.store.identity import differences, identify
from fbljax.sweeps.store.reading import INCOMPLETE, find_store
from fbljax.sweeps.store.zarr_arrays import GROUP, ArrayLayout
from fbljax.sweeps.threads import run_jobs

_UNFINISHED = {INCOMPLETE: "the sweep has not ended, and points that are not computed read as NaN"}


@contextmanager
def resumable(path: Path) -> Iterator[None]:
    """Whatever stops the block says how to go on."""
    advice = "the same sweep again to resume: finished chunks are kept"
    try:
        yield
    except (KeyboardInterrupt, OSError) as error:
        if not os.path.exists(path / RECORD):  # noqa: PTH110 (Path.exists can raise)
            raise
        if not (isinstance(error, OSError) and error.errno):
            error.add_note(f"Run {advice} in {str(path)!r}")
            raise
        first = "Make room" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Put that right"
        raise OSError(error.errno, f"{error.strerror}. {first}, and run {advice}", str(path)) from error


def _new_store(path: Path, plan: Plan) -> Store:
    spec = plan.spec
    if not path.parent.is_dir():
        raise ValueError(f"there is no folder {str(path.parent)!r}")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise ValueError("the folder is read-only")
    record = {
        "format_version": FORMAT_VERSION,
        "fbljax_version": __version__,
        "id": uuid.uuid4().hex,
        "dimensions": list(spec.sizes),
        "shape": list(spec.sizes.values()),
        "chunks": [plan.extents[name] for name in spec.sizes],
        "results": {name: spec.dtype_of(name).str for name in spec.task.results},
        "sweep": identify(spec),
    }
    return Store(path, record)


def _require_room(store: Store, done: int) -> None:
    """Say so now, rather than fill the disk first. Some file systems report no size at all."""
    chunk_bytes = sum(array.chunk_bytes for array in store.arrays.values())
    needed = chunk_bytes * store.chunk_count * (store.size - done) // store.size
    disk = shutil.disk_usage(store.path if store.path.exists() else store.path.parent)
    if disk.total and needed > disk.free:
        raise OSError(
            errno.ENOSPC,
            f"{store.size - done:,} points need {readable(needed)} of disk space, and {readable(disk.free)} "
            "is free",
            str(store.path),
        )


def _lay_out(store: Store, spec: Spec) -> None:
    """The record comes first and makes the folder ours. The metadata come last and make it readable."""
    (store.path / OWN_FOLDER).mkdir(parents=True, exist_ok=True)
    store.put_json(RECORD, store.record)
    store.put_json(f"{OWN_FOLDER}/.zgroup", GROUP)  # so that readers pass over the folder in silence
    documents: dict[str, dict] = {".zgroup": GROUP, ".zattrs": describe_sweep(spec) | _UNFINISHED}
    scalars = []
    for name, (dims, values, attrs) in coordinates(spec).items():
        array = ArrayLayout(name, values.dtype, dict.fromkeys(dims, values.size), values.shape)
        store.put(array.key(()), [values.tobytes()])
        documents |= array.metadata(attrs)
        scalars += [] if dims else [name]
    for name, array in store.arrays.items():
        documents |= array.metadata(
            attributes(name) | ({"coordinates": " ".join(scalars)} if scalars else {})
        )
    for key, document in documents.items():
        store.put_json(key, document)
    store.put_json(METADATA, {"zarr_consolidated_format": 1, "metadata": documents})


def _is_laid_out(store: Store) -> bool:
    return (
        (store.path / METADATA).exists()
        and all((store.path / key).exists() for key in store.documents())
        and not any(store.lost_coordinates())
    )


def prepare(path: Path, plan: Plan) -> tuple[Store, Tally]:
    """The store, ready for chunks, and the tally of those it has. A refusal touches nothing."""
    try:
        store = find_store(path)
        if store and (found := differences(store.record["sweep"], identify(plan.spec))):
            raise ValueError(
                f"it holds a different sweep: {'; '.join(found)}. Use another path, or delete it"
            )
        store = store or _new_store(path, plan)
    except ValueError as error:
        raise ValueError(f"cannot use the store {str(path)!r}: {error}") from None
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.ENAMETOOLONG):
            raise
        raise ValueError(f"cannot use the store {str(path)!r}: {error.strerror}") from None
    tally = store.tally()
    _require_room(store, tally["points"])
    if not _is_laid_out(store):
        _lay_out(store, plan.spec)
    elif tally["points"] < store.size and INCOMPLETE not in (attrs := store.attributes()):
        store.set_attributes(attrs | _UNFINISHED)
    return store, tally


def _write_chunk(plan: Plan, store: Store, number: int, stop: Event | None = None) -> Tally:
    place = store.place(number)
    results, tally = compute_chunk(plan, tuple(place[name] for name in plan.dims), stop)
    axes = [plan.dims.index(name) for name in store.sizes]
    store.write_chunk(number, {name: np.transpose(x, axes) for name, x in results.items()}, tally)
    return tally


def _write_from_worker(plan: Plan, number: int, store: Store) -> Tally:
    try:
        seen = find_store(store.path)
    except (ValueError, OSError):
        seen = None
    if seen is None or seen.record["id"] != store.record["id"]:
        raise _not_shared(store, "a worker does not see the store")
    return _write_chunk(plan, store, number)


def _not_shared(store: Store, symptom: str) -> ValueError:
    return ValueError(
        f"{symptom} {str(store.path)!r}: it must be on storage that this machine and every worker share, "
        "under the same path"
    )


def fill(store: Store, plan: Plan, client: Any, advance: Callable[[Tally], None]) -> None:
    """Compute the missing chunks, cut as the store has them, whatever this release would choose."""
    plan = replace(plan, extents={name: store.extents[name] for name in plan.dims})
    if client is None:
        stop = Event()
        jobs = (partial(_write_chunk, plan, store, number, stop) for number in store.missing())
        run_jobs(jobs, advance, stop, spare=2)
        return
    run_tasks(client, partial(_write_from_worker, store=store), plan, store.missing(), advance)
    if next(store.missing(), None) is not None:
        raise _not_shared(store, "chunks that the workers wrote are not in the store")


def finish(store: Store, attrs: dict[str, Any]) -> None:
    """Record the accuracy, which ends the sweep. A store that had ended before is left as it is."""
    before = store.attributes()
    if before.pop(INCOMPLETE, None):
        store.set_attributes(before | attrs)
        store.tidy()

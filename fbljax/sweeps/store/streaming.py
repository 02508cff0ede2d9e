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
from fbljax.numerics.threads import run_jobs
from fbljax.sweeps.cluster.tasks import run_tasks
from fbljax.sweeps.dataset import coordinates, describe_sweep, readable
from fbljax.sweeps.labels import FORMAT_VERSION, attributes
from fbljax.sweeps.plan import Plan
from fbljax.sweeps.run import compute_chunk
from fbljax.sweeps.spec import Spec
from fbljax.sweeps.store import metadata
from fbljax.sweeps.store.chunks import OWN_FOLDER, RECORD, Store, Tally, refusal, root_by
from fbljax.sweeps.store.claims import Lost, claiming
from fbljax.sweeps.store.identity import differences, identify
from fbljax.sweeps.store.reading import CHECKED, INCOMPLETE, find_store, unreadable_file
from fbljax.sweeps.store.zarr_arrays import GROUP, ArrayLayout

_UNFINISHED = {INCOMPLETE: "the sweep has not ended, and points that are not computed read as NaN"}


@contextmanager
def _resumable(path: Path) -> Iterator[None]:
    """Whatever stops the block says how to go on."""
    advice = "the same sweep again to resume: finished chunks are kept"
    try:
        yield
    except (KeyboardInterrupt, OSError) as error:
        # Path.exists can raise.
        if isinstance(error, Lost) or not os.path.exists(path / RECORD):  # noqa: PTH110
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


def _documents(store: Store, spec: Spec) -> metadata.Documents:
    documents: metadata.Documents = {".zgroup": GROUP, ".zattrs": _UNFINISHED}
    scalars = []
    for name, (dims, values, attrs) in coordinates(spec).items():
        documents |= _coordinate(name, values).metadata(attrs)
        scalars += [] if dims else [name]
    for name, array in store.arrays.items():
        documents |= array.metadata(
            attributes(name, spec.task.main) | ({"coordinates": " ".join(scalars)} if scalars else {})
        )
    return documents


def _coordinate(name: str, values: np.ndarray) -> ArrayLayout:
    return ArrayLayout(name, values.dtype, dict.fromkeys([name] * values.ndim, values.size), values.shape)


def _lay_out(store: Store, spec: Spec) -> None:
    """Write what is missing or damaged. The record makes the folder ours, and the metadata readable."""
    for key, document in {RECORD: store.record, f"{OWN_FOLDER}/.zgroup": GROUP}.items():
        if metadata.read(store, key) is None:  # as a group, the folder is passed over by readers in silence
            store.put_json(key, document)
    for name, (_, values, _) in coordinates(spec).items():
        if store.bytes_in(key := _coordinate(name, values).key(())) != values.nbytes:
            store.put(key, [values.tobytes()])
    metadata.mend(store, _documents(store, spec))
    before = metadata.read(store, ".zattrs") or {}
    metadata.set_attributes(store, describe_sweep(spec) | before | _UNFINISHED)


def _needs_writing(store: Store, spec: Spec, done: int) -> bool:
    """A finished store that can be read is mended only if it can be written."""
    copy, own = metadata.consolidated(store), _documents(store, spec)
    attrs = copy.get(".zattrs", {})
    if done < store.size or INCOMPLETE in attrs or unreadable_file(store) or not own.keys() <= copy.keys():
        return True
    is_whole = CHECKED in attrs and all(metadata.read(store, key) for key in own)
    return os.access(store.path, os.W_OK) and not (
        is_whole and copy.keys().isdisjoint(metadata.damaged(store))
    )


def _inspect(path: Path, plan: Plan, claim: str = "") -> tuple[Store, Tally]:
    """The store that is there or is to be made, and the tally of its chunks. Touches nothing."""
    try:
        store = find_store(root_by(path, claim) if claim else path)
        if store and (found := differences(store.record["sweep"], identify(plan.spec))):
            raise ValueError(
                f"it holds a different sweep: {'; '.join(found)}. Use another path, or delete it"
            )
        store = replace(store or _new_store(path, plan), path=path, claim=claim)
    except ValueError as error:
        raise refusal(path, error) from None
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.ENAMETOOLONG):
            raise
        raise refusal(path, error.strerror) from None
    return store, store.tally()


@contextmanager
def opened(path: Path, plan: Plan) -> Iterator[tuple[Store, Tally]]:
    """The store and the tally of its chunks. It has a claim if there is anything to write."""
    store, tally = _inspect(path, plan)
    if not _needs_writing(store, plan.spec, tally["points"]):
        yield store, tally
        return
    with _resumable(path):
        _require_room(store, tally["points"])
        with claiming(path) as claim:
            store, tally = _inspect(path, plan, claim)  # another sweep may have come first
            _lay_out(store, plan.spec)
            yield store, tally


def _write_chunk(plan: Plan, store: Store, number: int, stop: Event | None = None) -> Tally:
    place = store.place(number)
    results, tally = compute_chunk(plan, tuple(place[name] for name in plan.dims), stop)
    axes = [plan.dims.index(name) for name in store.sizes]
    store.write_chunk(number, {name: np.transpose(x, axes) for name, x in results.items()}, tally)
    return tally


def _write_from_worker(plan: Plan, number: int, store: Store) -> Tally:
    if not os.path.isdir(store.root):  # noqa: PTH112 (Path.is_dir can raise)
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
    if store.claim:
        before = metadata.read(store, ".zattrs") or {}
        before.pop(INCOMPLETE, None)
        metadata.set_attributes(store, before | attrs)

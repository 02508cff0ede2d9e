"""Opening a store, and refusing a folder that is not one. Loads no JAX."""

import errno
import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from fbljax._version import __version__
from fbljax.sweeps.extras import require_extra
from fbljax.sweeps.labels import FORMAT_VERSION
from fbljax.sweeps.store import metadata
from fbljax.sweeps.store.chunks import LOCK, OWN_FOLDER, RECORD, SCRATCH, Store
from fbljax.sweeps.store.lazy import open_dataset
from fbljax.sweeps.store.metadata import METADATA

INCOMPLETE = "incomplete"  # an attribute that a store has until its sweep ends
CHECKED = "accuracy_met"  # one that it has from then on, unless xarray drops it on appending

_RESUME = "Run the same sweep again to resume"
_MOST_CHUNKS_VERIFIED = 10_000


def store_path(store: Any) -> Path:
    """The absolute path, which means the same to workers in other folders."""
    require_extra("a Zarr store", "zarr", "dask.array", "filelock")
    text = os.fspath(store) if isinstance(store, str | os.PathLike) else None
    if not isinstance(text, str) or "://" in text or Path(text).suffix.lower() != ".zarr":
        raise ValueError(
            f"store = {text or store!r} is not valid: it must be a path that ends in .zarr, on a local or "
            "mounted file system"
        )
    return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 (Path.expanduser raises on ~draft.zarr)


@contextmanager
def _parsing(file: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError, ArithmeticError) as error:
        raise ValueError(f"its file {file} is damaged ({error})") from error


def find_store(path: Path) -> Store | None:
    """The store at `path`, or None if one can be made there. A ValueError says why neither holds."""
    if not os.path.lexists(path):
        return None
    if not path.is_dir():
        raise ValueError("it is not a folder")
    if not (path / RECORD).is_file():
        # A kill before the record was written leaves these at most.
        for entry in (*path.iterdir(), *path.glob(f"{OWN_FOLDER}/*")):
            if entry not in (path / OWN_FOLDER, path / SCRATCH, path / LOCK):
                raise ValueError(f"it is not a store of fbljax: it holds {entry.name!r}, and no {RECORD}")
        return None
    with _parsing(RECORD):
        store = Store(path, json.loads((path / RECORD).read_bytes()))
        version = float(store.record["format_version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"its format version is {version:g}, newer than the {FORMAT_VERSION} that fbljax {__version__} "
            "knows: upgrade fbljax"
        )
    with _parsing(RECORD):
        if not (store.arrays and store.chunk_count > 0 and store.record["id"] and store.record["sweep"]):
            raise ValueError("it describes no sweep")
    return store


def unreadable_file(store: Store) -> str | None:
    """A file that is missing or damaged, and without which the store cannot be opened."""
    if not metadata.consolidated(store):
        return METADATA
    for key in (".zgroup", ".zattrs"):
        if metadata.read(store, key) is None and (key == ".zgroup" or (store.root / key).exists()):
            return key
    with _parsing(METADATA):
        return next(metadata.lost_coordinates(store), None)


def load_store(name: Any) -> xr.Dataset:
    """`fbljax.load` for a store."""
    path, shown = store_path(name), repr(os.fspath(name))
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fspath(name))
    try:
        store = find_store(path)
        if store is None or not ((path / METADATA).exists() or store.tally()):
            raise ValueError(f"it is incomplete, and holds no points yet. {_RESUME}")
        is_small = store.chunk_count <= _MOST_CHUNKS_VERIFIED
        if lost := unreadable_file(store) or (is_small and next(store.cut_chunks(), None)):
            raise ValueError(f"its file {lost} is missing or cut short. {_RESUME}")
        with _parsing(METADATA):
            ds = open_dataset(store)
    except ValueError as error:
        raise ValueError(f"cannot read {shown}: {error}") from error
    if damaged := metadata.damaged(store):
        warnings.warn(
            f"{shown} is read by its {METADATA}, as {', '.join(damaged)} is damaged. {_RESUME}", stacklevel=3
        )
    if INCOMPLETE in ds.attrs or CHECKED not in ds.attrs or is_small:
        done = store.tally()["points"]
        if INCOMPLETE in ds.attrs or done < store.size:
            rest = "the rest read as NaN" if done < store.size else "their accuracy is not checked yet"
            ds.attrs[INCOMPLETE] = f"{done:,} of {store.size:,} points are computed, and {rest}"
            warnings.warn(f"{shown} is incomplete: {ds.attrs[INCOMPLETE]}. {_RESUME}", stacklevel=3)
    return ds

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
from fbljax.sweeps.store.chunks import METADATA, OWN_FOLDER, RECORD, SCRATCH, Store

INCOMPLETE = "incomplete"  # an attribute that a store has until its sweep ends

_RESUME = "Run the same sweep again to resume"
_MOST_CHUNKS_VERIFIED = 10_000


def store_path(store: Any) -> Path:
    """The absolute path, which means the same to workers in other folders."""
    require_extra("a Zarr store", "zarr", "dask.array")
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
        # A kill before the record was written leaves these folders at most.
        for entry in (*path.iterdir(), *path.glob(f"{OWN_FOLDER}/*")):
            if entry not in (path / OWN_FOLDER, path / SCRATCH):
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
    if (path / METADATA).exists():
        with _parsing(METADATA):
            store.attributes()
    return store


def open_dataset(store: Store) -> xr.Dataset:
    """The Dataset, in Dask arrays. Only the coordinates are read."""
    from zarr.storage import LocalStore

    ds = xr.open_zarr(LocalStore(store.path, read_only=True), zarr_format=2, consolidated=True, chunks={})
    # Zarr keeps no order among its arrays.
    rank = {name: i for i, name in enumerate((*store.arrays, *store.record["sweep"]))}
    names = sorted(map(str, ds.variables), key=lambda name: rank.get(name, len(rank)))
    results = {name: ds.variables[name] for name in names if name in ds.data_vars}
    coordinates = {name: ds.variables[name].compute() for name in names if name in ds.coords}
    return xr.Dataset(results, coordinates, ds.attrs).drop_encoding()


def _require_readable(store: Store) -> None:
    with _parsing(METADATA):
        lost = next(store.lost_coordinates(), None)
    if lost is None and store.chunk_count <= _MOST_CHUNKS_VERIFIED:
        lost = next(store.cut_chunks(), None)
    if lost:
        raise ValueError(f"its file {lost} is missing or cut short. {_RESUME}")


def load_store(name: Any) -> xr.Dataset:
    """`fbljax.load` for a store."""
    path, shown = store_path(name), repr(os.fspath(name))
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fspath(name))
    try:
        store = find_store(path)
        if store is None or not (path / METADATA).exists():
            raise ValueError(f"it is incomplete, and holds no points yet. {_RESUME}")
        _require_readable(store)
        with _parsing(METADATA):
            ds = open_dataset(store)
    except ValueError as error:
        raise ValueError(f"cannot read {shown}: {error}") from error
    if INCOMPLETE in ds.attrs or store.chunk_count <= _MOST_CHUNKS_VERIFIED:
        done = store.tally()["points"]
        if INCOMPLETE in ds.attrs or done < store.size:
            rest = "the rest read as NaN" if done < store.size else "their accuracy is not checked yet"
            ds.attrs[INCOMPLETE] = f"{done:,} of {store.size:,} points are computed, and {rest}"
            warnings.warn(f"{shown} is incomplete: {ds.attrs[INCOMPLETE]}. {_RESUME}", stacklevel=3)
    return ds

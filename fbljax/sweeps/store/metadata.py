"""A store's Zarr metadata: a file for each document, and a copy of them all in one. Loads no JAX.

Users may add arrays and attributes of their own, so the copy is always made from the files.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fbljax.sweeps.store.chunks import OWN_FOLDER, Store
from fbljax.sweeps.store.zarr_arrays import ArrayLayout

METADATA = ".zmetadata"
Documents = dict[str, dict[str, Any]]  # by file name


def read(store: Store, key: str) -> dict[str, Any] | None:
    """A document, or None if it is missing or damaged."""
    try:
        document = json.loads((store.root / key).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return document if isinstance(document, dict) else None


def consolidated(store: Store) -> Documents:
    """The copy, which is empty if it is missing or damaged."""
    copy = (read(store, METADATA) or {}).get("metadata")
    return copy if isinstance(copy, dict) and all(isinstance(x, dict) for x in copy.values()) else {}


def _keys(store: Store, folder: Path = Path()) -> Iterator[Path]:
    """The documents that have a file, in a group or an array and below it."""
    names = [name for name in (".zgroup", ".zarray", ".zattrs") if (store.root / folder / name).is_file()]
    yield from (folder / name for name in names)
    if ".zgroup" in names or not folder.name:
        for entry in sorted((store.root / folder).glob("*/")):
            if entry.name != OWN_FOLDER:
                yield from _keys(store, folder / entry.name)


def damaged(store: Store) -> list[str]:
    """The files that are there but cannot be read."""
    return [key for key in map(Path.as_posix, _keys(store)) if read(store, key) is None]


def lost_coordinates(store: Store) -> Iterator[str]:
    """The files of parameters that are missing or cut short. Zarr reads a missing one as NaN or zero."""
    documents = consolidated(store)
    for name in store.record["sweep"]:
        if array := documents.get(f"{name}/.zarray"):
            layout = ArrayLayout(name, np.dtype(array["dtype"]), {}, tuple(array["chunks"]))
            if store.bytes_in(key := layout.key(())) != layout.chunk_bytes:
                yield key


def mend(store: Store, own: Documents) -> None:
    """Replace what is damaged, and what is missing of `own`: from the copy, or else from `own`."""
    known = own | consolidated(store)
    for key in dict.fromkeys([*own, *damaged(store)]):
        if key in known and read(store, key) is None:
            store.put_json(key, known[key])


def set_attributes(store: Store, attrs: dict[str, Any]) -> None:
    """Also renews the copy. That leaves out a user's array with a damaged file, which would hide all."""
    store.put_json(".zattrs", attrs)
    found = {key: read(store, key.as_posix()) for key in _keys(store)}
    broken = {key.parent for key, document in found.items() if document is None}
    documents = {key.as_posix(): x for key, x in found.items() if broken.isdisjoint(key.parents)}
    store.put_json(METADATA, {"zarr_consolidated_format": 1, "metadata": documents})

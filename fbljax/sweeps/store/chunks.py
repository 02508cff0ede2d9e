"""A sweep's Zarr store: its chunks, and the marks that say which are complete. Loads no JAX.

Every file is written under another name, flushed and then renamed, so a kill leaves it whole or absent.
"""

import collections
import contextlib
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fbljax.sweeps.store.zarr_arrays import ArrayLayout

Tally = collections.Counter[str]  # how many points were done, and how many need a warning

OWN_FOLDER = "fbljax_record"
RECORD, MARKS, SCRATCH = (f"{OWN_FOLDER}/{name}" for name in ("sweep.json", "marks", "scratch"))
METADATA = ".zmetadata"

_MARKS_IN_A_FOLDER = 1000


@dataclass(frozen=True)
class Store:
    """`record` is the content of the file `RECORD`. Chunks are numbered in C order."""

    path: Path
    record: dict[str, Any]

    @cached_property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.record["dimensions"], self.record["shape"], strict=True))

    @cached_property
    def extents(self) -> dict[str, int]:
        return dict(zip(self.sizes, self.record["chunks"], strict=True))

    @cached_property
    def arrays(self) -> dict[str, ArrayLayout]:
        extents, results = tuple(self.extents.values()), self.record["results"]
        return {name: ArrayLayout(name, np.dtype(results[name]), self.sizes, extents) for name in results}

    @cached_property
    def _counts(self) -> list[int]:
        return [-(-size // self.extents[name]) for name, size in self.sizes.items()]

    @property
    def chunk_count(self) -> int:
        return math.prod(self._counts)

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def place(self, number: int) -> dict[str, int]:
        """Where a chunk lies in the grid of chunks."""
        return dict(zip(self.sizes, map(int, np.unravel_index(number, self._counts)), strict=True))

    def put(self, key: str, pieces: Iterable[bytes]) -> None:
        scratch, target = self.path / SCRATCH / uuid.uuid4().hex, self.path / key
        scratch.parent.mkdir(exist_ok=True)
        try:
            with scratch.open("wb") as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            target.parent.mkdir(parents=True, exist_ok=True)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)

    def put_json(self, key: str, document: Any) -> None:
        self.put(key, [json.dumps(document).encode()])

    def write_chunk(self, number: int, results: dict[str, np.ndarray], tally: Tally) -> None:
        """Write every result of one chunk, and only then its mark."""
        place = list(self.place(number).values())
        try:
            for name, array in self.arrays.items():
                self.put(array.key(place), array.encode(results[name]))
            self.put_json(_mark(number), tally)
        except FileNotFoundError:
            if not self._read_mark(number):  # or else another run has finished the store and tidied up
                raise

    def read(self, name: str, index: dict[str, np.ndarray]) -> np.ndarray:
        """A result at a few points, without reading their whole chunks."""
        array = self.arrays[name]
        points = zip(*(index[dim].tolist() for dim in self.sizes), strict=True) if index else [()]
        places = map(array.locate, points)
        return np.array([np.fromfile(self.path / key, array.dtype, 1, offset=at)[0] for key, at in places])

    def _read_mark(self, number: int) -> Tally | None:
        """A mark counts only if it is whole and its files are too, which a partial copy can undo."""
        place = list(self.place(number).values())
        try:
            tally = Tally(json.loads((self.path / _mark(number)).read_bytes()))
        except (FileNotFoundError, ValueError):
            return None
        whole = all(self._bytes_in(array.key(place)) == array.chunk_bytes for array in self.arrays.values())
        return tally if whole else None

    def _marks_in(self, folder: int) -> dict[int, Tally]:
        # Listing, unlike asking for each name, leaves no stale "not found" in a network file system's cache.
        names = _numbers_in(self.path / MARKS / str(folder))
        own = (n for n in names if n // _MARKS_IN_A_FOLDER == folder and n < self.chunk_count)
        return {number: tally for number in own if (tally := self._read_mark(number))}

    def tally(self) -> Tally:
        """The sum over the complete chunks."""
        total = Tally()
        for folder in _numbers_in(self.path / MARKS):
            for tally in self._marks_in(folder).values():
                total.update(tally)
        return total

    def missing(self) -> Iterator[int]:
        """The numbers of the chunks that are not complete, found a folder of marks at a time."""
        for start in range(0, self.chunk_count, _MARKS_IN_A_FOLDER):
            done = self._marks_in(start // _MARKS_IN_A_FOLDER)
            numbers = range(start, min(start + _MARKS_IN_A_FOLDER, self.chunk_count))
            yield from (number for number in numbers if number not in done)

    def documents(self) -> dict[str, Any]:
        """The metadata of the group and its arrays, by file name."""
        return json.loads((self.path / METADATA).read_bytes())["metadata"]

    def attributes(self) -> dict[str, Any]:
        return self.documents()[".zattrs"]

    def lost_coordinates(self) -> Iterator[str]:
        """The files of parameters that are missing or cut short. Zarr reads a missing one as NaN or zero."""
        documents = self.documents()
        for name in self.record["sweep"]:
            if array := documents.get(f"{name}/.zarray"):
                layout = ArrayLayout(name, np.dtype(array["dtype"]), {}, tuple(array["chunks"]))
                if self._bytes_in(key := layout.key(())) != layout.chunk_bytes:
                    yield key

    def cut_chunks(self) -> Iterator[str]:
        """The files of results that are there but not whole, which Zarr cannot read."""
        for number in self.missing():
            for array in self.arrays.values():
                key = array.key(list(self.place(number).values()))
                if self._bytes_in(key) not in (None, array.chunk_bytes):
                    yield key

    def _bytes_in(self, key: str) -> int | None:
        try:
            return (self.path / key).stat().st_size
        except FileNotFoundError:
            return None

    def set_attributes(self, attrs: dict[str, Any]) -> None:
        consolidated = json.loads((self.path / METADATA).read_bytes())
        consolidated["metadata"][".zattrs"] = attrs
        self.put_json(".zattrs", attrs)
        self.put_json(METADATA, consolidated)

    def tidy(self) -> None:
        """Remove the half-written files of runs that were killed."""
        with contextlib.suppress(OSError):
            for file in (self.path / SCRATCH).iterdir():
                file.unlink()


def _mark(number: int) -> str:
    return f"{MARKS}/{number // _MARKS_IN_A_FOLDER}/{number}"


def _numbers_in(folder: Path) -> Iterator[int]:
    with contextlib.suppress(FileNotFoundError), os.scandir(folder) as entries:
        yield from (int(entry.name) for entry in entries if entry.name.isdecimal())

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
RECORD, MARKS, SCRATCH, LOCK = (f"{OWN_FOLDER}/{name}" for name in ("sweep.json", "marks", "scratch", "lock"))

_MARKS_IN_A_FOLDER = 1000


def refusal(path: Path, cause: object) -> ValueError:
    return ValueError(f"cannot use the store {str(path)!r}: {cause}")


def root_by(path: Path, claim: str) -> Path:
    """`path` by way of a claim's folder. The system follows each step, so it leads to no other store."""
    return path / SCRATCH / claim / "../../.."


@dataclass(frozen=True)
class Store:
    """`record` is the content of the file `RECORD`. Chunks are numbered in C order. Writing needs a claim."""

    path: Path
    record: dict[str, Any]
    claim: str = ""

    @cached_property
    def root(self) -> Path:
        return root_by(self.path, self.claim) if self.claim else self.path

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
        assert self.claim
        scratch = self.path / SCRATCH / self.claim / uuid.uuid4().hex
        try:
            with scratch.open("wb") as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            for folder in reversed(Path(key).parents[:-1]):  # parents=True would bring a lost claim back
                (self.root / folder).mkdir(exist_ok=True)
            scratch.replace(self.root / key)
        finally:
            scratch.unlink(missing_ok=True)

    def put_json(self, key: str, document: Any) -> None:
        self.put(key, [json.dumps(document).encode()])

    def write_chunk(self, number: int, results: dict[str, np.ndarray], tally: Tally) -> None:
        """Write every result of one chunk, and only then its mark."""
        place = list(self.place(number).values())
        for name, array in self.arrays.items():
            self.put(array.key(place), array.encode(results[name]))
        self.put_json(_mark(number), tally)

    def read(self, name: str, index: dict[str, np.ndarray]) -> np.ndarray:
        """A result at a few points, without reading their whole chunks."""
        array = self.arrays[name]
        points = zip(*(index[dim].tolist() for dim in self.sizes), strict=True) if index else [()]
        places = map(array.locate, points)
        return np.array([np.fromfile(self.root / key, array.dtype, 1, offset=at)[0] for key, at in places])

    def _read_mark(self, number: int) -> Tally | None:
        """A mark counts only if it is whole and its files are too, which a partial copy can undo."""
        place = list(self.place(number).values())
        try:
            tally = Tally(json.loads((self.root / _mark(number)).read_bytes()))
        except (FileNotFoundError, ValueError):
            return None
        whole = all(self.bytes_in(array.key(place)) == array.chunk_bytes for array in self.arrays.values())
        return tally if whole else None

    def _marks_in(self, folder: int) -> dict[int, Tally]:
        # Listing, unlike asking for each name, leaves no stale "not found" in a network file system's cache.
        names = _numbers_in(self.root / MARKS / str(folder))
        own = (n for n in names if n // _MARKS_IN_A_FOLDER == folder and n < self.chunk_count)
        return {number: tally for number in own if (tally := self._read_mark(number))}

    def tally(self) -> Tally:
        """The sum over the complete chunks."""
        total = Tally()
        for folder in _numbers_in(self.root / MARKS):
            for tally in self._marks_in(folder).values():
                total.update(tally)
        return total

    def missing(self) -> Iterator[int]:
        """The numbers of the chunks that are not complete, found a folder of marks at a time."""
        for start in range(0, self.chunk_count, _MARKS_IN_A_FOLDER):
            done = self._marks_in(start // _MARKS_IN_A_FOLDER)
            numbers = range(start, min(start + _MARKS_IN_A_FOLDER, self.chunk_count))
            yield from (number for number in numbers if number not in done)

    def cut_chunks(self) -> Iterator[str]:
        """The files of results that are there but not whole, which Zarr cannot read."""
        for number in self.missing():
            for array in self.arrays.values():
                key = array.key(list(self.place(number).values()))
                if self.bytes_in(key) not in (None, array.chunk_bytes):
                    yield key

    def bytes_in(self, key: str) -> int | None:
        try:
            return (self.root / key).stat().st_size
        except FileNotFoundError:
            return None

    def require_in_place(self) -> None:
        """The path must still hold this store, or one made anew for the same sweep."""
        with contextlib.suppress(FileNotFoundError, ValueError):
            text = (self.path / RECORD).read_text()
            if self.record["id"] in text or json.loads(text) | {"id": self.record["id"]} == self.record:
                return
        raise refusal(self.path, "it was deleted, moved or replaced after it was opened. Load it again")


def _mark(number: int) -> str:
    return f"{MARKS}/{number // _MARKS_IN_A_FOLDER}/{number}"


def _numbers_in(folder: Path) -> Iterator[int]:
    with contextlib.suppress(FileNotFoundError), os.scandir(folder) as entries:
        yield from (int(entry.name) for entry in entries if entry.name.isdecimal())

"""Uncompressed arrays in Zarr format 2, as the files that hold them.

The zarr package reads them. They are written here because it cannot flush a file to disk before giving it its
name, and without that a power cut could leave a chunk that is marked complete and holds zeros.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

GROUP = {"zarr_format": 2}

_PIECE = 2**16


class ArrayLayout(NamedTuple):
    name: str
    dtype: np.dtype
    sizes: dict[str, int]
    extents: tuple[int, ...]  # of a chunk

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.extents) * self.dtype.itemsize

    def metadata(self, attributes: dict) -> dict[str, dict]:
        """JSON documents by file name. xarray would mask any fill value but NaN, so other types have none."""
        array = GROUP | {
            "shape": list(self.sizes.values()),
            "chunks": list(self.extents),
            "dtype": self.dtype.str,
            "fill_value": "NaN" if self.dtype.kind == "f" else None,
            "order": "C",
            "compressor": None,
            "filters": None,
            "dimension_separator": "/",
        }
        return {
            f"{self.name}/.zarray": array,
            f"{self.name}/.zattrs": attributes | {"_ARRAY_DIMENSIONS": list(self.sizes)},
        }

    def key(self, place: Sequence[int]) -> str:
        """The file of the chunk at this place in the grid of chunks."""
        return "/".join(map(str, (self.name, *(place or (0,)))))

    def encode(self, values: np.ndarray) -> Iterator[bytes]:
        """The contents of a chunk's file, in pieces. A chunk at the edge of the array is padded."""
        if values.shape != self.extents:
            values = np.pad(values, [(0, a - b) for a, b in zip(self.extents, values.shape, strict=True)])
        for piece in np.nditer(values, ["external_loop", "buffered"], order="C", buffersize=_PIECE):
            yield np.asarray(piece, self.dtype).tobytes()

    def locate(self, index: Sequence[int]) -> tuple[str, int]:
        """The file that holds one element, and its offset there in bytes."""
        place, offset = [], 0
        for i, extent in zip(index, self.extents, strict=True):
            place.append(i // extent)
            offset = offset * extent + i % extent
        return self.key(place), offset * self.dtype.itemsize

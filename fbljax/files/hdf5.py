"""Finding and opening HDF5 files, on any file system."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path) -> bool:
    """The data may follow a block of the user's own, of 512 bytes or that times a power of two."""
    size = path.stat().st_size
    offset = 0
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            offset = max(2 * offset, 512)
    return False


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """For reading. HDF5 locks a file that it opens by name, which fails where there are no locks."""
    import h5py

    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file

"""NetCDF-4: the Dataset as it is, with a checksum on every array, and then a seal.

HDF5 passes over bytes that follow its own, and drops them when it changes the file.
"""

import errno
import math
import os
import shutil
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from fbljax.files.results import seals
from fbljax.files.results.formats import Progress
from fbljax.files.results.versions import check_version, parsing
from fbljax.sweeps.labels import FORMAT_VERSION

_CHUNK_VALUES = 2**17


def write(ds: xr.Dataset, path: Path, progress: Progress) -> None:
    encoding, size = {}, 2**15 * (1 + len(ds.variables))  # room for the descriptions
    for name, variable in ds.variables.items():
        if variable.dtype.kind in "fib" and variable.ndim > 0:
            chunk = _chunk(variable.shape)
            encoding[name] = {"_FillValue": None, "fletcher32": True, "chunksizes": chunk}
            count = math.prod(
                math.ceil(whole / part) for whole, part in zip(variable.shape, chunk, strict=True)
            )
            size += count * (math.prod(chunk) * variable.dtype.itemsize + 1024)
    _check_room(path, size)
    stamped = ds.drop_encoding().assign_attrs(format_version=FORMAT_VERSION)
    # No one else knows of this file, and a cluster's file system may have no locks.
    with h5netcdf.File(path, "w", locking=False, decode_vlen_strings=True) as file:
        stamped.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"), encoding=encoding)
    seals.seal(path, path.stat().st_size)


def _chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole trailing axes and an even share of the next, so that little of the file is padding."""
    chunk: list[int] = []
    for length in reversed(shape):
        parts = math.ceil(length / max(1, _CHUNK_VALUES // math.prod(chunk)))
        chunk.insert(0, math.ceil(length / parts))
    return tuple(chunk)


def _check_room(path: Path, size: int) -> None:
    """Find out first: HDF5 cannot close a file on a full disk, and then crashes the process."""
    if hasattr(os, "posix_fallocate"):  # which also knows of quotas and size limits
        try:
            with path.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, size)
            return
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def read(path: Path) -> xr.Dataset:
    seals.verify(path, path.stat().st_size - seals.SIZE)
    with path.open("rb") as stream:  # HDF5 would lock a file that it opened by name
        with parsing("NetCDF-4"):
            opened = xr.open_dataset(stream, engine="h5netcdf", decode_times=False, decode_timedelta=False)
        with opened:
            check_version(opened.attrs.get("format_version"))
            with parsing("NetCDF-4"):
                ds = opened.load().drop_encoding()
    ds.attrs = {key: v.item() if isinstance(v, np.generic) else v for key, v in ds.attrs.items()}
    return ds

"""Results to and from files; the ending chooses the format.

A format is a module with `write(ds, path, progress)` and `read(path)`, imported on first use.
"""

import importlib
import os
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING

from fbljax.files.paths import PathLike, check_writable, ending, reading, replacing

if TYPE_CHECKING:
    import xarray as xr

Progress = Callable[[int, int], None]

_FORMATS = {".csv": "csv_format", ".nc": "netcdf_format", ".mat": "mat_format"}
_STORE = ".zarr"  # which `sweep` itself writes
_ENDINGS = (*_FORMATS, _STORE)
# MATLAB reads at most 2 GiB a variable from a version 5 file, the variable's header included.
_MAT_POINTS = (2**31 - 1024) // 8


def load(path: PathLike) -> "xr.Dataset":
    """Read a `.csv`, `.nc` or `.mat` file or a `.zarr` store, as `sweep` returned it.

    A file's data are in memory and the file is closed. CSV holds no Dataset attributes, and gives an axis of
    one value back as a scalar coordinate. A store gives Dask arrays, and a warning if it is incomplete.

    Raises:
        ValueError: the file is damaged, is not a result of fbljax, or is in a newer format.
        OSError: the file cannot be opened.
    """
    if (suffix := ending(path, _ENDINGS)) == _STORE:
        from fbljax.sweeps.store.reading import load_store

        return load_store(path)
    with reading(path) as file:
        return _format(suffix).read(file)


def save(ds: "xr.Dataset", path: PathLike, progress: Progress | None = None) -> None:
    """Write `ds`, leaving an existing file as it was if that fails. `progress(done, total)` counts points."""
    _check_fits(path, max(variable.size for variable in ds.data_vars.values()))
    with replacing(path) as scratch:
        _format(ending(path, _FORMATS)).write(ds, scratch, progress or (lambda done, total: None))


def is_store(path: PathLike) -> bool:
    """Whether `path` names a store and not a file. Raises a ValueError if it names neither."""
    return ending(path, _ENDINGS) == _STORE


def check_savable(path: PathLike, points: int) -> None:
    """Raise a ValueError if a grid of this many points could not be saved at `path`."""
    _check_fits(path, points)
    check_writable(path)


def _check_fits(path: PathLike, points: int) -> None:
    if ending(path, _FORMATS) == ".mat" and points > _MAT_POINTS:
        raise ValueError(
            f"cannot write {os.fspath(path)!r}: the grid has {points:,} points, and a .mat file holds "
            f"at most {_MAT_POINTS:,} (2 GiB a variable). Use .nc, which MATLAB reads with ncread"
        )


def _format(suffix: str) -> ModuleType:
    return importlib.import_module(f"fbljax.files.results.{_FORMATS[suffix]}")

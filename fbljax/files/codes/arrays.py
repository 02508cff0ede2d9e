"""Error curves as the variables of a MATLAB, NumPy or HDF5 file. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fbljax.files.codes.names import ERRORS, SNRS, roles_of
from fbljax.files.codes.sheet import Sheet
from fbljax.files.hdf5 import open_hdf5
from fbljax.files.results.versions import parsing
from fbljax.files.traces.names import listing
from fbljax.files.traces.values import require_depth

_MOST_VALUES = 2**18  # of a variable that can be part of a table

Variables = Iterator[tuple[str, np.ndarray]]


def _flattened(name: str, value: Any, depth: int = 0) -> Variables:
    """The fields of a struct count as variables."""
    require_depth(depth)
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flattened(field, inner, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        yield from ((field, value[field]) for field in value.dtype.names)
    elif isinstance(value, np.ndarray) and all(isinstance(cell, str) for cell in value.flat):
        yield name, value.astype(str)
    elif isinstance(value, np.ndarray | np.generic | str | float | int):
        yield name, np.asarray(value)


def mat_variables(path: Path) -> Variables:
    import scipy.io

    with parsing("MATLAB (of plain arrays and structs, not tables)"), path.open("rb") as file:
        names = [name for name, shape, _ in scipy.io.whosmat(file) if math.prod(shape) <= _MOST_VALUES]
        loaded = scipy.io.loadmat(file, variable_names=names, simplify_cells=True)
    return _flattened("", {name: value for name, value in loaded.items() if not name.startswith("__")})


def numpy_variables(path: Path) -> Variables:
    with parsing("numeric NumPy"):
        if not zipfile.is_zipfile(path):
            return _flattened("", np.load(path, mmap_mode="r"))
        with np.load(path) as archive:
            small = [entry for entry in archive.zip.infolist() if entry.file_size <= 16 * _MOST_VALUES]
            loaded = {entry.filename.removesuffix(".npy"): archive[entry.filename] for entry in small}
    return _flattened("", loaded)


def hdf5_variables(path: Path) -> Variables:
    """Attributes count too, since settings are often kept in them."""
    import h5py

    loaded: list[tuple[str, Any]] = []

    def visit(name: str, item: Any) -> None:
        if name.startswith("#"):  # MATLAB's own records
            return
        loaded.extend((key, value) for key, value in item.attrs.items() if not key.startswith("MATLAB_"))
        is_own = isinstance(item, h5py.Dataset) and not item.is_virtual and not item.external
        if is_own and item.shape is not None and item.nbytes <= 16 * _MOST_VALUES:
            value = item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
            if "MATLAB_class" in item.attrs:
                is_text = item.attrs["MATLAB_class"] in (b"char", "char")
                value = "".join(map(chr, value.flat)) if is_text else value.T
            loaded.append((name.rpartition("/")[2], value))

    with parsing("plain HDF5"), open_hdf5(path) as file:
        visit("", file)
        file.visititems(visit)
    return (variable for name, value in loaded for variable in _flattened(name, value))


def _cells(array: np.ndarray) -> list[str]:
    return [x.decode("utf-8", "replace") if isinstance(x, bytes) else str(x) for x in array.ravel().tolist()]


def _bare(matrix: np.ndarray) -> Sheet:
    columns = matrix.T if matrix.shape[1] in (2, 3) else matrix
    names = ["SNR", "error"] if len(columns) == 2 else ["SNR", "errors", "trials"]
    return Sheet(names, [_cells(column) for column in columns])


def _beside(array: np.ndarray, shape: tuple[int, ...], axis: int) -> np.ndarray | None:
    """A variable spread over the errors, whose SNR runs along `axis`. None if it does not fit them."""
    if array.shape in ((), shape):
        return np.broadcast_to(array, shape)
    if array.ndim == 1 and len(shape) == 2:
        for along in (axis, 1 - axis):
            if array.size == shape[along]:
                return np.broadcast_to(np.expand_dims(array, 1 - along), shape)
    return None


def as_sheet(variables: Variables) -> Sheet:
    """The errors are a vector, or a matrix of one curve for each value of the other vectors."""
    usable = [(name, np.squeeze(x)) for name, x in variables if x.dtype.kind in "biufSU"]
    usable = [(name, x) for name, x in usable if 0 < x.size <= _MOST_VALUES]
    roles = roles_of([name for name, _ in usable])
    snrs = [x for role, (_, x) in zip(roles, usable, strict=True) if role in SNRS and x.ndim]
    errors = [x for role, (_, x) in zip(roles, usable, strict=True) if role in ERRORS and x.ndim]
    if not snrs or not errors:
        if len(usable) == 1 and usable[0][1].ndim == 2 and {2, 3} & set(usable[0][1].shape):
            return _bare(usable[0][1])
        raise ValueError(
            "it has no vectors named as an SNR and an error rate, such as EsN0_dB and BLER. Its variables "
            f"are: {listing([name for name, _ in usable]) or 'none'}"
        )
    shape = errors[0].shape
    if len(shape) > 2 or (len(shape) == 2 and snrs[0].ndim == 1 and shape[0] == shape[1]):
        raise ValueError(
            f"its errors have the shape {shape}, so it is not plain along which axis the SNR runs"
        )
    axis = int(len(shape) == 2 and snrs[0].shape != shape[:1])
    sheet = Sheet([], [])
    for role, (name, array) in zip(roles, usable, strict=True):
        spread = _beside(array, shape, axis)
        if spread is None and role:
            raise ValueError(f"{name[:40]!r} has the shape {array.shape}, and the errors have {shape}")
        if spread is not None:
            sheet.names.append(name)
            sheet.cells.append(_cells(spread if axis else spread.T))
    if len(shape) == 2:
        sheet.names.append("curve")
        sheet.cells.append(_cells(np.repeat(np.arange(shape[1 - axis]) + 1, shape[axis])))
    return sheet

"""The arrays in NumPy, MATLAB and HDF5 files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fbljax.files.hdf5 import open_hdf5
from fbljax.files.results.versions import parsing
from fbljax.files.traces.arrays import Variable, choose_among, held, read_matrix, read_variables
from fbljax.files.traces.packing import copied
from fbljax.files.traces.query import Query
from fbljax.files.traces.values import Readings, require_bytes, require_depth

_NOT_NUMBERS = {"cell", "char", "function", "logical", "object", "opaque", "sparse", "struct", "unknown"}


def _mapped(path: Path) -> np.ndarray:
    with parsing("numeric .npy"):
        return np.lib.format.open_memmap(path, mode="r")


def _fields(name: str, array: np.ndarray) -> list[Variable]:
    if not array.dtype.names:
        return [held(name, array)]
    return [held(f"{name}.{field}".removeprefix("."), array[field]) for field in array.dtype.names]


def read_npy(path: Path, query: Query) -> Readings:
    array = _mapped(path)
    if array.dtype.names:
        return choose_among(_fields("", array), [], query)
    return read_matrix(held("", array), query)


def read_npz(path: Path, query: Query, scratch: Path) -> Readings:
    variables: list[Variable] = []
    with parsing(".npz"):
        archive = zipfile.ZipFile(path)
    with archive:
        require_bytes(sum(entry.file_size for entry in archive.infolist()), unpacked=True)
        for entry in archive.infolist():
            copy = copied(partial(archive.open, entry), ".npz", scratch)
            with copy.open("rb") as file:
                holds_objects = b"'|O'" in file.readline(2**16) + file.readline(2**16)
            if not holds_objects:
                variables += _fields(entry.filename.removesuffix(".npy"), _mapped(copy))
    return read_variables(variables, query)


def read_mat(path: Path, query: Query) -> Readings:
    import scipy.io

    def load(name: str) -> Any:
        with parsing("MATLAB"), path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name], simplify_cells=True)[name]

    with parsing("MATLAB"), path.open("rb") as file:
        is_hdf5 = scipy.io.matlab.matfile_version(file)[0] == 2
    if is_hdf5:
        return read_hdf5(path, query, is_matlab=True)
    with parsing("MATLAB (of plain arrays and structs, not tables)"), path.open("rb") as file:
        listed = scipy.io.whosmat(file)
    variables: list[Variable] = []
    for name, shape, kind in listed:
        if kind == "struct" and math.prod(shape) == 1:
            variables += _of_struct(name, load(name), 1)
        elif (kind not in _NOT_NUMBERS or kind == "logical") and not name.startswith("__"):
            variables.append(Variable(name, shape, partial(load, name), kind != "logical"))
    return read_variables(variables, query)


def _of_struct(name: str, value: Any, depth: int) -> Iterator[Variable]:
    if isinstance(value, dict):
        require_depth(depth)
        for field, inner in value.items():
            yield from _of_struct(f"{name}.{field}", inner, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
        yield held(name, value)


def read_hdf5(path: Path, query: Query, is_matlab: bool = False) -> Readings:
    import h5py

    kind = "MATLAB 7.3" if is_matlab else "plain HDF5"
    found: list[tuple[str, Any]] = []

    def load(dataset: Any, field: str | None) -> np.ndarray:
        require_bytes(dataset.nbytes, unpacked=True)
        with parsing(kind):
            array = dataset[()] if field is None else dataset[field]
        if array.dtype.names == ("real", "imag"):
            array = array["real"] + 1j * array["imag"]
        return array.T if is_matlab else array  # MATLAB stores its arrays column by column

    def variables(name: str, dataset: Any) -> Iterator[Variable]:
        # Data that lie in other files are not this log's.
        if not isinstance(dataset, h5py.Dataset) or dataset.is_virtual or dataset.external or name[0] == "#":
            return
        with suppress(TypeError):  # a type that NumPy does not have
            dtype, shape = dataset.dtype, (dataset.shape or ())[:: -1 if is_matlab else 1]
            matlab_class = np.asarray(dataset.attrs.get("MATLAB_class", "double")).astype(str).item()
            numeric = matlab_class in ("double", "single") or "int" in matlab_class
            if "MATLAB_empty" in dataset.attrs or "MATLAB_sparse" in dataset.parent.attrs:
                return
            if dtype.names and dtype.names != ("real", "imag"):
                for field in dtype.names:
                    read = partial(load, dataset, field)
                    yield Variable(
                        f"{name}.{field}", shape + dtype[field].shape, read, dtype[field].kind in "iufc"
                    )
            elif numeric or matlab_class == "logical":
                yield Variable(name, shape, partial(load, dataset, None), numeric and dtype.kind in "iufcV")

    with ExitStack() as stack:
        with parsing(kind):
            file = stack.enter_context(open_hdf5(path))
            file.visititems(lambda name, item: found.append((name, item)))  # it follows no link
            listed = [x for name, item in found for x in variables(name.replace("/", "."), item)]
        require_depth(max((name.count("/") for name, _ in found), default=0))
        return read_variables(listed, query)

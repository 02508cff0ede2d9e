"""The readings in a NumPy or MATLAB file. Nothing is ever unpickled."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fbljax.files.results.versions import parsing
from fbljax.files.traces.names import Choice, choose_column, column_number
from fbljax.files.traces.values import Readings, require_size, require_upright

_NOT_NUMBERS = {"cell", "char", "function", "logical", "object", "opaque", "sparse", "struct", "unknown"}


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


def read_npy(path: Path, column: Choice) -> Readings:
    with parsing("numeric .npy"):
        array = np.lib.format.open_memmap(path, mode="r")
    if array.dtype.names:
        return _chosen([_held(name, array[name]) for name in array.dtype.names], column)
    return _from_matrix(_held("", array), column)


def read_mat(path: Path, column: Choice) -> Readings:
    import scipy.io

    def load(name: str) -> Any:
        with parsing("MATLAB"), path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name], simplify_cells=True)[name]

    with parsing("MATLAB"), path.open("rb") as file:
        is_hdf5 = scipy.io.matlab.matfile_version(file)[0] == 2
    if is_hdf5:
        raise ValueError("it is a MATLAB version 7.3 file: save it again with save(FILE, NAME, '-v7')")
    with parsing("MATLAB (of plain arrays and structs, not tables)"), path.open("rb") as file:
        listed = scipy.io.whosmat(file)
    variables: list[_Variable] = []
    for name, shape, kind in listed:
        if kind == "struct" and math.prod(shape) == 1:
            variables += _fields(name, load(name))
        elif kind not in _NOT_NUMBERS and not name.startswith("__"):
            variables.append(_Variable(name, shape, partial(load, name)))
    # Scalars beside a series are its settings, such as a carrier frequency.
    variables = [variable for variable in variables if math.prod(variable.shape) > 1]
    if not variables:
        raise ValueError("it holds no numeric vector or matrix: save the samples as a plain array")
    return _chosen(variables, column)


def _held(name: str, array: np.ndarray) -> _Variable:
    return _Variable(name, array.shape, lambda: array)


def _fields(name: str, value: Any) -> Iterator[_Variable]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _fields(f"{name}.{field}", inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
        yield _held(name, value)


def _chosen(variables: list[_Variable], column: Choice) -> Readings:
    """`column` is a variable, `VARIABLE:NUMBER`, or the number of a column of the only variable."""
    names = [variable.name for variable in variables]
    if len(variables) == 1 and column_number(column) is not None:
        return _from_matrix(variables[0], column)
    name, _, number = str(column).rpartition(":")
    if name and column_number(number) is not None:
        return _from_matrix(variables[choose_column(names, name)], number)
    return _from_matrix(variables[choose_column(names, column)], None, among_several=len(variables) > 1)


def _from_matrix(variable: _Variable, column: Choice, among_several: bool = False) -> Readings:
    title = repr(variable.name[:60]) if variable.name else "it"
    rows, columns, *more = [size for size in variable.shape if size != 1] + [1, 1]
    if math.prod(more) != 1 or not rows * columns:
        raise ValueError(f"{title} has shape {variable.shape}: save the samples as a vector or a matrix")
    require_size(rows)
    require_size(rows * columns // 5, "rows of five values")
    require_upright(rows, columns)
    if columns > 1 and among_several:
        example = f"{variable.name[:60]}:{columns}"
        raise ValueError(
            f"{title} has {columns} columns: give column (--column) with a number, as {example!r}"
        )
    array = np.asarray(variable.load())
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{title} holds values of type {array.dtype}: save the samples as numbers")
    array = array.reshape(rows, columns)
    place = choose_column([""] * columns, column, [f"{value:.6g}" for value in array[0].tolist()])
    values = array[:, place].astype(complex if array.dtype.kind == "c" else float)
    return Readings(variable.name, values, lambda index: f"sample {index + 1}")

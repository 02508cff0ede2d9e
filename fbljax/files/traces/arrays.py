"""The readings among named arrays, as NumPy, MATLAB and HDF5 files hold them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbljax.files.traces.cells import Samples, series
from fbljax.files.traces.names import choose_column, column_number
from fbljax.files.traces.orientation import choose_line, row_number
from fbljax.files.traces.query import Query
from fbljax.files.traces.values import Readings, require_size

_MOST_EXAMPLES = 100


class Variable(NamedTuple):
    """One that is not `numeric` can only label the samples."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    numeric: bool = True

    @property
    def sizes(self) -> list[int]:
        return [size for size in self.shape if size != 1]


def held(name: str, array: np.ndarray) -> Variable:
    return Variable(name, array.shape, lambda: array, array.dtype.kind in "iufc")


def read_variables(variables: Sequence[Variable], query: Query) -> Readings:
    """The query's column is a variable, `VARIABLE:NUMBER`, or the number of a column of the only variable."""
    # Scalars beside a series are its settings, such as a carrier frequency.
    variables = [variable for variable in variables if math.prod(variable.shape) > 1]
    numeric = [variable for variable in variables if variable.numeric]
    if not numeric:
        raise ValueError("it holds no numeric vector or matrix: save the samples as a plain array")
    return choose_among(numeric, [variable for variable in variables if not variable.numeric], query)


def choose_among(variables: Sequence[Variable], labels: Sequence[Variable], query: Query) -> Readings:
    names = [variable.name for variable in variables]
    query.offer(names, [" x ".join(f"{size:,}" for size in x.sizes) + " values" for x in variables])

    def is_line(text: object) -> bool:
        return column_number(str(text)) is not None or row_number(str(text)) is not None

    name, _, line = str(query.column).rpartition(":")
    if len(variables) == 1 and is_line(query.column):
        chosen = variables[0]
    elif name and is_line(line):
        chosen, query = variables[choose_column(names, name)], replace(query, column=line)
    else:
        chosen, query = variables[choose_column(names, query.column)], replace(query, column=None)
        if len(chosen.sizes) == 2 and len(variables) > 1:
            example = f"{chosen.name[:60]}:{min(chosen.sizes)}"
            raise ValueError(
                f"{chosen.name[:60]!r} has {chosen.sizes[1]} columns: give column (--column) with a number, "
                f"as {example!r}"
            )
    return read_matrix(chosen, query, [x for x in (*variables, *labels) if x is not chosen])


def read_matrix(variable: Variable, query: Query, others: Sequence[Variable] = ()) -> Readings:
    """Those of the `others` that are as long as the series stand beside it as columns."""
    title = repr(variable.name[:60]) if variable.name else "it"
    rows, columns, *more = [*variable.sizes, 1, 1]
    if math.prod(more) != 1 or not rows * columns:
        raise ValueError(f"{title} has shape {variable.shape}: save the samples as a vector or a matrix")
    require_size(rows)
    require_size(rows * columns // 5, "rows of five values")
    array = np.asarray(variable.load())
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{title} holds values of type {array.dtype}: save the samples as numbers")
    array = array.reshape(rows, columns)
    if columns > 1:
        row, note = choose_line(rows, columns, query.column)
    else:
        row, note = None, ""
        query = replace(query, column=row_number(query.column) or query.column)
    if row is not None:
        array, query = array.T, replace(query, column=row + 1)
    (count, width), examples = array.shape, [f"{x:.6g}" for x in array[0, :_MOST_EXAMPLES].tolist()]
    if (width > 1 and not others) or not query.offered:
        query.offer([""] * width, examples)
    place = choose_column([""] * width, query.column, examples + [""] * width)
    beside = [other for other in others if other.sizes == [count]]
    if not beside and not query.where:
        return series(query, variable.name, array[:, place], "sample")._replace(notes=(note,))

    def column(at: int) -> np.ndarray:
        return array[:, at] if at < width else np.asarray(beside[at - width].load()).reshape(count)

    names = [variable.name if at == place else "" for at in range(width)] + [x.name for x in beside]
    samples = Samples(query, names, place, examples, row="sample")
    samples.add(column, range(1, count + 1))
    return samples.readings()._replace(notes=(note,))

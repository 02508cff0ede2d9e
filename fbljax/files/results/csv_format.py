"""Tidy CSV: one header row, a column for each parameter and result, a row for each point."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from fbljax.files.delimited import Table, find_table, open_text
from fbljax.files.results import tidy
from fbljax.files.results.csv_cells import cell_texts, require_one_mark, result_column
from fbljax.files.results.formats import Progress
from fbljax.model.parameters import PARAMETERS, checked
from fbljax.sweeps import labels

_ROWS_AT_ONCE = 32768


def write(ds: xr.Dataset, path: Path, progress: Progress) -> None:
    total = tidy.row_count(ds)
    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, total, _ROWS_AT_ONCE):
            stop = min(start + _ROWS_AT_ONCE, total)
            block = tidy.rows(ds, np.arange(start, stop))
            if start == 0:
                file.write(",".join(cell_texts(np.array(list(block)))) + "\n")
            columns = [(_repeated if name in ds.coords else cell_texts)(block[name]) for name in block]
            file.write("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")
            progress(stop, total)


def _repeated(values: np.ndarray) -> list[str]:
    """`cell_texts`, formatting each distinct value once."""
    if values.strides == (0,):
        return cell_texts(values[:1]) * len(values)
    distinct, places = np.unique(values, return_inverse=True)
    return np.array(cell_texts(distinct), dtype=object)[places].tolist()


def read(path: Path) -> xr.Dataset:
    with open_text(path) as file:
        if (table := find_table(file, _is_header)) is None:
            raise ValueError("it has no header row with names such as theta, m and effective_rate")
        columns = _read_columns(table)
    likeliest, *others = labels.main_results(list(columns))
    try:
        return _dataset(columns, likeliest)
    except ValueError:
        for main in others:  # the columns may have been moved
            with suppress(ValueError):
                return _dataset(columns, main)
        raise


def _dataset(columns: dict[str, np.ndarray], main: str) -> xr.Dataset:
    results = {name: values for name, values in columns.items() if labels.is_result(name, main)}
    axes = {name: _axis(name, values) for name, values in columns.items() if name not in results}
    if not results or not axes:
        raise ValueError("it needs both parameter columns, such as m, and results, such as effective_rate")
    swept = {name: axis for name, axis in axes.items() if len(axis[0]) > 1}
    shape = [len(values) for values, _ in swept.values()]
    order = _grid_order(swept, len(next(iter(results.values()))))
    data = {name: (list(swept), values[order].reshape(shape)) for name, values in results.items()}
    ds = xr.Dataset(
        data, {name: values if name in swept else values[0] for name, (values, _) in axes.items()}
    )
    for name in columns:
        ds[name].attrs = labels.attributes(name, main)
    return ds


def _name(cell: str) -> str:
    return "_".join(cell.lower().replace("-", " ").split())


def _is_header(cells: list[str]) -> bool:
    return sum(bool(labels.attributes(_name(cell))) for cell in cells) >= 2


def _read_columns(table: Table) -> dict[str, np.ndarray]:
    names = [_name(cell) for cell in table.header]
    for name, cell in zip(names, table.header, strict=True):
        if name and not labels.attributes(name):
            raise ValueError(f"column {cell!r} is neither a parameter nor a result of fbljax: remove it")
        if name and names.count(name) > 1:
            raise ValueError(f"it has two columns named {name}")
    # A column without a name is a row index, or padding left by a spreadsheet.
    columns = {place: result_column(name) for place, name in enumerate(names) if name}
    for lines, cells in table.blocks():
        for place, column in columns.items():
            column.extend(cells[place], lines)
    require_one_mark(columns.values())
    return {column.name: column.values() for column in columns.values()}


def _axis(name: str, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in the order of their first appearance, and each row's place among them."""
    # Sort only the first row of each run of equal values: most columns are a few long runs.
    starts = np.flatnonzero(np.append(True, column[1:] != column[:-1]))
    values, first, places = np.unique(column[starts], return_index=True, return_inverse=True)
    if name in PARAMETERS:
        checked(name, values)
    order = np.argsort(first)
    places = np.argsort(order)[places].astype(np.min_scalar_type(len(values)))
    return tidy.typed(name, values[order]), np.repeat(places, np.diff(starts, append=len(column)))


def _grid_order(swept: dict[str, tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    """The row of each point of the grid. Rows may come in any order, but each point exactly once."""
    shape = [len(values) for values, _ in swept.values()]
    points = math.prod(shape)
    if points == count:
        order = np.full(count, -1)
        places = np.ravel_multi_index([at for _, at in swept.values()], shape) if swept else [0]
        order[places] = np.arange(count)
        if order.min() >= 0:
            return order
    grid = " x ".join(f"{len(values)} {name}" for name, (values, _) in swept.items()) or "one point"
    cause = "rows are missing" if count < points else "rows are repeated, or values were rounded"
    raise ValueError(f"its {count:,} rows are not the grid of {grid} with each point once: {cause}")

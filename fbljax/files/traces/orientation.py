"""Whether the series of a matrix without names run down its columns or along its rows."""

import re
from typing import NamedTuple

from fbljax.files.traces.names import Choice, OpenChoice, column_number

MOST_SERIES = 8  # so few long rows are series, since a column of them would be no trace
_LONG = 20
_ROW = re.compile(r"\s*row[\s:]*(\d{1,18})\s*", re.IGNORECASE)


class Line(NamedTuple):
    """A `row` of a matrix, counted from 0, or None for a column. `note` says what was assumed."""

    row: int | None
    note: str = ""


def row_number(column: Choice) -> int | None:
    """The 2 of `row 2`."""
    found = _ROW.fullmatch(str(column))
    return int(found[1]) if found else None


def runs_across(rows: int, columns: int) -> bool:
    return 1 < rows <= MOST_SERIES and columns > _LONG


def choose_line(rows: int, columns: int, column: Choice) -> Line:
    number, shape = row_number(column), f"it has {rows:,} rows of {columns:,} values"
    if number is None and runs_across(rows, columns):
        if (number := column_number(column)) is None:
            raise (OpenChoice if column is None else ValueError)(
                f"{shape}, so each row is a series. Give column (--column) by number, from 1 to {rows}"
            )
        if not 1 <= number <= rows:
            raise ValueError(
                f"{shape}, so each row is a series, and there is no row {number}. To read {rows} samples "
                "down a column, transpose it"
            )
    if number is not None:
        if not 1 <= number <= rows:
            raise ValueError(f"it has no row {number}, as rows count from 1 to {rows}")
        return Line(number - 1)
    if columns > max(4 * rows, _LONG) and (number := column_number(column)) is not None:
        return Line(
            None,
            f"the trace has {rows:,} rows of {columns:,} values, and its {rows:,} samples are read down "
            f"column {number}. If they run along a row, give column='row {number}' (--column row{number})",
        )
    return Line(None)

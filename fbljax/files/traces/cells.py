"""Gathering the samples of a log, some rows at a time, from cells of text or from numbers."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fbljax.files.delimited import unpadded
from fbljax.files.results.csv_cells import Column, plain, require_one_mark
from fbljax.files.traces.lines import reading
from fbljax.files.traces.query import Query
from fbljax.files.traces.selection import Cells, Selector
from fbljax.files.traces.values import Readings, require_size

_NOT_THOUSANDS = re.compile(r",(?!\d{3}\s*$)|^\W*(0|\d{4,})?,", re.MULTILINE)


class Samples(Column):
    """The readings of the rows that a query keeps. Each remembers the number of its line, or other `row`."""

    wanted = (
        "a number: correct it, or start the line with # to leave it out. If it stands for no reading, give "
        "it as missing (--missing) or write NA"
    )

    def __init__(
        self, query: Query, names: Sequence[str], place: int, examples: Sequence[str] = (), row: str = "line"
    ) -> None:
        super().__init__(repr(names[place][:60]) if names[place] else "the reading")
        self.row, self.place, self.selector = row, place, Selector(query, names, place, examples)
        if row != "line":
            self.wanted = (
                "a number: correct it or, if it stands for no reading, give it as missing (--missing)"
            )
        self._title, self.words = names[place], query.missing.words
        self._lines: list[Sequence[int]] = []
        self.count = self.filled = 0  # cells in all, and up to the last that is not blank
        self._decimal_commas = False

    @property
    def decimal_mark(self) -> str | None:
        """That of the cells so far; None if it is in doubt."""
        if "," not in self.marks:
            return "."
        return "," if self._decimal_commas and "." not in self.marks else None

    def add(self, column: Callable[[int], Any], lines: Sequence[int]) -> np.ndarray | None:
        """Take the next rows, of which `column` gives any column. Returns which were kept; None for all."""
        cells, kept = column(self.place), self.selector.keep(column, len(lines))
        if kept is not None:
            cells = cells[kept] if isinstance(cells, np.ndarray) else [cells[at] for at in kept.tolist()]
            lines = _as_array(lines)[kept]  # type: ignore[assignment]
        require_size(self.count + len(cells))
        if isinstance(cells, np.ndarray):
            self._blocks.append(cells.astype(complex if cells.dtype.kind == "c" else float))
            self.filled = self.count + len(cells)
        elif cells:
            self.extend(cells, lines)
            if filled := len(cells) if cells[-1].strip() else len(unpadded(cells)):
                self.filled = self.count + filled
            if "," in self.marks and not self._decimal_commas:
                self._decimal_commas = bool(_NOT_THOUSANDS.search("\n".join(cells)))
        self._lines.append(lines if isinstance(lines, range) else np.asarray(lines))  # type: ignore[arg-type]
        self.count += len(cells)
        return kept

    def extend(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        try:
            super().extend(cells, lines)
        except ValueError:
            again = [line for line, cell in zip(lines, cells, strict=True) if cell.strip() == self._title]
            if not (self._title and again):
                raise
            raise ValueError(
                f"{self.row} {again[0]}: the header is repeated, as where logs were joined: remove it, or "
                "start the line with #"
            ) from None

    def _parse(self, cell: str) -> Any:
        return math.nan if self._is_missing(cell) else reading(cell)

    def _is_missing(self, cell: str) -> bool:
        return plain(cell) in self.words or super()._is_missing(cell)

    def _line_of(self, index: int) -> str:
        for lines in self._lines:
            if index < len(lines):
                break
            index -= len(lines)
        return f"{self.row} {lines[index]}"

    def readings(self) -> Readings:
        self.selector.require_rows()
        values, doubt = self.values(), ""
        require_one_mark([self])
        if "," in self.marks and not self._decimal_commas:
            line, cell = self.marks[","]
            doubt = (
                f"{self.row} {line}: the comma in {cell.strip()[:40]!r} is either a decimal mark or a "
                "thousands separator: save the numbers with decimal points and no thousands separators"
            )
        return self.selector.added_to(Readings(self._title, values, self._line_of, doubt))


def _as_array(lines: Sequence[int]) -> np.ndarray:
    return np.arange(lines.start, lines.stop) if isinstance(lines, range) else np.asarray(lines)


def series(query: Query, name: str, cells: Cells, row: str) -> Readings:
    """The readings of one series that stands alone. Each is placed as `row` and its number."""
    samples = Samples(query, [name], 0, row=row)
    samples.add(lambda _: cells, range(1, len(cells) + 1))
    return samples.readings()

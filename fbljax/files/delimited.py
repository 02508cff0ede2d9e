"""Delimited text as editors and spreadsheets save it: find the encoding, the separator and the header."""

import codecs
import csv
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

_SEPARATORS = ",;\t|"
_TITLE_LINES = 50  # how far down the header may be
_ROWS_AT_ONCE = 512  # more live rows than this wake the garbage collector, which doubles the time


class Table:
    """The rows below a header that stands on line `header_line`."""

    def __init__(self, file: TextIO, separator: str, header: list[str], header_line: int) -> None:
        self.header = header
        self._reader = csv.reader(file, delimiter=separator, skipinitialspace=True, strict=True)
        self._offset = header_line

    def blocks(self) -> Iterator[tuple[list[int], list[tuple[str, ...]]]]:
        """Line numbers and columns of cells, some rows at a time. Blank rows are skipped."""
        reader, width = self._reader, len(self.header)
        lines, rows = [], []
        try:
            for row in reader:
                if len(row) != width or not row[0].strip():
                    if not "".join(row).strip():
                        continue
                    row = self._fitted(row)
                rows.append(row)
                lines.append(self._offset + reader.line_num)
                if len(rows) == _ROWS_AT_ONCE:
                    yield lines, list(zip(*rows, strict=True))
                    lines, rows = [], []
        except csv.Error as error:
            raise ValueError(f"line {self._offset + reader.line_num}: {error}") from error
        if rows:
            yield lines, list(zip(*rows, strict=True))

    def _fitted(self, row: list[str]) -> list[str]:
        """The row without the empty cells that a separator at the end of the line adds."""
        width = len(self.header)
        if len(row) < width or "".join(row[width:]).strip():
            line = self._offset + self._reader.line_num
            raise ValueError(f"line {line} has {len(row)} cells where the header has {width}")
        return row[:width]


@contextmanager
def open_table(path: Path, is_header: Callable[[list[str]], bool]) -> Iterator[Table | None]:
    """The table under the first line that `is_header` accepts with some separator, or None."""
    try:
        with path.open(encoding=_encoding(path), newline="") as file:
            yield _find_table(file, is_header)
    except UnicodeError as error:
        raise ValueError("it is not UTF-8 or UTF-16 text: save it as CSV UTF-8") from error


def _find_table(file: TextIO, is_header: Callable[[list[str]], bool]) -> Table | None:
    for number in range(1, _TITLE_LINES + 1):
        line = file.readline(csv.field_size_limit() // 2).lstrip("\ufeff")
        for separator in _SEPARATORS:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if is_header(cells):
                padding = len(list(itertools.takewhile(lambda cell: not cell.strip(), reversed(cells))))
                return Table(file, separator, cells[: len(cells) - padding], number)
    return None


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in start[:2]:  # UTF-16 without a mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"

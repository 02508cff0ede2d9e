"""What the cells and the first lines of a text trace hold: numbers, times, words or comments."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fbljax.files.delimited import COMMENT, split
from fbljax.files.results.csv_cells import is_missing, plain, real
from fbljax.files.traces.names import Choice, is_signal, matching

_SIZE = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|inf|nan)"
_REAL = re.compile(r"[-+]?(?:(?:\d+(?:[.,]\d+)?|\d+\.|[.,]\d+)(?:e[-+]?\d+)?|inf)")
_COMPLEX = re.compile(rf"\(?(?:([-+]?{_SIZE}) ?(?=[-+]))?(\+ ?-|[-+]|) ?({_SIZE})\*?[ij]\)?")
_TIME = re.compile(r"\d[\d\s:./,_tz+-]*(?:[ap]m|utc)?")
_LONGEST = 2**16  # characters of a line that are looked at


def reading(cell: str) -> float | complex:
    """A real number, NaN if missing, or a complex number as MATLAB, NumPy or a spreadsheet writes it."""
    try:
        return real(cell)
    except ValueError:
        if not (parts := _COMPLEX.fullmatch(plain(cell))):
            raise
    return complex(real(parts[1] or "0"), (-1 if "-" in parts[2] else 1) * real(parts[3]))


def is_number(cell: str) -> bool:
    text = plain(cell)
    return bool(_REAL.fullmatch(text) or _COMPLEX.fullmatch(text))


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or _TIME.fullmatch(plain(cell)))


class Row(NamedTuple):
    number: int
    text: str
    cells: list[str]  # of a comment, without its sign
    is_comment: bool
    has_number: bool

    def names_samples(self, column: Choice) -> bool:
        """Whether the row has the name that the user gave, or one that is plainly an SNR's."""
        if self.has_number:
            return False
        return any(map(is_signal, self.cells)) or (
            isinstance(column, str) and bool(matching(self.cells, column))
        )


def rows_of(lines: Sequence[str], separator: str) -> list[Row]:
    """The lines that are not blank, numbered from 1."""
    rows = []
    for number, line in enumerate(lines, 1):
        text = line[:_LONGEST].rstrip("\r\n").lstrip("\ufeff")
        is_comment = bool(COMMENT.match(text))
        cells = [cell.strip() for cell in split(text.lstrip("#%/ ") if is_comment else text, separator)]
        if any(cells) and not (is_comment and not any(map(str.isalnum, text))):
            rows.append(Row(number, text, cells, is_comment, any(map(is_number, cells))))
    return rows

"""Numbers, flags and text as the cells of a CSV file, and back."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

_FLAG_COLUMNS = {"clip", "log_term", "converged", "feasible", "stable"}
_TEXT_COLUMNS = {"fading", "traffic", "power", "code", "rule"}
_FLAGS = {"true": True, "false": False, "1": True, "0": False}
MISSING = {"", "-", "--", "---", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none"}
_TYPOGRAPHY = str.maketrans(dict.fromkeys("−‐‑‒–—", "-") | dict.fromkeys("\ufeff\u200b\u200e\u200f"))
_TYPOGRAPHY |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_NON_FINITE = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}  # as MATLAB, R and pandas all read them
# A spreadsheet takes other text for a formula, a number or a date.
_PLAIN_TEXT = re.compile(r"(?!(true|false|nan?|inf)$)[a-z]", re.IGNORECASE)


def cell_texts(values: np.ndarray) -> list[str]:
    """Each value as a cell. Numbers get the fewest digits that read back exactly."""
    if values.dtype.kind == "b":
        return ["true" if value else "false" for value in values.tolist()]
    if values.dtype.kind not in "fiu":
        return [_text_cell(str(value)) for value in values.tolist()]
    texts = list(map(repr, values.tolist()))
    return texts if np.isfinite(values).all() else [_NON_FINITE.get(text, text) for text in texts]


def _text_cell(text: str) -> str:
    if not _PLAIN_TEXT.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def plain(cell: str) -> str:
    """A cell in lower case, with ordinary minus signs and without blanks or single quotes around it."""
    return (cell if cell.isascii() else cell.translate(_TYPOGRAPHY)).strip().strip("'").lower()


def is_missing(cell: str) -> bool:
    return plain(cell) in MISSING


def real(cell: str) -> float:
    """The number in a cell, with either decimal mark; NaN if it is missing."""
    text = plain(cell)
    if "_" in text:  # which Python alone allows between digits
        raise ValueError(cell)
    return np.nan if text in MISSING else float(text.replace(",", "."))


def distinct(cells: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The distinct cells in the order of their first use, and the place of each cell among them."""
    constant = cells[0] == cells[-1] and cells.count(cells[0]) == len(cells)
    places: defaultdict[str, int] = defaultdict(itertools.count().__next__)
    order = np.fromiter(map(places.__getitem__, cells[:1] if constant else cells), np.intp)
    return list(places), np.broadcast_to(order, len(cells))


class Column:
    """Gathers the cells of one column as an array.

    `marks` holds the line and the cell in which each decimal mark was first seen.
    """

    wanted = "a number"
    row = "line"  # what a message calls the place of a cell

    def __init__(self, name: str) -> None:
        self.name = name
        self.marks: dict[str, tuple[int, str]] = {}
        self._blocks: list[np.ndarray] = []

    def extend(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        if len(set(cells[:64])) > 56:  # hardly any repeats: the quickest way is cell by cell
            joined = self._note_marks(cells, cells, lines)
            pointed = (cell.replace(",", ".") for cell in cells) if "," in joined else cells
            with suppress(ValueError):
                if "_" not in joined:
                    self._blocks.append(np.fromiter(map(float, pointed), np.float64, len(cells)))
                    return
        self._note_marks(self._extend_by_distinct(cells, lines), cells, lines)

    def _note_marks(self, distinct: Iterable[str], cells: Sequence[str], lines: Sequence[int]) -> str:
        joined = "".join(distinct)
        for mark in ".,":
            if mark in joined and mark not in self.marks:
                rows = zip(lines, cells, strict=True)
                marked = (row for row in rows if mark in row[1] and not self._is_missing(row[1]))
                if first := next(marked, None):
                    self.marks[mark] = first
        return joined

    def _extend_by_distinct(self, cells: Sequence[str], lines: Sequence[int]) -> Iterable[str]:
        """Parse each distinct cell once, and return them."""
        (places, order), parsed = distinct(cells), []
        for cell in places:
            try:
                parsed.append(self._parse(cell))
            except (KeyError, ValueError):
                line = lines[cells.index(cell)]
                raise ValueError(
                    f"{self.row} {line}: {self.name} is {cell.strip()[:40]!r}, which is not {self.wanted}"
                ) from None
        self._blocks.append(np.array(parsed)[order])
        return places

    def values(self) -> np.ndarray:
        if not self._blocks:
            raise ValueError("it has a header but no rows")
        self._blocks = [np.concatenate(self._blocks)]
        return self._blocks[0]

    def _parse(self, cell: str) -> Any:
        return real(cell)

    def _is_missing(self, cell: str) -> bool:
        return is_missing(cell)


class _Texts(Column):
    def extend(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        self._extend_by_distinct(cells, lines)

    def _parse(self, cell: str) -> Any:
        return cell.strip().removeprefix("'")


class _Flags(_Texts):
    wanted = "true or false"

    def _parse(self, cell: str) -> Any:
        return _FLAGS[cell.strip().lower()]


def result_column(name: str) -> Column:
    """The kind of column that holds this parameter or result."""
    return (_Flags if name in _FLAG_COLUMNS else _Texts if name in _TEXT_COLUMNS else Column)(name)


def require_one_mark(columns: Iterable[Column]) -> None:
    marks = {mark: first for column in columns for mark, first in column.marks.items()}
    if len(marks) > 1:
        places = " and ".join(
            f"{cell.strip()[:40]!r} on line {line}" for line, cell in sorted(marks.values())
        )
        raise ValueError(
            f"its numbers mix points and commas, as in {places}: use one decimal mark and no thousands "
            "separators"
        )

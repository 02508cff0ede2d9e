"""Whether the wanted columns are still plain in a row that has more cells than the header, or fewer."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from fbljax.files.delimited import SPACES
from fbljax.files.results.csv_cells import real
from fbljax.files.traces.layout import Layout
from fbljax.files.traces.lines import is_number, is_word
from fbljax.files.traces.names import is_counter, is_unit
from fbljax.files.traces.selection import Selector

_MARGIN = 20  # around the values of whole rows, within which a cell may be of their column
_TRUSTED = 1000  # plain rows of one length, after which that length is the log's habit
_WHOLE = re.compile(r"\s*[-+−–]?\d+")
_DATE, _TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+"), re.compile(r"\d+:\d\d.*")


def _value(cell: str) -> float | None:
    try:
        return real(cell) if is_number(cell) else None
    except ValueError:  # complex
        return None


class Ragged:
    """Cells are counted from the left. That is wrong if one was added or lost before the samples' `place`."""

    def __init__(self, layout: Layout, rows: Sequence[list[str]], place: int, selector: Selector) -> None:
        """`rows` are the first of the table."""
        self._names, self._separator = layout.header.names, layout.separator
        self._place, self._selector, self._last = place, selector, max([place, *selector.tested])
        whole = [row for row in rows if len(row) == len(self._names) and not selector.rejects(row)]
        self._words = [{is_word(cell) for cell in cells} for cells in zip(*whole, strict=True)]
        values = [value for row in whole if (value := _value(row[place])) is not None]
        self._range = (min(values) - _MARGIN, max(values) + _MARGIN) if values else None
        # R and pandas write a column of row numbers or labels, and no name for it.
        firsts = [row[0] for row in rows]
        counts = [_value(cell) for cell in firsts]
        rising = all(a is not None and b is not None and a < b for a, b in pairwise(counts))
        labels = len(set(firsts)) == len(firsts) and not any(map(is_number, firsts))
        named = not self._names[0] or is_counter(self._names[0])
        self._has_row_names = not whole and not named and (rising or labels)
        self._has_points = any("." in row[place] for row in rows if place < len(row))
        self._plain: Counter[int] = Counter()

    def trusts(self, cells: int) -> bool:
        return self._plain[cells] >= _TRUSTED

    def __call__(self, row: list[str]) -> bool:
        if self.trusts(len(row)) or self._selector.rejects(row):
            return True
        plain = len(row) > self._last and self._is_plain([cell.strip() for cell in row])
        self._plain[len(row)] += plain
        return plain

    def _is_plain(self, row: list[str]) -> bool:
        place, extra = self._place, len(row) - len(self._names)
        if any(
            is_word(cell) not in kinds for cell, kinds in zip(row[:place], self._words, strict=False) if cell
        ):
            return False
        if extra > 0 and (self._has_row_names or self._may_be_split(row)):
            return False
        # The rival is the cell that the samples' would be if the difference arose before it.
        shifted = [_value(row[at]) for at in range(place + extra, place, -1 if extra > 0 else 1) if at > 0]
        rivals = [value for value in shifted if value is not None]
        if not place or not rivals:
            return True
        if extra > 0 and not all(row[: self._last + 1]) and self._words:  # a stray separator
            return False
        if self._range is None:
            return extra > 0 or self._separator != SPACES
        low, high = self._range
        if not any(low <= value <= high for value in rivals):
            return True
        own = _value(row[place])
        if own is not None and not low <= own <= high:
            return False
        if extra < 0:  # among blanks, an empty cell leaves no mark
            return self._separator != SPACES
        return self._separator not in (",", SPACES) or not any(map(is_word, row[:place]))

    def _may_be_split(self, row: list[str]) -> bool:
        """Whether one value, up to the last wanted column, may have become two cells."""
        pairs = list(pairwise(row[: self._last + 2]))
        if self._separator == ",":
            pointed = self._has_points or any("." in cell and is_number(cell) for cell in row)
            pairs = pairs[1:] if self._place and is_counter(self._names[0]) and len(pairs) > 1 else pairs
            return not pointed and any(_WHOLE.fullmatch(a) and b.isdigit() for a, b in pairs)
        return (
            self._separator == SPACES
            and any(
                (_DATE.fullmatch(a) and _TIME.fullmatch(b)) or is_unit(b) or (is_word(a) and is_word(b))
                for a, b in pairs[: self._last]
            )
            and not self._words
        )

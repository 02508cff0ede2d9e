"""The tidy stretches of a long text log, parsed by pandas.

It is ten times as fast as `Table`, but names no line in its errors and reads a short row as a whole one. So
it gets only text whose rows are all alike, and whatever it cannot parse is left to `Table`.
"""

import io
import os
from typing import Any

import numpy as np

from fbljax.files.delimited import SPACES, Table, comment_lines, read_line, with_line_feeds
from fbljax.files.results.csv_cells import MISSING
from fbljax.files.traces.cells import Samples
from fbljax.files.traces.ragged import Ragged
from fbljax.files.traces.selection import Factors
from fbljax.files.traces.summaries import Summaries

SMALLEST_BYTES = 2**22  # of a file that repays the import of pandas
CHARACTERS_AT_ONCE = 2**21
FOOT_BYTES = 2**16  # left to `Table`, since summaries stand there

_NEWLINE, _TAB, _BLANK, _QUOTE = b'\n\t "'
_LONGEST_PAUSE = 64


def _unquoted(lines: str, separator: str) -> str:
    """Without quotation marks. Empty unless each pair of them holds a whole cell, and no separator."""
    if '"' not in lines:
        return lines
    data = np.frombuffer(f"\n{lines}".encode(), np.uint8)
    ends = (data <= _BLANK) if separator == SPACES else (data == _NEWLINE) | (data == ord(separator))
    marks = np.flatnonzero(ends | (data == _QUOTE))
    quotes = np.flatnonzero(data[marks] == _QUOTE)
    opening, closing = quotes[::2], quotes[1::2]
    if not np.array_equal(opening + 1, closing) or (separator == SPACES and '""' in lines):
        return ""
    return lines.replace('"', "") if (ends[marks[opening] - 1] & ends[marks[closing] + 1]).all() else ""


class Bulk:
    """Takes turns with `table` at its file."""

    def __init__(self, table: Table, samples: Samples, ragged: Ragged, summaries: Summaries) -> None:
        self._table, self._samples, self._ragged, self._summaries = table, samples, ragged, summaries
        self._size = os.fstat(table.file.fileno()).st_size
        self._wait, self._pause = 0, 1

    def read_on(self) -> None:
        """Read as far as the text is tidy. After a failure, wait for ever more of the table's blocks."""
        self._wait -= 1
        if (
            self._wait > 0
            or self._size < SMALLEST_BYTES
            or self._samples.place in self._samples.selector.places
        ):
            return
        file = self._table.file
        while (size := min(CHARACTERS_AT_ONCE, (self._size - file.buffer.tell() - FOOT_BYTES) // 4)) > 0:
            start = file.tell()
            if not self._take(file.read(size) + read_line(file)):
                file.seek(start)
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
                self._wait = self._pause * (size // FOOT_BYTES + 1)
                return
            self._pause = 1

    def _take(self, text: str) -> bool:
        table, samples = self._table, self._samples
        lines = with_line_feeds(text)
        if comments := comment_lines(lines):
            skipped = set(comments)
            lines = "\n".join([line for at, line in enumerate(lines.split("\n")) if at not in skipped])
        if not (lines := _unquoted(lines, table.separator)) or samples.decimal_mark is None:
            return False
        data = lines.encode()
        if not (shape := self._shape(lines, np.frombuffer(data, np.uint8))):
            return False
        count, cells = shape
        try:
            columns = self._parsed(data, cells)
        except ValueError:
            return False
        values = columns[samples.place]
        if values.size != count or (not samples.marks and (np.floor(values) < values).any()):
            return False  # the first decimal mark must be noted
        numbers = range(table.line + 1, table.line + count + len(comments) + 1)
        rows: Any = np.delete(np.arange(numbers.start, numbers.stop), comments) if comments else numbers
        samples.add(columns.__getitem__, rows)
        table.line += len(numbers)
        return True

    def _shape(self, lines: str, data: np.ndarray) -> tuple[int, int] | None:
        """The rows and cells, if all rows have the same, acceptable number and none is blank or a summary."""
        separator, width, ends = self._table.separator, len(self._table.header), data == _NEWLINE
        count = int(np.count_nonzero(ends))
        if np.count_nonzero(data < _BLANK) != count + np.count_nonzero(data == _TAB):
            return None
        if separator == SPACES:  # a cell ends at its last character
            filled = data > _BLANK
            marks = np.flatnonzero(ends | np.r_[filled[:-1] & ~filled[1:], False])
        else:
            marks = np.flatnonzero(ends | (data == ord(separator)))
        step = marks.size // count
        if marks.size != step * count or not ends[marks[step - 1 :: step]].all():
            return None
        cells, rows = step - (separator == SPACES), marks.reshape(count, step)
        padded = (
            separator != SPACES
            and cells > width
            and (rows[:, -1] - rows[:, width - 1] == cells - width).all()
        )
        if not (cells == width or padded or self._ragged.trusts(cells)) or cells < width:
            return None
        if separator == SPACES and not lines.isascii():  # there are other blanks
            return None
        firsts = data[np.r_[0, rows[:-1, -1] + 1]]
        if width > 1 and not ((firsts >= ord("0")) & (firsts <= ord("9"))).all():
            may_be_blank = separator != SPACES and np.isin(firsts, (_BLANK, _TAB, ord(separator))).any()
            if may_be_blank or self._summaries.may_be_in(lines):
                return None
        return count, cells

    def _parsed(self, data: bytes, cells: int) -> dict[int, Any]:
        import pandas as pd

        samples, separator = self._samples, self._table.separator
        selector = samples.selector
        kinds: dict[int, Any] = dict.fromkeys(selector.places, object)
        kinds |= dict.fromkeys([samples.place, *selector.numeric_places], float)
        words = MISSING | samples.words
        version = tuple(map(int, pd.__version__.split(".")[:2]))
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if separator == SPACES else separator,
            header=None,
            names=range(cells),
            index_col=False,
            usecols=list(kinds),
            dtype=kinds,
            decimal=samples.decimal_mark,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={samples.place: [*words, *map(str.upper, words), *map(str.title, words), "NaN"]},
            low_memory=False,
            **({"float_precision": "round_trip"} if version < (3, 1) else {}),  # later, the default is exact
        )
        return {
            at: frame[at].to_numpy()
            if kind is float
            else Factors(*reversed(pd.factorize(frame[at].to_numpy(), use_na_sentinel=False)))
            for at, kind in kinds.items()
        }

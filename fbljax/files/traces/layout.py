"""How a text trace is laid out, judged from its first lines: the separator, the header and the first row."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from fbljax.files.delimited import NO_SEPARATOR, SEPARATORS, SPACES, split
from fbljax.files.results.csv_cells import is_missing
from fbljax.files.traces.header import Header, find_header
from fbljax.files.traces.lines import Row, is_number, is_word, rows_of
from fbljax.files.traces.names import Choice, column_number, is_unit

_DAMAGED_NUMBER = re.compile(r"[<>~]?=?\s*[-+]?\d[\d.,]*(?!\d*G)\s*\S{0,3}")  # such as 12.5x, but not 5G
_SPLIT_DECIMAL = re.compile(r"(?:^|[\s,])[-+−–]?\d+,\d+\s*(?:,|$)")
_ITEMS = r"[^][(){}\s,;\"]+(?:[\s,;]+[^][(){}\s,;\"]+){2,}"  # three or more
_LIST = re.compile(rf'[\[({{]\s*{_ITEMS}[\s,;]*[\])}}]|(?<=[,;|\t])"\s*{_ITEMS}\s*"')
_PAIR = re.compile(r"\s*([-+−–]?\d+)(?:,(\d+(?:[eE][-+]?\d+)?))?\s*")


@dataclass(frozen=True)
class Layout:
    """`body` holds the first rows with numbers. Rows are `stamped` if they start with a time or number."""

    separator: str
    header: Header
    body: list[Row]
    stamped: bool

    def below(self, line: int) -> "Layout":
        """The same, with rows that start below this line."""
        body = [row for row in self.body if row.number > line]
        return replace(self, header=replace(self.header, line=line), body=body)

    @property
    def digits(self) -> int:
        """How much of the text this layout explains as numbers."""
        rows = [row for row in self.body if self.separator != SPACES or "\t" not in row.text]
        cells = (cell for row in rows for cell in _outside_lists(row, self.separator))
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))


def _outside_lists(row: Row, separator: str) -> list[str]:
    """The cells, with a list in brackets or quotation marks as one word, unless the list is the whole row."""
    text, lists = _LIST.subn("list", row.text)
    if not lists or not re.search(r"\d", text):
        return row.cells
    return [cell.strip() for cell in split(text, separator)]


def _before_blanks(layouts: dict[str, Layout]) -> Layout:
    """Blanks do not set the cells apart if several cells with another separator come before the first."""
    blanks = layouts[SPACES]
    for separator in SEPARATORS:
        firsts = [row.cells[0].rstrip(separator) for row in blanks.body]
        if separator in layouts and all(first.count(separator) > 1 for first in firsts):
            return layouts[separator]
    return blanks


def find_layout(lines: Sequence[str], column: Choice) -> Layout:
    tried = (_layout(lines, separator, column) for separator in (NO_SEPARATOR, *SEPARATORS, SPACES))
    layouts = {layout.separator: layout for layout in tried if layout}
    if not layouts:
        number, line = next(
            ((n, line) for n, line in reversed([*enumerate(lines, 1)]) if line.strip()), (1, "")
        )
        raise ValueError(
            f"it has no numbers up to line {number}, which is {line.strip()[:60]!r}: save the samples as a "
            "column of plain numbers"
        )
    most = max(len(layout.body) for layout in layouts.values())
    best = max(
        layouts.values(),
        key=lambda x: (x.header.recognised and 2 * len(x.body) >= most, x.digits, any(x.header.names)),
    )
    if best.separator == SPACES and not best.header.recognised:
        best = _before_blanks(layouts)
    if best.separator in (NO_SEPARATOR, ",") and NO_SEPARATOR in layouts:
        best = _decide_commas(best, layouts[NO_SEPARATOR], layouts.get(","), column)
    if best.separator == ",":
        _refuse_split_decimals(best)
    return best


def _layout(lines: Sequence[str], separator: str, column: Choice) -> Layout | None:
    rows = rows_of(lines, separator)
    numeric = [row for row in rows if row.has_number and not row.is_comment]
    if not numeric:
        return None
    # Later rows are the surest: settings such as "Frequency,3500" may come before the header.
    width = statistics.mode(len(row.cells) for row in numeric[len(numeric) // 2 :])
    if (width == 1) != (separator == NO_SEPARATOR):
        return None
    body = [row for row in numeric if len(row.cells) == width]
    later = zip(*(row.cells for row in body[len(body) // 2 :][-50:]), strict=True)
    wordy = [2 * sum(map(is_word, cells)) > len(cells) for cells in later]
    stamped = not wordy[0]
    # Where rows start with a word, only a header can tell them from settings.
    headers = (row.number for row in rows if row.number < body[-1].number and row.names_samples(column))
    after = 0 if stamped else next(headers, 0)
    typical = (
        row
        for row in body
        if row.number > after
        and all(may or not is_word(cell) for may, cell in zip(wordy, row.cells, strict=True))
    )
    start = next(typical, body[0]).number
    for row in reversed([row for row in rows if row.number < start and not row.is_comment]):
        if not _is_data(row, width, stamped):
            break
        start = row.number
    body = [row for row in body if row.number >= start]
    header = find_header([row for row in rows if row.number < start], body, separator, column)
    return Layout(separator, header, body, stamped).below(header.line or start - 1)


def _is_data(row: Row, width: int, stamped: bool) -> bool:
    """Whether a row just above the first typical one is data too, so that it must be read or refused."""
    first = row.cells[0]
    if row.has_number:
        return not (stamped and is_word(first))
    if width == 1 and _DAMAGED_NUMBER.fullmatch(first):
        return True
    if len(row.cells) == width > 1 and not is_word(first) and not is_missing(first):
        return True
    return not any(map(is_word, row.cells))


def _decide_commas(best: Layout, one: Layout, two: Layout | None, column: Choice) -> Layout:
    """Lines such as `1,5` are one number or two."""
    pairs = [_PAIR.fullmatch(row.text) for row in best.body]
    found = [(row, pair) for row, pair in zip(best.body, pairs, strict=True) if pair and pair[2]]
    if not found or not all(pairs):
        return best
    if two and one.header.recognised and not two.header.recognised and is_number(two.header.names[0]):
        return one  # a comment with numbers in it is no header
    if two and len(two.header.names) == 2 and any(two.header.names) and not is_unit(two.header.names[1]):
        return two
    if one.header.recognised:
        return one
    if two and column_number(column) == 2:
        return two
    wholes = [pair[1] for row in one.body if (pair := _PAIR.fullmatch(row.text))]
    counts_up = all(a.isdigit() and b.isdigit() and float(a) <= float(b) for a, b in pairwise(wholes))
    fractions = len(found) < len(wholes) or any(re.match(r"0\d|\d+[eE]", pair[2]) for _, pair in found)
    if fractions and not counts_up:
        return one
    row = found[0][0]
    raise ValueError(
        f"line {row.number}: {row.text.strip()[:40]!r} is either one number with a decimal comma or two "
        "columns. Put a header above the numbers: SNR for one column, or time,SNR for two"
    )


def _refuse_split_decimals(layout: Layout) -> None:
    """Decimal commas between commas make more cells than there are columns, which may still seem to fit."""
    names, body = layout.header.names, layout.body
    found = [row for row in body if _SPLIT_DECIMAL.search(row.text)]
    if 2 * len(found) <= len(body) or any(
        "." in cell and is_number(cell) for row in body for cell in row.cells
    ):
        return
    if any(names):
        doubtful = not names[-1] and all(row.cells[-1].isdigit() for row in found)
    else:
        doubtful = all(re.search(r"\d, +[-+−–]?\d", row.text) for row in found)
    if doubtful:
        raise ValueError(
            f"line {found[0].number}: the commas in {found[0].text.strip()[:40]!r} may be both "
            "separators and decimal marks. If so, save the file with semicolons between the cells; if not, "
            "give every column a name in a header"
        )

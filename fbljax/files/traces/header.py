"""Which of the lines above a trace's first row is its header, and which are titles or comments."""

import re
from dataclasses import dataclass

from fbljax.files.delimited import NO_SEPARATOR, SPACES, unpadded
from fbljax.files.traces.lines import Row
from fbljax.files.traces.names import Choice, is_counter, is_unit


@dataclass(frozen=True)
class Header:
    """A name for each column, perhaps empty. Rows start below `line`.

    It is `recognised` if it names the column that the user asked for, or an SNR.
    """

    names: list[str]
    line: int = 0
    recognised: bool = False


def find_header(above: list[Row], body: list[Row], separator: str, column: Choice) -> Header:
    width, filled = len(body[0].cells), max(len(unpadded(row.cells)) for row in body)

    def fitted(row: Row) -> list[str]:
        """The row as names of the body's columns; none if it has too many cells or too few."""
        for cells in _spellings(row) if separator == SPACES else [row.cells]:
            if len(unpadded(cells)) <= width and filled <= len(cells):
                return cells[: max(filled, len(unpadded(cells)))]
        return []

    units = None
    if len(above) > 1 and _holds_units(above[-1], above[-2], fitted(above[-2]), column):
        *above, units = above

    for in_comments in (False, True):
        nearest_first = [row for row in reversed(above) if row.is_comment == in_comments]
        named = [row for row in nearest_first if row.names_samples(column)]
        for row in named + nearest_first[:1]:
            names = fitted(row)
            # A header that does not fit is still one: each row is then read or refused for its width.
            stubborn = row is nearest_first[0] and row in named and not in_comments
            if not names and stubborn and separator not in (SPACES, NO_SEPARATOR):
                names = unpadded(row.cells) if len(unpadded(row.cells)) > 1 else []
            elif not names and separator == SPACES and row is nearest_first[0] and row in named:
                names = _among_blanks(row, body)
            if not names:
                continue
            if units and row is above[-1]:
                pairs = zip(names, units.cells, strict=False)
                names = [f"{name} [{unit.strip('[]()')}]" if is_unit(unit) else name for name, unit in pairs]
                return Header(names, units.number, row in named)
            return Header(names, 0 if in_comments else row.number, row in named)
    return Header([""] * filled)


def _among_blanks(row: Row, body: list[Row]) -> list[str]:
    """Names that do not fit rows set apart by blanks. They may be a title, unless the first is a clock's."""
    names = next(iter(_spellings(row)), [])
    return names if len(names) > 1 and is_counter(names[0]) else []


def _holds_units(row: Row, header: Row, names: list[str], column: Choice) -> bool:
    """Whether `row` is the second line of a header, such as `s,dB` under `time,SNR`."""
    fits = len(unpadded(row.cells)) <= len(names) <= len(row.cells) and row.is_comment == header.is_comment
    plain = any(map(is_unit, row.cells))
    under_names = header.names_samples(column) and len(names) > 1 and not row.has_number
    return fits and (plain or under_names) and not row.names_samples(column)


def _spellings(row: Row) -> list[list[str]]:
    """The ways to read a header whose names may have blanks in them, like the gaps between them."""
    if any(cell.endswith((",", ";")) for cell in row.cells):
        return []
    joined: list[str] = []
    for cell in row.cells:
        if joined and (cell[:1] in "[(" or cell == "in" or is_unit(cell)):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return [joined, re.split(r"\s{2,}|\t", row.text.lstrip("#%/ ").strip())]

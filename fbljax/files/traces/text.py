"""The readings in a delimited text file."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np

from fbljax.files.delimited import COMMENT, SPACES, Table, open_text, read_line, split, unpadded
from fbljax.files.traces.bulk import Bulk
from fbljax.files.traces.cells import Samples, series
from fbljax.files.traces.layout import Layout, find_layout
from fbljax.files.traces.lines import is_word, rows_of
from fbljax.files.traces.names import column_number, is_signal
from fbljax.files.traces.orientation import MOST_SERIES, choose_line, row_number, runs_across
from fbljax.files.traces.query import Query
from fbljax.files.traces.ragged import Ragged
from fbljax.files.traces.summaries import Summaries
from fbljax.files.traces.values import MAX_SAMPLES, Readings, require_size

_HEAD_LINES = 500  # with numbers, from which the layout is judged
_MOST_HEADINGS = 4
_MOST_HEAD_LINES = 50_000
_MOST_HEAD_CHARACTERS = 2**19
_NUMBER = re.compile(r"(?<![\w:/.-])-?\d+([.,]\d+)?([eE][-+]?\d+)?(?![\w:/.-])|\d[ij]")  # not of a date


def read_text(path: Path, query: Query) -> Readings:
    _require_few_lines(path)
    with open_text(path, code_pages=True) as file:
        head = _head(file)
        is_whole = not file.read(1)
        layout, note = _without_frame_header(find_layout(_without_words(head, query), query.column))
        headings = _headings(head, layout)
        rest = [
            (number, line)
            for number, line in _data_lines(head, layout)
            if tuple(line.split()) not in headings
        ]
        if len(rest) == 1 and is_whole and _is_series(layout):
            return _read_row(*rest[0], head, layout, query)
        if is_whole and (chosen := _among_rows(rest, layout, query)):
            return _read_row(*chosen, [], layout, replace(query, column=None))
        file.seek(0)
        if (row := row_number(query.column)) is not None and not any(layout.header.names):
            lines = _data_lines(iter(partial(read_line, file), ""), layout)
            for count, chosen in enumerate(lines, 1):
                if count == row:
                    return _read_row(*chosen, [], layout, replace(query, column=None))
            choose_line(count, len(layout.header.names), query.column)
        for _ in range(layout.header.line):
            read_line(file)
        readings = _read_column(file, layout, [line for _, line in rest], headings, query)
    return readings._replace(notes=(*readings.notes, note))


def _without_words(head: list[str], query: Query) -> list[str]:
    """With NA for the user's words for no reading, so that their rows are not taken for titles."""
    if not query.missing.words:
        return head
    words = "|".join(map(re.escape, sorted(query.missing.words, key=len, reverse=True)))
    pattern = re.compile(rf'(?<![^\s,;|"])(?:{words})(?![^\s,;|"])', re.IGNORECASE)
    return [pattern.sub("NA", line) for line in head]


def _headings(head: list[str], layout: Layout) -> frozenset[tuple[str, ...]]:
    """The lines over a console's table, which it prints again every few rows."""
    if layout.separator not in (SPACES, "|"):
        return frozenset()
    above = rows_of(head[: layout.header.line], layout.separator)[-_MOST_HEADINGS:]
    return frozenset(tuple(row.text.split()) for row in above if not row.has_number and not row.is_comment)


def _data_lines(lines: Iterable[str], layout: Layout) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines, 1):
        if number > layout.header.line and line.strip() and not COMMENT.match(line):
            yield number, line


def _require_few_lines(path: Path) -> None:
    """Counting lines takes a small part of the time that reading them would."""
    if path.stat().st_size > 2 * MAX_SAMPLES:
        with path.open("rb") as file:
            count = 0
            for block in iter(partial(file.read, 2**20), b""):
                count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
                require_size(count - 1, "lines")


def _head(file: TextIO) -> list[str]:
    lines: list[str] = []
    with_numbers = characters = 0
    while with_numbers < _HEAD_LINES and len(lines) < _MOST_HEAD_LINES and (line := read_line(file)):
        if "\0" in line:
            raise ValueError("it is not text, nor in a format that fbljax reads: save the samples as CSV")
        lines.append(line)
        with_numbers += bool(_NUMBER.search(line))
        characters += len(line)
        if characters > _MOST_HEAD_CHARACTERS and with_numbers > 8:
            break
    return lines


def _without_frame_header(layout: Layout) -> tuple[Layout, str]:
    """pandas heads unnamed columns 0, 1, 2, and its index with nothing. The text says what is in doubt."""
    first, *others = layout.body
    if any(layout.header.names) or not others:
        return layout, ""
    numbers = list(map(str, range(len(first.cells))))
    if len(numbers) > 1 and first.cells == ["", *numbers[:-1]]:
        return layout.below(first.number), ""
    if first.cells == numbers and len(others) >= 8 and all("." in row.cells[-1] for row in others):
        return layout, (
            f"line {first.number} of the trace, {first.text[:40]!r}, is read as a sample: remove it if it is "
            "the header that pandas gives to unnamed columns"
        )
    return layout, ""


def _is_series(layout: Layout) -> bool:
    """Whether a file's only row is the whole series, rather than a table's one sample."""
    names = layout.header.names
    return len(names) > 1 and sum(map(bool, names)) <= 1


def _label(cells: list[str]) -> str:
    """The name with which a row starts, if any."""
    return cells[0].strip() if is_word(cells[0]) and cells[0].strip()[0].isalpha() else ""


def _among_rows(lines: list[tuple[int, str]], layout: Layout, query: Query) -> tuple[int, str] | None:
    """The line with the samples, if the table is a few long rows without a header."""
    if len(lines) > MOST_SERIES or any(layout.header.names):
        return None
    rows = [unpadded(split(line, layout.separator)) or [""] for _, line in lines]
    width, labels = max(map(len, rows)), list(map(_label, rows))
    is_long = runs_across(len(rows), width)
    if all(labels) and len(set(labels)) == len(labels) and (is_long or any(map(is_signal, labels))):
        named = replace(query, column=row_number(query.column) or query.column)
        if is_long or column_number(query.column) is None:
            return lines[named.choose(labels, [row[1] if len(row) > 1 else "" for row in rows])]
    if not is_long:
        return None
    query.offer([""] * len(rows), [row[0] for row in rows])
    return lines[choose_line(len(rows), width, query.column).row or 0]


def _read_row(number: int, line: str, head: list[str], layout: Layout, query: Query) -> Readings:
    if layout.separator == "," and re.search(r"\d,\d", line) and ", " in line:
        raise ValueError(f"line {number}: commas are both separators and decimal marks: use semicolons")
    require_size(line.count(layout.separator.strip() or "\n"))
    cells = unpadded(split(line, layout.separator)) or [""]
    titles = [text.lstrip("#% ").strip() for text in head[: number - 1] if text.strip()]
    name = cells.pop(0).strip() if _label(cells) else "".join(titles[-1:])
    if not query.offered:
        replace(query, column=row_number(query.column) or query.column).choose([name], cells[:1])
    return series(query, name, cells, f"line {number}, value")


def _read_column(
    file: TextIO, layout: Layout, first: list[str], headings: frozenset[tuple[str, ...]], query: Query
) -> Readings:
    names, examples = layout.header.names, layout.body[0].cells
    if len(names) < (column_number(query.column) or 0) <= len(unpadded(examples)):  # beyond a short header
        names = names + [""] * (len(unpadded(examples)) - len(names))
        layout = replace(layout, header=replace(layout.header, names=names))
    place = query.choose(names, examples)
    samples = Samples(query, names, place, examples)
    rows = [split(line, layout.separator) or [""] for line in first] if len(names) > 1 else []
    ragged = Ragged(layout, rows, place, samples.selector)
    table = Table(
        file, layout.separator, names, layout.header.line, comments=True, is_plain=ragged, headings=headings
    )
    summaries = Summaries(layout, place)
    bulk = Bulk(table, samples, ragged, summaries)
    for lines, cells in table.blocks():
        summaries.check(lines, cells, samples.add(cells.__getitem__, lines))
        bulk.read_on()
    summaries.check_foot()
    readings = samples.readings()
    if not any(names) and samples.count > MOST_SERIES:
        readings = readings._replace(notes=(choose_line(samples.count, len(names), query.column).note,))
    # Blank lines at the end of a single column are not missing readings.
    is_padded = len(names) == 1 and not query.where
    return readings._replace(values=readings.values[: samples.filled]) if is_padded else readings

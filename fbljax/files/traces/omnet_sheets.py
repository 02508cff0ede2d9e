"""The vectors in OMNeT++'s export for spreadsheets, CSV-S, in each of its three layouts.

| layout | header | rows |
|---|---|---|
| vertical | a title over each vector's times, and nothing over its values | a time and a value of each |
| joined | `t`, and a title over each vector's values | a time, and the values that there are for it |
| horizontal | `run`, ..., `module`, `name`, `rowtype`, `data...` | one of times and one of values for each |

A title is the vector's name, its module, and the run in brackets.
"""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

from fbljax.files.delimited import COMMENT, open_text, split, unpadded

Record = dict[str, str]  # as a row of the other export, CSV-R

_TITLE = re.compile(r"(?P<name>[^()]+?|\S+) (?P<module>[^\s()]+) ?\((?P<run>.*#\d* - .*)\)")
_LOOSE_TITLE = re.compile(r"(?P<name>\S+:(?i:vector)\S*)(?: (?P<module>[^\s()]+))?(?: ?\((?P<run>.*)\))?")
_NO_NAME = re.compile(r"|Unnamed: \d+")  # the second, after pandas has saved the file
_SECTION = re.compile(r"\W*\*{4} ([A-Z]+) \*{4}")  # between the kinds of results
_LONGEST_TITLE = 2000
_TITLE_LINES = 10  # how far down the header may be


class Sheet(NamedTuple):
    layout: str
    separator: str
    header: list[str]
    line: int


def _identity(title: str) -> Record | None:
    title = title.strip()[:_LONGEST_TITLE]
    match = _TITLE.fullmatch(title) or _LOOSE_TITLE.fullmatch(title)
    return match and {key: text or "" for key, text in match.groupdict().items()} | {"title": title}


def _layout(header: list[str]) -> str:
    if header[-3:] == ["name", "rowtype", "data..."]:
        return "horizontal"
    if header and all(map(_identity, header[::2])) and all(map(_NO_NAME.fullmatch, header[1::2])):
        return "vertical"
    if len(header) > 1 and header[0] == "t" and all(map(_identity, header[1:])):
        return "joined"
    return ""


def _first_lines(file: TextIO) -> list[tuple[int, str]]:
    """With their numbers: those of the file or, among other kinds of results, those of the vectors."""
    lines = enumerate(iter(lambda: file.readline(2**20), ""), 1)
    filled = ((number, line.strip("\r\n")) for number, line in lines if line.strip(" \t\r\n,;"))
    first = list(itertools.islice(filled, _TITLE_LINES))
    if not first or not _SECTION.match(first[0][1]):
        return first
    vectors = itertools.dropwhile(
        lambda row: "**** VECTORS ****" not in row[1], itertools.chain(first, filled)
    )
    return list(itertools.islice(vectors, _TITLE_LINES))


def find_sheet(path: Path) -> Sheet | None:
    with open_text(path, code_pages=True) as file:
        lines = _first_lines(file)
    for (number, line), (_, following) in itertools.pairwise(lines):
        if not re.search(r"(?i):vector|#\d* - |rowtype", line) or COMMENT.match(line):
            continue
        for separator in "\t;,":
            try:
                header = [cell.strip() for cell in unpadded(split(line, separator))]
            except ValueError:  # a cell too long for a title, such as a whole vector of CSV-R
                continue
            is_split = len(header) > 1 or line.endswith(separator)  # a title alone may head a single column
            if separator in following and is_split and (layout := _layout(header)):
                return Sheet(layout, separator, header, number)
    return None


def _rows(lines: Iterable[str], sheet: Sheet) -> Iterator[list[str]]:
    below = itertools.islice(lines, sheet.line, None)
    own = itertools.takewhile(lambda line: not _SECTION.match(line), below)
    try:
        yield from filter(any, csv.reader(own, delimiter=sheet.separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error})") from error


def _horizontal(rows: Iterable[list[str]], header: list[str]) -> Iterator[Record]:
    start = len(header) - 1
    times = ""
    for row in rows:
        record = dict(zip(header[:start], row, strict=False))
        numbers = " ".join(row[start:])
        if record.pop("rowtype", "") == "TIME":
            times = numbers
        elif "name" in record:
            yield record | {"vectime": times, "vecvalue": numbers.strip()}


def _vertical(rows: Iterable[list[str]], sheet: Sheet) -> Iterator[Record]:
    """A vector has no cells in the rows of others' times, nor below its end."""
    is_joined = sheet.layout == "joined"
    titles = sheet.header[1:] if is_joined else sheet.header[::2]
    places = [(0, at + 1) if is_joined else (2 * at, 2 * at + 1) for at in range(len(titles))]
    width = places[-1][1] + 1
    columns: list[tuple[list[str], list[str]]] = [([], []) for _ in titles]
    for row in rows:
        if len(row) > width and any(row[width:]):
            raise ValueError(
                f"the row {sheet.separator.join(row)[:60]!r} has more cells than its vectors: if it has "
                "decimal commas, save the file with semicolons between the cells"
            )
        row += [""] * (width - len(row))
        for (time, value), (times, values) in zip(places, columns, strict=True):
            if row[value].strip() or (row[time].strip() and not is_joined):
                times.append(row[time].replace(" ", "") or "NA")
                values.append(row[value].replace(" ", "") or "NA")
    for title, (times, values) in zip(titles, columns, strict=True):
        yield (_identity(title) or {}) | {"vectime": " ".join(times), "vecvalue": " ".join(values)}


def sheet_records(path: Path, sheet: Sheet) -> list[Record]:
    with open_text(path, code_pages=True) as file:
        rows = _rows(file, sheet)
        return list(
            _horizontal(rows, sheet.header) if sheet.layout == "horizontal" else _vertical(rows, sheet)
        )

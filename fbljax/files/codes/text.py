"""Error curves as delimited text: a tidy table, a simulator's print-out, or bare columns."""

import re
from pathlib import Path

import numpy as np

from fbljax.files.codes.found import Found
from fbljax.files.codes.names import is_linear, is_percent, role_of, settings_in
from fbljax.files.delimited import SEPARATORS, SPACES, open_text, unpadded
from fbljax.files.results.csv_cells import Column, is_missing, require_one_mark
from fbljax.files.traces.lines import Row, is_number, is_word, rows_of

_SNRS = {"ebn0", "esn0", "snr"}
_ERRORS = {"bler", "ber", "error", "block_errors", "bit_errors", "errors"}
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")  # in what was copied from a terminal
_PHRASE = re.compile(r"(?i)(?:(?:num|bit|block|frame|packet|code|info) )*\S+(?: ?[\[(][^\])]*[\])]| dB\b)?")


def _names(row: Row, separator: str) -> list[str]:
    """Between blanks, a name can have blanks of its own."""
    if separator != SPACES:
        return unpadded(row.cells)
    return _PHRASE.findall(re.sub(r"(?i)error rat", "error_rat", " ".join(row.cells)))


def _is_header(names: list[str]) -> bool:
    roles = set(map(role_of, names))
    return bool(roles & _SNRS and roles & _ERRORS)


def _table(lines: list[str], separator: str) -> tuple[list[str], int, list[Row]]:
    """The names, if a header has an SNR and an error; its line; and the rows with numbers below it."""
    rows = rows_of([line.strip("|") if separator == "|" else line for line in lines], separator)
    rows = [row._replace(cells=[cell.strip(" |") for cell in row.cells]) for row in rows]
    headers = [row for row in rows if not row.has_number and _is_header(_names(row, separator))]
    start = headers[0].number if headers else 0
    body = [row for row in rows if row.number > start and row.has_number and not row.is_comment]
    if again := [row for row in headers if body and row.number > body[0].number]:
        raise ValueError(
            f"line {again[0].number} starts a second table: give each code a file of its own, or make one "
            "table with a column k"
        )
    headers = [row for row in headers if not body or row.number < body[0].number]
    return (_names(headers[-1], separator), headers[-1].number, body) if headers else ([], 0, body)


def _is_data(row: Row) -> bool:
    """Not a title, or a remark such as `Simulation stopped @ EbNo = 4.8 dB`."""
    return sum(map(is_number, row.cells)) + sum(map(is_missing, row.cells)) >= 2 and not (
        sum(map(is_word, row.cells)) > sum(map(is_number, row.cells))
    )


def _bare(tables: dict[str, tuple[list[str], int, list[Row]]]) -> tuple[list[str], list[Row]]:
    """Two columns, or three with the errors and the trials."""
    bodies = [
        [row for row in body if not any(map(is_word, row.cells)) and _is_data(row)]
        for *_, body in tables.values()
    ]
    body = max(bodies, key=len)
    if not body:
        raise ValueError("it has no rows with an SNR and an error rate")
    if (width := len(unpadded(body[0].cells))) not in (2, 3):
        raise ValueError(
            f"it has {width} columns, and no header that names an SNR and an error rate: add one such as "
            "EsN0_dB,BLER,k,m. If its numbers have decimal commas, save it with semicolons between the cells"
        )
    rows = next(rows for (*_, rows), own in zip(tables.values(), bodies, strict=True) if own is body)
    return ["SNR", "error"] if width == 2 else ["SNR", "errors", "trials"], [
        row for row in rows if row.number >= body[0].number
    ]


def _require_rows(lines: list[str], names: list[str], body: list[Row], last: int) -> None:
    """Between the first row and the last, no line may be passed over."""
    numbers = {row.number for row in body}
    for row in rows_of(lines, SPACES):
        if body[0].number < row.number < body[-1].number and not (row.is_comment or row.number in numbers):
            raise ValueError(
                f"line {row.number}, {row.text.strip()[:60]!r}, is no row of the table: remove it"
            )
    for row in body:
        count = len(row.cells) if len(row.cells) <= last else len(unpadded(row.cells))
        if len(row.cells) <= last or any(map(is_number, row.cells[len(names) :])):
            raise ValueError(
                f"line {row.number} has {count} cells where the table has {len(names)}: complete or remove "
                "it. If its numbers have decimal commas, save it with semicolons between the cells"
            )


def read_text(path: Path) -> Found:
    with open_text(path, code_pages=True) as file:
        lines = [_COLOUR.sub("", line).rstrip("\r\n") for line in file]
    tables = {separator: _table(lines, separator) for separator in (*SEPARATORS, SPACES)}
    names, start, body = max(
        tables.values(), key=lambda table: (bool(table[0]), sum(map(_is_data, table[2])))
    )
    if not names:
        names, body = _bare(tables)
    while body and not _is_data(body[-1]) and is_word(body[-1].cells[0]):
        body.pop()
    if not body:
        raise ValueError("it has a header but no rows")
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        if (role := role_of(name)) and places.setdefault(role, place) != place:
            raise ValueError(
                f"the columns {names[places[role]][:40]!r} and {name[:40]!r} hold the same thing: put the "
                "curves below each other, with a column k"
            )
    _require_rows(lines, names, body, max(places.values()))
    numbers, columns = (
        [row.number for row in body],
        {role: Column(names[i][:40]) for role, i in places.items()},
    )
    for role, column in columns.items():
        column.extend([row.cells[places[role]] for row in body], numbers)
    require_one_mark(columns.values())
    settings = settings_in(lines[: (start or numbers[0]) - 1])
    found = {role: np.full(len(body), x) for role, x in settings.items()}
    for role, column in columns.items():
        found[role] = column.values() / (100 if is_percent(column.name) else 1)
        if role in _SNRS and is_linear(column.name):
            with np.errstate(divide="ignore", invalid="ignore"):
                found[role] = 10 * np.log10(found[role])
    return Found(found, {role: column.name for role, column in columns.items()}, np.array(numbers))

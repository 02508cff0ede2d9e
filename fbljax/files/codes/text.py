"""Error curves as delimited text: a tidy table, a simulator's print-out, or bare columns."""

import re
from itertools import pairwise
from pathlib import Path

from fbljax.files.codes.names import ERRORS, SNRS, is_linear, is_percent, role_of, roles_of, words_of
from fbljax.files.codes.sheet import Sheet, places_of
from fbljax.files.delimited import SEPARATORS, SPACES, open_text, unpadded
from fbljax.files.results.csv_cells import is_missing
from fbljax.files.traces.lines import Row, is_number, is_word, rows_of
from fbljax.files.traces.names import listing

_RATES = {"bler", "fer", "per", "wer", "ber", "ser"}
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")  # in what was copied from a terminal
_PHRASE = re.compile(r"(?i)(?:(?:num|bit|block|frame|packet|code|info) )*\S+(?: ?[\[(][^\])]*[\])]| dB\b)?")


def _names(row: Row, separator: str) -> list[str]:
    """Between blanks, a name can have blanks of its own."""
    if separator != SPACES:
        return unpadded(row.cells)
    return _PHRASE.findall(re.sub(r"(?i)error rat", "error_rat", " ".join(row.cells)))


def _is_header(names: list[str]) -> bool:
    roles = set(roles_of(names))
    return bool(roles & SNRS and roles & ERRORS)


def _rows(lines: list[str], separator: str) -> list[Row]:
    rows = rows_of([line.strip("|") if separator == "|" else line for line in lines], separator)
    return [row._replace(cells=[cell.strip(" |") for cell in row.cells]) for row in rows]


def _table(lines: list[str], separator: str) -> tuple[list[str], int, list[Row]]:
    """The names, if a header has an SNR and an error; its line; and the rows with numbers below it."""
    rows = _rows(lines, separator)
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
    numbers = sum(map(is_number, row.cells))
    return numbers + sum(map(is_missing, row.cells)) >= 2 and sum(map(is_word, row.cells)) <= numbers


def _is_remark(row: Row, names: list[str]) -> bool:
    """Whether a line at the end is no row. One with many labels is a row if it has its SNR and its error."""
    measured = [place for role, place in places_of(names).items() if role in SNRS | ERRORS]
    fits = len(row.cells) == len(names) and all(is_number(row.cells[place]) for place in measured)
    return not fits and not _is_data(row) and is_word(row.cells[0])


def _bare(
    lines: list[str], tables: dict[str, tuple[list[str], int, list[Row]]]
) -> tuple[list[str], list[Row]]:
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
    separator = next(key for key, own in zip(tables, bodies, strict=True) if own is body)
    above = _rows(lines[: body[0].number - 1], separator)
    names = _bare_names(_names(above[-1], separator) if above else [], width)
    return names, [row for row in tables[separator][2] if row.number >= body[0].number]


def _bare_names(words: list[str], width: int) -> list[str]:
    """The `words` above bare columns may be a header that is not understood. What it does say must hold."""
    names = ["SNR", "error"] if width == 2 else ["SNR", "errors", "trials"]
    if len(words) != width:
        return names
    first, *others = (set(words_of(word)) for word in words)
    is_of_bits = bool(others[0] & {"ber", "ser", "bit", "bits", "symbol"})
    if first & _RATES or is_of_bits or (width == 3 and (others[0] | others[1]) & _RATES):
        raise ValueError(
            f"its header, {listing(words)}, does not name one SNR and one rate of block errors: make it such "
            "as EsN0_dB,BLER, and put several curves below each other, with a column k"
        )
    if role_of(words[0]) in SNRS:
        names[0] = words[0]
    elif is_linear(words[0]):
        names[0] += " linear"
    if is_percent(words[1]):
        names[1] += " %"
    return names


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


def _with_units(names: list[str], below: list[str], separator: str) -> list[str]:
    """A second line of the header may say that a column is in percent, or linear."""
    for row in _rows(below, separator):
        if len(unpadded(row.cells)) <= len(names) <= len(row.cells):
            units = [
                cell if len(cell) < 12 and (is_percent(cell) or is_linear(cell)) else "" for cell in row.cells
            ]
            names = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=False)]
    return names


def _comments(lines: list[str], numbers: list[int]) -> dict[int, list[str]]:
    """The remarks between the rows, by the row that follows. A row that is commented out is none."""
    comments = {}
    for row, (before, after) in enumerate(pairwise(numbers), 1):
        if remarks := [
            line for line in lines[before : after - 1] if re.match(r"[\W_]*[^\W\d]|.*[A-Z]{3}", line)
        ]:
            comments[row] = remarks
    return comments


def read_text(path: Path) -> Sheet:
    with open_text(path, code_pages=True) as file:
        lines = [_COLOUR.sub("", line).rstrip("\r\n") for line in file]
    tables = {separator: _table(lines, separator) for separator in (*SEPARATORS, SPACES)}
    separator = max(tables, key=lambda key: (bool(tables[key][0]), sum(map(_is_data, tables[key][2]))))
    names, start, body = tables[separator]
    if not names:
        names, body = _bare(lines, tables)
    while body and _is_remark(body[-1], names):
        body.pop()
    if not body:
        raise ValueError("it has a header but no rows")
    numbers = [row.number for row in body]
    below_header = lines[start : numbers[0] - 1]
    if start:
        names = _with_units(names, below_header, separator)
    _require_rows(lines, names, body, max(places_of(names).values()))
    return Sheet(
        names,
        [[row.cells[place] if place < len(row.cells) else "" for row in body] for place in range(len(names))],
        numbers,
        title=lines[: max(start - 1, 0)] + below_header,
        foot=lines[numbers[-1] :],
        between=_comments(lines, numbers),
    )

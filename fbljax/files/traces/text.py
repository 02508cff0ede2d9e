"""The readings in a delimited text file."""

import re
import warnings
from collections import deque
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from fbljax.files.delimited import COMMENT, Table, open_text, read_line, split, unpadded
from fbljax.files.results.csv_cells import Column, is_missing, require_one_mark
from fbljax.files.traces.layout import Layout, find_layout
from fbljax.files.traces.lines import is_word, reading
from fbljax.files.traces.names import Choice, choose_column
from fbljax.files.traces.values import MAX_SAMPLES, Readings, require_size, require_upright

_HEAD_LINES = 500  # with numbers, from which the layout is judged
_MOST_HEAD_LINES = 50_000
_MOST_HEAD_CHARACTERS = 2**19
_NOT_THOUSANDS = re.compile(r",(?!\d{3}\s*$)|^\W*(0|\d{4,})?,", re.MULTILINE)
_NUMBER = re.compile(r"(?<![\w:/.-])-?\d+([.,]\d+)?([eE][-+]?\d+)?(?![\w:/.-])|\d[ij]")  # not of a date
_STATISTICS = "(?i:total|sum|mean|average|avg|median|min|max|std|count)"
_STATISTIC = rf"{_STATISTICS}\b.*"
_SUMMARY_LABEL = re.compile(rf"\s*{_STATISTICS}\s*[:=]?\s*")
_FOOT_ROWS = 20  # in which any cell may be the label of a summary
_SUMMARY = re.compile(rf"\n *({_STATISTIC})")
_WORD = re.compile(rf"\n *(?=[^\W\d])([^\d\n]+$|{_STATISTIC})", re.MULTILINE)


class _Samples(Column):
    """A column of readings that remembers their lines."""

    wanted = "a number: correct it, write NA for a missing reading, or start the line with # to leave it out"

    def __init__(self, name: str) -> None:
        super().__init__(repr(name[:60]) if name else "the reading")
        self.lines: list[Sequence[int]] = []
        self.count = self.filled = 0  # cells in all, and up to the last that is not blank
        self.decimal_commas = False

    def extend(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        require_size(self.count + len(cells))
        super().extend(cells, lines)
        self.lines.append(lines if isinstance(lines, range) else np.array(lines))  # type: ignore[arg-type]
        if filled := len(unpadded(cells)):
            self.filled = self.count + filled
        self.count += len(cells)
        if "," in self.marks and not self.decimal_commas:
            self.decimal_commas = bool(_NOT_THOUSANDS.search("\n".join(cells)))

    def _parse(self, cell: str) -> Any:
        return reading(cell)

    def readings(self, name: str) -> Readings:
        values, doubt = self.values(), ""
        require_one_mark([self])
        if "," in self.marks and not self.decimal_commas:
            line, cell = self.marks[","]
            doubt = (
                f"line {line}: the comma in {cell.strip()[:40]!r} is either a decimal mark or a thousands "
                "separator: save the numbers with decimal points and no thousands separators"
            )
        return Readings(name, values, lambda index: f"line {np.concatenate(self.lines)[index]}", doubt)


def read_text(path: Path, column: Choice) -> Readings:
    _require_few_lines(path)
    with open_text(path, code_pages=True) as file:
        head = _head(file)
        layout = _without_frame_header(find_layout(head, column))
        rest = [line for line in head[layout.header.line :] if line.strip() and not COMMENT.match(line)]
        if len(rest) == 1 and not file.read(1) and _is_series(layout):
            return _read_row(rest[0], head, layout, column)
        file.seek(0)
        for _ in range(layout.header.line):
            read_line(file)
        return _read_column(file, layout, column)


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
            raise ValueError("it is not text: save the samples as CSV, .npy or .mat")
        lines.append(line)
        with_numbers += bool(_NUMBER.search(line))
        characters += len(line)
        if characters > _MOST_HEAD_CHARACTERS and with_numbers > 8:
            break
    return lines


def _without_frame_header(layout: Layout) -> Layout:
    """pandas heads unnamed columns 0, 1, 2, and its index with nothing."""
    first, *others = layout.body
    if any(layout.header.names) or not others:
        return layout
    numbers = list(map(str, range(len(first.cells))))
    if len(numbers) > 1 and first.cells == ["", *numbers[:-1]]:
        return layout.below(first.number)
    if first.cells == numbers and len(others) >= 8 and all("." in row.cells[-1] for row in others):
        warnings.warn(
            f"line {first.number} of the trace, {first.text[:40]!r}, is read as a sample: remove it if it is "
            "the header that pandas gives to unnamed columns",
            stacklevel=5,
        )
    return layout


def _is_series(layout: Layout) -> bool:
    """Whether a file's only row is the whole series, rather than a table's one sample."""
    names = layout.header.names
    return len(names) > 1 and sum(map(bool, names)) <= 1


def _read_row(line: str, head: list[str], layout: Layout, column: Choice) -> Readings:
    number = layout.body[0].number
    if layout.separator == "," and re.search(r"\d,\d", line) and ", " in line:
        raise ValueError(f"line {number}: commas are both separators and decimal marks: use semicolons")
    require_size(line.count(layout.separator.strip() or "\n"))
    cells = unpadded(split(line, layout.separator))
    titles = [text.lstrip("#% ").strip() for text in head[: number - 1] if text.strip()]
    name = (
        cells.pop(0).strip() if is_word(cells[0]) and cells[0].strip()[0].isalpha() else "".join(titles[-1:])
    )
    choose_column([name], column, cells)
    samples = _Samples(name)
    samples.extend(cells, np.broadcast_to(number, len(cells)))  # type: ignore[arg-type]
    return samples.readings(name)._replace(place=lambda index: f"line {number}, value {index + 1}")


def _read_column(file: TextIO, layout: Layout, column: Choice) -> Readings:
    names = layout.header.names
    place = choose_column(names, column, layout.body[0].cells + [""] * len(names))
    samples = _Samples(names[place])
    foot: deque[tuple[Any, ...]] = deque(maxlen=_FOOT_ROWS)
    for lines, cells in Table(file, layout.separator, names, layout.header.line, comments=True).blocks():
        samples.extend(cells[place], lines)
        if place:
            _refuse_summaries(cells[0], lines, layout.stamped)
        foot.extend(zip(*(part[-_FOOT_ROWS:] for part in (lines, *cells)), strict=True))
    for line, *row in foot:
        _refuse_labelled(row, line, layout, place)
    if not any(names):
        require_upright(samples.count, len(names))
    readings = samples.readings(names[place])
    # Blank lines at the end of a single column are not missing readings.
    return readings._replace(values=readings.values[: samples.filled]) if len(names) == 1 else readings


def _refuse_summaries(firsts: Sequence[str], lines: Sequence[int], stamped: bool) -> None:
    """A row such as `Mean,14.2` has a number where the samples are, but is not one."""
    for found in (_WORD if stamped else _SUMMARY).finditer("\n" + "\n".join(firsts)):
        if is_word(found[1]):
            line = next(line for line, cell in zip(lines, firsts, strict=True) if found[1] in cell)
            raise ValueError(
                f"line {line} starts with {found[1].strip()[:40]!r}, unlike the other rows, so it is not a "
                "sample: remove it, or start it with #"
            )


def _refuse_labelled(row: list[str], line: int, layout: Layout, place: int) -> None:
    """The label of a summary may stand in any column that does not usually hold words."""
    for at, cell in enumerate(row):
        if _SUMMARY_LABEL.fullmatch(cell) and not is_missing(row[place]):
            usual = [other.cells[at] for other in layout.body if at < len(other.cells)]
            if 2 * sum(map(is_word, usual)) <= len(usual):
                raise ValueError(
                    f"line {line} is labelled {cell.strip()!r}, unlike the other rows, so it is not a "
                    "sample: remove it, or start it with #"
                )

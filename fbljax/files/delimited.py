"""Delimited text as editors and spreadsheets save it: its encoding, and its rows as columns of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

SEPARATORS = "\t;|,"
SPACES = " "  # as a separator: any run of blanks
NO_SEPARATOR = "\x1f"  # a line is one cell
# A spreadsheet's #N/A and #DIV/0! are cells. A ruled line is a comment.
COMMENT = re.compile(r"\s*(#(?!(?i:N/A|NV)\b|[A-Z/0]+[!?])|%|//|(?=[-=+|:\s]{4,}$).*[-=]{3})")
_COMMENT_SIGNS = ("#", "%", "//", "---", "===")
_TITLE_LINES = 50  # how far down the header may be
_CHARACTERS_AT_ONCE = 2**16  # so that the cells stay in cache
_LONGEST_LINE = 2**29
_END = "\0"  # stands for the end of a line among cells

Block = tuple[Sequence[int], Sequence[Sequence[str]]]


def _windows_characters(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("fbljax.windows", _windows_characters)


def encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in start[:2]:  # UTF-16 without a mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


@contextmanager
def open_text(path: Path, *, code_pages: bool = False) -> Iterator[TextIO]:
    """With `code_pages`, bytes that are not UTF-8 are read as Windows-1252.

    Digits, signs and separators are the same in every Windows code page, so only words can come out wrong.
    """
    errors = "fbljax.windows" if code_pages else "strict"
    try:
        with path.open(encoding=encoding(path), errors=errors, newline="") as file:
            yield file
    except UnicodeError as error:
        raise ValueError("it is not UTF-8 or UTF-16 text: save it as CSV UTF-8") from error


def read_line(file: TextIO) -> str:
    line = file.readline(_LONGEST_LINE)
    if len(line) == _LONGEST_LINE:
        raise ValueError(f"it has a line of over {_LONGEST_LINE:,} characters: save it as a column")
    return line


def _rows(lines: Iterable[str], separator: str, strict: bool) -> Iterator[list[str]]:
    if separator == SPACES:
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    try:
        return next(_rows([line], separator, strict=False), [])
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error})") from error


def unpadded(cells: Sequence[str]) -> list[str]:
    """Without the empty cells that separators at the end of a line add."""
    padding = len(list(itertools.takewhile(lambda cell: not cell.strip(), reversed(cells))))
    return list(cells[: len(cells) - padding])


def with_line_feeds(text: str) -> str:
    """With a line feed, and nothing else, at the end of every line."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text if text.endswith("\n") else text + "\n"


def comment_lines(text: str) -> list[int]:
    """The places of the comments among lines that end in line feeds."""
    if not any(sign[0] in text and sign in text for sign in _COMMENT_SIGNS):
        return []
    return [at for at, line in enumerate(text.split("\n")) if not line[:1].isalnum() and COMMENT.match(line)]


@dataclass
class Table:
    """The rows of `file`, of which `line` lines have been read, each with as many cells as `header`.

    A row with more cells or fewer is cut or padded if `is_plain` accepts it, and is otherwise refused. The
    `headings` are the words of lines above the rows that may come again among them, as they do on a console.
    """

    file: TextIO
    separator: str
    header: list[str]
    line: int
    comments: bool = False
    is_plain: Callable[[list[str]], bool] = lambda row: False
    headings: frozenset[tuple[str, ...]] = frozenset()

    def blocks(self) -> Iterator[Block]:
        """Line numbers and columns of cells, some rows at a time.

        Blank rows are skipped, except in a table of one column, where they are empty cells.
        """
        while text := self.file.read(_CHARACTERS_AT_ONCE):
            text += read_line(self.file)
            lines, columns = self._regular(text) or self._row_by_row(text)
            if lines:
                yield lines, columns

    def _regular(self, text: str) -> Block | None:
        """Split all rows in one go, unless some need the care of `_row_by_row`."""
        if '"' in text or _END in text:
            return None
        text = with_line_feeds(text)
        if (self.comments and comment_lines(text)) or any(words[0] in text for words in self.headings):
            return None
        separator, width, count = self.separator, len(self.header), text.count("\n")
        marked = text.replace("\n", separator + _END + separator)
        cells = marked.split() if separator == SPACES else marked.split(separator)[:-1]
        step = cells.index(_END) + 1
        if step <= width or len(cells) != count * step or cells[step - 1 :: step].count(_END) != count:
            return None
        columns = [cells[place::step] for place in range(step - 1)]
        if width > 1 and not all(map(str.strip, columns[0])):
            return None
        if any(map(any, columns[width:])) and not all(
            map(self.is_plain, map(list, zip(*columns, strict=True)))
        ):
            return None
        self.line += count
        return range(self.line - count + 1, self.line + 1), columns[:width]

    def _row_by_row(self, text: str) -> Block:
        own = io.StringIO(text, newline="").readlines()
        last, width = self.line + len(own), len(self.header)

        def source() -> Iterator[str]:
            # A quoted cell may run on past the last line of the text.
            for line in itertools.chain(own, iter(lambda: read_line(self.file), "")):
                self.line += 1
                is_remark = (self.comments and COMMENT.match(line)) or tuple(line.split()) in self.headings
                yield _END if is_remark and self.line == begins else line

        lines, rows, begins = [], [], self.line + 1
        try:
            for row in _rows(source(), self.separator, strict=True):
                if row != [_END] and (width == 1 or "".join(row).strip()):
                    rows.append(row if len(row) == width else self._fitted(row or [""]))
                    lines.append(self.line)
                if self.line >= last:
                    break
                begins = self.line + 1
        except csv.Error as error:
            raise ValueError(f"line {begins}: {error}; check its quotation marks") from error
        return lines, list(zip(*rows, strict=True))

    def _fitted(self, row: list[str]) -> list[str]:
        width = len(self.header)
        if (len(row) < width or len(unpadded(row)) > width) and not self.is_plain(row):
            fix = "fill in the row, with NA for a missing value, or remove it"
            if len(row) > width:
                fix = "remove the extra cells, or name them in the header"
                if self.separator == ",":
                    fix += "; if it has decimal commas, save the file with semicolons between the cells"
            shown = self.separator.join(row[:40])[:60]
            raise ValueError(
                f"line {self.line} has {len(row)} cell{'s' * (len(row) != 1)} where the table has {width} "
                f"({shown!r}): {fix}"
            )
        return row[:width] + [""] * (width - len(row))


def find_table(file: TextIO, is_header: Callable[[list[str]], bool]) -> Table | None:
    """The table under the first line that `is_header` accepts with some separator."""
    for number in range(1, _TITLE_LINES + 1):
        line = file.readline(csv.field_size_limit() // 2).lstrip("\ufeff")
        for separator in SEPARATORS:
            if is_header(cells := split(line, separator)):
                return Table(file, separator, unpadded(cells), number)
    return None

"""A sheet of an .xlsx workbook as delimited text, with each row on the line of its number."""

import csv
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fbljax.files.delimited import unpadded
from fbljax.files.results.versions import parsing
from fbljax.files.traces.extras import optional
from fbljax.files.traces.packing import choose_member
from fbljax.files.traces.values import require_bytes, require_size


def sheet_as_text(path: Path, member: str | None, scratch: Path) -> Path:
    """Formulas give the values that were saved with them, and are never run."""
    openpyxl = optional("openpyxl", "xlsx")
    with zipfile.ZipFile(path) as archive:
        require_bytes(sum(entry.file_size for entry in archive.infolist()), unpacked=True)
    ragged, width, size = scratch / "ragged", 1, 0
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
        with parsing("workbook"):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        sheets = [sheet for sheet in book.worksheets if any(_rows(sheet))]
        sheet = sheets[choose_member([sheet.title for sheet in sheets], member, "sheet")]
        with ragged.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            for number, row in enumerate(_rows(sheet)):
                require_size(number, "rows")
                width, size = max(width, len(row)), size + writer.writerow(row)
                require_bytes(size + width * number, unpacked=True)
    table = scratch / "table"
    with ragged.open("rb") as source, table.open("wb") as target:  # a sheet leaves out its empty cells
        target.writelines(line[:-1] + b"\t" * (width - 1 - line.count(b"\t")) + b"\n" for line in source)
    return table


def _rows(sheet: Any) -> Iterator[list[str]]:
    with parsing("workbook"):
        sheet.reset_dimensions()  # some programs state them wrongly
        for row in sheet.iter_rows(values_only=True):
            yield unpadded(["" if value is None else " ".join(str(value).split()) for value in row])

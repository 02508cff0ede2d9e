"""Numbers, flags and text as the cells of a CSV file, and back."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

_FLAG_COLUMNS = {"clip", "log_term", "converged", "feasible"}
_TEXT_COLUMNS = {"fading", "power", "rule"}
_FLAGS = {"true": True, "false": False, "1": True, "0": False}
_MISSING = {"", "na", "n/a", "#n/a"}
_NON_FINITE = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}  # as MATLAB, R and pandas all read them
# A spreadsheet takes other text for a formula, a number or a date.
_PLAIN_TEXT = re.compile(r"(?!(true|false|nan?|inf)$)[a-z]", re.IGNORECASE)


def cell_texts(values: np.ndarray) -> list[str]:
    """Each value as a cell. Numbers get the fewest digits that read back exactly."""
    if values.dtype.kind == "b":
        return ["true" if value else "false" for value in values.tolist()]
    if values.dtype.kind not in "fiu":
        return [_text_cell(str(value)) for value in values.tolist()]
    texts = list(map(repr, values.tolist()))
    return texts if np.isfinite(values).all() else [_NON_FINITE.get(text, text) for text in texts]


def _text_cell(text: str) -> str:
    if not _PLAIN_TEXT.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


class Column:
    """Gathers the cells of one column as an array; `marks` are the decimal marks seen in its numbers."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.marks: set[str] = set()
        self._blocks: list[np.ndarray] = []

    def extend(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        if self.name not in _FLAG_COLUMNS | _TEXT_COLUMNS:
            joined = "".join(cells)
            self.marks.update(mark for mark in ".," if mark in joined)
            if len(set(cells[:256])) > 128:  # hardly any repeats: the quickest way is cell by cell
                with suppress(ValueError):
                    self._blocks.append(np.fromiter(map(float, cells), np.float64, len(cells)))
                    return
        parsed = {}
        for cell in dict.fromkeys(cells):
            try:
                parsed[cell] = self._parse(cell.strip())
            except (KeyError, ValueError):
                wanted = "true or false" if self.name in _FLAG_COLUMNS else "a number"
                line = lines[cells.index(cell)]
                raise ValueError(
                    f"line {line}: {self.name} is {cell[:40]!r}, which is not {wanted}"
                ) from None
        self._blocks.append(np.array(list(map(parsed.__getitem__, cells))))

    def values(self) -> np.ndarray:
        if not self._blocks:
            raise ValueError("it has a header but no rows")
        self._blocks = [np.concatenate(self._blocks)]
        return self._blocks[0]

    def _parse(self, cell: str) -> Any:
        if self.name in _TEXT_COLUMNS:
            return cell.removeprefix("'")
        if self.name in _FLAG_COLUMNS:
            return _FLAGS[cell.lower()]
        return np.nan if cell.lower() in _MISSING else float(cell.replace(",", ".").replace("−", "-"))

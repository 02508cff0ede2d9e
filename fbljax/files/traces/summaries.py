"""A row such as `Mean,14.2` has a number where the samples are, but is not one."""

import re
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbljax.files.results.csv_cells import is_missing
from fbljax.files.traces.layout import Layout
from fbljax.files.traces.lines import is_word

_STATISTICS = "(?i:total|sum|mean|average|avg|median|min|max|std|count)"
_STATISTIC = rf"{_STATISTICS}\b.*"
SUMMARY_LABEL = re.compile(rf"\s*{_STATISTICS}\s*[:=]?\s*")
_FOOT_ROWS = 20  # in which any cell may be the label of a summary
_SUMMARY = re.compile(rf"\n *({_STATISTIC})")
_WORD = re.compile(rf"\n *(?=[^\W\d])([^\d\n]+$|{_STATISTIC})", re.MULTILINE)
_LETTER = re.compile(r"\n\s*[^\W\d]")
_FIX = "unlike the other rows, so it is not a sample: remove it, or start it with #"


class Summaries:
    """Refuses such rows in a table whose samples are in column `place`."""

    def __init__(self, layout: Layout, place: int) -> None:
        self._layout, self._place = layout, place
        self._foot: deque[tuple[Any, ...]] = deque(maxlen=_FOOT_ROWS)

    def may_be_in(self, text: str) -> bool:
        return bool(self._place and (_LETTER if self._layout.stamped else _SUMMARY).search("\n" + text))

    def check(self, lines: Sequence[int], columns: Sequence[Sequence[str]], kept: np.ndarray | None) -> None:
        """Look at the first cells of the rows that are kept."""
        indices = range(len(lines)) if kept is None else kept.tolist()
        self._foot.extend((lines[at], *(cells[at] for cells in columns)) for at in indices[-_FOOT_ROWS:])
        if not self._place:
            return
        firsts = columns[0] if kept is None else [columns[0][at] for at in indices]
        for found in (_WORD if self._layout.stamped else _SUMMARY).finditer("\n" + "\n".join(firsts)):
            if is_word(found[1]):
                line = next(lines[at] for at, cell in zip(indices, firsts, strict=True) if found[1] in cell)
                raise ValueError(f"line {line} starts with {found[1].strip()[:40]!r}, {_FIX}")

    def check_foot(self) -> None:
        """In the last rows, the label may stand in any column that does not usually hold words."""
        for line, *row in self._foot:
            for at, cell in enumerate(row):
                if SUMMARY_LABEL.fullmatch(cell) and not is_missing(row[self._place]):
                    usual = [other.cells[at] for other in self._layout.body if at < len(other.cells)]
                    if 2 * sum(map(is_word, usual)) <= len(usual):
                        raise ValueError(f"line {line} is labelled {cell.strip()!r}, {_FIX}")

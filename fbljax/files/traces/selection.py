"""The columns beside the samples: those that `where` tests, those that name a link, and the clock."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np

from fbljax.files.results.csv_cells import distinct, plain, real
from fbljax.files.traces.lines import is_number
from fbljax.files.traces.names import choose_column, is_clock, is_link, listing
from fbljax.files.traces.query import Query
from fbljax.files.traces.values import Labels, Readings


class Factors(NamedTuple):
    """A column as its distinct cells, and the place of each row's among them."""

    texts: Sequence[str]
    order: np.ndarray


Cells = Sequence[str] | np.ndarray

_MOST_LINKS = 4096  # a column with more values tells rows apart, not links
_MOST_LINK_COLUMNS = 8
_MOST_SEEN = 13
_DIRECTIONS = {"dl", "ul", "downlink", "uplink"}
_TRUTH = {"true": "1", "false": "0"}
_TIME_OF_DAY = re.compile(r".*(?<!\d)(\d\d?)[:.](\d\d)[:.](\d\d(?:[.,]\d+)?)(?!\d)")
_ZONE = re.compile(r"(?<=\d)[-+]\d\d:\d\d$")


@functools.lru_cache(maxsize=_MOST_LINKS)
def meaning(cell: str) -> str | Decimal:
    """What two spellings of a value share, as 1, 1.0, 0x1 and true do."""
    text = plain(cell)
    try:
        if re.fullmatch(r"0x[0-9a-f]{1,32}", text):
            return Decimal(int(text, 16))
        number = Decimal(_TRUTH.get(text, text).replace(",", "."))
    except InvalidOperation:
        return text
    return number if number.is_finite() and "_" not in text else text


def _factors(cells: Cells | Factors) -> tuple[list[str], np.ndarray]:
    if isinstance(cells, Factors):
        return list(cells.texts), cells.order
    if not isinstance(cells, np.ndarray):
        return distinct(cells)
    values, order = np.unique(cells, return_inverse=True)
    return [x.decode("utf-8", "replace") if isinstance(x, bytes) else str(x) for x in values], order


def _instant(cell: str) -> float:
    """A number, or the seconds since midnight."""
    try:
        return real(cell)
    except ValueError:
        found = _TIME_OF_DAY.match(_ZONE.sub("", cell.strip()[:60]))
        return 3600 * int(found[1]) + 60 * int(found[2]) + real(found[3]) if found else math.nan


def _instants(cells: Cells | Factors) -> np.ndarray:
    if not isinstance(cells, Factors):
        with suppress(TypeError, ValueError):
            return np.array(cells, float)
    texts, order = _factors(cells)
    return np.array(list(map(_instant, texts)))[order]


class _Link:
    """Gathers a column as small numbers, one for each of its values."""

    def __init__(self) -> None:
        self.numbers: dict[str | Decimal, int] = {}
        self.texts: list[str] = []
        self.blocks: list[np.ndarray] = []

    def extend(self, cells: Cells | Factors, kept: np.ndarray | None) -> bool:
        """Returns whether the column may still be a link's."""
        texts, order = _factors(cells)
        order = order if kept is None else order[kept]
        numbers = np.zeros(len(texts), np.int16)
        for place in range(len(texts)) if kept is None else np.flatnonzero(np.bincount(order)):
            number = numbers[place] = self.numbers.setdefault(meaning(texts[place]), len(self.texts))
            if number == len(self.texts):
                self.texts.append(texts[place].strip())
            if number >= _MOST_LINKS:
                return False
        self.blocks.append(numbers[order])
        return True


class Selector:
    """Is shown a table some rows at a time, and says which to keep. The samples are in column `place`."""

    def __init__(self, query: Query, names: Sequence[str], place: int, examples: Sequence[str] = ()) -> None:
        self._names, self._query = names, query
        examples = [*examples, *[""] * len(names)]
        self._tests = [
            (choose_column(names, key, examples, option="where"), set(map(meaning, values)))
            for key, values in query.where.items()
        ]
        self._seen: list[dict[str, None]] = [{} for _ in self._tests]
        others = [at for at in range(len(names)) if at != place]
        links = [at for at in others if is_link(names[at]) or plain(examples[at]) in _DIRECTIONS]
        self._links = {at: _Link() for at in links[:_MOST_LINK_COLUMNS]}
        self._clock = next((at for at in others if query.timed and is_clock(names[at])), None)
        counts = (
            self._clock is not None and self._clock not in self.tested and is_number(examples[self._clock])
        )
        self.numeric_places = [self._clock] if self._clock is not None and counts else []
        self._times: list[np.ndarray] = []
        self._rows: list[np.ndarray] = []
        self._count = 0

    @property
    def tested(self) -> list[int]:
        return [at for at, _ in self._tests]

    @property
    def places(self) -> list[int]:
        """The columns that `keep` may ask for."""
        return sorted({*self.tested, *self._links, *([] if self._clock is None else [self._clock])})

    def rejects(self, row: Sequence[str]) -> bool:
        return any(at < len(row) and meaning(row[at]) not in wanted for at, wanted in self._tests)

    def keep(self, column: Callable[[int], Cells | Factors], count: int) -> np.ndarray | None:
        """The indices of those to keep among the next `count` rows; None for all."""
        kept = None
        if self._tests:
            passed = np.ones(count, bool)
            for (at, wanted), seen in zip(self._tests, self._seen, strict=True):
                texts, order = _factors(column(at))
                passed &= np.array([meaning(text) in wanted for text in texts])[order]
                if len(seen) < _MOST_SEEN:
                    seen |= dict.fromkeys(text.strip() for text in texts[:_MOST_SEEN])
            kept = np.flatnonzero(passed)
            self._rows.append(self._count + kept)
        self._count += count
        self._links = {at: link for at, link in self._links.items() if link.extend(column(at), kept)}
        if self._clock is not None:
            self._times.append(_instants(column(self._clock))[slice(None) if kept is None else kept])
        return kept

    def require_rows(self) -> None:
        if self._rows and not any(rows.size for rows in self._rows):
            asked = " and ".join(
                f"{str(key)[:40]!r} = {' or '.join(repr(x[:40]) for x in values[:8])}"
                for key, values in self._query.where.items()
            )
            held = "; ".join(
                f"{self._title(at)} holds {listing(list(seen), _MOST_SEEN - 1, counted=False)}"
                for at, seen in zip(self.tested, self._seen, strict=True)
            )
            raise ValueError(f"no row has {asked}, as where (--where) asks: {held}")

    def _title(self, at: int) -> str:
        return repr(self._names[at][:40]) if self._names[at] else f"column {at + 1}"

    def added_to(self, readings: Readings) -> Readings:
        links = tuple(
            Labels(self._names[at] or at + 1, link.texts, np.concatenate(link.blocks))
            for at, link in self._links.items()
            if len(link.texts) > 1
        )
        rows, times = (np.concatenate(parts) if parts else None for parts in (self._rows, self._times))
        return readings._replace(links=links, rows=rows, times=times)

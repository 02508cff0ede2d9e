"""The readings in JSON. The keys that lead to a value, joined by points, are the name of its column."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from fbljax.files.traces.cells import Samples
from fbljax.files.traces.json_text import documents
from fbljax.files.traces.names import choose_column, is_signal
from fbljax.files.traces.orientation import runs_across
from fbljax.files.traces.query import Query
from fbljax.files.traces.values import Readings, require_depth

Keys = tuple[str, ...]

ITEM = "item"  # the column of a value's place in a list that each record has, such as one for each antenna
_SURVEYED = 2000  # records in which the keys are looked for first
_MOST_KEYS = 10_000
_ROWS_AT_ONCE = 4096
_KIND = re.compile(r"(?i)(?:msg|message|record|event)?_?(?:type|kind)|event|topic")
_FAILURE = re.compile(r"(?i)err|error|errors|status|timeout|lost|failed|reason|note|comment")
_ROW_KEY = re.compile(r"\d[\d\s:./TZ+-]*")


def _is_row(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not isinstance(node[0], list | dict)


def _numbered(row: Any) -> Any:
    return {str(number): value for number, value in enumerate(row, 1)} if isinstance(row, list) else row


def _shaped(node: Any, in_list: bool) -> Any:
    """Matrices, and the ways in which pandas writes a table, as records or named series."""
    if isinstance(node, list):
        if not (node and _is_row(node[0])):
            return node
        return _numbered(node) if runs_across(len(node), len(node[0])) else list(map(_numbered, node))
    names, rows = node.get("columns"), node.get("data")
    if _is_row(names) and isinstance(rows, list) and all(_is_row(x) and len(x) == len(names) for x in rows):
        return [dict(zip(map(str, names), row, strict=True)) for row in rows]
    if not in_list and len(node) > 1 and all(map(_ROW_KEY.fullmatch, node)):
        first = next(iter(node.values()))
        if not any(isinstance(x, list) for x in (first.values() if isinstance(first, dict) else [first])):
            return list(node.values())
    return node


def _records(path: Path) -> Iterator[tuple[int, Any, bool]]:
    """Each document's line, the document, and whether it is one of several."""
    found = documents(path)
    first = list(itertools.islice(found, 2))
    several = len(first) > 1
    for line, document in itertools.chain(first, found):
        yield line, _numbered(document) if several and _is_row(document) else document, several


class _Survey:
    """The keys that lead to values, with the first of each. `series` are those that may have several."""

    def __init__(self, records: Iterable[tuple[int, Any, bool]]) -> None:
        self.examples: dict[Keys, str] = {}
        self.series: set[Keys] = set()
        self.nested: set[Keys] = set()  # in a list within a list
        self.several = False
        for _, document, self.several in records:
            self._visit(document, (), int(self.several), 0)
        self.paths = sorted(self.examples, key=lambda keys: keys not in self.series)
        self.names = [".".join(keys) for keys in self.paths]

    def _visit(self, node: Any, keys: Keys, lists: int, depth: int) -> None:
        if not isinstance(node, list | dict):
            if not self.examples.get(keys):
                self.examples[keys] = _cell(node)
                if len(self.examples) > _MOST_KEYS:
                    raise ValueError(f"it has more than {_MOST_KEYS:,} different keys, the limit for a trace")
            if lists:
                self.series.add(keys)
            if lists > 1:
                self.nested.add(keys)
            return
        require_depth(depth + 1)
        if isinstance(node := _shaped(node, lists > 0), dict):
            for key, value in node.items():
                self._visit(value, (*keys, key), lists, depth + 1)
        else:
            for value in node[:_SURVEYED] if _is_row(node) else node:
                self._visit(value, keys, lists + 1, depth + 1)

    def choose(self, query: Query) -> int:
        """A setting, which has one value, is no series."""
        count = len(self.series) or len(self.paths)
        if not count:
            raise ValueError("it holds no values")
        return query.choose(self.names[:count], [self.examples[keys] for keys in self.paths])

    def answers(self, query: Query) -> bool:
        """Whether it has the columns that are asked for."""
        try:
            place = self.choose(query)
            for key in query.where:
                choose_column(self.beside(place), key)
        except ValueError:
            return False
        return query.column is not None or is_signal(self.names[place])

    def beside(self, place: int) -> list[str]:
        return self.names + [ITEM] * (self.paths[place] in self.nested and ITEM not in self.names)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return str(value).lower() if isinstance(value, bool) else ""


def _follow(node: Any, keys: Keys, in_list: bool, depth: int = 0) -> Any:
    """What the keys lead to: a value, or a list of them."""
    if not isinstance(node, list | dict):
        return None if keys else node
    require_depth(depth)
    if isinstance(node := _shaped(node, in_list), dict):
        return _follow(node.get(keys[0]), keys[1:], in_list, depth + 1) if keys else None
    values = [_follow(value, keys, True, depth + 1) for value in node]
    return values[0] if len(values) == 1 else values


class _Kinds:
    """Tells a record that lacks its reading from one of another kind, such as a report of the CPU's load."""

    def __init__(self, keys: Keys, records: Callable[[], Iterable[tuple[int, Any, bool]]]) -> None:
        self._keys, self._records = keys, records

    @staticmethod
    def _marks(record: dict[str, Any]) -> set[tuple[str, str]]:
        """Its keys, with the value of one that names a kind. A note of a failure may replace a reading."""
        return {
            (key, _cell(value) if _KIND.fullmatch(key) else "")
            for key, value in record.items()
            if not _FAILURE.fullmatch(key)
        }

    @cached_property
    def _seen(self) -> Counter[tuple[int, bool, tuple[str, str]]]:
        """How often a mark comes at each level, in records that lead on to the samples and in others."""
        seen: Counter[tuple[int, bool, tuple[str, str]]] = Counter()
        for _, document, several in self._records():
            pending = [(document, 0, several)]
            while pending:
                node, level, in_list = pending.pop()
                if not isinstance(node, list | dict) or level == len(self._keys):
                    continue
                if isinstance(node := _shaped(node, in_list), list):
                    pending += [(value, level, True) for value in node]
                    continue
                leads_on = self._keys[level] in node
                seen.update((level, leads_on, mark) for mark in self._marks(node))
                pending.append((node.get(self._keys[level]), level + 1, in_list))
        return seen

    def is_other(self, record: dict[str, Any], level: int) -> bool:
        """One stray key in the very place of a reading is a slip, and makes no kind of record."""
        if self._keys[level] in record:
            return False
        foreign = [mark for mark in self._marks(record) if not self._seen[level, True, mark]]
        if level + 1 < len(self._keys) or len(foreign) > 1:
            return bool(foreign)
        return any(kind or self._seen[level, False, (key, kind)] > 1 for key, kind in foreign)


class _Rows:
    """Gathers a row for each value under `keys`. Other columns come from the records around that value."""

    def __init__(self, samples: Samples, survey: _Survey, kinds: _Kinds) -> None:
        self._kinds = kinds
        self._samples, self._keys = samples, survey.paths[samples.place]
        self._places = samples.selector.places
        self._item = len(survey.paths)
        # Each other column is looked up in the last record that it shares with the samples.
        self._others: list[list[tuple[int, Keys]]] = [[] for _ in range(len(self._keys) + 1)]
        for at in self._places:
            if at != self._item:
                keys = survey.paths[at]
                pairs = zip(keys, self._keys, strict=False)
                shared = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
                self._others[shared].append((at, keys[shared:]))
        self._columns: dict[int, list[str]] = {at: [] for at in (samples.place, *self._places)}
        self._numbers: list[int] = []
        self._count = 0
        self.line = 0  # if there is none, values are numbered

    def gather(self, node: Any, level: int, beside: dict[int, Any], in_list: bool, depth: int = 0) -> None:
        require_depth(depth)
        if isinstance(node, list | dict):
            node = _shaped(node, in_list)
        if isinstance(node, list):
            along = {at: x for at, x in beside.items() if isinstance(x, list) and len(x) == len(node)}
            for index, value in enumerate(node):
                own = beside | {at: values[index] for at, values in along.items()} if along else beside
                self.gather(
                    value, level, own | {self._item: str(index + 1)} if in_list else own, True, depth + 1
                )
        elif isinstance(node, dict) and level < len(self._keys):
            if self._kinds.is_other(node, level):
                return
            if others := self._others[level]:
                beside = beside | {at: _follow(node, keys, in_list) for at, keys in others}
            self.gather(node.get(self._keys[level]), level + 1, beside, in_list, depth + 1)
        else:
            self._add(_cell(node) if level == len(self._keys) else "", beside)

    def _add(self, cell: str, beside: dict[int, Any]) -> None:
        self._count += 1
        self._numbers.append(self.line or self._count)
        for at, cells in self._columns.items():
            cells.append(cell if at == self._samples.place else _cell(beside.get(at)))
        if len(self._numbers) == _ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if self._numbers:
            self._samples.add(self._columns.__getitem__, self._numbers)
        self._columns, self._numbers = {at: [] for at in self._columns}, []


def read_json(path: Path, query: Query) -> Readings:
    records = _records(path)
    first = list(itertools.islice(records, _SURVEYED))
    survey = _Survey(first)
    is_late = len(first) == _SURVEYED and not survey.answers(query)
    if is_late:
        survey = _Survey(_records(path))  # the key may come later
    place = survey.choose(query)
    examples = [survey.examples[keys] for keys in survey.paths]
    samples = Samples(query, survey.beside(place), place, examples, "line" if survey.several else "value")
    kinds = _Kinds(survey.paths[place], lambda: _records(path) if is_late else first)
    rows = _Rows(samples, survey, kinds)
    for line, document, several in itertools.chain(first, records):
        rows.line = line * several
        rows.gather(document, 0, {}, several)
    rows.flush()
    return samples.readings()

"""What the user asks of a log: its column and unit, the rows to keep, and the codes for no reading."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fbljax.files.results.csv_cells import plain, real
from fbljax.files.traces.names import UNITS, Choice, choose_column


@dataclass(frozen=True)
class Missing:
    """The user's codes for no reading. With `all_real`, the user vouches that the log has none."""

    codes: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()
    all_real: bool = False


@dataclass(frozen=True)
class Query:
    """Checked arguments. The log's clock is read only if it is `timed`.

    A reader leaves the names and first values of its columns in `offered`, even if it then refuses the file.
    """

    column: Choice = None
    unit: str | None = None
    missing: Missing = Missing()
    where: Mapping[str | int, Sequence[str]] = field(default_factory=dict)
    member: str | None = None
    timed: bool = False
    offered: list[tuple[str, str]] = field(default_factory=list)

    def offer(self, names: Sequence[str], examples: Sequence[str] = ()) -> None:
        self.offered[:] = zip(names, [*examples, *[""] * len(names)], strict=False)

    def choose(self, names: Sequence[str], examples: Sequence[str] = ()) -> int:
        self.offer(names, examples)
        return choose_column(names, self.column, [example for _, example in self.offered])


def make_query(
    column: Any = None,
    unit: Any = None,
    missing: Any = None,
    where: Any = None,
    member: Any = None,
    timed: bool = False,
) -> Query:
    if unit is not None and (not isinstance(unit, str) or unit.strip().lower() not in UNITS):
        raise ValueError(f"unit = {unit!r} is not valid: it must be db, linear or amplitude")
    if column is not None and not _is_column(column):
        raise ValueError(f"column = {column!r} is not valid: it must be a name, or a number counted from 1")
    if not isinstance(member, str | None):
        raise ValueError(f"member = {member!r} is not valid: it must be the name of a file or a sheet")
    return Query(column, unit and unit.strip().lower(), _missing(missing), _where(where), member, timed)


def _is_column(column: Any) -> bool:
    return isinstance(column, str | numbers.Integral) and not isinstance(column, bool)


def _listed(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        return values.ravel().tolist()
    several = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
    return list(values) if several else [values]


def _missing(missing: Any) -> Missing:
    if missing is None:
        return Missing()
    codes, words = [], set()
    for code in _listed(missing):
        if isinstance(code, bool) or not isinstance(code, str | numbers.Real):
            raise ValueError(
                f"missing = {missing!r} is not valid: it must be a number, a word, or a list of them"
            )
        try:
            codes.append(real(str(code)))
        except ValueError:
            words.add(plain(str(code)))
    return Missing(tuple(codes), frozenset(words), all_real=not codes and not words)


def _where(where: Any) -> dict[str | int, list[str]]:
    if where is None:
        return {}
    wanted = {key: _listed(values) for key, values in where.items()} if isinstance(where, Mapping) else None
    if wanted is None or not all(
        _is_column(key) and values and all(isinstance(x, str | numbers.Real | np.bool_) for x in values)
        for key, values in wanted.items()
    ):
        raise ValueError(
            f"where = {where!r} is not valid: it must give a value or a list of values for each column, "
            "such as {'rnti': 1}"
        )
    return {key: list(map(str, values)) for key, values in wanted.items()}

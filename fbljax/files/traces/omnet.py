"""The readings in OMNeT++'s CSV exports. In CSV-R, a row holds a whole vector in its cell `vecvalue`."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fbljax.files.delimited import Table, find_table, open_text
from fbljax.files.results.versions import parsing
from fbljax.files.traces.cells import Samples
from fbljax.files.traces.names import choose_column, column_number, listing, matching
from fbljax.files.traces.omnet_sheets import Record, find_sheet, sheet_records
from fbljax.files.traces.query import Query
from fbljax.files.traces.selection import Selector
from fbljax.files.traces.text import read_text
from fbljax.files.traces.values import Readings

_IDENTITY = ("run", "module", "name")


def _is_header(cells: list[str]) -> bool:
    return {"name", "vecvalue"} <= {cell.strip().lower() for cell in cells}


def is_omnet(path: Path) -> bool:
    if find_sheet(path):
        return True
    with open_text(path, code_pages=True) as file:
        if "vecvalue" not in file.read(2**14).lower():
            return False
        file.seek(0)
        return find_table(file, _is_header) is not None


def _records(table: Table) -> Iterator[Record]:
    """The vectors and their units. The standard library's reader has a limit on the length of a cell."""
    import pandas as pd

    names = [name.strip().lower() for name in table.header]
    options: dict[str, Any] = {"dtype": str, "na_filter": False, "skipinitialspace": True, "chunksize": 256}
    with parsing("OMNeT++ CSV"):
        for frame in pd.read_csv(table.file, sep=table.separator, names=names, usecols=names, **options):
            for row in frame.to_dict("records"):
                record = {name: cell.strip() for name, cell in row.items()}
                is_unit = record.get("attrname") == "unit"
                if (record["vecvalue"] or is_unit) and not record[names[0]].startswith("#"):
                    yield record


def _spaced(name: str) -> str:
    """`rcvdSinrUl:vector` as `rcvd Sinr Ul`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]{2})", " ", re.sub(r"(?i):vector.*", "", name))


def read_omnet(path: Path, query: Query) -> Readings:
    if sheet := find_sheet(path):
        if column_number(query.column) is not None and sheet.layout != "horizontal":
            return read_text(path, query)  # a column as a spreadsheet counts it
        records = sheet_records(path, sheet)
        if titled := [record for record in records if record.get("title", False) == query.column]:
            records, query = titled, replace(query, column=None)
    else:
        with open_text(path, code_pages=True) as file:
            table = find_table(file, _is_header)
            assert table is not None
            records = list(_records(table))
    if not (vectors := [record for record in records if record["vecvalue"]]):
        raise ValueError("it is an export of OMNeT++ without a vector: export the .vec file, as CSV-R")
    fields = [name for name in vectors[0] if name != "vecvalue"]
    selector = Selector(query, [*fields, "vecvalue"], len(fields))
    kept = selector.keep(lambda at: [vector[fields[at]] for vector in vectors], len(vectors))
    selector.require_rows()
    vector = _chosen(vectors if kept is None else [vectors[at] for at in kept], query)

    units = (
        f" [{record['attrvalue']}]"
        for record in records
        if record.get("attrvalue") and all(record.get(key) == vector.get(key) for key in _IDENTITY)
    )
    columns = [vector["vecvalue"].split(), vector.get("vectime", "").split()]
    if columns[1] and len(columns[0]) != len(columns[1]):
        raise ValueError(
            f"{vector['name'][:60]!r} has {len(columns[0]):,} values for {len(columns[1]):,} times, so it "
            "was cut short, as a spreadsheet does to long cells: export it again"
        )
    names = [vector["name"] + next(units, ""), *["time"] * bool(columns[1])]
    samples = Samples(replace(query, where={}), names, 0, row="value")
    samples.add(columns.__getitem__, np.arange(1, len(columns[0]) + 1))  # type: ignore[arg-type]
    return samples.readings()


def _chosen(vectors: list[Record], query: Query) -> Record:
    names = list(dict.fromkeys(vector["name"] for vector in vectors))
    query.offer(names)
    column = None if str(query.column).strip().lower() == "vecvalue" else query.column
    short = [name.partition(":")[0] for name in names]
    if isinstance(column, str) and not matching(names, column) and matching(short, column):
        place = choose_column(short, column)
    else:
        try:
            place = choose_column(list(map(_spaced, names)), column)
        except ValueError:
            place = choose_column(names, column)
    first, *others = vectors = [vector for vector in vectors if vector["name"] == names[place]]
    if others:
        key = next((x for x in ("module", "run") if any(first.get(x) != y.get(x) for y in others)), None)
        if key is None:
            raise ValueError(f"it holds {names[place][:60]!r} {len(vectors)} times over: keep one row of it")
        values = list(dict.fromkeys(vector[key] for vector in vectors))
        raise ValueError(
            f"it holds {names[place][:60]!r} for {len(values)} {key}s, each a link of its own. Select one "
            f"with where={{{key!r}: ...}} (--where {key}=...): {listing(values)}"
        )
    return first

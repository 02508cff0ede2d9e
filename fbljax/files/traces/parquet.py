"""The readings in a Parquet file."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from fbljax.files.results.versions import parsing
from fbljax.files.traces.cells import Samples
from fbljax.files.traces.extras import optional
from fbljax.files.traces.query import Query
from fbljax.files.traces.selection import Cells
from fbljax.files.traces.values import Readings, require_bytes, require_depth, require_size

Keys = tuple[str, ...]


def read_parquet(path: Path, query: Query) -> Readings:
    parquet = optional("pyarrow.parquet", "parquet")
    with path.open("rb") as stream:
        with parsing("Parquet"):
            file = parquet.ParquetFile(stream)
            schema, metadata = file.schema_arrow, file.metadata
        require_size(metadata.num_rows, "rows")
        paths = list(_leaves(schema, ()))
        if not paths:
            raise ValueError("it has only columns of lists: save one sample to a row")
        names = [".".join(keys) for keys in paths]
        place = query.choose(names)
        samples = Samples(query, names, place, row="row")
        wanted = {names[at] for at in (place, *samples.selector.places)}
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = (group.column(at) for group in groups for at in range(group.num_columns))
        require_bytes(sum(x.total_uncompressed_size for x in chunks if x.path_in_schema in wanted), True)
        first = 1
        for batch in _batches(file, sorted(wanted)):
            samples.add(partial(_cells, batch, paths, place), range(first, first + batch.num_rows))
            first += batch.num_rows
    return samples.readings()


def _leaves(fields: Iterable[Any], keys: Keys) -> Iterator[Keys]:
    from pyarrow import types

    require_depth(len(keys))
    for field in fields:
        if types.is_struct(field.type):
            yield from _leaves(field.type, (*keys, field.name))
        elif not types.is_nested(field.type) and not field.name.startswith("__index_level"):
            yield (*keys, field.name)


def _batches(file: Any, columns: list[str]) -> Iterator[Any]:
    with parsing("Parquet"):
        yield from filter(len, file.iter_batches(columns=columns, use_threads=False))


def _text(cell: bytes) -> str:
    """Some writers store text as bytes. Other bytes, as of an address, are given in hexadecimal."""
    text = cell.decode("utf-8", "replace")
    return text if text.isprintable() and "\ufffd" not in text else cell.hex()


def _cells(batch: Any, paths: list[Keys], place: int, at: int) -> Cells:
    from pyarrow import compute, types

    with parsing("Parquet"):
        first, *inner = paths[at]
        array = compute.struct_field(batch.column(first), inner) if inner else batch.column(first)
        is_number = types.is_floating(array.type) or types.is_integer(array.type)
        if is_number and (at == place or not array.null_count):
            return array.to_numpy(zero_copy_only=False)
        if types.is_dictionary(array.type):
            array = array.dictionary_decode()
        array = getattr(array, "storage", array)  # of an extension type, such as a UUID
        if "binary" in str(array.type):
            return [_text(cell or b"") for cell in array.to_pylist()]
        return array.cast("string").fill_null("").to_pylist()

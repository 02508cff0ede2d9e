"""Which reader a log needs, told by its first bytes."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePosixPath

from fbljax.files.hdf5 import is_hdf5
from fbljax.files.traces.array_files import read_hdf5, read_mat, read_npy, read_npz
from fbljax.files.traces.json_logs import read_json
from fbljax.files.traces.json_text import is_json
from fbljax.files.traces.omnet import is_omnet, read_omnet
from fbljax.files.traces.packing import decompressed, from_tar, from_zip, zip_names
from fbljax.files.traces.parquet import read_parquet
from fbljax.files.traces.query import Query
from fbljax.files.traces.text import read_text
from fbljax.files.traces.values import Readings, require_bytes
from fbljax.files.traces.workbooks import sheet_as_text

_MOST_LAYERS = 3  # of packing, as in a zip of .csv.gz files
_PACKED_ENDINGS = (".gz", ".bz2", ".xz")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or with a password: save it as .xlsx or CSV",
    b"# Created by Octave": "in Octave's own format: save it with -v7",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard: unpack it first",
    b"7z\xbc\xaf\x27\x1c": "a 7-Zip archive: unpack it first",
    b"Rar!\x1a\x07": "a RAR archive: unpack it first",
}


def read_any(path: Path, query: Query) -> Readings:
    require_bytes(path.stat().st_size)
    with ExitStack() as stack:

        @cache
        def scratch() -> Path:
            return Path(
                stack.enter_context(tempfile.TemporaryDirectory("fbljax", ignore_cleanup_errors=True))
            )

        return _read(path, path.name, query, scratch, 0)


def _read(path: Path, name: str, query: Query, scratch: Callable[[], Path], layers: int) -> Readings:
    if layers > _MOST_LAYERS:
        raise ValueError(f"it is packed more than {_MOST_LAYERS} times over, the limit: unpack it first")
    with path.open("rb") as stream:
        start = stream.read(512)
    if not start:
        raise ValueError("the file in it is empty")
    suffix = PurePosixPath(name).suffix.lower()
    if inner := decompressed(path, start, scratch):
        name = PurePosixPath(name).stem if suffix in _PACKED_ENDINGS else name
        return _read(inner, name, query, scratch, layers + 1)
    names = zip_names(path) if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) else None
    if names and "xl/workbook.xml" in names:
        return read_text(sheet_as_text(path, query.member, scratch()), query)
    if names and ("xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names)):
        raise ValueError("it is a workbook of another kind than .xlsx: save it as .xlsx or CSV")
    if names and query.member is None and all(inner.endswith(".npy") for inner in names):
        return read_npz(path, query, scratch())
    if names is not None or (start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]):
        inner, name = (from_tar if names is None else from_zip)(path, query.member, scratch())
        try:
            return _read(inner, name, replace(query, member=None), scratch, layers + 1)
        except ValueError as error:
            raise type(error)(f"in {name[:80]!r}, {error}") from error
    if query.member is not None:
        raise ValueError("it is not an archive or a workbook, so member (--member) has no meaning")
    return _reader(path, start, suffix)(path, query)


def _reader(path: Path, start: bytes, suffix: str) -> Callable[[Path, Query], Readings]:
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"it is {kind}")
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return read_npy
    if not start.startswith(b"MATLAB") and (start.startswith(b"\x89HDF") or is_hdf5(path)):
        return read_hdf5
    if start.startswith(b"PAR1\x15"):
        return read_parquet
    if b"\0" in start[:128] and (suffix == ".mat" or start.startswith(b"MATLAB")):  # save -ascii writes text
        return read_mat
    if is_json(path, suffix):
        return read_json
    return read_omnet if is_omnet(path) else read_text

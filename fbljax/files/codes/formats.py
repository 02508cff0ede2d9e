"""Which reader a file of curves needs, told by its first bytes."""

import tempfile
from pathlib import Path

from fbljax.files.codes.arrays import as_sheet, hdf5_variables, mat_variables, numpy_variables
from fbljax.files.codes.found import Found
from fbljax.files.codes.sheet import interpret
from fbljax.files.codes.sionna import read_json
from fbljax.files.codes.text import read_text
from fbljax.files.delimited import open_text
from fbljax.files.hdf5 import is_hdf5
from fbljax.files.traces.packing import zip_names
from fbljax.files.traces.workbooks import sheet_as_text

_MOST_BYTES = 2**24


def read_any(path: Path) -> Found:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"it is over {_MOST_BYTES >> 20} MiB, which is too large for a table of error rates")
    with path.open("rb") as stream:
        start = stream.read(128)
    packed = zip_names(path) if start.startswith(b"PK\x03\x04") else []
    if is_hdf5(path):
        return interpret(as_sheet(hdf5_variables(path)))
    if start.startswith(b"\x93NUMPY") or (packed and all(name.endswith(".npy") for name in packed)):
        return interpret(as_sheet(numpy_variables(path)))
    if b"\0" in start and (start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        return interpret(as_sheet(mat_variables(path)))
    if "xl/workbook.xml" in packed:
        with tempfile.TemporaryDirectory("fbljax") as scratch:
            return read_any(sheet_as_text(path, None, Path(scratch)))
    with open_text(path, code_pages=True) as file:
        text = file.read(1024)
    if "\0" in text:
        raise ValueError("it is not text, nor a MATLAB, NumPy, HDF5 or Excel file: save the table as CSV")
    return read_json(path) if text.lstrip().startswith("{") else interpret(read_text(path))

"""Results as a table for people. Plain text, so a narrow terminal wraps it and never cuts a number."""

import numpy as np
import xarray as xr

from fbljax.files.results import tidy

_MOST_ROWS = 100
_ROWS_AT_EACH_END = 10


def table(ds: xr.Dataset, saved: bool) -> str:
    """Fixed parameters on one line, then a row a point; only the first and last rows of a long table."""
    total = tidy.row_count(ds)
    shortened = total > _MOST_ROWS
    numbers = np.r_[:_ROWS_AT_EACH_END, total - _ROWS_AT_EACH_END : total] if shortened else np.arange(total)
    columns = []
    for name, values in tidy.rows(ds, numbers).items():
        if name in ds.coords and ds[name].size == 1:
            continue
        is_result = name in ds.data_vars and values.dtype.kind == "f"
        cells = [f"{value:#.6g}" for value in values] if is_result else tidy.short_texts(values)
        if shortened:
            cells.insert(_ROWS_AT_EACH_END, "...")
        units = ds[name].attrs.get("units", "1")
        heading = [name, "" if units == "1" else units]
        width = max(map(len, heading + cells))
        columns.append([text.rjust(width) for text in (*heading, "-" * width, *cells)])
    lines = [", ".join(tidy.fixed_settings(ds)), ""]
    lines += ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if shortened:
        advice = "" if saved else "; --out FILE.csv writes them all"
        lines += ["", f"{len(numbers)} of {total:,} rows shown{advice}"]
    return "\n".join(lines)

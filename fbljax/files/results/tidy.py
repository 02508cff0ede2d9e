"""A Dataset seen as a table, with one row a point and the last dimension changing fastest."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from fbljax.model.parameters import PARAMETERS


def dimensions(ds: xr.Dataset) -> list[str]:
    """The dimensions in the order in which the results have them."""
    widest = sorted(ds.data_vars.values(), key=lambda variable: -variable.ndim)
    return list(dict.fromkeys(str(dim) for variable in widest for dim in variable.dims))


def parameters(ds: xr.Dataset) -> list[str]:
    """The coordinates in their usual order, whichever are swept; dimensions keep their own order."""
    rank = {name: place for place, name in enumerate(PARAMETERS)}
    names = sorted(map(str, ds.coords), key=lambda name: (rank.get(name, len(rank)), name))
    swept = iter(dim for dim in dimensions(ds) if dim in ds.coords)
    return [next(swept) if name in ds.dims else name for name in names]


def row_count(ds: xr.Dataset) -> int:
    return math.prod(ds.sizes.values())


def rows(ds: xr.Dataset, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """The rows with these numbers, as columns: parameters, then results. Reads no other point."""
    dims = dimensions(ds)
    places = np.unravel_index(numbers, [ds.sizes[dim] for dim in dims]) if dims else ()
    index = {dim: xr.Variable("row", place) for dim, place in zip(dims, places, strict=True)}
    return {
        name: np.broadcast_to(ds.variables[name].isel(index, missing_dims="ignore").values, len(numbers))
        for name in [*parameters(ds), *map(str, ds.data_vars)]
    }


def short_texts(values: Iterable[Any]) -> list[str]:
    """Parameter values for people: six digits, or as many more as it takes to tell them apart."""
    array = np.asarray(values)
    if array.dtype.kind != "f":
        return [str(value).lower() if isinstance(value, bool) else str(value) for value in array.tolist()]
    for digits in range(6, 18):
        texts = [f"{value:.{digits}g}" for value in array.tolist()]
        # Six digits would also show eps = 0.9999999 as 1, which is not even in range.
        false_integer = any(
            float(t).is_integer() and float(t) != v for t, v in zip(texts, array, strict=True)
        )
        if len(set(texts)) >= len(np.unique(array)) and not false_integer:
            break
    return texts


def setting(name: str, text: str, units: str) -> str:
    """`m = 200 channel uses`, `theta = 0.01 /bit`, `eps = 0.001`."""
    return f"{name} = {text} {units.removeprefix('1')}".rstrip()


def fixed_settings(ds: xr.Dataset) -> list[str]:
    """A `setting` for each parameter that has one value."""
    return [
        setting(name, short_texts(ds[name].values.ravel())[0], str(ds[name].attrs.get("units", "")))
        for name in parameters(ds)
        if ds[name].size == 1
    ]


def typed(name: str, values: np.ndarray) -> np.ndarray:
    """Counts such as `codewords` as integers again, after a format that holds only reals."""
    whole = name in PARAMETERS and PARAMETERS[name].whole and values.dtype.kind == "f"
    return values.astype(np.int64) if whole and PARAMETERS[name].admits(values).all() else values

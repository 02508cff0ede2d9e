"""MATLAB version 5: a variable for each parameter and result, and a few that describe them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import xarray as xr

from fbljax.files.results import seals, tidy
from fbljax.files.results.formats import Progress
from fbljax.files.results.versions import check_version, parsing
from fbljax.sweeps.labels import FORMAT_VERSION

_LABELS = {"long_name": "long_names", "units": "units"}  # attribute: the struct that holds it
_TITLE = b"MATLAB 5.0 MAT-file, "  # the seal fills the rest of the header's 116 bytes of free text


def write(ds: xr.Dataset, path: Path, progress: Progress) -> None:
    dims, parameters, results = tidy.dimensions(ds), tidy.parameters(ds), list(map(str, ds.data_vars))
    sizes = {dim: ds.sizes[dim] for dim in dims}
    content = {name: _to_matlab(ds[name].values) for name in parameters}
    content |= {name: _to_matlab(ds.variables[name].set_dims(sizes).values) for name in results}
    for attribute, struct in _LABELS.items():
        content[struct] = {
            name: v.attrs[attribute] for name, v in ds.variables.items() if attribute in v.attrs
        }
    content |= {
        "dims": _cells(dims),
        "parameters": _cells(parameters),
        "results": _cells(results),
        "attrs": {key: value for key, value in ds.attrs.items() if key != "format_version"},
        # Last, so that a file cut short between two variables is refused.
        "format_version": float(FORMAT_VERSION),
    }
    with path.open("wb") as file:  # compression is what gives each variable a checksum
        scipy.io.savemat(file, content, oned_as="column", long_field_names=True, do_compression=True)
        file.seek(0)
        file.write(_TITLE)
    seals.seal(path, len(_TITLE))


def read(path: Path) -> xr.Dataset:
    seals.verify(path, len(_TITLE))
    with parsing("MATLAB version 5"), path.open("rb") as file:
        content = scipy.io.loadmat(file, mat_dtype=True)
        version = content["format_version"].item() if "format_version" in content else None
    check_version(version)
    with parsing("fbljax .mat"):
        return _dataset(content, int(version or 0))


def _dataset(content: dict[str, Any], version: int) -> xr.Dataset:
    dims, parameters, results = (
        _from_matlab(content[key]).ravel() for key in ("dims", "parameters", "results")
    )
    shape = tuple(content[dim].size for dim in dims)
    labels = {attribute: _fields(content[struct]) for attribute, struct in _LABELS.items()}

    def variable(name: str, over: list[str], sizes: tuple[int, ...]) -> tuple[Any, ...]:
        values = tidy.typed(name, _from_matlab(content[name]))
        # MATLAB adds and drops dimensions of length 1; any other change would scramble the points.
        if [n for n in values.shape if n != 1] != [n for n in sizes if n != 1]:
            raise ValueError(f"{name} has size {values.shape} where its axes give {sizes}")
        return (
            over,
            values.reshape(sizes),
            {key: known[name] for key, known in labels.items() if name in known},
        )

    coords = {
        name: variable(name, [name], (content[name].size,))
        if name in dims.tolist()
        else variable(name, [], ())
        for name in parameters.tolist()
    }
    data = {name: variable(name, dims.tolist(), shape) for name in results.tolist()}
    return xr.Dataset(data, coords, {"format_version": version, **_fields(content["attrs"])})


def _cells(texts: Iterable[str]) -> np.ndarray:
    return np.array([str(text) for text in texts], dtype=object)


def _to_matlab(values: np.ndarray) -> Any:
    if values.dtype.kind in "iu":
        return values.astype(np.float64)  # in MATLAB, arithmetic with an integer rounds its result
    if values.dtype.kind in "fb":
        return values
    return _cells(values) if values.ndim else str(values.item())


def _from_matlab(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return np.array(["".join(cell) for cell in values.flat], dtype=str)
    return np.array("".join(values)) if values.dtype.kind == "U" else values


def _fields(struct: np.ndarray) -> dict[str, Any]:
    return {name: _from_matlab(struct[name].item()).item() for name in struct.dtype.names or ()}

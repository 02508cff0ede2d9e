"""Results as an xarray Dataset, and whether one fits in memory."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import xarray as xr

from fbljax._version import __version__
from fbljax.sweeps.labels import FORMAT_VERSION, attributes
from fbljax.sweeps.spec import Spec

_DEFAULTS = {
    "fading": "Rayleigh()",
    "power": "constant",
    "code": "normal",
    "clip": False,
    "log_term": False,
    "rule": "accurate",
}
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def readable(size: float) -> str:
    power = int(np.clip(np.log2(max(float(size), 1)) // 10, 0, 6))
    return f"{size / 1024**power:,.1f} {['bytes', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'][power]}"


def require_memory(spec: Spec) -> None:
    needed = spec.size * sum(spec.dtype_of(name).itemsize for name in spec.task.results)
    if needed < 2**27:
        return
    free = psutil.virtual_memory().available
    if _CONTAINER_LIMIT.exists() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        free = min(free, int(limit) - psutil.Process().memory_info().rss)
    if needed > 0.9 * free:
        grid = " x ".join(f"{size:,} {name}" for name, size in spec.sizes.items())
        raise ValueError(
            f"the grid is too large for memory: {spec.size:,} points ({grid}) need {readable(needed)}, and "
            f"{readable(free)} is free. Use fewer values, or stream the results to disk with "
            'store="study.zarr" (--out study.zarr)'
        )


def describe_sweep(spec: Spec) -> dict[str, Any]:
    """The attributes of the Dataset: strings and numbers only, which every file format can hold."""
    attrs: dict[str, Any] = {"format_version": FORMAT_VERSION, "fbljax_version": __version__}
    attrs |= {"scheme": spec.task.scheme.label, "dtype": spec.dtype.name}
    for name, label in spec.labels.items():
        attrs[name] = (
            int(label) if label.dtype == bool and not label.ndim else ", ".join(map(str, label.flat))
        )
    return attrs


def coordinates(spec: Spec) -> dict[str, tuple]:
    """Every number, and every option that is an axis or not the default."""
    options = {name: x for name, x in spec.labels.items() if x.ndim or x.item() != _DEFAULTS.get(name)}
    return {name: ((name,) * x.ndim, x, attributes(name)) for name, x in (spec.numbers | options).items()}


def _variable(dims: tuple[str, ...], values: Any, attrs: dict) -> xr.Variable:
    """Given a plain array, xarray imports Dask to check its type, which takes longer than most sweeps."""
    return xr.Variable(dims, values, attrs, fastpath=isinstance(values, np.ndarray))


def assemble(spec: Spec, dims: tuple[str, ...], results: dict[str, np.ndarray], attrs: dict) -> xr.Dataset:
    """The Dataset, with its dimensions in the documented order. No result is copied."""
    order = tuple(spec.sizes)
    axes = [dims.index(name) for name in order]
    main = spec.task.main
    variables = {
        name: _variable(order, x.transpose(axes), attributes(name, main)) for name, x in results.items()
    }
    coords = {
        name: _variable(axis, pd.Index(x) if axis and x.dtype.kind in "fi" else x, labels)
        for name, (axis, x, labels) in coordinates(spec).items()
    }
    return xr.Dataset(variables, coords, attrs)

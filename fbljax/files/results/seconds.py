"""A sweep that has a `bandwidth`, in seconds and bits a second. One hertz is one channel use a second."""

import numpy as np
import xarray as xr

from fbljax.sweeps.labels import attributes

_ADDED = {"delay": "delay_s", "arrival_rate": "arrival_bps", "effective_rate": "effective_bps"}
_PREFIXES = {-9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


def _converted(ds: xr.Dataset, name: str) -> xr.DataArray:
    return ds[name] * ds["m"] / ds["bandwidth"] if name == "delay" else ds[name] * ds["bandwidth"]


def with_seconds(ds: xr.Dataset) -> xr.Dataset:
    """With `delay_s` and the rate in bit/s as further results, for a file."""
    if "bandwidth" not in ds.coords:
        return ds
    like = next(iter(ds.data_vars.values()))
    added = {
        new: (like.dims, _converted(ds, name).variable.set_dims(dict(like.sizes)).values, attributes(new))
        for name, new in _ADDED.items()
        if name in ds.variables
    }
    return ds.assign(added)


def in_seconds(ds: xr.Dataset) -> xr.Dataset:
    """With delays and rates themselves converted, for people. A delay stays in blocks if `m` varies."""
    if "bandwidth" not in ds.coords or ds["bandwidth"].ndim:
        return ds
    hertz = float(ds["bandwidth"])
    for name in (*_ADDED, "rate", "rate_opt", "bandwidth"):
        if name not in ds.variables or (name == "delay" and ("m" not in ds.coords or ds["m"].size > 1)):
            continue
        variable = ds.variables[name]
        factor, unit = (1.0, "Hz") if name == "bandwidth" else (hertz, "bit/s")
        if name == "delay":
            factor, unit = ds["m"].item() / hertz, "s"
        size = factor * (float(variable.max()) if name in ds.coords else 1)  # no result of a store is read
        power = int(
            np.clip(3 * (np.log10(size * 1.001 + 1e-300) // 3), *((-9, 0) if name == "delay" else (0, 9)))
        )
        units = _PREFIXES[power] + unit
        values = variable.data * (factor / 10.0**power)
        if name in ds.coords:  # 0.3 ms, and not 0.30000000000000004
            values = np.reshape([float(f"{x:.13g}") for x in np.ravel(values)], variable.shape)
        changed = {name: (variable.dims, values, variable.attrs | {"units": units})}
        ds = ds.assign_coords(changed) if name in ds.coords else ds.assign(changed)
    return ds

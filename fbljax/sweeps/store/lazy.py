"""A store as a Dataset of Dask arrays, which never pass for those of another store. Loads no JAX."""

from typing import Any

import numpy as np
import xarray as xr

from fbljax.sweeps.store.chunks import Store


class _Source:
    """An array in a store, which is read by path and so must still be there afterwards."""

    def __init__(self, store: Store, variable: xr.Variable) -> None:
        self.store, self.variable = store, variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            return self.variable[key].values
        finally:
            self.store.require_in_place()


def _in_chunks(store: Store, variable: xr.Variable) -> xr.Variable:
    import dask.array

    # Dask takes arrays of one name for the same, and what a path holds can change: name=False is a new name.
    source, meta = _Source(store, variable), np.empty((0,) * variable.ndim, variable.dtype)
    data = dask.array.from_array(
        source, variable.encoding.get("chunks", variable.shape), name=False, fancy=False, meta=meta
    )
    return variable.copy(deep=False, data=data)


def open_dataset(store: Store) -> xr.Dataset:
    """Only the coordinates and the scalars are read."""
    from zarr.storage import LocalStore

    files: Any = LocalStore(store.path, read_only=True)
    ds = xr.open_dataset(files, engine="zarr", zarr_format=2, consolidated=True, cache=False)
    # Zarr keeps no order among its arrays.
    rank = {name: i for i, name in enumerate((*store.arrays, *store.record["sweep"]))}
    variables = {
        name: _in_chunks(store, x) if x.ndim and name in ds.data_vars else x.compute()
        for name, x in sorted(ds.variables.items(), key=lambda item: rank.get(item[0], len(rank)))
    }
    store.require_in_place()
    results = {name: x for name, x in variables.items() if name in ds.data_vars}
    coordinates = {name: x for name, x in variables.items() if name in ds.coords}
    return xr.Dataset(results, coordinates, ds.attrs).drop_encoding()

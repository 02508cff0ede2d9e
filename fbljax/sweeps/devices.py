"""Kernel calls: one tile on the default device, or a tile on each local device."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fbljax.analysis.link import Options
from fbljax.numerics import compiled
from fbljax.numerics.trees import with_new_views
from fbljax.sweeps.kernels import Results, Tile, tile_results
from fbljax.sweeps.spec import Task

Arrays = dict[str, np.ndarray]

# We give each core a tile. Left alone, XLA would also split every loop of a tile among the cores.
tile_jit = partial(jax.jit, compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})
compute_tile = tile_jit(tile_results, static_argnames=("task", "product"))


@partial(tile_jit, static_argnames=("task", "product", "mesh"))
def compute_stack(options: Options, stack: Tile, task: Task, product: bool, mesh: Mesh) -> Results:
    """`tile_results` along a leading axis with an entry for each device.

    A device gets a whole tile, so it picks the nodes that one device alone would, and none waits for another.
    """

    def one(options: Options, stack: Tile) -> Results:
        results = tile_results(options, jax.tree.map(lambda x: x[0], stack), task, product)
        return {name: y[None] for name, y in results.items()}

    split = PartitionSpec(*mesh.axis_names)
    sharded = jax.shard_map(
        one, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return sharded(options, stack)


def compute_tiles(
    options: Options, tiles: list[Any], task: Task, product: bool, dtype: np.dtype, devices: int = 1
) -> list[Arrays]:
    """The results of tiles of one shape, no more of them than `devices`."""
    tiles = [jax.tree.map(lambda x: x.astype(dtype, copy=False), tuple(tile)) for tile in tiles]
    options = with_new_views(options)  # the recheck may be using them in another precision
    with jax.enable_x64(dtype == np.float64):  # set here, because threads and workers do not inherit it
        if devices == 1:
            results = compiled.call(compute_tile, options, *tiles, task=task, product=product)
            return [{name: np.asarray(y) for name, y in results.items()}]
        stack = jax.tree.map(lambda *xs: np.stack(xs), *tiles, *tiles[-1:] * (devices - len(tiles)))
        mesh = Mesh(np.array(jax.local_devices()[:devices]), ("tiles",))
        results = jax.device_get(compute_stack(options, stack, task, product, mesh))
    return [{name: y[i] for name, y in results.items()} for i in range(len(tiles))]

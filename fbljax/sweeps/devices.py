"""Compiled calls: one tile on the default device, or a tile on each local device."""

from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fbljax.engine.link import Options, Values
from fbljax.engine.running import cache
from fbljax.engine.running.questions import Kernel, Results, answer_tile

Arrays = dict[str, np.ndarray]

# We give each core a tile. Left alone, XLA would also split every loop of a tile among the cores.
tile_jit = partial(jax.jit, compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})


def tile_results(options: Options, values: Values, kernel: Kernel, names: tuple[str, ...]) -> Results:
    results = answer_tile(kernel, options, values)
    return {name: results[name] for name in names}


compute_tile = tile_jit(tile_results, static_argnames=("kernel", "names"))


@partial(tile_jit, static_argnames=("kernel", "names", "mesh"))
def compute_stack(
    options: Options, stack: Values, kernel: Kernel, names: tuple[str, ...], mesh: Mesh
) -> Results:
    """`tile_results` along a leading axis with an entry for each device.

    A device gets a whole tile, so it picks the nodes that one device alone would, and none waits for another.
    """

    def one(options: Options, stack: Values) -> Results:
        results = tile_results(options, jax.tree.map(lambda x: x[0], stack), kernel, names)
        return {name: y[None] for name, y in results.items()}

    split = PartitionSpec(*mesh.axis_names)
    sharded = jax.shard_map(
        one, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return sharded(options, stack)


def compute_tiles(
    options: Options,
    tiles: list[Arrays],
    kernel: Kernel,
    names: tuple[str, ...],
    dtype: np.dtype,
    devices: int = 1,
) -> list[Arrays]:
    """The results of tiles of one shape, no more of them than `devices`.

    Only the calling thread waits for their copy to the host, so another thread's call runs meanwhile.
    """
    dtype = options.working_type(dtype)
    tiles, options = jax.tree.map(lambda x: x.astype(dtype), tiles), options.in_precision(dtype)
    with jax.enable_x64(dtype == np.float64):  # set here, because threads and workers do not inherit it
        if devices == 1:
            return [jax.device_get(cache.call(compute_tile, options, *tiles, kernel=kernel, names=names))]
        stack = jax.tree.map(lambda *xs: np.stack(xs), *tiles, *tiles[-1:] * (devices - len(tiles)))
        mesh = Mesh(np.array(jax.local_devices()[:devices]), ("tiles",))
        results = jax.device_get(compute_stack(options, stack, kernel, names, mesh))
    return [{name: y[i] for name, y in results.items()} for i in range(len(tiles))]

"""Compiled calls: one tile on the default device, or a tile on each local device."""

from contextlib import nullcontext
from functools import partial
from threading import Semaphore
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fbljax.engine.link import Options, Values
from fbljax.engine.running import cache, jobs
from fbljax.engine.running.questions import Kernel, Results, answer, traced

Arrays = dict[str, np.ndarray]

# We give each core a tile. Left alone, XLA would also split every loop of a tile among the cores.
_tile_jit = partial(jax.jit, compiler_options={"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})
_DEVICE_TURNS = Semaphore(jobs.CALLS_ON_A_DEVICE)


def tile_results(
    options: Options, plan: Any, values: Values, kernel: Kernel, names: tuple[str, ...]
) -> Results:
    """The kernel's results of these names."""
    results = traced(partial(answer, kernel, options, plan), kernel.rounds, values)
    return {name: results[name] for name in names}


compute_tile = _tile_jit(tile_results, static_argnames=("kernel", "names"))


@partial(_tile_jit, static_argnames=("kernel", "names", "mesh"))
def compute_stack(
    options: Options, plan: Any, stack: Values, kernel: Kernel, names: tuple[str, ...], mesh: Mesh
) -> Results:
    """`tile_results` along a leading axis with an entry for each device, so that none waits for another."""

    def one(options: Options, plan: Any, stack: Values) -> Results:
        results = tile_results(options, plan, jax.tree.map(lambda x: x[0], stack), kernel, names)
        return {name: y[None] for name, y in results.items()}

    whole = PartitionSpec()
    split = PartitionSpec(*mesh.axis_names)
    sharded = jax.shard_map(one, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False)
    return sharded(options, plan, stack)


def compute_tiles(
    options: Options,
    plan: Any,
    tiles: list[Arrays],
    kernel: Kernel,
    names: tuple[str, ...],
    dtype: np.dtype,
    devices: int = 1,
) -> list[Arrays]:
    """The results of tiles of one shape, no more of them than `devices`, computed in `dtype`.

    Only the calling thread waits for their copy to the host, so another thread's call runs meanwhile.
    """
    plan, tiles = jax.tree.map(lambda x: np.asarray(x, dtype), (plan, tiles))
    options = options.in_precision(dtype)
    turn = nullcontext() if jobs.device_memory() is None else _DEVICE_TURNS
    with turn, jax.enable_x64(dtype == np.float64):  # set here, because threads and workers do not inherit it
        if devices == 1:
            return [
                jax.device_get(cache.call(compute_tile, options, plan, *tiles, kernel=kernel, names=names))
            ]
        stack = jax.tree.map(lambda *xs: np.stack(xs), *tiles, *tiles[-1:] * (devices - len(tiles)))
        mesh = Mesh(np.array(jax.local_devices()[:devices]), ("tiles",))
        results = jax.device_get(compute_stack(options, plan, stack, kernel, names, mesh))
    return [{name: y[i] for name, y in results.items()} for i in range(len(tiles))]

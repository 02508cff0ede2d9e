"""The one vectoriser: a scalar function over broadcast arguments, in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Array) -> Array:
    """Whether any flag is set, across a `vmap` too, so that a `cond` on it still runs only one branch."""
    return flags.any()


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


def map_broadcast(f: Callable[[dict[str, Array]], Any], values: dict[str, Array], batch: int) -> Any:
    """`f` at every point of the broadcast `values`, at most `batch` points at a time, in reverse mode too."""
    shape = jnp.broadcast_shapes(*(value.shape for value in values.values()))
    if not shape:
        return f(values)
    size = math.prod(shape)
    shared = {name: value for name, value in values.items() if not value.shape}
    flat = {name: jnp.broadcast_to(value, shape).ravel() for name, value in values.items() if value.shape}
    mapped = jax.vmap(lambda point: f(shared | point))
    if size <= batch:
        return jax.tree.map(lambda y: y.reshape(shape + y.shape[1:]), mapped(flat))
    count = -(-size // batch)
    batch = -(-size // count)
    blocks = jax.tree.map(lambda x: jnp.pad(x, (0, count * batch - size), "edge").reshape(count, batch), flat)
    results = lax.map(jax.checkpoint(mapped, prevent_cse=False), blocks)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:size].reshape(shape + y.shape[2:]), results)

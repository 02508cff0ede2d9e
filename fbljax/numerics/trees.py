"""Frozen dataclasses as pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(default: Any) -> Any:
    """A field that is part of the tree's structure: changing it compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are leaves, except those made with `static`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def with_new_views(tree: T) -> T:
    """`tree` with each NumPy array under a new identity.

    While a trace holds a NumPy array, JAX hands it to all other code in that trace's precision, and fails
    where the precisions differ. We mix them, so an array that outlives one call must not reach JAX itself.
    """
    return jax.tree.map(lambda x: x.view() if type(x) is np.ndarray else x, tree)

"""Classes as pytrees, so that their objects pass through `jit`, `vmap` and `grad`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")


def static(default: Any) -> Any:
    """A dataclass field that is part of the tree's structure, so that changing it compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are leaves, except those made with `static`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@functools.cache
def register_by_attributes(cls: type, is_child: Callable[[str, Any], bool]) -> None:
    """Make `cls` a pytree of its objects' attributes, unless it is a pytree already.

    Args:
        is_child: takes an attribute's name and value, and says if it is a leaf or subtree. The other
            attributes are the tree's structure, and must be hashable.
    """

    def flatten(node: Any) -> tuple[list, tuple]:
        children = {name: value for name, value in vars(node).items() if is_child(name, value)}
        structure = tuple(item for item in vars(node).items() if item[0] not in children)
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in children.items()]
        return keyed, (tuple(children), structure)

    def unflatten(layout: tuple, children: Any) -> Any:
        names, structure = layout
        node: Any = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True), **dict(structure))
        return node

    with contextlib.suppress(ValueError):  # JAX refuses to register a class twice
        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer of `jit`, `vmap` or `grad`, and so has no value to look at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def with_new_views(tree: T) -> T:
    """`tree` with each NumPy array replaced by a new view of the same data.

    While a trace holds a NumPy array, JAX hands it to all other code in that trace's precision, and fails
    where the precisions differ. We mix them, so an array that outlives one call must not reach JAX itself.
    """
    return jax.tree.map(lambda x: x.view() if type(x) is np.ndarray else x, tree)

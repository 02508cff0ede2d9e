"""A user's scalar JAX function, made safe to pass through `jit`."""

import hashlib
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from fbljax.numerics.trees import is_traced, pytree, static

_TRACING = threading.RLock()


@dataclass(frozen=True)
class _Code:
    """Equal only while it computes the same thing, so a function of a changed global compiles anew."""

    function: Callable = field(compare=False)
    identity: int
    fingerprint: str
    arity: int = 1


def elementwise(function: Callable[..., Any], x: Array, *others: Array) -> Array:
    """A function of single numbers at every element of arrays of one shape, in the type of `x`."""

    def one(*scalars: Array) -> Array:
        return jnp.asarray(function(*scalars)).astype(x.dtype).reshape(())

    return jax.vmap(one)(*(y.astype(x.dtype).ravel() for y in (x, *others))).reshape(x.shape)


def _trace(function: Callable[..., Any], dtype: Any, arity: int) -> tuple[Jaxpr, list]:
    """The computation of `function` on single numbers, and its constants, with copies of the NumPy ones.

    No trace of ours may keep a user's table, for the reason given at `with_new_views`.
    """
    with _TRACING:
        traced = jax.make_jaxpr(lambda *xs: jnp.asarray(function(*xs)))(
            *[jax.ShapeDtypeStruct((), dtype)] * arity
        )
        jaxpr, consts = traced.jaxpr, [c if isinstance(c, Array) else np.array(c) for c in traced.consts]
        del traced
    return jaxpr, consts


@pytree
class UserFunction:
    """Maps arrays elementwise. Traced values that it closes over are leaves, so they have gradients."""

    leaves: tuple
    code: _Code = static(None)

    def __call__(self, *xs: Any) -> Array:
        jaxpr, consts = _trace(lambda *ys: self.code.function(*ys, *self.leaves), xs[0].dtype, len(xs))
        return elementwise(lambda *ys: jax.core.eval_jaxpr(jaxpr, consts, *ys)[0], *xs)

    @property
    def fingerprint(self) -> str:
        """The same in any process for the same computation."""
        return _digest(self.code.fingerprint, jax.tree.leaves(self.leaves))


def functions_in(tree: Any) -> list[UserFunction]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, UserFunction))
    return [node for node in nodes if isinstance(node, UserFunction)]


def _digest(text: str, arrays: list) -> str:
    digest = hashlib.sha256(re.sub(r" at (0x\w+|\S+:\d+)", "", text).encode())
    for array in arrays:
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()[:16]


def _apply(*arguments: Any) -> Array:
    return arguments[-1](*arguments[:-1])


def user_function(name: str, function: Any, takes: str = "one gain", arity: int = 1) -> UserFunction:
    """Check that JAX can trace `function` from single numbers to one number, and wrap it."""
    if isinstance(function, UserFunction):
        return function
    probe = jnp.ones((), float)
    try:
        # A fresh lambda, or JAX would reuse a trace made before the function's globals changed.
        traced, result = jax.make_jaxpr(lambda *xs: jnp.asarray(function(*xs)), return_shape=True)(
            *[probe] * arity
        )
    except TypeError as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"{name} must be a JAX function of {takes}: write it with jax.numpy, and with jnp.where "
            f"in place of if. Tracing it failed with: {reason}"
        ) from error
    if result.size != 1 or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} must return one real number for {takes}: it returned {result.dtype}{result.shape}"
        )
    if not jax.tree_util.all_leaves([function]):
        return UserFunction((function,), _Code(_apply, 0, _digest(str(traced), []), arity))
    if is_traced(traced.consts):
        jaxpr, probe_type, types = traced.jaxpr, probe.dtype, [jnp.result_type(c) for c in traced.consts]

        def closed(*arguments: Array) -> Array:
            consts = tuple(c.astype(dtype) for c, dtype in zip(arguments[arity:], types, strict=True))
            return jax.core.eval_jaxpr(jaxpr, consts, *(x.astype(probe_type) for x in arguments[:arity]))[0]

        return UserFunction(tuple(traced.consts), _Code(closed, id(closed), "", arity))
    return UserFunction((), _Code(function, id(function), _digest(str(traced), traced.consts), arity))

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

from fbljax.numerics.forks import require_compiler
from fbljax.numerics.trees import is_traced, pytree, static

_TRACING = threading.RLock()


@dataclass(frozen=True)
class _Code:
    """A function as static data. Two are equal only if they compute the same thing.

    So a function of a global that has changed compiles anew.

    Attributes:
        identity: the function's `id`, or zero if the function itself is among the leaves.
        fingerprint: a digest of its trace.
        arity: how many numbers it takes, before any leaves.
    """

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
        jaxpr = traced.jaxpr
        consts = [c if isinstance(c, Array) else np.array(c) for c in traced.consts]
        del traced
    return jaxpr, consts


@pytree
class UserFunction:
    """A user's function of single numbers, as a pytree that maps arrays elementwise.

    Traced values that the function closes over are its `leaves`, so they have gradients.
    """

    leaves: tuple
    code: _Code = static(None)

    def __call__(self, *xs: Any) -> Array:
        jaxpr, consts = _trace(lambda *ys: self.code.function(*ys, *self.leaves), xs[0].dtype, len(xs))
        return elementwise(lambda *ys: jax.core.eval_jaxpr(jaxpr, consts, *ys)[0], *xs)

    @property
    def fingerprint(self) -> str:
        """A digest that is the same in any process for the same computation."""
        return _digest(self.code.fingerprint, jax.tree.leaves(self.leaves))


def functions_in(tree: Any) -> list[UserFunction]:
    """The users' functions anywhere in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, UserFunction))
    return [node for node in nodes if isinstance(node, UserFunction)]


def _digest(text: str, arrays: list) -> str:
    """A hash of a trace's text, less its addresses and line numbers, and of its constants."""
    digest = hashlib.sha256(re.sub(r" at (0x\w+|\S+:\d+)", "", text).encode())
    for array in arrays:
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()[:16]


def _apply(*arguments: Any) -> Array:
    """Call the last argument with the others."""
    return arguments[-1](*arguments[:-1])


def user_function(name: str, function: Any, takes: str = "one gain", arity: int = 1) -> UserFunction:
    """`function` as a `UserFunction`, or a ValueError if JAX cannot trace it from numbers to one number.

    Args:
        name, takes: the argument's name and what the function takes, for the error's message.
        arity: how many numbers it takes.
    """
    if isinstance(function, UserFunction):
        return function
    require_compiler(f"a function for {name}")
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
        jaxpr = traced.jaxpr
        probe_type = probe.dtype
        types = [jnp.result_type(c) for c in traced.consts]

        def closed(*arguments: Array) -> Array:
            consts = tuple(c.astype(dtype) for c, dtype in zip(arguments[arity:], types, strict=True))
            return jax.core.eval_jaxpr(jaxpr, consts, *(x.astype(probe_type) for x in arguments[:arity]))[0]

        return UserFunction(tuple(traced.consts), _Code(closed, id(closed), "", arity))
    return UserFunction((), _Code(function, id(function), _digest(str(traced), traced.consts), arity))

"""`xp`: one array namespace for two back ends, so that each formula and algorithm is written once.

It is JAX, except in a thread that is inside `on_host`, where NumPy interprets the same code. NumPy answers at
once, and can size an array by its values. JAX has derivatives and runs on any device, but compiles first and
needs fixed sizes. Both offer the functions of `numpy`, and those of `_Jax` below.

Arrays of operating points broadcast. A method adds its own axis, of nodes or trial values, in front of them.
"""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbljax.numerics import elementary

T = TypeVar("T")
_DIFFERENCE = 1e-4  # the step of NumPy's central differences


class _Jax:
    eager = False
    once = staticmethod(elementary.once)
    freeze = staticmethod(lax.stop_gradient)
    fused_exp = staticmethod(elementary.fused_exp)
    log_of_positive = staticmethod(elementary.log_of_positive)
    log = staticmethod(elementary.log)
    log1p = staticmethod(elementary.log1p)
    exprel = staticmethod(elementary.exprel)
    erfc = staticmethod(lax.erfc)
    lgamma = staticmethod(lax.lgamma)
    q_inverse = staticmethod(elementary.q_inverse)
    while_loop = staticmethod(lax.while_loop)
    scan = staticmethod(lax.scan)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def array(self, x: Any, dtype: Any = None) -> Array:
        """A JAX array of a copy. JAX would remember the original in the precision of its first trace."""
        return jnp.array(x.copy() if isinstance(x, np.ndarray) else x, dtype)

    def fused_expm1(self, x: Array) -> Array:
        """exp(x) − 1, in a form that vectorises."""
        return x * elementary.exprel(x)

    def repeat_loop(self, count: Any, body: Callable[[Any, T], T], state: T) -> T:
        """The state after `body(number, state)` has run for each number below `count`."""
        return lax.fori_loop(0, count, body, state)

    def with_zeros(self, f: Callable[[Array], T], x: Array) -> tuple[Callable[[Array], T], T]:
        """`f`, and zeros like its results at `x`. It is traced once, for those and for a loop."""
        jitted = jax.jit(f)
        return jitted, jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), jitted.eval_shape(x))

    def known(self, flags: Array) -> bool | None:
        """The value of all the flags if they are known to agree, or else None. It lets a caller skip work."""
        return bool(flags) if isinstance(flags, bool | np.bool_) else None

    def cond(self, flag: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
        """What one of the two functions returns. If the flag is known, the other is not even traced."""
        known = self.known(flag)
        return lax.cond(flag, yes, no) if known is None else yes() if known else no()

    def count(self, needed: Array, usual: int) -> int:
        """The length of an axis: what is `needed` if that can be known, or else the `usual` one."""
        return usual

    def slope(self, f: Callable[[Array], T], x: Array) -> tuple[T, T]:
        """f(x) and its elementwise derivative, for an x of full rank. NumPy's has about eight digits."""
        return jax.jvp(f, (x,), (jnp.ones_like(x),))

    def gradient(self, f: Callable[..., Array], *xs: Array) -> tuple[Array, Array]:
        """f(*xs), and along a new first axis its elementwise derivative by each x. All have full rank."""

        def along_one(weights: Array) -> tuple[Array, Array]:
            tangents = tuple(jnp.full_like(x, weights[i]) for i, x in enumerate(xs))
            return jax.jvp(f, xs, tangents)

        return jax.vmap(along_one, out_axes=(None, 0))(jnp.eye(len(xs), dtype=xs[0].dtype))

    def product(self, a: Array, b: Array) -> Array:
        """The matrix product, at full precision on a GPU too."""
        return jnp.matmul(a, b, precision="highest")

    def einsum(self, subscripts: str, *arrays: Array) -> Array:
        return jnp.einsum(subscripts, *arrays, precision="highest")

    def by_group(self, kind: str, values: Array, groups: Array, count: int) -> Array:
        """The "sum" or "max" along the first axis within each of `count` sorted groups, none empty."""
        return getattr(jax.ops, f"segment_{kind}")(values, groups, count, indices_are_sorted=True)

    def top(self, values: Array, count: int) -> Array:
        """The indices of the `count` largest values along the first axis."""
        return jnp.moveaxis(lax.top_k(jnp.moveaxis(values, 0, -1), count)[1], -1, 0)

    def put(self, array: Array, places: Array, values: Array) -> Array:
        """A copy of `array` with, for each point, these values at `places` along the first axis."""
        return jnp.put_along_axis(array, places, values, 0, inplace=False)

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        """A copy of `array` with the elements at `index` replaced."""
        return array.at[index].set(values)

    def pick(self, table: Array, places: Array) -> Array:
        """For each point, the entries of `table` at `places` along the first axis."""
        return jnp.take_along_axis(table, places, 0, mode="promise_in_bounds")


class _NumPy:
    """The functions of `_Jax`, interpreted."""

    eager = True
    fused_exp = np.exp
    fused_expm1 = np.expm1
    log_of_positive = np.log
    product = np.matmul

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @functools.cached_property
    def _special(self) -> Any:
        from scipy import special

        return special

    def once(self, x: T) -> T:
        return x

    freeze = once

    def exprel(self, x: Any) -> Any:
        x = x + 1e-300
        return np.expm1(x) / x

    def erfc(self, x: Any) -> Any:
        return self._special.erfc(x)

    def lgamma(self, x: Any) -> Any:
        return self._special.gammaln(x)

    def q_inverse(self, p: Any) -> Any:
        return -self._special.ndtri(p)

    def while_loop(self, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        while goes_on(state):
            state = body(state)
        return state

    def cond(self, flag: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
        return yes() if flag else no()

    def repeat_loop(self, count: Any, body: Callable[[Any, T], T], state: T) -> T:
        for number in range(int(count)):
            state = body(number, state)
        return state

    def scan(self, step: Callable, state: Any, rows: tuple, reverse: bool = False) -> tuple[Any, Any]:
        outputs = []
        order = slice(None, None, -1 if reverse else 1)
        for row in zip(*(x[order] for x in rows), strict=True):
            state, output = step(state, row)
            outputs.append(output)
        return state, np.stack(outputs[order])

    def by_group(self, kind: str, values: Any, groups: Any, count: int) -> Any:
        starts = np.searchsorted(groups, np.arange(count))
        return {"sum": np.add, "max": np.maximum}[kind].reduceat(values, starts)

    def with_zeros(self, f: Callable[[Any], T], x: Any) -> tuple[Callable[[Any], T], T]:
        return f, jax.tree.map(np.zeros_like, f(x))

    def known(self, flags: Any) -> bool | None:
        count = np.count_nonzero(flags)
        return bool(count) if count in (0, np.size(flags)) else None

    def count(self, needed: Any, usual: int) -> int:
        return math.ceil(needed) if 0 < needed < 8 * usual else usual

    def slope(self, f: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
        results = f(x + along([0, _DIFFERENCE, -_DIFFERENCE], np.ndim(x)))
        parts = results if type(results) is tuple else (results,)
        trios = [y if np.ndim(y) > np.ndim(x) else [y, 0, 0] for y in parts]  # a result may not depend on x
        values = tuple(y[0] for y in trios)
        slopes = tuple((y[1] - y[2]) / (2 * _DIFFERENCE) for y in trios)
        return (values, slopes) if type(results) is tuple else (values[0], slopes[0])

    def gradient(self, f: Callable[..., Any], *xs: Any) -> tuple[Any, Any]:
        steps = _DIFFERENCE * np.eye(len(xs))
        offsets = np.hstack([np.zeros((len(xs), 1)), steps, -steps])
        values = f(*(x + along(row, np.ndim(x)) for x, row in zip(xs, offsets, strict=True)))
        above, below = np.split(values[1:], 2)
        return values[0], (above - below) / (2 * _DIFFERENCE)

    def clip(self, x: Any, low: Any, high: Any) -> Any:
        return np.minimum(np.maximum(x, low), high)

    def top(self, values: Any, count: int) -> Any:
        return np.argpartition(-values, count - 1, 0)[:count]

    def put(self, array: Any, places: Any, values: Any) -> Any:
        array = array.copy()
        np.put_along_axis(array, places, values, 0)
        return array

    def assign(self, array: Any, index: Any, values: Any) -> Any:
        array = array.copy()
        array[index] = values
        return array

    def pick(self, table: Any, places: Any) -> Any:
        return np.take_along_axis(table, places, 0)


_JAX = _Jax()
_NUMPY = _NumPy()


class Planning(NamedTuple):
    """The compiled kernel that NumPy is planning for: its precision, and whether it has room to spare."""

    dtype: np.dtype
    is_roomy: bool


class _Namespace(threading.local):
    backend: Any = _JAX
    planning: Planning | None = None

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.backend, name)
        setattr(self, name, value)
        return value


xp = _Namespace()


@contextmanager
def on_host(planning: Planning | None = None) -> Iterator[None]:
    """Make `xp` NumPy in this thread for a while. Like XLA, it passes infinities and NaN on in silence.

    NumPy works in float64. If it is `planning` a kernel, `by_precision` and `planned_length` suit that.
    """
    before = dict(vars(xp))
    vars(xp).clear()
    xp.backend = _NUMPY
    xp.planning = planning
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        vars(xp).clear()
        vars(xp).update(before)


def traced_once(f: Callable[..., T]) -> Callable[..., T]:
    """Decorate a long formula with many callers, so that JAX reuses its trace."""
    jitted = jax.jit(f)
    return functools.wraps(f)(lambda *arguments: (f if xp.eager else jitted)(*arguments))


def by_precision(x: Any, double: T, single: T) -> T:
    """`double` if `x` is float64, otherwise `single`."""
    dtype = xp.planning.dtype if xp.planning else xp.result_type(x)
    return double if dtype == np.float64 else single


def shape_of(*arrays: Any) -> tuple[int, ...]:
    """The shape that the arrays broadcast to. None counts as a scalar."""
    return np.broadcast(*arrays).shape if xp.eager else np.broadcast_shapes(*map(np.shape, arrays))


def within(x: Any, box: tuple[slice, ...]) -> Any:
    """The part of `x` that broadcasts to this box of the last axes."""
    parts = zip(box[::-1], np.shape(x)[::-1], strict=False)
    return x[..., *[part if n > 1 else slice(None) for part, n in parts][::-1]]


def along(vector: Any, rank: int) -> Any:
    """`vector` on a new axis in front of points of this rank."""
    return xp.array(vector).reshape(-1, *[1] * rank)


def stack(arrays: list) -> Array:
    """The arrays, broadcast against each other, along a new first axis."""
    return xp.stack(xp.broadcast_arrays(*arrays))


def join(*arrays: Array) -> Array:
    """The arrays one after the other along the first axis, with their other axes broadcast."""
    rest = np.broadcast_shapes(*(x.shape[1:] for x in arrays))
    return xp.concatenate([x if x.shape[1:] == rest else xp.broadcast_to(x, (len(x), *rest)) for x in arrays])


def planned_length(needed: Array | float, usual: int, multiple: int, roomy: int = 0) -> int:
    """`xp.count`, rounded up to a multiple, so that similar grids share a compiled kernel.

    In a kernel with room to spare it is at least the `usual` length, and `roomy`.
    """
    if xp.planning and xp.planning.is_roomy:
        needed = max(float(needed), usual, roomy)
    return multiple * xp.count(needed / multiple, -(-usual // multiple))

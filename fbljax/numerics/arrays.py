"""`xp`: one array namespace for two backends, so that each formula and algorithm is written once.

It is JAX, except in a thread that is inside `on_host`, where it is NumPy. NumPy answers at once and sizes its
arrays by their values. JAX has derivatives and runs on any device, but compiles first and needs fixed sizes.
Both offer the functions of `numpy`, and those below.

Arrays of points broadcast. A method adds its own axis, of nodes or of trial values, in front of them.
"""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbljax.numerics import elementary, vectorised

T = TypeVar("T")
_DIFFERENCE = 3e-4
# Multiplications that OpenBLAS does without first packing the matrices.
_SMALL_PRODUCT = 2**19 + 2**18
# NumPy copies broadcast operands unless their last axes are this long. Its default of 8,192 is much slower.
_BUFFER = 512
_LOWEST = np.full(vectorised.BLOCK, vectorised.LOWEST)


class _Jax:
    eager = False
    once = staticmethod(elementary.once)
    freeze = staticmethod(lax.stop_gradient)
    # For a large array with a single use, whose argument is not needed again: NumPy overwrites it.
    exp_once, log_once = staticmethod(elementary.exp), staticmethod(elementary.log_of_positive)
    log = staticmethod(elementary.log)
    log1p = staticmethod(elementary.log1p)
    exprel = staticmethod(elementary.exprel)
    erfc = staticmethod(lax.erfc)
    lgamma = staticmethod(lax.lgamma)
    q_inverse = staticmethod(elementary.q_inverse)
    while_loop = staticmethod(lax.while_loop)
    cond = staticmethod(lax.cond)
    scan = staticmethod(lax.scan)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def array(self, x: Any, dtype: Any = None) -> Array:
        """Of a copy: JAX remembers a NumPy array itself in the precision of the first trace that holds it."""
        return jnp.array(x.copy() if isinstance(x, np.ndarray) else x, dtype)

    def repeat_loop(self, count: Any, body: Callable[[Any, T], T], state: T) -> T:
        return lax.fori_loop(0, count, body, state)

    def known(self, flags: Array) -> bool | None:
        """The value of all the flags, if they are known to agree. It lets a caller skip unused work."""
        return None

    def count(self, needed: Array, usual: int) -> int:
        """The length of an axis: what is `needed` if that can be known, or else the `usual` one."""
        return usual

    def slope(self, f: Callable[[Array], T], x: Array) -> tuple[T, T]:
        """f(x) and its elementwise derivative, for an x of full rank. NumPy's has about eight digits."""
        return jax.jvp(f, (x,), (jnp.ones_like(x),))

    def add_to(self, temporary: Array, term: Array) -> Array:
        return temporary + term

    def product(self, a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision="highest")

    def einsum(self, subscripts: str, *arrays: Array) -> Array:
        return jnp.einsum(subscripts, *arrays, precision="highest")

    def join(self, arrays: tuple) -> Array:
        rest = np.broadcast_shapes(*(x.shape[1:] for x in arrays))
        return jnp.concatenate([jnp.broadcast_to(x, (len(x), *rest)) for x in arrays])

    def by_group(self, kind: str, values: Array, groups: Array, count: int) -> Array:
        """The "sum" or "max" along the first axis within each of `count` sorted groups, none empty."""
        return getattr(jax.ops, f"segment_{kind}")(values, groups, count, indices_are_sorted=True)

    def top(self, values: Array, count: int) -> Array:
        """The places of the `count` largest values along the first axis."""
        return jnp.moveaxis(lax.top_k(jnp.moveaxis(values, 0, -1), count)[1], -1, 0)

    def put(self, array: Array, places: Array, values: Array) -> Array:
        return jnp.put_along_axis(array, places, values, 0, inplace=False)

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        """`array` with these elements replaced. NumPy does that in place."""
        return array.at[index].set(values)

    def pick(self, table: Array, places: Array) -> Array:
        """For each point, the entries of `table` at `places` along the first axis."""
        return jnp.take_along_axis(table, places, 0, mode="promise_in_bounds")

    def run(self, table: Array, first: Array, count: int) -> Array:
        """`pick` at `count` consecutive places from `first`."""
        return self.pick(table, first + along(np.arange(count), first.ndim))


class _NumPy:
    eager = True

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := getattr(np, name))
        return value

    @functools.cached_property
    def _special(self) -> Any:
        from scipy import special

        return special

    def once(self, x: T) -> T:
        return x

    freeze = once

    def exp_once(self, x: Any) -> Any:
        return np.exp(x, out=x if np.ndim(x) else None)

    def log_once(self, x: Any) -> Any:
        return np.log(x, out=x)

    def exp_of_product(self, a: Any, b: Any) -> Any:
        """exp(a @ b), kept from underflowing, for stacks of matrices whose product fits in a block."""
        flat = (product := np.matmul(a, b)).ravel()
        np.exp(np.maximum(flat, _LOWEST[: flat.size], out=flat), out=flat)
        return product

    def add_to(self, temporary: Any, term: Any) -> Any:
        fits = np.size(temporary) > 4096 and np.broadcast(temporary, term).shape == temporary.shape
        if fits and 64 * np.size(term) < temporary.size and temporary.flags.c_contiguous:
            lengths = np.cumprod(temporary.shape[::-1])
            term = term + np.zeros(temporary.shape[-1 - int(np.argmax(lengths >= _BUFFER)) :])  # long runs
        return np.add(temporary, term, out=temporary if fits else None)

    def exprel(self, x: Any) -> Any:
        x = x + 1e-300
        y = np.expm1(x)
        y /= x
        return y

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
        return functools.reduce(lambda state, number: body(number, state), range(int(count)), state)

    def scan(self, step: Callable, state: Any, rows: tuple, reverse: bool = False) -> tuple[Any, Any]:
        outputs, order = [], slice(None, None, -1 if reverse else 1)
        for row in zip(*(x[order] for x in rows), strict=True):
            state, output = step(state, row)
            outputs.append(output)
        return state, np.stack(outputs[order])

    def by_group(self, kind: str, values: Any, groups: Any, count: int) -> Any:
        starts = np.searchsorted(groups, np.arange(count))
        return {"sum": np.add, "max": np.maximum}[kind].reduceat(values, starts)

    def known(self, flags: Any) -> bool | None:
        count = np.count_nonzero(flags)
        return bool(count) if count in (0, np.size(flags)) else None

    def count(self, needed: Any, usual: int) -> int:
        return math.ceil(needed) if 0 < needed < 8 * usual else usual

    def slope(self, f: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
        values = f(x + along([0, _DIFFERENCE, -_DIFFERENCE], np.ndim(x)))
        moved: list[Any] = [
            y if np.ndim(y) > np.ndim(x) else [y, 0, 0]
            for y in (values if type(values) is tuple else [values])
        ]
        value, slope = tuple(y[0] for y in moved), tuple((y[1] - y[2]) * (0.5 / _DIFFERENCE) for y in moved)
        return (value, slope) if type(values) is tuple else (value[0], slope[0])

    def product(self, a: Any, b: Any, out: Any = None) -> Any:
        """In strips that are small enough for that, which is a quarter faster."""
        (rows, inner), columns = a.shape[-2:], b.shape[-1]
        out = np.empty((*a.shape[:-1], columns)) if out is None else out
        if columns > max(rows, 256):
            self.product(b.swapaxes(-1, -2), a.swapaxes(-1, -2), out.swapaxes(-1, -2))
            return out
        strip = _SMALL_PRODUCT // (inner * columns) // 8 * 8
        if whole := (rows // strip * strip if strip > 16 and columns > 1 else 0):
            strips = [x[..., :whole, :].reshape(*x.shape[:-2], -1, strip, x.shape[-1]) for x in (a, out)]
            np.matmul(strips[0], b[..., None, :, :], out=strips[1])
        if whole < rows:
            np.matmul(a[..., whole:, :], b, out=out[..., whole:, :])
        return out

    def clip(self, x: Any, low: Any, high: Any) -> Any:
        return np.minimum(np.maximum(x, low), high)

    def join(self, arrays: tuple) -> Any:
        rest = np.broadcast(*(x[0] for x in arrays)).shape
        out, start = np.empty((sum(map(len, arrays)), *rest), np.result_type(*arrays)), 0
        for x in arrays:
            out[start : (start := start + len(x))] = x
        return out

    def top(self, values: Any, count: int) -> Any:
        return np.argpartition(-values, count - 1, 0)[:count]

    def put(self, array: Any, places: Any, values: Any) -> Any:
        np.put_along_axis(array := array.copy(), places, values, 0)
        return array

    def assign(self, array: Any, index: Any, values: Any) -> Any:
        array[index] = values
        return array

    def _addresses(self, table: Any, places: Any) -> tuple[Any, Any, int]:
        """The table's memory, where the entries at `places` are in it, and the stride between entries."""
        order = sorted(range(table.ndim), key=lambda axis: -table.strides[axis])
        flat, start, size = table.transpose(order).ravel(), 0, table.size
        for axis in order:
            size //= (count := table.shape[axis])
            if axis == 0:
                stride = size
            elif count > 1:
                start = start + along(np.arange(0, count * size, size), table.ndim - 1 - axis)
        return flat, places * np.intp(stride) + start, stride

    def pick(self, table: Any, places: Any) -> Any:
        flat, addresses, _ = self._addresses(table, places)
        return flat.take(addresses)

    def run(self, table: Any, first: Any, count: int) -> Any:
        flat, addresses, stride = self._addresses(table, first)
        out = np.empty((count, *addresses.shape))
        for n in range(count):
            flat[n * stride :].take(addresses, out=out[n], mode="clip")
        return out


class _Vectorised(_NumPy):
    log_once = staticmethod(vectorised.log_in_place)

    def exp_of_product(self, a: Any, b: Any) -> Any:
        size = math.prod(shape := (*a.shape[:-1], b.shape[-1]))
        if size < vectorised.FEWEST:
            return super().exp_of_product(a, b)
        np.matmul(a, b, out=vectorised.scratch.block[:size].reshape(shape))
        return vectorised.floored_exp.of_scratch()[:size].reshape(shape)


_JAX, _NUMPY, _VECTORISED = _Jax(), _NumPy(), _Vectorised()


class _Namespace(threading.local):
    backend: Any = _JAX

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := getattr(self.backend, name))
        return value


xp = _Namespace()


@contextmanager
def on_host(large: bool = False) -> Iterator[None]:
    """`xp` is NumPy in this thread for a while. Like XLA, it passes infinities and NaN on in silence.

    `large` work on a CPU may use the kernels of `vectorised`.
    """
    before = dict(vars(xp))
    vars(xp).clear()
    xp.backend = _VECTORISED if large and vectorised.pays() else _NUMPY
    try:
        with np.errstate(all="ignore"):
            np.setbufsize(_BUFFER)
            yield
    finally:
        vars(xp).clear()
        vars(xp).update(before)


def traced_once(f: Callable[..., T]) -> Callable[..., T]:
    """For a long formula with many callers: JAX reuses its trace."""
    jitted = jax.jit(f)
    return functools.wraps(f)(lambda *arguments: (f if xp.eager else jitted)(*arguments))


def in_blocks(size: int, f: Callable[..., Array], *arrays: Array) -> Array:
    """An elementwise `f`. NumPy gives it `size` elements at a time, to keep its arrays in the cache."""
    if not xp.eager or (count := math.prod(shape := shape_of(*arrays))) <= size:
        return f(*arrays)
    flats = [np.broadcast_to(x, shape).ravel() for x in arrays]
    return xp.concatenate([f(*(x[i : i + size] for x in flats)) for i in range(0, count, size)]).reshape(
        shape
    )


def by_precision(x: Any, double: T, single: T) -> T:
    """`double` if `x` is float64, otherwise `single`."""
    return double if xp.result_type(x) == np.float64 else single


def shape_of(*arrays: Any) -> tuple[int, ...]:
    return np.broadcast(*arrays).shape if xp.eager else np.broadcast_shapes(*map(np.shape, arrays))


def within(x: Any, box: tuple[slice, ...]) -> Any:
    """The part of `x` that broadcasts to this box of the last axes."""
    parts = zip(box[::-1], np.shape(x)[::-1], strict=False)
    return x[..., *[part if n > 1 else slice(None) for part, n in parts][::-1]]


def along(vector: Any, rank: int) -> Any:
    """`vector` on a new axis in front of points of this rank."""
    return xp.array(vector).reshape(-1, *[1] * rank)


def stack(arrays: list) -> Array:
    rank = max(map(np.ndim, arrays)) + 1
    return join(*(xp.asarray(x).reshape((1,) * (rank - np.ndim(x)) + np.shape(x)) for x in arrays))


def join(*arrays: Array) -> Array:
    """Concatenate along the first axis, and broadcast the others."""
    return xp.join(arrays)

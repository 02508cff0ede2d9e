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

from fbljax.numerics import elementary

T = TypeVar("T")
_DIFFERENCE = 3e-4
_SMALL_PRODUCT = (
    2**19 + 2**18
)  # multiplications that OpenBLAS does in the calling thread, and without packing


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

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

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

    def add_to(self, temporary: Any, term: Any) -> Any:
        fits = np.size(temporary) > 4096 and np.broadcast(temporary, term).shape == temporary.shape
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
        """In strips that BLAS does not share among threads of its own, which would fight with ours."""
        (rows, inner), columns = a.shape[-2:], b.shape[-1]
        out = np.empty((*a.shape[:-1], columns)) if out is None else out
        if columns > max(rows, 256):
            self.product(b.swapaxes(-1, -2), a.swapaxes(-1, -2), out.swapaxes(-1, -2))
            return out
        if 8 * inner * columns > _SMALL_PRODUCT and columns > 16:
            for half in (slice(columns // 2), slice(columns // 2, None)):
                self.product(a, b[..., half], out[..., half])
            return out
        strip = max(_SMALL_PRODUCT // (inner * (columns if columns > 1 else 60)) // 8 * 8, 8)
        if whole := rows // strip * strip:
            strips = [x[..., :whole, :].reshape(*x.shape[:-2], -1, strip, x.shape[-1]) for x in (a, out)]
            np.matmul(strips[0], b[..., None, :, :], out=strips[1])
        np.matmul(a[..., whole:, :], b, out=out[..., whole:, :])
        return out

    def top(self, values: Any, count: int) -> Any:
        return np.argpartition(-values, count - 1, 0)[:count]

    def put(self, array: Any, places: Any, values: Any) -> Any:
        np.put_along_axis(array := array.copy(), places, values, 0)
        return array

    def assign(self, array: Any, index: Any, values: Any) -> Any:
        array[index] = values
        return array

    def pick(self, table: Any, places: Any) -> Any:
        size = table[0].size
        return np.take(table, places * size + np.arange(size).reshape(table.shape[1:]))

    def run(self, table: Any, first: Any, count: int) -> Any:
        size, flat = table[0].size, table.ravel()
        places = first.astype(np.intp) * size + np.arange(size).reshape(table.shape[1:])
        out = np.empty((count, *places.shape))
        for n in range(count):
            flat[n * size :].take(places, out=out[n], mode="clip")
        return out


_JAX, _NUMPY = _Jax(), _NumPy()


class _Namespace(threading.local):
    backend: Any = _JAX

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := getattr(self.backend, name))
        return value


xp = _Namespace()


@contextmanager
def on_host() -> Iterator[None]:
    """`xp` is NumPy in this thread for a while. Like XLA, it passes infinities and NaN on in silence."""
    before = dict(vars(xp))
    vars(xp).clear()
    xp.backend = _NUMPY
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        vars(xp).clear()
        vars(xp).update(before)


def traced_once(f: Callable[..., T]) -> Callable[..., T]:
    """For a long formula with many callers: JAX reuses its trace."""
    jitted = jax.jit(f)
    return functools.wraps(f)(lambda *arguments: (f if xp.eager else jitted)(*arguments))


def by_precision(x: Any, double: T, single: T) -> T:
    """`double` if `x` is float64, otherwise `single`."""
    return double if xp.result_type(x) == np.float64 else single


def shape_of(*arrays: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, arrays))


def along(vector: Any, rank: int) -> Any:
    """`vector` on a new axis in front of points of this rank."""
    return xp.array(vector).reshape(-1, *[1] * rank)


def stack(arrays: list) -> Array:
    return xp.stack(xp.broadcast_arrays(*arrays))


def join(*arrays: Array) -> Array:
    """Concatenate along the first axis, and broadcast the others."""
    rest = np.broadcast_shapes(*(x.shape[1:] for x in arrays))
    return xp.concatenate([xp.broadcast_to(x, (len(x), *rest)) for x in arrays])


def transform(matrix: np.ndarray, values: Array) -> Array:
    """`matrix` applied along the first axis."""
    flat = values.reshape(len(values), -1)
    return xp.product(xp.array(matrix, values.dtype), flat).reshape(len(matrix), *values.shape[1:])


def contract(f: Array, w: Array) -> Array:
    """(f · w).sum(0) as a matrix product: an axis of `f` alone gives rows, and one of `w` alone columns."""
    rank, shape = max(f.ndim, w.ndim), np.broadcast_shapes(f.shape[1:], w.shape[1:])
    f, w = (x.reshape(len(x), *[1] * (rank - x.ndim), *x.shape[1:]) for x in (f, w))
    batch = [i for i in range(1, rank) if f.shape[i] > 1 and w.shape[i] > 1]
    columns = [i for i in range(1, rank) if f.shape[i] == 1 < w.shape[i]]
    rows = [i for i in range(1, rank) if w.shape[i] == 1]
    order, size = batch + rows + columns, math.prod(f.shape[i] for i in batch)
    f, w = (x.transpose(0, *order).reshape(len(x), size, -1) for x in (f, w))
    result = xp.product(f.transpose(1, 2, 0), w.transpose(1, 0, 2))
    return result.reshape([shape[i - 1] for i in order]).transpose(np.argsort(order).tolist())

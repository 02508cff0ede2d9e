"""A question's answer over broadcast numbers, tile by tile, in NumPy or in one compiled call."""

import collections
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbljax.engine.link import Options, Values
from fbljax.engine.running import cache
from fbljax.engine.running.questions import FLAGS, Kernel, Question, Results, answer_tile, result_names
from fbljax.engine.running.tiles import Method, Shape, boxes, choose_method, room
from fbljax.numerics.arrays import on_host, within
from fbljax.numerics.threads import run_jobs

T = TypeVar("T")
_SPENT: dict[Any, float] = collections.defaultdict(float)  # in NumPy, by kernel and shapes


@functools.cache
def _keep_freed_memory() -> None:
    """glibc returns a freed array to the system, and the next pays for its pages again, unless a larger one
    has been freed before. That doubles the time of a tile."""
    np.empty(2**25 - 2**16, np.uint8)


def in_box(values: Values, box: tuple[slice, ...]) -> Values:
    return {name: within(x, box) for name, x in values.items()}


def _host_tile(kernel: Kernel, options: Options, values: Values, large: bool) -> Results:
    _keep_freed_memory()
    with on_host():
        return answer_tile(kernel, options, values)


def for_host(options: Options) -> Options:
    import scipy.special  # noqa: F401 (its BLAS counts the cores of the thread that loads it)

    return jax.tree.map(lambda leaf: np.asarray(leaf, float), options)


def host_jobs(
    method: Method, options: Options, values: Values, keep: Callable[[tuple[slice, ...], Results], T]
) -> Iterator[Callable[[], T]]:
    """Each computes a tile of these float64 values in NumPy, and gives `keep` its box and its results."""
    shape, options = np.broadcast_shapes(*(x.shape for x in values.values())), for_host(options)
    large = method.is_large

    def job(box: tuple[slice, ...]) -> T:
        return keep(box, _host_tile(method.kernel, options, in_box(values, box), large))

    return (functools.partial(job, box) for box in boxes(shape, method.host_cut(shape)))


def in_numpy(method: Method, options: Options, values: Values) -> Results:
    names, dtype = method.kernel.question.results(options), values["m"].dtype
    out = {name: np.empty(method.shape, bool if name in FLAGS else dtype) for name in names}

    def keep(box: tuple[slice, ...], results: Results) -> None:
        with np.errstate(over="ignore"):
            for name, y in results.items():
                out[name][box] = y

    jobs = [*host_jobs(method, options, {name: np.asarray(x, float) for name, x in values.items()}, keep)]
    run_jobs(jobs, id) if len(jobs) > 1 else jobs[0]()
    return out


def _in_tiles(f: Callable[[Values], Results], names: list[str], values: Values, extents: Shape) -> Results:
    """A loop over tiles of one shape. The last along an axis overlaps its neighbour."""
    shape = jnp.broadcast_shapes(*(x.shape for x in values.values()))
    counts = [-(-n // extent) for n, extent in zip(shape, extents, strict=True)]
    if math.prod(counts) == 1:
        return f(values)

    def fill(number: Array, out: Results) -> Results:
        corner = [
            place * extent for place, extent in zip(jnp.unravel_index(number, counts), extents, strict=True)
        ]
        tile = f(
            {
                name: lax.dynamic_slice(x, corner, list(map(min, x.shape, extents)))
                for name, x in values.items()
            }
        )
        return {name: lax.dynamic_update_slice(y, tile[name], corner) for name, y in out.items()}

    out = {name: jnp.zeros(shape, bool if name in FLAGS else values["m"].dtype) for name in names}
    return lax.fori_loop(0, math.prod(counts), fill, out)


def shapes_of(values: dict[str, Any]) -> tuple:
    return tuple((name, x.shape) for name, x in sorted(values.items()))


def in_jax(options: Options, values: Values, kernel: Kernel, extents: Shape) -> Results:
    """The traceable form. Its memory is bounded by a tile and the results."""
    names = result_names(kernel.question, options, kernel.rounds)
    working = options.working_type(dtype := values["m"].dtype)
    options, values = options.in_precision(working), {name: x.astype(working) for name, x in values.items()}
    results = _in_tiles(functools.partial(answer_tile, kernel, options, guard=True), names, values, extents)
    return {name: y if name in FLAGS else y.astype(dtype) for name, y in results.items()}


_compiled = jax.jit(in_jax, static_argnames=("kernel", "extents"))


def compute(question: Question, options: Options, values: dict[str, Any], rounds: tuple = ()) -> Results:
    """For concrete numbers. NumPy answers until that has cost as much time as compiling would."""
    if not math.prod(shape := np.broadcast_shapes(*(x.shape for x in values.values()))):
        names = result_names(question, options, rounds)
        return {name: np.empty(shape, bool if name in FLAGS else values["m"].dtype) for name in names}
    method = choose_method(question, options, shapes_of(values), rounds)
    if not method.must_compile:
        key = (method, jax.tree.structure(options))
        _SPENT[key] += method.work
        if _SPENT[key] < 1:
            return in_numpy(method, options, values)
    dtype = options.working_type(values["m"].dtype)
    with jax.enable_x64(dtype == np.float64):
        extents = method.cut(shape, room())
        return cache.call(
            _compiled, options.in_precision(dtype), values, kernel=method.kernel, extents=extents
        )

"""Choosing how to answer a question: by which method, on which back end, and in tiles of what size."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from fbljax.engine.link import Options
from fbljax.engine.methods.base import Cost, Shape, Term
from fbljax.engine.methods.choice import grid_method
from fbljax.engine.running.questions import GridQuestion, Kernel, Question, Rounds
from fbljax.numerics.arrays import on_host
from fbljax.numerics.forks import can_compile, require_compiler
from fbljax.numerics.functions import functions_in

Shapes = tuple[tuple[str, Shape], ...]
BACKENDS = ("auto", "jax", "numpy")
CALLS_ON_A_DEVICE = 2  # at once: one computes while the other's results are copied

_CPU_ROOM = 2**21  # elements that a tile's arrays may hold between them
_BYTES_AN_ELEMENT = 24  # of a cost, on a device, with XLA's temporaries
_FEWEST_SHARED = 16  # points
_LONG_SEARCH = 2e7  # elements
# The elements from which work is compiled: point by point for each mean that is traced, and over a grid.
WORTH_COMPILING = {"points": 2e7, "grid": 3e6}


def device_memory() -> int | None:
    """The bytes of the default device, or None for a CPU."""
    if not can_compile():
        return None
    device = jax.default_device.value or jax.local_devices()[0]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", 2**32)


def room() -> int:
    """How many elements a compiled tile may hold."""
    memory = device_memory()
    return _CPU_ROOM if memory is None else memory // (_BYTES_AN_ELEMENT * CALLS_ON_A_DEVICE)


def shapes_of(values: dict[str, Any]) -> Shapes:
    return tuple((name, x.shape) for name, x in sorted(values.items()))


class Job(NamedTuple):
    """A kernel, for numbers of these shapes.

    Attributes:
        cost: its terms' last axes are those of the numbers, with a length above one where a term has them.
        passes: how often the kernel goes over the elements that it holds.
        backend: "jax" or "numpy".
        redo_backend: for the points that a grid method declines.
    """

    kernel: Kernel
    shapes: Shapes
    cost: tuple[Term, ...]
    passes: float
    backend: str = "jax"
    redo_backend: str = "auto"

    @property
    def shape(self) -> Shape:
        return np.broadcast_shapes(*(shape for _, shape in self.shapes))

    @property
    def room(self) -> int:
        return room() if self.backend == "jax" else _CPU_ROOM

    def load(self, extents: Shape) -> float:
        """About how many elements a tile of these extents holds."""
        rank = len(extents)

        def size(shape: Shape) -> int:
            lattices, axes = shape[: max(len(shape) - rank, 0)], shape[::-1][:rank]
            return math.prod(lattices) * math.prod(
                e for e, n in zip(extents[::-1], axes, strict=False) if n > 1
            )

        width = math.prod(1 + len(by) for by in self.kernel.rounds)
        return width * sum(count * size(shape) for count, shape in self.cost)

    @property
    def work(self) -> float:
        """How many elements pass through all the tiles. NumPy takes 5 to 15 ns for one."""
        extents = self.cut(self.shape, _CPU_ROOM)
        return self.load(extents) * self.passes * math.prod(self.shape) / math.prod(extents)

    @functools.lru_cache(maxsize=256)  # noqa: B019 (a job is a small value)
    def cut(self, shape: Shape, room: float, most_points: float = math.inf) -> Shape:
        """The extents of tiles that fit, by halving whichever axis then repeats the least work."""
        parts = [1] * len(shape)

        def extents(halved: int | None = None) -> Shape:
            counts = (count * (1 + (axis == halved)) for axis, count in enumerate(parts))
            return tuple(-(-n // count) for n, count in zip(shape, counts, strict=True))

        def work_a_point(halved: int) -> float:
            return round(math.log(self.load(extents(halved)) / math.prod(extents(halved))), 1)

        now = extents()
        while max(now, default=1) > 1 and (self.load(now) > room or math.prod(now) > most_points):
            axis = min((axis for axis, n in enumerate(now) if n > 1), key=work_a_point)
            if self.load(extents(axis)) > 0.87 * self.load(now) and math.prod(now) <= most_points:
                break  # what is left is shared by all
            parts[axis] *= 2
            now = extents()
        return now


def boxes(shape: Shape, extents: Shape) -> Iterator[tuple[slice, ...]]:
    """The tiles of a shape, last first: large values take longest, and the cores then finish together."""
    sides = (
        [slice(i, min(i + step, n)) for i in reversed(range(0, n, step))]
        for n, step in zip(shape, extents, strict=True)
    )
    return itertools.product(*sides)


def check_backend(backend: Any) -> str:
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f'backend = {backend!r} is not valid: it must be "auto", "jax" or "numpy"')
    return backend


def _what_needs_jax(options: Options, rounds: Rounds) -> str | None:
    """The part of the work that NumPy cannot do, in words for an error's message."""
    if rounds:
        return "a gradient"
    return "a function of your own" if functions_in(options) else None


def _choose_backend(asked: str, needs_jax: str | None, is_large: bool) -> str:
    """The choice never depends on earlier calls, so the same call always gives the same digits."""
    if asked == "numpy" and needs_jax:
        raise ValueError(f'backend = "numpy" cannot compute {needs_jax}, which needs JAX')
    if asked == "jax" or needs_jax:
        require_compiler(needs_jax or 'backend = "jax"')
        return "jax"
    if asked == "numpy" or not can_compile():
        return "numpy"
    return "jax" if is_large or device_memory() is not None or jax.local_device_count() > 1 else "numpy"


def _scaled(cost: Cost, factor: float) -> tuple[Term, ...]:
    return tuple(Term(count * factor, shape) for count, shape in cost)


def choose_job(
    question: Question,
    options: Options,
    shapes: Shapes,
    rounds: Rounds = (),
    backend: str = "auto",
    may_share: bool = True,
) -> Job:
    """Numbers that vary along different axes form a grid, and share their nodes if that is much faster."""
    with on_host():
        stand_ins = {name: np.full([min(n, 2) for n in shape], 0.5) for name, shape in shapes}
        link = jax.tree.map(lambda leaf: np.broadcast_to(0.0, np.shape(leaf)), options).link(stand_ins)
        everywhere = np.full(np.broadcast_shapes(*(x.shape for x in stand_ins.values())), 0.5)
        held, taken = question.effort(link)
        cost = _scaled(question.cost_of_mean(link.with_service(theta=everywhere)), held)
        job = Job(Kernel(question, None, rounds), shapes, cost, taken / held)
        threshold = WORTH_COMPILING["points"] * math.sqrt(taken)

        # Points that differ in both their channel and their service have nothing to share.
        is_grid = not link.channel_shape == link.service_shape == everywhere.shape
        may_share = may_share and is_grid and math.prod(job.shape) >= _FEWEST_SHARED
        method = grid_method(link) if may_share and isinstance(question, GridQuestion) else None
        if method and isinstance(question, GridQuestion) and question.accepts(method, link):
            cost = tuple(question.grid_cost(method, link, stand_ins))
            shared = Job(Kernel(question, method, rounds), shapes, cost, method.passes)
            # A step of a search takes several times as long for each element as a table does.
            is_long_search = held > 1 and job.work > _LONG_SEARCH
            if shared.work < job.work * (2 if is_long_search else 0.5):
                job, threshold = shared, WORTH_COMPILING["grid"]

    is_large = job.work > threshold * options.code.cost**0.35  # an expensive code is slower to compile too
    redo_backend = "numpy" if backend == "numpy" else "auto"
    chosen = _choose_backend(backend, _what_needs_jax(options, rounds), is_large)
    return job._replace(backend=chosen, redo_backend=redo_backend)

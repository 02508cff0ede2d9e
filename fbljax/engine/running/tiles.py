"""Choosing a method by the shapes of the numbers, and cutting their broadcast shape into tiles."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from fbljax.engine.link import Options
from fbljax.engine.methods.cutoff_table import CUTOFFS
from fbljax.engine.methods.gauss_markov.grid import node_count as chain_nodes
from fbljax.engine.methods.gauss_markov.reach import compiled_size
from fbljax.engine.methods.shared_nodes import has_memoryless_kink
from fbljax.engine.point import node_count
from fbljax.engine.running.questions import Effort, Kernel, Question
from fbljax.numerics.arrays import on_host
from fbljax.numerics.functions import functions_in

Shape = tuple[int, ...]
Shapes = tuple[tuple[str, Shape], ...]

_CPU_ROOM = 2**21  # elements that a tile's arrays may hold between them
_BYTES_AN_ELEMENT = 48  # on a device, with the temporaries and the calls in flight
_FEWEST_SHARED = 16
_LARGE = 4e6  # elements
# The work, in elements, from which compiling pays for itself: point by point, and over a grid.
WORTH_COMPILING = {False: 6e8, True: 2e10}


def device_memory() -> int | None:
    """The bytes of the default device, or None for a CPU."""
    device = jax.default_device.value or jax.local_devices()[0]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    return None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit", 2**32)


def room() -> int:
    return _CPU_ROOM if (memory := device_memory()) is None else memory // _BYTES_AN_ELEMENT


class Cost(NamedTuple):
    """What the size of a kernel's arrays depends on. Each set names the numbers along one side of them."""

    effort: Effort
    nodes: int
    rows: frozenset[str]
    columns: frozenset[str]
    forms: frozenset[str]  # of F
    weights: frozenset[str]  # of W
    cutoffs: bool
    shared_nodes: int
    streamed: bool  # whether NumPy never holds the larger of F and W whole
    sketched: bool  # then each point is also polished on its own
    sweeps: int = 0  # with a lattice of hidden states, how often a grid passes over each point's nodes
    code: int = 1  # the elements that one value of the code holds
    sent: frozenset[str] = frozenset()  # the numbers that those depend on

    def load(self, shared: bool, shapes: Shapes, extents: Shape) -> int:
        """About how many elements a tile of these extents holds."""

        def size(names: frozenset[str]) -> int:
            axes = {i for name, shape in shapes if name in names for i, n in enumerate(shape) if n > 1}
            return math.prod(extents[i] for i in axes)

        points, (held, _, settings, thetas, snrs, readings) = math.prod(extents), self.effort
        if not shared:
            return 4 * points * self.nodes * held * self.code
        links, rows = size(self.rows | self.columns) * thetas * snrs, size(self.forms) * settings * thetas
        reading = 24 * (links * (settings > 1) + points * readings * (thetas * snrs > 1))
        reading += 6 * points * self.nodes * self.sketched
        sent = self.rows if self.cutoffs else self.sent
        reading += (self.code - 1) * self.shared_nodes * size(sent) * settings * thetas ** ("theta" in sent)
        if self.cutoffs:
            laws = size(self.columns - {"snr", "snr_db"})
            return rows * (1024 + 2 * CUTOFFS * laws) + 256 * CUTOFFS * laws + 16 * links * settings + reading
        if self.sweeps:
            ties = size(self.weights) * snrs * (settings if self.weights != self.columns else 1)
            return self.shared_nodes * (links * settings + 4 * self.sweeps * ties) + reading
        moving = settings if self.weights != self.columns else 1
        rows = rows if "theta" in self.forms else rows // thetas
        return links * settings + self.shared_nodes * (rows + size(self.weights) * moving * snrs) + reading


class Method(NamedTuple):
    kernel: Kernel
    cost: Cost
    shapes: Shapes
    needs_jax: bool  # for derivatives, or for a user's function

    @property
    def shape(self) -> Shape:
        return np.broadcast_shapes(*(shape for _, shape in self.shapes))

    def load(self, extents: Shape) -> int:
        width = math.prod(1 + len(by) for by in self.kernel.rounds)
        return self.cost.load(self.kernel.shared, self.shapes, extents) * width

    @property
    def elements(self) -> float:
        """How many pass through all the tiles, which is roughly the time in units of 4 ns."""
        extents, (held, taken) = self.cut(self.shape, room()), self.cost.effort[:2]
        return (
            self.load(extents)
            * math.prod(self.shape)
            / math.prod(extents)
            * (max(self.cost.sweeps, 1) if self.kernel.shared else taken / held)
        )

    @property
    def work(self) -> float:
        """The time of one run in NumPy, as a fraction of what compiling would cost."""
        if self.cost.sweeps:  # NumPy sizes each point's lattice by its need, and a kernel cannot
            return 0.0
        compiling = math.sqrt(self.cost.effort.taken)
        elements = self.elements / self.cost.code  # a dear code is as dear to compile
        return elements / (WORTH_COMPILING[self.kernel.shared] * compiling) + compiling / 2000

    @property
    def must_compile(self) -> bool:
        return self.needs_jax or device_memory() is not None

    @property
    def is_large(self) -> bool:
        """Whether NumPy may compile its exp and log. Power control gains nothing by that."""
        return self.elements > _LARGE and not self.cost.cutoffs and device_memory() is None

    def host_cut(self, shape: Shape) -> Shape:
        """A tile costs NumPy milliseconds to plan, so they are as few as memory and the cores allow."""
        most = room() * (4 if self.kernel.shared and self.cost.streamed else 1)
        most *= 64 if self.cost.sweeps and not self.kernel.shared else 1  # it takes them in groups
        return self.cut(shape, min(max(self.load(shape) / 3.3, room()), most))

    @functools.lru_cache(maxsize=256)  # noqa: B019 (a method is a small value)
    def cut(self, shape: Shape, room: float, most_points: float = math.inf) -> Shape:
        """The extents of tiles that fit, by halving whichever axis then repeats the least work.

        A tie goes to the first axis, which in a sweep is theta: close values of it need the fewest nodes.
        """
        parts = [1] * len(shape)

        def extents(halved: int | None = None) -> Shape:
            return tuple(
                -(-n // (k * (1 + (i == halved)))) for i, (n, k) in enumerate(zip(shape, parts, strict=True))
            )

        def work(halved: int) -> float:
            return round(math.log(self.load(extents(halved)) / math.prod(extents(halved))), 1)

        while max(now := extents(), default=1) > 1 and (
            self.load(now) > room or math.prod(now) > most_points
        ):
            axis = min((i for i, n in enumerate(now) if n > 1), key=work)
            if self.load(extents(axis)) > 0.87 * self.load(now) and math.prod(now) <= most_points:
                break  # what is left is shared by all
            parts[axis] *= 2
        return extents()


def boxes(shape: Shape, extents: Shape) -> Iterator[tuple[slice, ...]]:
    """Last first: large values take the most nodes, and the cores finish together if those come early."""
    sides = (
        [slice(i, min(i + step, n)) for i in reversed(range(0, n, step))]
        for n, step in zip(shape, extents, strict=True)
    )
    return itertools.product(*sides)


def choose_method(
    question: Question, options: Options, shapes: Shapes, rounds: tuple = (), may_share: bool = True
) -> Method:
    """Numbers that vary along different axes form a grid, and share their nodes if that saves work."""
    with on_host():
        link = jax.tree.map(_stand_in, options).link({name: np.full(1, 0.5) for name, _ in shapes})
        effort, nodes = question.effort(link), node_count(link) if question.averages else 1
        may_share = may_share and question.shares_nodes(link)
        sketched = link.power.sketches(link)
        kinked = may_share and link.power.constant and link.hints.break_count and not sketched
        moves = kinked and (link.has_memory or not has_memoryless_kink(link))
        separable = may_share and link.power.constant and link.hints.is_separable and not sketched
        forms_are_errors = link.rests_on_mean_error
        stepped = moves and forms_are_errors and link.service.code.is_step and link.law.is_exponential()
        shared_nodes, sweeps = (
            48 if stepped else max(400 * bool(moves or sketched), link.hints.shared_nodes),
            0,
        )
        if link.has_memory and not link.is_discrete:
            shared_nodes, sweeps, separable = chain_nodes(link), compiled_size(link) // 8, False
    movers = frozenset({"m", "codewords", "gap_db", str(options.scheme.parameter)})
    rows, columns = (
        movers | {"theta", *question.row_names},
        frozenset({"snr", "snr_db", *options.fading_names}),
    )
    forms = movers if forms_are_errors else rows
    code = options.code.cost * (4 if options.scheme.follows_theta and options.code.meets_error else 1)
    cost = Cost(
        effort,
        nodes,
        rows,
        columns,
        forms,
        columns | movers if moves else columns,
        not link.power.constant,
        shared_nodes,
        bool(stepped or (separable and not moves)),
        sketched,
        sweeps,
        code,
        rows if options.scheme.follows_theta else movers,
    )

    batch = min(max(room() // (4 * nodes * effort.held * code), 1), 4096)
    alone, shared = (
        Method(
            Kernel(question, flag, batch * flag, rounds), cost, shapes, bool(rounds or functions_in(options))
        )
        for flag in (False, True)
    )
    worth_sharing = (
        may_share and math.prod(alone.shape) >= _FEWEST_SHARED and 1.5 * shared.elements < alone.elements
    )
    return shared if worth_sharing else alone


def _stand_in(leaf: Any) -> np.ndarray:
    return np.broadcast_to(0.0, np.shape(leaf))

"""Cutting a grid into chunks and tiles.

The parameters fall into three groups: those that move the quadrature nodes (batch), the rest of the scheme
(rows) and the channel (columns). Flattening each group makes the grid three-dimensional. A *chunk* is a box
of the grid that is also a box of this flat form: the unit of storage and of work for a cluster. A *tile* is
the part of a chunk that one kernel call computes. The cut depends on the specification alone, so every way
of running a sweep gives the same numbers.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbljax.sweeps.methods import SCHEME_NAMES, Method, choose_method, kernel_names
from fbljax.sweeps.spec import Spec

Shape = tuple[int, int, int]
Box = tuple[slice, slice, slice]

_MOST_COLUMNS = 8192
TALL = 4096  # rows from which a tile of one column is worth a kernel of its own
_TILES_IN_A_CHUNK = 8


def even_part(length: int, most: int) -> int:
    """The length of equal parts, as few as possible, none longer than `most`."""
    return -(-length // -(-length // max(most, 1)))


def _slab(sizes: list[int], most: int) -> list[int]:
    """The largest box within `most` points that is contiguous in C order."""
    extents: list[int] = []
    for size in reversed(sizes):
        extents.insert(0, even_part(size, most))
        most = most // size
    return extents


def tile_limits(rows: int, columns: int, method: Method) -> tuple[int, int]:
    """The most rows and columns in a tile. Powers of two, so that they seldom change with the grid."""

    def within(most: int, other_side: int) -> int:
        return min(most, max(method.points >> (other_side - 1).bit_length(), 1))

    most_rows = within(method.most_rows, min(columns, 128))
    return most_rows, within(_MOST_COLUMNS, min(rows, most_rows))


class Chunk(NamedTuple):
    place: tuple[int, ...]  # in the grid of chunks, along `Plan.dims`
    variant: int
    box: Box  # in the flat form
    region: dict[str, slice]  # the same points along the dimensions


@dataclass(frozen=True)
class Plan:
    spec: Spec
    groups: tuple[tuple[str, ...], ...]
    methods: list[Method]  # one a variant
    extents: dict[str, int]  # of a chunk along each dimension; the options first, then group by group

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.extents)

    @property
    def chunk_counts(self) -> tuple[int, ...]:
        sizes = self.spec.sizes
        return tuple(-(-sizes[name] // extent) for name, extent in self.extents.items())

    def flat_shape(self, lengths: dict[str, int]) -> Shape:
        batch, rows, columns = (math.prod(lengths.get(name, 1) for name in group) for group in self.groups)
        return batch, rows, columns

    def flat_index(self, names: tuple[str, ...], index: dict[str, int]) -> int:
        sizes, flat = self.spec.sizes, 0
        for name in names:
            flat = flat * sizes.get(name, 1) + index.get(name, 0)
        return flat

    def chunk(self, index: tuple[int, ...]) -> Chunk:
        sizes = self.spec.sizes
        starts = {name: i * extent for (name, extent), i in zip(self.extents.items(), index, strict=True)}
        lengths = {name: min(extent, sizes[name] - starts[name]) for name, extent in self.extents.items()}
        firsts = [self.flat_index(group, starts) for group in self.groups]
        batch, rows, columns = (
            slice(a, a + n) for a, n in zip(firsts, self.flat_shape(lengths), strict=True)
        )
        region = {name: slice(start, start + lengths[name]) for name, start in starts.items()}
        return Chunk(index, self.flat_index(tuple(self.spec.labels), starts), (batch, rows, columns), region)

    def chunks(self) -> Iterator[Chunk]:
        return map(self.chunk, np.ndindex(self.chunk_counts))

    def tile_shape(self, variant: int) -> Shape:
        """A chunk's whole batch side, and the rows and columns of a tile."""
        batch, rows, columns = self.flat_shape(self.extents)
        most_rows, most_columns = tile_limits(rows, columns, self.methods[variant])
        if columns == 2 and rows >= TALL:  # so thin a product is slower than its columns apart
            most_columns = 1
        return batch, even_part(rows, most_rows), even_part(columns, most_columns)

    def tiles(self, chunk: Chunk, batch: int) -> Iterator[Box]:
        sides = (
            [slice(start, min(start + length, side.stop)) for start in range(side.start, side.stop, length)]
            for side, length in zip(chunk.box, (batch, *self.tile_shape(chunk.variant)[1:]), strict=True)
        )
        return ((batch, rows, columns) for batch, rows, columns in itertools.product(*sides))

    def values(self, variant: int, indices: list[np.ndarray]) -> list[dict[str, np.ndarray]]:
        """The parameters of each group at these flat indices."""
        spec, groups = self.spec, []
        for group, flat in zip(self.groups, indices, strict=True):
            axes = [spec.numbers[name].reshape(-1) for name in group]
            picks = np.unravel_index(flat, [axis.size for axis in axes]) if group else ()
            groups.append({name: axis[i] for name, axis, i in zip(group, axes, picks, strict=True)})
        groups[2] |= {
            name: np.full(indices[2].shape, x) for name, x in spec.variants[variant].constants.items()
        }
        return groups


def _groups(spec: Spec, methods: list[Method]) -> tuple[list[str], list[str], list[str]]:
    names = kernel_names(spec)
    scheme, channel = (
        [name for name in names if name in SCHEME_NAMES],
        [name for name in names if name not in SCHEME_NAMES],
    )
    task, options = spec.task, [variant.options for variant in spec.variants]
    if not any(method.product for method in methods):
        if task.optimise or task.design:
            return [], names, []  # no work is shared between points
        if all(option.power == "tang-zhang" for option in options):
            # The cut-off does not depend on the code, so one solve serves a whole row.
            code = [name for name in scheme if name not in ("theta", "m")]
            return [], [name for name in names if name not in code], code
    if any(task.scheme.has_breaks(option.clip) for option in options):
        return [name for name in scheme if name != "theta"], ["theta"], channel
    return [], scheme, channel


def make_plan(spec: Spec) -> Plan:
    methods = [choose_method(spec, variant.options) for variant in spec.variants]
    batch, rows, columns = _groups(spec, methods)
    sizes = spec.sizes
    lengths = [{name: sizes[name] for name in group if name in sizes} for group in (batch, rows, columns)]
    room = _TILES_IN_A_CHUNK * max(min(method.points for method in methods), 256)
    limits = [room, room, max(min(_MOST_COLUMNS, room // 16), room // math.prod(lengths[1].values()))]
    extents: dict[str, int] = {}
    for group, limit in zip(reversed(lengths), reversed(limits), strict=True):
        slab = _slab(list(group.values()), min(limit, room // math.prod(extents.values())))
        extents = dict(zip(group, slab, strict=True)) | extents
    extents = {name: 1 for name in spec.labels if name in sizes} | extents
    return Plan(spec, (tuple(batch), tuple(rows), tuple(columns)), methods, extents)

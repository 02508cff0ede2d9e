"""Cutting a grid into chunks: the units of storage and of work for a cluster.

The engine chooses each variant's method from the shapes of its numbers, as it does for the core.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fbljax.engine.running.jobs import Job, check_backend, choose_job, room, shapes_of
from fbljax.sweeps.doppler import on_chains, shaped_like_chains
from fbljax.sweeps.spec import Spec

_TILES_IN_A_CHUNK, _POINTS_IN_A_CHUNK = 64, 2**22


class Chunk(NamedTuple):
    variant: int
    region: dict[str, slice]


def _numbers(spec: Spec) -> dict[str, np.ndarray]:
    """What a kernel is given: one codeword goes without saying. The channel's come last, as W's columns."""
    numbers = {name: x for name, x in spec.numbers.items() if name != "codewords" or x.ndim or x != 1}
    numbers.pop("bandwidth", None)  # it only labels the results
    channel = ("snr", "snr_db", *spec.variants[0].options.fading_names)
    return dict(sorted(numbers.items(), key=lambda item: item[0] in channel))


def _values(spec: Spec, variant: int, region: dict[str, slice]) -> dict[str, np.ndarray]:
    numbers: dict[str, Any] = _numbers(spec) | spec.variants[variant].constants
    axes = [name for name, x in numbers.items() if np.ndim(x)] or [""]
    return {
        name: np.reshape(
            x[region.get(name, ...)] if np.ndim(x) else x, [-1 if axis == name else 1 for axis in axes]
        ).astype(float)
        for name, x in numbers.items()
    }


@dataclass(frozen=True)
class Plan:
    spec: Spec
    jobs: list[Job]  # one a variant
    extents: dict[str, int]  # of a chunk along each dimension; the options first

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.extents)

    @property
    def backend(self) -> str:
        """What computes the results: "jax", "numpy", or both if the variants differ."""
        return ", ".join(sorted({job.backend for job in self.jobs}))

    @property
    def numbers(self) -> dict[str, np.ndarray]:
        return _numbers(self.spec)

    @property
    def chunk_counts(self) -> tuple[int, ...]:
        sizes = self.spec.sizes
        return tuple(-(-sizes[name] // extent) for name, extent in self.extents.items())

    def variant_place(self, variant: int) -> dict[str, int]:
        labels = self.spec.labels
        return dict(
            zip(labels, map(int, np.unravel_index(variant, [x.size for x in labels.values()])), strict=True)
        )

    def chunk(self, place: tuple[int, ...]) -> Chunk:
        sizes, labels = self.spec.sizes, self.spec.labels
        region = {
            name: slice(i * extent, min((i + 1) * extent, sizes[name]))
            for (name, extent), i in zip(self.extents.items(), place, strict=True)
        }
        index = [region[name].start if name in region else 0 for name in labels]
        return Chunk(int(np.ravel_multi_index(index, [x.size for x in labels.values()])), region)

    def chunks(self) -> Iterator[Chunk]:
        return map(self.chunk, np.ndindex(self.chunk_counts))

    def values(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """The chunk's numbers, each along its own axis."""
        options = self.spec.variants[chunk.variant].options
        return on_chains(self.spec.task.question, options, _values(self.spec, *chunk))


def make_plan(spec: Spec, backend: str = "auto") -> Plan:
    check_backend(backend)
    rounds = (spec.task.gradient,) * bool(spec.task.gradient)
    jobs = []
    for number, variant in enumerate(spec.variants):
        shapes = shapes_of(shaped_like_chains(_values(spec, number, {})))
        jobs.append(choose_job(spec.task.question, variant.options, shapes, rounds, backend))
    largest = max(jobs, key=lambda job: job.load(job.shape))
    extents = largest.cut(largest.shape, _TILES_IN_A_CHUNK * room(), _POINTS_IN_A_CHUNK)
    axes = [name for name, x in _numbers(spec).items() if x.ndim]
    options = {name: 1 for name, labels in spec.labels.items() if labels.ndim}
    return Plan(spec, jobs, options | dict(zip(axes, extents, strict=False)))

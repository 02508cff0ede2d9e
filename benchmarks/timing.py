"""Timing rivals in turn, and measuring their error."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tests import oracle

SAMPLE = 200
_SETTLE = 0.05  # seconds; XLA can stay busy after a large call returns, at the next rival's cost


def race(*rivals: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The median warm seconds of each. They take turns, so a busy moment of the machine hits all alike."""
    times: list[list[float]] = [[] for _ in rivals]
    for _ in range(rounds + 1):
        for rival, seconds in zip(rivals, times, strict=True):
            time.sleep(_SETTLE)
            start = time.perf_counter()
            jax.block_until_ready(rival())
            seconds.append(time.perf_counter() - start)
    return [statistics.median(seconds[1:]) for seconds in times]


def sample(grid: dict[str, np.ndarray], count: int = SAMPLE) -> tuple[tuple, dict[str, np.ndarray]]:
    """Indices and values of the corners of a grid and of seeded random points in it."""
    sizes = np.array([axis.size for axis in grid.values()])
    corners = np.array(list(np.ndindex((2,) * sizes.size))) * (sizes - 1)
    inside = np.random.default_rng(0).integers(sizes, size=(count - len(corners), sizes.size))
    index = tuple(np.concatenate([corners, inside]).T)
    return index, {name: axis[i] for (name, axis), i in zip(grid.items(), index, strict=True)}


def exact(points: dict[str, np.ndarray], **options: Any) -> np.ndarray:
    """The tests' brute-force integral, which shares no code with any rival."""
    return oracle.each(oracle.dense, points, **options)


def error(values: Any, reference: np.ndarray) -> str:
    """The largest difference, relative to |R_E| + 0.001, as in the accuracy promise."""
    return f"{np.max(np.abs(np.asarray(values) - reference) / (np.abs(reference) + 1e-3)):.0e}"


def table(title: str, header: list[str], rows: list[list[str]]) -> None:
    """In Markdown, ready for docs/performance.md."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    print(f"\n## {title}\n")
    for row in (header, ["-" * width for width in widths], *rows):
        print(
            "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |",
            flush=True,
        )

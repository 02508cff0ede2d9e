"""Cutting a route into stretches, within each of which the mean level is steady."""

import heapq
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fbljax.analysis.series import correlation, levels_db

MOST_STRETCHES = 50
_STEP_DB = 2  # the least change of level that ends a stretch
_DEVIATIONS = 5  # standard errors; the best of many cuts is being judged
_SLOWEST_FADING = 0.95  # the correlation beyond which changes count as the level's


def within(powers: np.ndarray, stretches: Sequence[slice]) -> np.ndarray:
    """Each power over the mean of its stretch: the fading without the path loss."""
    return np.concatenate([powers[part] / (powers[part].mean() or 1) for part in stretches])


def equal_stretches(count: int, length: int) -> list[slice]:
    """A rest of under half the length joins the last stretch."""
    starts = [number * length for number in range(max((2 * count + length) // (2 * length), 1))]
    return [slice(start, stop) for start, stop in pairwise([*starts, count])]


def steady_stretches(powers: np.ndarray, shortest: int) -> list[slice]:
    """Cut where that explains the most of the levels in dB, then undo the cuts that fading could explain."""
    levels = levels_db(powers)
    sums = np.r_[0, np.cumsum(levels - levels.mean())]
    ends = _cuts(sums, shortest)
    means = np.diff(sums[ends]) / np.diff(ends)
    deviations = levels - levels.mean() - np.repeat(means, np.diff(ends))
    rho = min(max(correlation(deviations), 0), _SLOWEST_FADING)
    spread = deviations.std() * math.sqrt((1 + rho) / (1 - rho))
    while len(ends) > 2:
        sizes = np.diff(ends)
        steps = np.abs(np.diff(np.diff(sums[ends]) / sizes))
        weights = steps / np.maximum(_STEP_DB, _DEVIATIONS * spread * np.sqrt(1 / sizes[1:] + 1 / sizes[:-1]))
        if weights.min() >= 1 and len(sizes) <= MOST_STRETCHES:
            break
        del ends[weights.argmin() + 1]
    for at in range(1, len(ends) - 1):  # with its neighbours settled, each cut can find its best place
        ends[at] = _best_cut(sums, ends[at - 1], ends[at + 1], shortest)[1]
    return [slice(start, stop) for start, stop in pairwise(ends)]


def _best_cut(sums: np.ndarray, start: int, stop: int, shortest: int) -> tuple[float, int]:
    """The sum of squares that the best cut explains, and its place."""
    left, size = np.arange(shortest, stop - start - shortest + 1.0), stop - start
    excess = (
        sums[start + shortest : stop - shortest + 1] - sums[start] - left * (sums[stop] - sums[start]) / size
    )
    explained = excess**2 * size / (left * (size - left))
    return float(explained.max()), start + shortest + int(explained.argmax())


def _cuts(sums: np.ndarray, shortest: int) -> list[int]:
    """The ends of the pieces, from 0 to the count of samples."""
    ends = [0, sums.size - 1]
    pieces: list[tuple[float, int, int, int]] = []

    def consider(start: int, stop: int) -> None:
        if stop - start >= 2 * shortest:
            explained, cut = _best_cut(sums, start, stop, shortest)
            heapq.heappush(pieces, (-explained, start, cut, stop))

    consider(*ends)
    while pieces and len(ends) <= 2 * MOST_STRETCHES:
        _, start, cut, stop = heapq.heappop(pieces)
        ends.append(cut)
        consider(start, cut)
        consider(cut, stop)
    return sorted(ends)

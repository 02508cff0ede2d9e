"""Which samples of a log follow one another, and which have a gap between them."""

import numpy as np

from fbljax.files.traces.values import Readings


def positions_of(readings: Readings, present: np.ndarray) -> tuple[np.ndarray | None, int]:
    """Each sample's place in time, counted in samples; None if there is no gap. Also the rows to a sample.

    A missing reading takes its one place. A jump of the clock or, without a clock, a run of rows that were
    not selected is of unknown length, and counts as longer than the log.
    """
    jumps = next((x for x in map(_jumps, (readings.times, readings.rows)) if x is not None), None)
    if present.all() and (jumps is None or not jumps.any()):
        return None, 1
    rows = np.flatnonzero(present)
    if rows.size < 2:
        return None, 1
    steps = np.diff(rows)
    usual = int(np.quantile(steps, 0.1, method="lower"))  # some logs fill the column only every few rows
    steps = -(-steps // usual)
    if jumps is not None:
        steps[np.diff(np.r_[0, np.cumsum(jumps)][rows]) > 0] = present.size + 1
    return (np.r_[0, np.cumsum(steps)] if steps.max() > 1 else None), usual


def _jumps(marks: np.ndarray | None) -> np.ndarray | None:
    """Which steps of a clock go back, or are far longer than is usual. None if the marks are no clock."""
    if marks is None:
        return None
    with np.errstate(invalid="ignore"):
        steps = np.diff(marks)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # the newest row comes first
        steps = -steps
    ticks = steps[(steps > 0) & (steps < np.inf)]  # a coarse clock shows one time on several rows
    if not ticks.size or np.count_nonzero(steps >= 0) < 0.8 * steps.size:
        return None
    low, middle, high = np.quantile(ticks, [0.25, 0.5, 0.75], method="lower")
    return (steps < 0) | (steps > max(1.5 * middle, high + 3 * (high - low)))

"""What a simulation measures: the tail of the delay, its 95% interval and its rate of decay."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, stdtrit

# Backlogs often land exactly on a level, as after a run of lost blocks. Rounding must not lift them over it.
TIE = 1 + 1e-9


class Tail(NamedTuple):
    """P(delay > `delay` blocks) as estimated, the ends of its 95% interval, and the bound on it."""

    delay: np.ndarray
    violation: np.ndarray
    low: np.ndarray
    high: np.ndarray
    bound: np.ndarray


class Estimate(NamedTuple):
    """`curve` is the first four fields of a `Tail`, and `exponent` its fitted decay per block."""

    violation: float
    interval: tuple[float, float]
    curve: tuple[np.ndarray, ...]
    exponent: float
    blocks: int


def gamma_interval(mean: Any, variance: Any, unseen: Any, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """A 95% interval for a sum of rare, positive terms, whose `variance` comes from so many `samples`.

    It is that of a gamma law with these moments. The upper end allows for one more term, of size `unseen`.
    So it is Student's interval for many terms, Poisson's for a few, and not empty when there are none.
    """
    miss = ndtr(stdtrit(samples - 1, 0.025))

    def quantile(mean: Any, variance: Any, p: float) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            shape = np.minimum(np.square(mean) / variance, 1e18)
            return np.where(mean > 0, mean * gammaincinv(shape, p) / shape, 0.0)

    return quantile(mean, variance, miss), quantile(mean + unseen, variance + unseen * unseen, 1 - miss)


def fitted_exponent(levels: np.ndarray, log_tail: np.ndarray) -> float:
    """The least-squares slope of −`log_tail`, without the head of the curve. NaN if it falls too little."""
    if levels.size < 2:
        return np.nan
    even = np.linspace(levels[-1] / 5, levels[-1], 200)
    heights = np.interp(even, levels, log_tail)
    return float(-np.polyfit(even, heights, 1)[0]) if heights[0] - heights[-1] > 1 else np.nan

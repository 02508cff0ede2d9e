"""From one code's measured error rates to a rising curve of the backoff Q⁻¹(error) against x = ln g."""

from typing import NamedTuple

import numpy as np

from fbljax.model.codes.base import Snr
from fbljax.model.codes.normal import Normal
from fbljax.numerics.arrays import on_host, xp

_FEWEST_ERRORS = 5  # for a point to count as measured
_END_SPAN = 0.7  # the change in backoff over which the slope at an end is taken
_USUAL_TRIALS = 1000
_LEAST_FLOAT = float(np.finfo(float).smallest_subnormal)


class Curve(NamedTuple):
    """The backoff is straight between the knots `x`, and beyond the first and the last."""

    rate: float
    length: float
    x: np.ndarray
    backoff: np.ndarray
    measured: tuple[float, float]  # the least and the most backoff that the measurements vouch for


class _Counts(NamedTuple):
    """The errors and the trials at each x, counted so that one block is `unit`."""

    x: np.ndarray
    errors: np.ndarray
    trials: np.ndarray
    unit: float


def _counts(x: np.ndarray, error: np.ndarray, trials: np.ndarray | None, least: float) -> _Counts:
    """The counts at each distinct x. Without `trials`, the error rate `least` stands for one error."""
    # An analytic curve goes down to errors whose reciprocals overflow. A power of two changes no digit.
    is_vast = least < 1e-200 if trials is None else trials.max() > 1e200
    unit = 2.0**-200 if is_vast else 1.0
    scaled = np.full(x.size, max(unit / least, unit * _USUAL_TRIALS)) if trials is None else unit * trials
    distinct, places = np.unique(x, return_inverse=True)
    return _Counts(distinct, np.bincount(places, error * scaled), np.bincount(places, scaled), unit)


def _pooled(counts: _Counts, used: np.ndarray) -> _Counts:
    """The `used` points, with neighbours merged until the error rate falls from each to the next."""
    from scipy.optimize import isotonic_regression

    x = counts.x[used]
    errors = counts.errors[used]
    trials = counts.trials[used]
    starts = isotonic_regression(errors / trials, weights=trials, increasing=False).blocks[:-1]
    totals = np.add.reduceat(trials, starts)
    return _Counts(
        np.add.reduceat(x * trials, starts) / totals, np.add.reduceat(errors, starts), totals, counts.unit
    )


def _end_slope(x: np.ndarray, backoff: np.ndarray) -> float:
    """The slope of the backoff by x at the first of these knots."""
    other = min(int(np.searchsorted(np.abs(backoff - backoff[0]), _END_SPAN)), x.size - 1)
    return float((backoff[other] - backoff[0]) / (x[other] - x[0]))


def _backoff_of(error: np.ndarray) -> np.ndarray:
    with on_host():
        return np.asarray(xp.q_inverse(np.maximum(error, _LEAST_FLOAT)))


def _normal_slope(rate: float, length: float) -> float:
    """The slope of the normal approximation's backoff by x, where the capacity equals the rate."""
    step = 1e-3
    with on_host():
        snr = Snr.from_log(np.log(np.expm1(rate * np.log(2))) + np.array([step]))
        return float(Normal().backoff(snr, xp.array(length), xp.array(rate))[0]) / step


def fit_curve(
    rate: float, length: float, x: np.ndarray, error: np.ndarray, trials: np.ndarray | None, least: float
) -> Curve:
    """The curve through one code's error rates at the points x = ln g.

    An error rate of 0 or 1 only says that no error, or no success, was seen. So it is no knot, but the curve
    is made steep enough to allow it.

    Args:
        trials: the blocks that were tried at each point, if that is known.
        least: the smallest error rate above zero in the whole table.
    """
    counts = _counts(x, error, trials, least)
    x = counts.x
    is_knot = (counts.errors > 0) & (counts.errors < counts.trials * (1 - 1e-12))
    # The backoff that a point without errors vouches for: at 95% confidence, by the rule of three.
    vouched = _backoff_of(np.minimum(3 * counts.unit / counts.trials, 0.4))
    if is_knot.any():
        pooled = _pooled(counts, is_knot)
        knots = pooled.x
        backoff = _backoff_of(pooled.errors / pooled.trials)
        is_measured = (pooled.errors >= (_FEWEST_ERRORS - 1e-3) * counts.unit) | (trials is None)
        most_measured = backoff[is_measured].max(initial=-np.inf)
    else:  # the whole waterfall lies between two points: take it to end at the second
        first = np.argmax(counts.errors == 0)
        knots = x[[first]]
        backoff = vouched[[first]]
        most_measured = vouched[first]

    steepest = _normal_slope(rate, length)
    first_slope = _end_slope(knots, backoff) if knots.size > 1 else steepest / 2
    last_slope = _end_slope(knots[::-1], backoff[::-1]) if knots.size > 1 else steepest / 2
    none_lost = (counts.errors == 0) & (x > knots[-1])
    all_lost = (counts.errors > 0) & (x < knots[0]) & ~is_knot
    needed_after = (vouched - backoff[-1])[none_lost] / (x[none_lost] - knots[-1])
    needed_before = (vouched + backoff[0])[all_lost] / (knots[0] - x[all_lost])
    last_slope = np.max(np.minimum(needed_after, steepest), initial=last_slope)
    first_slope = np.max(np.minimum(needed_before, steepest), initial=first_slope)

    before = knots[0] - 0.5 / max(first_slope, steepest / 20)
    after = knots[-1] + 0.5 / max(last_slope, steepest / 50)
    starts_lost = backoff[0] < 0 or (all_lost.any() and is_knot.any())
    measured = (-np.inf if starts_lost else backoff[0], np.max(vouched[none_lost][:1], initial=most_measured))
    backoffs = np.r_[backoff[0] - 0.5, backoff, backoff[-1] + 0.5]
    return Curve(rate, length, np.r_[before, knots, after], backoffs, measured)

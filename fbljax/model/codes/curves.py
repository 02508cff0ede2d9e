"""From one code's measured error rates to a monotone curve of the backoff against the SNR."""

from typing import NamedTuple

import numpy as np

from fbljax.model.codes.base import Snr
from fbljax.model.codes.normal import Normal
from fbljax.numerics.arrays import on_host, xp

_FEWEST_ERRORS = 5  # for a point to be sound
_SPAN = 0.7  # the backoff over which the slope at an end is taken
_USUAL_TRIALS = 1000


class Curve(NamedTuple):
    """Straight between its knots, in x = ln g, and beyond its ends."""

    rate: float
    length: float
    x: np.ndarray
    backoff: np.ndarray
    measured: tuple[float, float]  # the least and the most backoff that the measurements vouch for


def _pooled(x: np.ndarray, errors: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Rows of x, errors and trials in which the error falls: neighbours that do not are merged."""
    from scipy.optimize import isotonic_regression

    starts = isotonic_regression(errors / trials, weights=trials, increasing=False).blocks[:-1]
    places, counts, totals = (np.add.reduceat(y, starts) for y in (x * trials, errors, trials))
    return np.array([places / totals, counts, totals])


def _end_slope(x: np.ndarray, backoff: np.ndarray) -> float:
    """At the first of these knots."""
    other = min(int(np.searchsorted(np.abs(backoff - backoff[0]), _SPAN)), x.size - 1)
    return float((backoff[other] - backoff[0]) / (x[other] - x[0]))


def fit_curve(
    rate: float, length: float, x: np.ndarray, error: np.ndarray, trials: np.ndarray | None, least: float
) -> Curve:
    """`least` is the table's smallest error above zero. Without `trials`, it stands for one error.

    A 0 or a 1 only says that none was seen. So it is no knot, but the curve must be steep enough to allow it.
    """
    counts = np.full(x.size, max(1 / least, _USUAL_TRIALS)) if trials is None else trials
    x, places = np.unique(x, return_inverse=True)
    errors, counts = np.bincount(places, error * counts), np.bincount(places, counts)
    seen = (errors > 0) & (errors < counts * (1 - 1e-12))
    with on_host():
        allowed = np.asarray(xp.q_inverse(np.minimum(3 / counts, 0.4)))  # at 95%, by the rule of three
        middle = np.log(np.expm1(rate * np.log(2))) + np.array([0, 1e-3])
        ideal = float(Normal().backoff(Snr.from_log(middle), xp.array(length), xp.array(rate))[1]) / 1e-3
        if seen.any():
            knots, found, totals = _pooled(x[seen], errors[seen], counts[seen])
            backoff, sound = np.asarray(xp.q_inverse(found / totals)), found >= _FEWEST_ERRORS - 1e-3
            sure = backoff[sound | (trials is None)].max(initial=-np.inf)
        else:  # the whole waterfall lies between two points: take it to end at the second
            first = np.argmax(errors == 0)
            knots, backoff, sure = x[[first]], allowed[[first]], allowed[first]
    rise = fall = ideal / 2
    if knots.size > 1:
        rise, fall = _end_slope(knots, backoff), _end_slope(knots[::-1], backoff[::-1])
    none, every = (errors == 0) & (x > knots[-1]), (errors > 0) & (x < knots[0]) & ~seen
    fall = np.max(np.minimum((allowed - backoff[-1])[none] / (x[none] - knots[-1]), ideal), initial=fall)
    rise = np.max(np.minimum((allowed + backoff[0])[every] / (knots[0] - x[every]), ideal), initial=rise)
    knots = np.r_[knots[0] - 0.5 / max(rise, ideal / 20), knots, knots[-1] + 0.5 / max(fall, ideal / 50)]
    measured = (
        -np.inf if backoff[0] < 0 or (every.any() and seen.any()) else backoff[0],
        np.max(allowed[none][:1], initial=sure),
    )
    return Curve(rate, length, knots, np.r_[backoff[0] - 0.5, backoff, backoff[-1] + 0.5], measured)

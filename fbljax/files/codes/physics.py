"""Whether curves are too good, or fall too slowly, to be those of a code over noise alone."""

import warnings

import numpy as np

import fbljax
from fbljax.files.codes.pooling import Points, codes_of

_SLACK_DB = 0.1  # for rounded SNRs, and for the saddle point of the converse
_MOST_CHECKED = 2000
# Even without coding, 16 bits or more lose a tenth as many blocks within 3.2 dB. Over fading, 6 to 10.
_SLOWEST_DECADE_DB = 4.5
_FEWEST_BITS = 16


def _most_error(points: Points) -> np.ndarray:
    """How large each error may be, given chance. Without trials, a zero says nothing."""
    error = points["error"]
    if "trials" not in points:
        return np.where(error > 0, 1.5 * error, 1)
    count = error * points["trials"]
    return (count + 4 * np.sqrt(count) + 8) / points["trials"]


def too_good(points: Points) -> str:
    """What to tell the user if a point lies below the converse."""
    most = _most_error(points)
    rows = np.flatnonzero((most < 0.7) & (points["rate"] * points["m"] >= 1) & (points["m"] >= 1))
    rows = rows[:: 1 + rows.size // _MOST_CHECKED]
    if not rows.size:
        return ""
    m, rate, snr_db = (points[name][rows] for name in ("m", "rate", "snr_db"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shifted = snr_db + np.array([[0], [_SLACK_DB]])
        least, lenient = np.asarray(fbljax.error_probability(m=m, rate=rate, snr_db=shifted, code="converse"))
    beaten = np.flatnonzero(lenient > most[rows])
    if not beaten.size:
        return ""
    at = beaten[np.argmax(lenient[beaten] - most[rows][beaten])]
    return (
        f"no code is so good: that of rate {rate[at]:.4g} and length {m[at]:.6g} has an error of "
        f"{points['error'][rows[at]]:.3g} at {snr_db[at]:.3g} dB, where the converse allows no less than "
        f"{least[at]:.3g}. The SNR may be 3 dB off, as the Es/N0 of a real symbol is; or the errors are "
        "those of bits, or k or m is wrong"
    )


def too_slow(points: Points) -> str:
    """What to tell the user if the top of a waterfall is as flat as fading makes it."""
    for rows in codes_of(points):
        bits = points["rate"][rows[0]] * points["m"][rows[0]]
        rows = rows[(points["error"][rows] > 0) & (points["error"][rows] < 1)]
        if rows.size < 2 or bits < _FEWEST_BITS:
            continue
        rows = rows[np.argsort(points["snr_db"][rows])]
        snr_db = points["snr_db"][rows]
        fall = -np.log10(np.minimum.accumulate(points["error"][rows]))
        top = max(fall[0], 0.5)
        bottom = min(fall[-1], top + 1)
        if top > 1.5 or bottom - top < 0.5:
            continue
        start, end = np.interp([top, bottom], fall + 1e-9 * np.arange(fall.size), snr_db)
        if (decade := (end - start) / (bottom - top)) > _SLOWEST_DECADE_DB:
            return (
                f"the error of the code of rate {points['rate'][rows[0]]:.4g} takes {decade:.1f} dB to fall "
                "tenfold, as it does over fading. fbljax takes a curve for one over noise alone, and adds "
                "its own fading, which then counts twice: use curves for AWGN"
            )
    return ""

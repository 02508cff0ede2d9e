"""Telling a device's code for "no reading" from a deep fade or a coarse reading.

Under Rayleigh fading, however long the log, its lowest reading lies g dB below the next with a chance of
10^(-g/10). So a fade must be very far off to be impossible. A peak need not: gains thin out fast upwards.
"""

import math
from typing import NamedTuple, Self

import numpy as np

# Codes in use, which are possible values too.
_CODES = (-200, -140, -128, -127, -99.9, -99, 99, 99.9, 127, 128, 255, 999, 9999, 32767, 65535, 99999, 999999)
_FLOORS = (-157, -156, -141, -125, -120, -100)  # as well, but likelier to be a real level in dBm
_MOST_CODES = 3  # at one end of a log; a larger group of values is a state of the channel
_CODE_DB, _FLOOR_DB, _REPEATED_DB, _PEAK_DB, _FADE_DB = 25, 50, 40, 20, 70  # the gaps that are refused
_PILE_DB, _ZERO_DB, _WHOLE_DB = 10, 20, 50  # the gaps that are warned of
_NEAR, _NEAR_DB = 3, 1.5  # a value's neighbours: this many on each side, and all that are this close
_CANDIDATES = 8
_DB_PER_DECADE = {"linear": 10, "amplitude": 20}


def decibels(values: np.ndarray, unit: str) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return values if unit == "db" else _DB_PER_DECADE[unit] * np.log10(values)


class Tally(NamedTuple):
    """The distinct readings in rising order, and how often each occurs."""

    values: np.ndarray
    counts: np.ndarray
    unit: str

    @classmethod
    def of(cls, values: np.ndarray, unit: str) -> Self:
        return cls(*np.unique(values, return_counts=True), unit)

    def above(self, lowest: float) -> "Tally":
        start = np.searchsorted(self.values, lowest, "right")
        return Tally(self.values[start:], self.counts[start:], self.unit)

    def finite(self) -> "Tally":
        """Without gains of zero, which are outages and infinitely far from everything."""
        return self.above(-np.inf if self.unit == "db" else 0)


def far_value(tally: Tally) -> tuple[np.ndarray, str]:
    """The values at one end that cannot be readings, if any, and why."""
    values, counts, unit = tally.finite()
    levels, size = decibels(values, unit), values.size
    for many in range(min(_MOST_CODES, size - 1), 0, -1):
        for is_top in (True, False):
            cut = size - many if is_top else many
            outer, inner = (slice(cut, None), slice(cut)) if is_top else (slice(cut), slice(cut, None))
            gap = levels[cut] - levels[cut - 1]
            if gap > _PEAK_DB and gap > _widest_gap(values[outer], counts[outer], levels[inner], is_top):
                side = "above" if is_top else "below"
                return values[outer], f"is {gap:.0f} dB {side} the other readings, and looks like a code"
    return np.empty(0), ""


def _are_among(values: np.ndarray, codes: tuple[float, ...]) -> bool:
    """Also if they were saved in single precision."""
    return bool(np.isclose(values[:, None], codes, rtol=1e-7, atol=0).any(1).all())


def _widest_gap(outer: np.ndarray, counts: np.ndarray, rest: np.ndarray, is_top: bool) -> float:
    """How far in dB the values `outer` may lie from the distinct levels of the `rest`."""
    if _are_among(outer, (*_CODES, *[0] * is_top)):
        return _CODE_DB
    if _are_among(outer, (*_CODES, *_FLOORS)):
        return _FLOOR_DB
    if rest.size <= outer.size or (outer.size > 1 and (outer % 1).any()):
        return math.inf
    if rest.size < 5:
        return _FADE_DB + _PEAK_DB
    # The fewer the readings and the wider they spread, the wider the gaps between them.
    usual = _PEAK_DB + 8 * (rest[3 * rest.size // 4] - rest[rest.size // 4]) / math.log(rest.size)
    if is_top:
        return usual
    is_repeated = counts.sum() >= 3 and outer.all()  # a pile on 0 dB may be real, and gets a warning
    return max(usual, _REPEATED_DB) if is_repeated and not (outer % 1).any() else max(usual, _FADE_DB)


def suspicion(tally: Tally, series: np.ndarray) -> tuple[float, str] | None:
    """A value that may be a code, and why. `series` holds the readings in their order."""
    tally = tally.above(-np.inf)
    values, counts, unit = tally
    if values.size < 4:
        return None
    levels = decibels(values, unit)
    repeated = np.flatnonzero(counts > 1)
    commonest = repeated[np.argsort(-counts[repeated], kind="stable")[:_CANDIDATES]]
    zero = np.flatnonzero(values == 0)
    for at in dict.fromkeys([*zero, 0, values.size - 1, *commonest]):
        value, count = float(values[at]) + 0.0, int(counts[at])
        gap = levels[1] - levels[0] if at == 0 else levels[-1] - levels[-2] if at == values.size - 1 else 0
        gap = gap if gap < np.inf else 0
        near = _nearby(levels, counts, at)
        if count > 1 and (gap > _PILE_DB or count > 2 * near) and _is_pile(tally, series, at, gap, near):
            return value, (
                f"{count:,} of the trace's {series.size:,} readings are exactly {value:.12g}, far more than "
                "fading would put there"
            )
        widest = _ZERO_DB if value == 0 else _CODE_DB if value in _FLOORS else _WHOLE_DB
        if unit == "db" and value % 1 == 0 and gap > widest:
            return value, f"the reading {value:.12g} lies {gap:.0f} dB from all others in the trace"
    return None


def _nearby(levels: np.ndarray, counts: np.ndarray, at: int) -> int:
    """The count of the commonest of a value's neighbours."""
    low, high = np.searchsorted(levels, [levels[at] - _NEAR_DB, levels[at] + _NEAR_DB])
    below, above = counts[max(min(low, at - _NEAR), 0) : at], counts[at + 1 : max(high, at + 1 + _NEAR)]
    return int(max(below.max(initial=0), above.max(initial=0)))


def _is_pile(tally: Tally, series: np.ndarray, at: int, gap: float, near: int) -> bool:
    """A device may hold each reading for several rows, so counts are judged against the usual run."""
    value, count = tally.values[at], int(tally.counts[at])
    starts = series[np.r_[True, series[1:] != series[:-1]]]
    visits = int(np.count_nonzero(starts == value))
    others = series.size - count
    run = others / (starts.size - visits)
    is_code = value in (0, -1, *_CODES, *_FLOORS)
    if gap > _PILE_DB and count >= (2 if is_code else 3) * run and (is_code or visits > 1 or run < 1.5):
        return True
    # Readings that hardly vary are all on one step of a coarse scale, with a few on the next ones.
    adjacent = tally.counts[max(at - 1, 0) : at + 2].sum() - count
    is_between = 0 < at < tally.values.size - 1
    if 2 * adjacent > others and (is_between or gap < _NEAR_DB) and value:
        return False
    if value == 0 and 2 * adjacent <= others:
        return count > 3 * near + 1.5 * run * math.sqrt(near)  # cutting off decimals doubles it
    # One long visit is a receiver at rest, unless it is much of the log.
    towers = count > 4 * near + 4 * run * math.sqrt(near)
    return towers and 2 * adjacent <= others and (is_code or visits * run > near or 10 * count > others)

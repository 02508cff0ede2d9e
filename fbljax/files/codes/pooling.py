"""Whether the rows of one code are one curve, and which of them to keep if they are very many."""

import itertools
from collections.abc import Iterator

import numpy as np

from fbljax.files.codes.found import Found
from fbljax.files.codes.names import is_harmless, is_identity, is_setting
from fbljax.files.codes.sheet import REMARK
from fbljax.files.results.csv_cells import is_missing
from fbljax.files.traces.names import listing
from fbljax.files.traces.selection import meaning

Points = dict[str, np.ndarray]  # snr_db, error, rate and m, and perhaps trials

_MOST_POINTS = 512  # that a CodeTable takes for a curve
_USUAL_ERRORS = 100  # after which a simulation stops, if the trials are not given
_MOST_COMPARED = 12  # curves of one column
_SURE = 5  # standard errors


def codes_of(points: Points) -> Iterator[np.ndarray]:
    """The places of each code's rows."""
    order = np.argsort(points["rate"], kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(points["rate"][order])) + 1)


def _log_range(points: Points, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Between which values chance leaves the logarithm of each error."""
    error = points["error"][rows]
    count = error * points["trials"][rows] if "trials" in points else _USUAL_ERRORS * (error > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        margin = _SURE / np.sqrt(2 * count)
        low = np.log(error) - margin
        high = np.log(error) + margin
    return np.where(error > 0, low, -np.inf), np.where(error > 0, high, np.inf)


def _is_one_curve(points: Points, rows: np.ndarray) -> bool:
    """Whether no error lies above another's at the same SNR or a lower one, beyond chance."""
    low, high = _log_range(points, rows)
    order = np.lexsort((high, np.round(points["snr_db"][rows], 6)))
    return not (low[order] > np.minimum.accumulate(high[order])).any()


def _splits(name: str, groups: np.ndarray, points: Points, rows: np.ndarray) -> bool:
    """Whether a column that varies is a label of curves, and not one more result of each point."""
    if is_identity(name) and not is_harmless(name):
        return True
    snr_db = points["snr_db"][rows]
    sizes = np.bincount(groups)
    if is_harmless(name) or 2 * sizes[sizes > 1].sum() <= rows.size or np.count_nonzero(sizes > 1) < 2:
        return False
    # A result may repeat by chance, but then the SNR runs one way through the file.
    steps = np.diff(snr_db)
    runs_on = (steps > 0).all() or (steps < 0).all()
    if runs_on and sizes.min() < 3:
        return False
    if not _is_one_curve(points, rows):
        return True
    curves = [rows[groups == group] for group in np.flatnonzero(sizes >= 3)[:_MOST_COMPARED]]
    if is_setting(name) and not runs_on:
        return len(curves) > 1
    return any(_differ(points, *pair) for pair in itertools.combinations(curves, 2))


def _differ(points: Points, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two curves lie further apart, where they overlap, than repeated runs do."""
    from scipy.special import ndtr, ndtri

    snr_db, error = points["snr_db"], points["error"]
    first, second = (rows[(error[rows] > 0) & (error[rows] < 0.9)] for rows in (first, second))
    if first.size < 2:
        return False
    first = first[np.argsort(snr_db[first])]
    second = second[(snr_db[second] >= snr_db[first[0]]) & (snr_db[second] <= snr_db[first[-1]])]
    expected = ndtr(np.interp(snr_db[second], snr_db[first], ndtri(error[first])))
    count = np.full(second.size, float(_USUAL_ERRORS))
    if "trials" in points:  # more errors than this do not help, as the interpolation is no finer
        count = np.minimum(error[second] * points["trials"][second], 4 * _USUAL_ERRORS)
    scores = np.log(error[second] / expected) ** 2 * count / 2
    return bool(scores.size and scores.mean() > 1 + 3 / np.sqrt(scores.size))


def require_single_curves(found: Found, points: Points, chosen: set[str]) -> None:
    """Refuse rows of one rate that a column tells apart. The user has `chosen` the values of some columns."""
    names = sorted(found.labels.keys() - chosen, key=lambda name: (not is_identity(name), name))
    for rows in codes_of(points):
        if np.ptp(points["m"][rows]) > 1e-6 * points["m"][rows[0]]:
            continue  # the table refuses several lengths of one rate in its own words
        for name in names:
            cells = found.labels[name][rows]
            numbers: dict[object, int] = {}
            groups = np.array([numbers.setdefault(meaning(cell), len(numbers)) for cell in cells])
            if len(numbers) > 1 and _splits(name, groups, points, rows):
                _refuse(name, list(dict.fromkeys(cells)), points["rate"][rows[0]])
        if rows.size == 1:
            found.refuse(
                np.arange(len(found)) == rows[0],
                f"the code of rate {points['rate'][rows[0]]:.6g} has 1 SNR, and a curve needs at least 2",
            )


def _refuse(name: str, values: list[str], rate: float) -> None:
    if name == REMARK:
        raise ValueError(
            f"the remark {values[-1][:60]!r} starts another curve of the same rate, {rate:.4g}: give each "
            "curve a file of its own, or a column k"
        )
    value = next((value for value in values if not is_missing(value)), "")[:40]
    literal = value if value.isdecimal() and value[0] != "0" else repr(value)
    raise ValueError(
        f"its rows of rate {rate:.4g} differ in {name[:40]!r} ({listing(values, 8)}), so they are several "
        f"curves. Choose one with where={{{name[:40]!r}: {literal}}} (--code-where), list several values to "
        "pool them, or give each code its own k and m in columns"
    )


def mixed_curves(points: Points) -> str:
    """What to tell the user if a code's SNRs start over and its errors disagree, as in two files."""
    for rows in codes_of(points):
        steps = np.diff(points["snr_db"][rows])
        runs_on = ((steps > 0).all() or (steps < 0).all()) and not np.ptp(points["file"][rows])
        if not runs_on and not _is_one_curve(points, rows):
            return (
                f"the rows of rate {points['rate'][rows[0]]:.4g} disagree by more than chance, so they seem "
                "to be several curves. They are pooled into one: keep one curve for each rate"
            )
    return ""


def thinned(points: Points) -> Points:
    """Of a very dense curve, keep the waterfall and its ends, and of that an even share if need be."""
    kept = np.ones(points["rate"].size, bool)
    for rows in codes_of(points):
        snrs, places = np.unique(points["snr_db"][rows], return_inverse=True)
        if snrs.size > _MOST_POINTS:
            error = points["error"][rows]
            first = places[error < 1].min(initial=snrs.size - 1) - 1
            last = places[~(error <= 0)].max(initial=0) + 1
            chosen = np.linspace(max(first, 0), min(last, snrs.size - 1), _MOST_POINTS).round()
            kept[rows] = np.isin(places, chosen)
    return {name: values[kept] for name, values in points.items()}

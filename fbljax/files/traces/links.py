"""Whether a log mixes users, cells or directions whose readings are unlike."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fbljax.analysis.series import correlation, levels_db
from fbljax.files.traces.values import Labels

_FEWEST = 5  # readings that make a group
_MOST = 200_000  # readings that are looked at
_PIECES = 200
_CHANCE = 1e-5  # of so large a difference between groups of one law
_MEANS_DB, _SPREADS, _HIDDEN = 2, 2, 0.2  # the least differences that matter


def mixing(links: Sequence[Labels], powers: np.ndarray, present: np.ndarray) -> str:
    """What to tell the user if a column splits the `powers`, which are those of the rows `present`."""
    if not links:
        return ""
    looked_at: slice | np.ndarray = slice(None)
    if powers.size > _MOST:  # runs of neighbours, from all over the log
        length = _MOST // _PIECES
        starts = np.linspace(0, powers.size - length, _PIECES).astype(int)
        looked_at = (starts[:, None] + np.arange(length)).ravel()
    levels = levels_db(powers[looked_at])
    found = [
        (link, difference)
        for link in links
        if (difference := _difference(link, link.numbers[present][looked_at], levels))
    ]
    if not found:
        return ""
    link, difference = found[0]
    title, *others = [
        repr(x.column[:40]) if isinstance(x.column, str) else f"column {x.column}" for x, _ in found
    ]
    key = link.column[:40] if isinstance(link.column, str) else link.column
    value = link.texts[np.bincount(link.numbers[present]).argmax()][:40]
    literal = value if value.isdigit() and value[0] != "0" else repr(value)
    flag = f"{key}={value}"
    flag = flag if re.fullmatch(r"[\w=.:/-]+", flag) else repr(flag)
    return (
        f"{title} splits the trace into unlike groups: {difference}. "
        + (f"So do{'es' * (len(others) == 1)} {' and '.join(others)}. " if others else "")
        + f"A mixture of links is the law of none of them: select one, as with where={{{key!r}: {literal}}} "
        f"(--where {flag})"
    )


def _difference(link: Labels, groups: np.ndarray, levels: np.ndarray) -> str:
    enough = (np.bincount(groups) >= _FEWEST)[groups]
    names, groups = np.unique(groups[enough], return_inverse=True)
    levels = levels[enough]
    if names.size < 2 or not np.ptp(levels):
        return ""
    sizes = np.bincount(groups)
    means = np.bincount(groups, levels) / sizes
    deviations = levels - means[groups]
    order = np.argsort(groups, kind="stable")
    within = correlation(deviations[order], np.diff(groups[order]) == 0)
    spreads = np.bincount(groups, np.abs(deviations)) / sizes

    def ends(of: np.ndarray) -> str:
        return ", and ".join(
            f"{of[at]:.1f} dB where it is {link.texts[names[at]][:40]!r}" for at in (of.argmin(), of.argmax())
        )

    if np.ptp(means) >= _MEANS_DB and _is_significant(levels, groups, within):
        return f"the readings average {ends(means)}"
    mixed = correlation(levels)
    if within - max(mixed, 0) > max(_HIDDEN, 4 / math.sqrt(levels.size)):
        return (
            f"neighbours correlate by {within:.2f} within its {names.size} groups, but {mixed:.2f} as mixed"
        )
    if spreads.max() >= max(_SPREADS * spreads.min(), 1) and _is_significant(abs(deviations), groups, within):
        return f"the readings stray from their mean by {ends(spreads)}"
    return ""


def _is_significant(values: np.ndarray, groups: np.ndarray, correlated: float) -> bool:
    """Fisher's test of equal means, with fewer independent values the more that neighbours correlate."""
    from scipy.special import fdtrc

    sizes = np.bincount(groups)
    means = np.bincount(groups, values) / sizes
    between = sizes @ (means - values.mean()) ** 2 / (sizes.size - 1)
    within = ((values - means[groups]) ** 2).sum() / (values.size - sizes.size)
    if within < 1e-18:
        return True
    bias = (1 + 3 * correlated) * sizes.size / values.size  # short groups show too little correlation
    rho = min(max(correlated + bias, 0), 0.99)
    share = (1 - rho) / (1 + rho)
    freedom = max((values.size - sizes.size) * min(2 * share, 1), 8)
    return bool(fdtrc(sizes.size - 1, freedom, share * between / within) < _CHANCE)

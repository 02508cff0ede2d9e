"""From the readings of a trace to linear powers, and the checks on their size and values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MAX_BYTES = 4 * 2**30
MAX_SAMPLES = 100_000_000

_LIMIT_DB = 200
_UNAVAILABLE = (2**31 - 1, -(2**31), 2**32 - 1)  # what modems report when they have no reading
# Also used for no reading, but possible values: refused only when far from all the other readings.
_CODES = (-200, -140, -128, -127, -99, 99, 99.9, 127, 255, 999, 9999, 32767, 65535, 99999, 999999)
_FAR_DB = 25
_DB_PER_DECADE = {"linear": 10, "amplitude": 20}


class Readings(NamedTuple):
    """One column: real or complex `values` with NaN where missing, and where each stands in the file."""

    name: str
    values: np.ndarray
    place: Callable[[int], str]
    doubt: str = ""  # why the values are ambiguous unless they are in dB


def require_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it is {size / 2**30:,.1f} GiB, and the limit is {MAX_BYTES >> 30} GiB: "
            "keep only the column that you need, or a part of it"
        )


def require_size(count: int, what: str = "samples") -> None:
    if count > MAX_SAMPLES:
        raise ValueError(f"it has more than {MAX_SAMPLES:,} {what}, the limit for a trace: use a part of it")


def require_upright(rows: int, columns: int) -> None:
    """A few long rows without a header are series that run across, not a table."""
    if columns > max(rows, 20):
        raise ValueError(
            f"it has {rows:,} rows of {columns:,} values, and samples are read down a column: transpose it, "
            "or save the one row that you need"
        )


def linear_powers(readings: Readings, unit: str) -> np.ndarray:
    """The readings that are not missing, in their order."""
    if readings.doubt and unit != "db":
        raise ValueError(readings.doubt)
    values = readings.values
    present = ~(np.isnan(values) | np.isin(values, _UNAVAILABLE))
    if not present.any():
        raise ValueError(f"it has no readings: all {values.size:,} are missing")
    values = np.abs(values[present]) if values.dtype.kind == "c" else values[present]

    def refuse(bad: np.ndarray, why: str) -> None:
        if bad.any():
            index = int(np.flatnonzero(present)[bad.argmax()])
            others = f" (one of {bad.sum():,} such values)" if bad.sum() > 1 else ""
            raise ValueError(f"{readings.place(index)}: {readings.values[index]:.12g}{others} {why}")

    fix = "If it stands for no reading, replace it with NA or NaN"
    if unit == "db":
        levels = values
    else:
        kind = "a linear power" if unit == "linear" else "an amplitude"
        refuse(values < 0, f"is negative, and {kind} cannot be. For decibels give unit (--unit) as db. {fix}")
        with np.errstate(divide="ignore"):
            levels = _DB_PER_DECADE[unit] * np.log10(values)
    too_low = (unit == "db") & (levels < -_LIMIT_DB) & (levels > -np.inf)  # -inf dB is a gain of zero
    refuse((levels > _LIMIT_DB) | too_low, f"is beyond ±{_LIMIT_DB} dB, so it is not an SNR. {fix}")
    coded = np.isin(values, _CODES)
    if coded.any() and (usual := levels[~coded & (levels > -np.inf)]).size:
        far = (levels > usual.max() + _FAR_DB) | (levels < usual.min() - _FAR_DB)
        refuse(coded & far, f"is over {_FAR_DB} dB from all other readings and looks like a code. {fix}")
    powers = 10 ** (values / 10) if unit == "db" else values**2 if unit == "amplitude" else values
    if not powers.any():
        raise ValueError("all its readings are zero power: at least one must be positive")
    return powers

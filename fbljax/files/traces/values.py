"""From the readings of a trace to linear powers, and the limits on their size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fbljax.files.traces.placeholders import Tally, decibels, far_value, suspicion
from fbljax.files.traces.query import Missing

MAX_BYTES = 4 * 2**30
MAX_SAMPLES = 100_000_000
MAX_DEPTH = 32  # of keys within keys

_LIMIT_DB = 200
_UNAVAILABLE = (2**31 - 1, -(2**31), 2**32 - 1)  # what modems report when they have no reading


class Labels(NamedTuple):
    """A column that may tell links apart: its name or number, its distinct values, and each row's."""

    column: str | int
    texts: list[str]
    numbers: np.ndarray


class Readings(NamedTuple):
    """One column: real or complex `values` with NaN where missing, and where each stands in the file."""

    name: str
    values: np.ndarray
    place: Callable[[int], str]
    doubt: str = ""  # why the values are ambiguous unless they are in dB
    notes: tuple[str, ...] = ()  # what the reader had to assume
    links: tuple[Labels, ...] = ()
    rows: np.ndarray | None = None  # of the whole table, if only some were kept
    times: np.ndarray | None = None


class Powers(NamedTuple):
    """The readings that are `present`, in their order, and what to tell the user of them, if anything."""

    values: np.ndarray
    present: np.ndarray
    warning: str


def require_bytes(size: int, unpacked: bool = False) -> None:
    if size > MAX_BYTES:
        found = "unpacked it is larger" if unpacked else f"it is {size / 2**30:,.1f} GiB"
        raise ValueError(
            f"the limit for a trace is {MAX_BYTES >> 30} GiB, and {found}: keep only the column that you "
            "need, or a part of it"
        )


def require_size(count: int, what: str = "samples") -> None:
    if count > MAX_SAMPLES:
        raise ValueError(f"it has more than {MAX_SAMPLES:,} {what}, the limit for a trace: use a part of it")


def require_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(
            f"it is nested more than {MAX_DEPTH} levels deep, the limit for a trace: save the samples as a "
            "plain list or table"
        )


def _present(values: np.ndarray, missing: Missing) -> np.ndarray:
    present = ~np.isnan(values)
    with np.errstate(over="ignore"):
        codes = np.array([*_UNAVAILABLE, *missing.codes], float)
        codes = np.union1d(codes, codes.astype(np.float32))  # as a file of single precision holds them
    lowest, highest = np.fmin.reduce(values.real), np.fmax.reduce(values.real)
    for code in codes[(lowest <= codes) & (codes <= highest)]:
        present &= values != code
    return present


def linear_powers(readings: Readings, unit: str, missing: Missing) -> Powers:
    if readings.doubt and unit != "db":
        raise ValueError(readings.doubt)
    present = _present(readings.values, missing)
    if not present.any():
        raise ValueError(f"it has no readings: all {present.size:,} are missing")
    values = readings.values if present.all() else readings.values[present]
    values = np.abs(values) if values.dtype.kind == "c" else values
    tally = Tally.of(values, unit)

    def first(bad: np.ndarray) -> int:
        return int(np.flatnonzero(present)[bad.argmax()])

    def refuse(distinct: np.ndarray, why: str, otherwise: str = "") -> None:
        if not distinct.size:
            return
        bad = np.isin(values, distinct)
        others = f" (one of {bad.sum():,} such values)" if bad.sum() > 1 else ""
        value = readings.values[first(bad)]
        named = [*missing.codes, *(distinct if distinct.size <= 3 else [value.real])]
        raise ValueError(
            f"{readings.place(first(bad))}: {value if value.imag else value.real:.12g}{others} {why}. If it "
            f"stands for no reading, give {_as_arguments(named)} or replace it with NA{otherwise}"
        )

    if unit != "db":
        kind = "a linear power" if unit == "linear" else "an amplitude"
        why = f"is negative, and {kind} cannot be. For decibels give unit (--unit) as db"
        refuse(tally.values[tally.values < 0], why)
    levels = decibels(tally.values, unit)
    too_low = (unit == "db") & (levels < -_LIMIT_DB) & (levels > -np.inf)  # -inf dB is a gain of zero
    refuse(tally.values[(levels > _LIMIT_DB) | too_low], f"is beyond ±{_LIMIT_DB} dB, so it is not an SNR")
    if levels[-1] == -np.inf:
        raise ValueError("all its readings are zero power: at least one must be positive")
    warning = ""
    if not missing.all_real:
        far, why = far_value(tally)
        refuse(far, why, ". If it is real, give missing=[] (--missing none)")
        if tally.values.size == 1 and values.size > 2:
            warning = (
                f"every reading of the trace is the same, {values[0]:.12g}, so it shows no fading: check "
                "that this is the right column, and that the device reported at all"
            )
        elif found := suspicion(tally, values):
            value, why = found
            warning = (
                f"{why} (first at {readings.place(first(values == value))}). If that stands for no reading, "
                f"give {_as_arguments([*missing.codes, value])}, or select rows with where (--where). If it "
                "is real, missing=[] (--missing none) says so"
            )
    powers = 10 ** (values / 10) if unit == "db" else values**2 if unit == "amplitude" else values
    return Powers(powers, present, warning)


def _as_arguments(codes: list[float]) -> str:
    texts = [repr(float(code) + 0.0).removesuffix(".0") for code in codes]
    texts = [f"{np.float32(x)!s}" if len(x) > 12 and float(np.float32(x)) == float(x) else x for x in texts]
    listed = texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
    return f"missing={listed} (--missing {','.join(texts)})"

"""`read_codes`: measured error curves as a `CodeTable`."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fbljax.files.codes.conditions import doubt_conditions
from fbljax.files.codes.errors import block_errors
from fbljax.files.codes.formats import read_any
from fbljax.files.codes.found import Found
from fbljax.files.codes.names import role_of
from fbljax.files.codes.physics import too_good, too_slow
from fbljax.files.codes.pooling import Points, codes_of, mixed_curves, require_single_curves, thinned
from fbljax.files.codes.sizes import Given, with_sizes
from fbljax.files.codes.snr import KINDS, snr_db_of
from fbljax.files.paths import PathLike, reading
from fbljax.files.traces.names import listing, matching
from fbljax.files.traces.query import make_query
from fbljax.files.traces.selection import meaning

if TYPE_CHECKING:
    from fbljax.model.codes.table import CodeTable

_TIE = 3e-7  # the least share by which two rates differ in single precision too

Where = Mapping[str | int, Sequence[str]]


class _Part(NamedTuple):
    """The points of one file, and what to tell the user of it."""

    points: Points
    doubts: list[str]
    is_faded: bool
    is_pooled: bool  # at the user's word


def _chosen(found: Found, where: Where) -> tuple[Found, set[str]]:
    """The rows that `where` keeps, and the columns that it names."""
    names = list(found.labels)
    named = set()
    for key, values in where.items():
        places = matching(names, str(key))
        if len(places) != 1:
            raise ValueError(
                f"it has no one column {str(key)[:40]!r} to choose rows by, as where (--code-where) asks. It "
                f"has: {listing(names) or 'none'}"
            )
        name = names[places[0]]
        wanted = set(map(meaning, values))
        kept = np.array([meaning(cell) in wanted for cell in found.labels[name]])
        if not kept.any():
            held = listing([str(cell) for cell in dict.fromkeys(found.labels[name])])
            raise ValueError(f"no row has {name[:40]!r} = {listing(values)}: that column holds {held}")
        found = found.rows(kept)
        named.add(name)
    return found, named


def _untied(points: Points) -> np.ndarray:
    """Rates that keep apart the MCSs that round to one length. The one with fewest errors keeps its own."""
    rates = points["rate"].copy()
    for rows in codes_of(points):
        _, schemes = np.unique(points["nominal"][rows], return_inverse=True)
        order = rows[np.argsort(points["snr_db"][rows], kind="stable")]
        areas = []
        for nominal in np.unique(points["nominal"][rows]):
            own = order[points["nominal"][order] == nominal]
            areas.append(points["snr_db"][own[0]] + np.trapezoid(points["error"][own], points["snr_db"][own]))
        rates[rows] *= 1 - _TIE * np.argsort(np.argsort(areas))[schemes]
    return rates


def _part(path: PathLike, given: Given, snr: str | None, errors: str | None, where: Where) -> _Part:
    with reading(path) as file:
        found, named = _chosen(read_any(file), where)
        found = found.having(**block_errors(found, errors))
        found = found.rows(~np.isnan(found.columns["error"]))
        if not len(found):
            raise ValueError("its error rates are all missing")
        found = with_sizes(found, given)
        columns = found.columns
        points: Points = {
            name: x for name, x in columns.items() if name in ("error", "trials", "m", "nominal")
        }
        points["snr_db"] = snr_db_of(found, snr)
        points["rate"] = (columns["k"] - columns["check"]) / columns["m"]
        if found.source != "sionna":
            points["nominal"] = points["rate"]
            require_single_curves(found, points, named)
        is_faded = doubt_conditions(found)
    is_pooled = any(len(values) > 1 for values in where.values())
    return _Part(points, found.doubts, is_faded, is_pooled)


def _each_file(name: str, value: Any, count: int) -> list[float | None]:
    if value is None:
        return [None] * count
    try:
        values = np.broadcast_to(np.asarray(value).astype(float, casting="same_kind"), count)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not all(0 < x < math.inf or (x == 0 and name == "crc") for x in values):
        least = "from zero up" if name == "crc" else "above zero"
        raise ValueError(
            f"{name} = {value!r} is not valid: it must be a number {least}, or one for each file"
        )
    return values.tolist()


def _joined(parts: list[_Part]) -> Points:
    shared = [name for name in parts[0].points if all(name in part.points for part in parts)]
    points = {name: np.concatenate([part.points[name] for part in parts]) for name in shared}
    points["file"] = np.repeat(np.arange(len(parts)), [part.points["rate"].size for part in parts])
    return points | {"rate": _untied(points)}


def _table(points: Points) -> "CodeTable":
    # Only now is JAX loaded, so that a refusal does not wait for it.
    from fbljax.files.codes.nominal import NominalTable
    from fbljax.model.codes.table import CodeTable

    columns = {name: points[name] for name in ("snr_db", "error", "trials", "rate", "m") if name in points}
    if np.array_equal(points["nominal"], points["rate"]):
        return CodeTable(**columns)
    return NominalTable(nominal=points["nominal"], **columns)


def read_codes(
    path: PathLike | Sequence[PathLike],
    *,
    k: float | Sequence[float] | None = None,
    m: float | Sequence[float] | None = None,
    snr: str | None = None,
    errors: str | None = None,
    crc: float | Sequence[float] | None = None,
    where: Mapping[str, Any] | None = None,
) -> "CodeTable":
    """Read curves of the block error rate, from one file or several, as a table to pass as `code`.

    A file is a table with a header, a simulator's print-out, an AFF3CT trace, Sionna's JSON for 5G NR, the
    variables of a MATLAB, NumPy or HDF5 file, or bare columns: the SNR in dB, and then the error rate, or the
    errors and the trials. Nothing is guessed: what the file does not say, the arguments must. Warnings tell
    of curves that seem to be measured over fading, or that no code can reach.

    Args:
        k, m: a codeword's information bits, and its length in complex channel uses; one value, or one for
            each file. Where a file states them, they choose among its curves.
        snr: "esn0" or "ebn0".
        errors: "block". Bit errors do not tell how many blocks are lost, and are refused.
        crc: how many bits of the k that a file states are a CRC, and so no information. Sionna's block sizes
            hold one. An AFF3CT trace says so itself.
        where: keep only the rows with these values, such as `{"decoder": "SCL"}`. The rows of a list of
            values are pooled.

    Raises:
        ValueError: a file is damaged or ambiguous. The message names the cause and the fix.
        OSError: a file cannot be opened.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise ValueError("path is an empty list: give at least one file")
    if snr is not None and (not isinstance(snr, str) or role_of(snr) not in KINDS):
        raise ValueError(f'snr = {snr!r} is not valid: it must be "esn0" or "ebn0"')
    if errors not in (None, "block", "bit"):
        raise ValueError(f'errors = {errors!r} is not valid: it must be "block" or "bit"')
    wanted = make_query(where=where).where
    sizes = [_each_file(name, value, len(paths)) for name, value in (("k", k), ("m", m), ("crc", crc))]
    kind = snr and role_of(snr)
    parts = [_part(one, Given(*size), kind, errors, wanted) for one, *size in zip(paths, *sizes, strict=True)]
    points = _joined(parts)
    with reading(paths[0]) if len(paths) == 1 else nullcontext():
        table = _table(thinned(points))
    for place, (one, part) in enumerate(zip(paths, parts, strict=True)):
        own = {name: values[points["file"] == place] for name, values in points.items()}
        slow = "" if part.is_faded else too_slow(own)
        for doubt in filter(None, [*part.doubts, too_good(own), slow]):
            warnings.warn(f"in {os.fspath(one)!r}, {doubt}", stacklevel=2)
    if not parts[0].is_pooled and (doubt := mixed_curves(points)):
        warnings.warn(doubt, stacklevel=2)
    return table

"""`read_codes`: measured error curves as a `CodeTable`."""

import math
import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fbljax.files.codes.found import Found
from fbljax.files.codes.names import role_of
from fbljax.files.codes.sionna import read_json
from fbljax.files.codes.text import read_text
from fbljax.files.delimited import open_text
from fbljax.files.paths import PathLike, reading

if TYPE_CHECKING:
    from fbljax.model.codes.table import CodeTable

_MOST_BYTES = 2**24
_KINDS = {"esn0": "Es/N0", "ebn0": "Eb/N0"}
_BITS = "and a queue needs the share of blocks that are lost, which does not follow from them: save the BLER"


def _found(file: Path, k: float | None) -> Found:
    if file.stat().st_size > _MOST_BYTES:
        raise ValueError(f"it is over {_MOST_BYTES >> 20} MiB, which is too large for a table of error rates")
    with open_text(file, code_pages=True) as text:
        start = text.read(1024)
    if "\0" in start:
        raise ValueError("it is not text: save the table as CSV")
    return read_json(file, k) if start.lstrip().startswith("{") else read_text(file)


def _errors(found: Found, kind: str | None) -> dict[str, np.ndarray]:
    """The block error rate, and the trials if they are known."""
    columns = found.columns
    if kind == "bit":
        raise ValueError(f"its errors are those of bits, {_BITS}")
    trials = columns.get("blocks", columns.get("trials"))
    is_sure = (
        kind is not None
        or bool({"bler", "block_errors"} & columns.keys())
        or {"errors", "blocks"} <= columns.keys()
    )
    count = columns.get("block_errors", columns.get("errors"))
    error = columns.get("bler", None if "block_errors" in columns else columns.get("error"))
    if error is None and count is None:
        raise ValueError(f"it has bit errors only, {_BITS}")
    if not is_sure:
        raise ValueError(
            "it does not say whether its errors are those of blocks or of bits. If of blocks, give "
            'errors="block" (--code-errors block), or name the column BLER'
        )
    if error is None:
        if count is None or trials is None:
            raise ValueError("it counts errors but not the blocks that were tried: add a column named blocks")
        _refuse(found, trials <= 0, "no block was tried")
        error = count / trials
    _refuse(found, (error < 0) | (error > 1), "the error rate is not from 0 to 1")
    return {"error": error} | ({} if trials is None else {"trials": trials})


def _refuse(found: Found, wrong: np.ndarray, fault: str) -> None:
    if wrong.any():
        raise ValueError(fault if found.lines is None else f"line {found.lines[wrong][0]}: {fault}")


def _size(found: Found, given: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """k and m. Two real symbols of BPSK make one complex use."""
    columns: dict[str, Any] = dict(found.columns)
    if "k" not in columns and {"bits", "blocks"} <= columns.keys():
        columns["k"] = np.full(
            len(columns["bits"]), np.round(np.nanmedian(columns["bits"] / columns["blocks"]))
        )
    for name in ("k", "m", "n", "order", "rate", "code_rate"):
        if name in columns:
            _refuse(
                found,
                ~((columns[name] > 0) & (columns[name] < np.inf)),
                f"{found.names.get(name, name)} is missing, or no finite number above zero",
            )
    if "m" not in columns | given and "n" in columns:
        columns["m"] = columns["n"] / np.maximum(columns.get("order", 2), 2)
    if "k" not in columns and {"n", "code_rate"} <= columns.keys():
        columns["k"] = columns["n"] * columns["code_rate"]
    if "rate" not in columns and {"order", "code_rate"} <= columns.keys():
        columns["rate"] = np.maximum(columns["order"], 2) * columns["code_rate"]
    columns = given | columns
    k, m = columns.get("k"), columns.get("m")
    if "rate" in columns and (k is None) != (m is None):
        k, m = (columns["rate"] * m, m) if k is None else (k, k / columns["rate"])
    if k is None or m is None:
        wanted = ["its information bits without any CRC, as k (--code-k)"] * (k is None)
        wanted += ["its length in complex channel uses, n/2 for n bits over QPSK, as m (--code-m)"] * (
            m is None
        )
        hint = ". A column of bits a complex channel use must be named bits_per_use" * (
            "some_rate" in columns
        )
        raise ValueError(f"it does not say how large a codeword is: give {', and '.join(wanted)}{hint}")
    return np.asarray(k, float), np.asarray(m, float)


def _snr_db(found: Found, kind: str | None, rate: np.ndarray) -> np.ndarray:
    """Es/N0 of a complex symbol. Eb/N0 comes first, as it is the same for real and complex symbols."""
    columns = found.columns
    stated = [name for name in ("ebn0", "esn0") if name in columns]
    if kind and stated and kind not in stated:
        raise ValueError(
            f"its column {found.names[stated[0]]!r} is not {_KINDS[kind]}, as snr (--code-snr) says"
        )
    if not (kind := kind or next(iter(stated), None)):
        raise ValueError(
            'it does not say whether its SNR is Es/N0 or Eb/N0: give snr="esn0" or "ebn0" (--code-snr), or '
            "name the column so"
        )
    values = columns[kind if stated else "snr"]
    _refuse(found, ~(np.abs(values) <= 150), "the SNR is missing, or no number of decibels")
    return values + 10 * np.log10(rate if kind == "ebn0" else 1 + (columns.get("order", 2) == 1))


def _columns(
    path: PathLike, given: dict[str, float], snr: str | None, errors: str | None
) -> dict[str, np.ndarray]:
    with reading(path) as file:
        found = _found(file, given.get("k"))
        columns, (k, m) = _errors(found, errors), _size(found, given)
        columns |= {"snr_db": _snr_db(found, snr, k / m), "k": k, "m": m}
        columns = dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
        for name, value in given.items():
            if not (kept := np.isclose(columns[name], value, rtol=1e-3)).any():
                have = ", ".join(f"{x:g}" for x in np.unique(columns[name])[:20])
                raise ValueError(f"it has no curve with {name} = {value:g}, only with {have}")
            columns = {key: x[kept] for key, x in columns.items()}
    return columns


def _size_argument(name: str, value: Any, count: int) -> list[dict[str, float]]:
    """For each file."""
    if value is None:
        return [{}] * count
    try:
        values = np.broadcast_to(np.asarray(value).astype(float, casting="same_kind"), count)
    except (TypeError, ValueError):
        values = np.zeros(1)
    if not all(0 < x < math.inf for x in values):
        raise ValueError(
            f"{name} = {value!r} is not valid: it must be a number above zero, or one for each file"
        )
    return [{name: float(x)} for x in values]


def read_codes(
    path: PathLike | Sequence[PathLike],
    *,
    k: float | Sequence[float] | None = None,
    m: float | Sequence[float] | None = None,
    snr: str | None = None,
    errors: str | None = None,
) -> "CodeTable":
    """Read curves of the block error rate, from one file or several, as a table to pass as `code`.

    A file is a table with a header, a simulator's print-out, an AFF3CT trace, Sionna's JSON for 5G NR, or
    bare columns: the SNR in dB, and then the error rate, or the errors and the trials. Nothing is guessed:
    what the file does not say, the arguments must.

    Args:
        k, m: a codeword's information bits, and its length in complex channel uses; one value, or one for
            each file. Where a file states them, they choose among its curves.
        snr: "esn0" or "ebn0".
        errors: "block". Bit errors do not tell how many blocks are lost, and are refused.

    Raises:
        ValueError: a file is damaged or ambiguous. The message names the cause and the fix.
        OSError: a file cannot be opened.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise ValueError("path is an empty list: give at least one file")
    if snr is not None and (not isinstance(snr, str) or role_of(snr) not in _KINDS):
        raise ValueError(f'snr = {snr!r} is not valid: it must be "esn0" or "ebn0"')
    if errors not in (None, "block", "bit"):
        raise ValueError(f'errors = {errors!r} is not valid: it must be "block" or "bit"')
    sizes = zip(paths, _size_argument("k", k, len(paths)), _size_argument("m", m, len(paths)), strict=True)
    parts = [_columns(one, bits | length, snr and role_of(snr), errors) for one, bits, length in sizes]
    from fbljax.model.codes.table import CodeTable  # only now, so that a refusal does not wait for JAX

    with reading(paths[0]) if len(paths) == 1 else nullcontext():
        names = [name for name in parts[0] if all(name in part for part in parts)]
        return CodeTable(**{name: np.concatenate([part[name] for part in parts]) for name in names})

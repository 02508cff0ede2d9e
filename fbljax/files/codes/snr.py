"""Each row's SNR as the Es/N0 of a complex symbol."""

import re

import numpy as np

from fbljax.files.codes.found import Found

KINDS = {"esn0": "Es/N0", "ebn0": "Eb/N0"}
_MENTION = re.compile(r"(?i)(?<![a-z])e_?([sb])\W?n_?[0o](?![a-z])")
_DOUBLE_DB = 10 * np.log10(2)
_ROUNDING_DB = 0.11  # of two columns with one decimal each


def _column(found: Found, role: str) -> np.ndarray:
    values = found.columns[role]
    found.refuse(~(np.abs(values) <= 150), "the SNR is missing, or no number of decibels")
    return values


def _are_real(found: Found) -> np.ndarray:
    """Whether two symbols of a row share a complex use. They do not if m gives each a use of its own."""
    columns = found.columns
    real = columns.get("real", np.zeros(len(found))) == 1
    if real.any() and "n" in columns:
        real &= ~np.isclose(columns["n"] / columns["order"], columns["m"], rtol=1e-3)
    return real


def _from_symbols(found: Found, role: str) -> np.ndarray:
    real = _are_real(found)
    if real.any() and found.source != "aff3ct":
        found.doubts.append(
            f"its symbols are real, as those of BPSK are, so {found.names[role]!r} is taken for the Es/N0 of "
            "a real symbol, and 3.01 dB was added for a complex one. If it is the signal's power over the "
            "noise's in the same dimension, that is wrong: name QPSK in its place, or leave the name out"
        )
    return _column(found, role) + _DOUBLE_DB * real


def _from_bits(found: Found, role: str) -> np.ndarray:
    return _column(found, role) + 10 * np.log10(found.columns["k"] / found.columns["m"])


def _from_both(found: Found) -> np.ndarray:
    """Eb/N0 is the same for real and complex symbols, so it is used unless Es/N0 contradicts it."""
    snr_db = _from_bits(found, "ebn0")
    excess = snr_db - found.columns["esn0"]
    unlike = np.abs(excess) > _ROUNDING_DB
    may_be_real = found.columns.get("real", np.ones(len(found))) == 1
    unlike &= ~may_be_real | (np.abs(excess - _DOUBLE_DB) > _ROUNDING_DB)
    if not unlike.any():
        return snr_db
    if found.source != "aff3ct":
        implied = 10 ** ((found.columns["esn0"] - found.columns["ebn0"])[unlike][0] / 10)
        rate = (found.columns["k"] / found.columns["m"])[unlike][0]
        found.doubts.append(
            f"its {found.names['esn0']!r} and {found.names['ebn0']!r} differ as for {implied:.3g} bits a "
            f"symbol, but k/m is {rate:.3g}. Es/N0 is used: check k, m and the modulation, or choose a "
            "column with snr (--code-snr)"
        )
    return _from_symbols(found, "esn0")


def _doubt_kind(found: Found, kind: str) -> None:
    mentioned = {f"e{letter.lower()}n0" for line in found.remarks for letter in _MENTION.findall(line[:500])}
    if mentioned and kind not in mentioned:
        found.doubts.append(
            f"its SNR is read as {KINDS[kind]}, as snr (--code-snr) says, but its title speaks of "
            f"{KINDS[mentioned.pop()]}"
        )


def snr_db_of(found: Found, kind: str | None) -> np.ndarray:
    """`kind` is the user's word for what the SNR is."""
    stated = [name for name in ("ebn0", "esn0") if name in found.columns]
    if kind and stated and kind not in stated:
        raise ValueError(
            f"its column {found.names[stated[0]]!r} is not {KINDS[kind]}, as snr (--code-snr) says"
        )
    if not kind and not stated:
        raise ValueError(
            'it does not say whether its SNR is Es/N0 or Eb/N0: give snr="esn0" or "ebn0" (--code-snr), or '
            "name the column so"
        )
    if not kind and len(stated) == 2:
        return _from_both(found)
    kind = kind or stated[0]
    if not stated:
        _doubt_kind(found, kind)
    convert = _from_bits if kind == "ebn0" else _from_symbols
    return convert(found, kind if stated else "snr")

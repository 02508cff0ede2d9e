"""What was read of each code of a table, so that a misread file shows before its results are used."""

import warnings
from typing import Any

import numpy as np

import fbljax
from fbljax.files.codes.nominal import NominalTable

_ERROR = 1e-2
_SPAN_DB = (-100.0, 156.0)
_STEPS = 40  # in each of three rounds, which leaves 0.004 dB


def _snr_db_at_error(table: Any) -> np.ndarray:
    """Of each code at its own length."""
    codes = {"m": table.lengths[:, None], "rate": table.rates[:, None], "code": table}
    low = np.full(table.rates.size, _SPAN_DB[0])
    step = _SPAN_DB[1] - _SPAN_DB[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of SNRs that were not measured
        for _ in range(3):
            step /= _STEPS
            errors = fbljax.error_probability(**codes, snr_db=low[:, None] + step * np.arange(1, _STEPS + 1))
            low = low + step * np.count_nonzero(np.asarray(errors) > _ERROR, axis=1)
    return low + step / 2


def listing(table: Any, knows_crc: bool) -> list[str]:
    """A heading and a line for each code. They hold no text from the file."""
    lines = [f"{'k':>9} {'length':>9} {'rate':>9}   SNR at 1e-2"]
    for length, rate, snr_db in zip(table.lengths, table.rates, _snr_db_at_error(table), strict=True):
        lines.append(f"{round(rate * length, 1):9.7g} {length:9.6g} {rate:9.5g} {snr_db:10.2f} dB")
    if isinstance(table, NominalTable) and not knows_crc:
        lines.append("Sionna's k includes the CRC, which NR makes 16 or 24 bits: --code-crc 16 takes it off")
    return lines

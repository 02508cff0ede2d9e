"""Sionna's JSON tables for 5G NR, which nest category, index, MCS, and then the curves by block size."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fbljax.files.codes.found import Found
from fbljax.files.codes.mcs import nominal_rates
from fbljax.files.delimited import open_text

_IS_UPLINK = {"0": True, "1": False}  # by category


def _only(level: dict[str, Any], name: str) -> tuple[str, Any]:
    if len(level[name]) != 1:
        raise ValueError(f"it holds {len(level[name])} entries under {name!r}: keep one")
    return next(iter(level[name].items()))


def _rows(document: Any) -> list[tuple[float, ...]]:
    """Each point's SNR, error, block size, length, nominal rate and MCS."""
    category, tables = _only(document, "category")
    if category not in _IS_UPLINK:
        raise ValueError(f"its category is {category[:20]!r}, and neither 0 (PUSCH) nor 1 (PDSCH)")
    index, table = _only(tables, "index")
    rates = nominal_rates(index, _IS_UPLINK[category])
    rows: list[tuple[float, ...]] = []
    for mcs, curves in table["MCS"].items():
        if not (mcs.isdecimal() and int(mcs) < len(rates)):
            raise ValueError(f"MCS {mcs[:20]!r} is not in table {index}, which has 0 to {len(rates) - 1}")
        rate = rates[int(mcs)]
        for size, curve in curves["CBS"].items():
            errors = curve["BLER"]
            if len(errors) != len(curves["SNR_db"]):
                raise ValueError(f"MCS {mcs} has {len(curves['SNR_db'])} SNRs but {len(errors)} error rates")
            if not all(x is None or isinstance(x, int | float) for x in (*errors, *curves["SNR_db"])):
                raise ValueError(f"MCS {mcs} has an SNR or an error rate that is not a number")
            code = (float(size), np.ceil(float(size) / rate), rate, int(mcs))
            rows += [(*point, *code) for point in zip(curves["SNR_db"], errors, strict=True)]
    return rows


def read_json(path: Path) -> Found:
    """The file fixes k, so each MCS has another length: that of its rate, rounded up to whole symbols."""
    with open_text(path) as file:
        try:
            columns = np.array(_rows(json.load(file)), float).T
        except json.JSONDecodeError as error:
            raise ValueError(f"line {error.lineno}: it is not valid JSON ({error.msg})") from None
        except (KeyError, TypeError, AttributeError, RecursionError):
            raise ValueError(
                "it is JSON, but not a table of Sionna's with category, index, MCS, and SNR_db beside "
                "CBS/size/BLER: save it as CSV with the columns EsN0_dB, BLER, k and m"
            ) from None
    if not columns.size:
        raise ValueError("its curves have no points")
    return Found(
        dict(zip(("esn0", "bler", "k", "m", "nominal"), columns[:-1], strict=True)),
        names={"esn0": "SNR_db", "bler": "BLER", "k": "CBS"},
        labels={"MCS": columns[-1].astype(int).astype(str)},
        source="sionna",
    )

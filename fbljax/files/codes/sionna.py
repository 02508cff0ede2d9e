"""Sionna's JSON tables for 5G NR, which nest category, index, MCS, and then the curves by block size."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fbljax.files.codes.found import Found
from fbljax.files.delimited import open_text

# 3GPP TS 38.214, tables 5.1.3.1-1 to -3: by bits a symbol, the code rates times 1024, in their order.
_MCS: dict[str, dict[int, tuple[float, ...]]] = {
    "1": {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    "2": {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    "3": {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}


def _only(level: dict[str, Any], name: str) -> tuple[str, Any]:
    if len(level[name]) != 1:
        raise ValueError(f"it holds {len(level[name])} entries under {name!r}: keep one")
    return next(iter(level[name].items()))


def _rows(document: Any, k: float | None) -> list[tuple[float, ...]]:
    index, table = _only(_only(document, "category")[1], "index")
    if index not in _MCS:
        raise ValueError(f"its MCS table {index[:20]!r} is not known here, only {', '.join(_MCS)}")
    rates = [order * rate / 1024 for order, listed in _MCS[index].items() for rate in listed]
    sizes = sorted({float(size) for curves in table["MCS"].values() for size in curves["CBS"]})
    if (k := sizes[0] if k is None and len(sizes) == 1 else k) not in sizes:
        raise ValueError(
            f"it has curves for blocks of {', '.join(f'{size:g}' for size in sizes)} bits: choose one with "
            "k (--code-k)"
        )
    rows: list[tuple[float, ...]] = []
    for mcs, curves in table["MCS"].items():
        if not (mcs.isdecimal() and int(mcs) < len(rates)):
            raise ValueError(f"MCS {mcs[:20]!r} is not in table {index}, which has 0 to {len(rates) - 1}")
        for errors in (curve["BLER"] for size, curve in curves["CBS"].items() if float(size) == k):
            if len(errors) != len(curves["SNR_db"]):
                raise ValueError(f"MCS {mcs} has {len(curves['SNR_db'])} SNRs but {len(errors)} error rates")
            rows += [(x, y, k, k / rates[int(mcs)]) for x, y in zip(curves["SNR_db"], errors, strict=True)]
    return rows


def read_json(path: Path, k: float | None) -> Found:
    """The file fixes k, so each MCS has another length."""
    with open_text(path) as file:
        try:
            columns = np.array(_rows(json.load(file), k), float).T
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
        dict(zip(("esn0", "bler", "k", "m"), columns, strict=True)), {"esn0": "SNR_db", "bler": "BLER"}
    )

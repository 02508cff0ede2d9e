"""Other codes, and the adaptive rate, against the normal approximation: warm, float64, end to end."""

from functools import partial

import numpy as np

import fbljax as fbl
from benchmarks.grids import LINKS
from benchmarks.peers import STANDARD_GRID
from benchmarks.timing import race, table

_BCH_LINKS = LINKS | {"m": np.array([127.5])}


def main() -> None:
    rows = []
    for name, base, others in (
        ("standard grid", STANDARD_GRID, [{"code": "converse"}, {"code": "achievable"}]),
        ("100,000 best eps", LINKS | {"eps": "optimal"}, [{"eps": "adaptive"}]),
        ("4,000 adaptive rates", _BCH_LINKS | {"eps": "adaptive"}, [{"code": "bch"}]),
    ):
        rivals = [partial(fbl.sweep, **base | other) for other in ({}, *others)]
        plain, *seconds = race(*rivals)
        for other, spent, rival in zip(others, seconds, rivals[1:], strict=True):
            cells = [f"{spent * 1e3:,.0f}", f"{spent / plain:.1f}", f"{rival().max_relative_error:.0e}"]
            rows.append([name, *other.values(), *cells])
    table("Codes", ["work", "changed to", "ms", "time over the first", "recheck's error"], rows)

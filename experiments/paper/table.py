"""The table of claims: computed, written out, and kept current in the manual."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from experiments.paper.claims import CLAIMS
from experiments.paper.link import EXACT, LAGUERRE

HEADER = ("figure", "claim", "printed", LAGUERRE.name, EXACT.name, "holds under")
_VERDICTS = {
    (True, True): "both",
    (True, False): "Gauss-Laguerre only",
    (False, True): "exact only",
    (False, False): "neither",
}


class Row(NamedTuple):
    figure: str
    claim: str
    printed: str
    laguerre: str
    exact: str
    verdict: str


def check_claims() -> list[Row]:
    rows = []
    for figure, subject, printed, check in CLAIMS:
        laguerre, exact = check(LAGUERRE), check(EXACT)
        verdict = _VERDICTS[laguerre.holds, exact.holds]
        rows.append(Row(str(figure or ""), subject, printed, laguerre.shown, exact.shown, verdict))
    return rows


def markdown(rows: list[Row]) -> str:
    """A Markdown table, aligned so that it also reads in a terminal."""
    widths = [max(map(len, column)) for column in zip(HEADER, *rows, strict=True)]
    lines = [HEADER, ["-" * width for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def write_csv(rows: list[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([HEADER, *rows])


def with_table(page: str, rows: list[Row]) -> str:
    """The page with its table of claims replaced."""
    page, count = re.subn(
        rf"^\| {HEADER[0]} .*\n(\|.*\n)*", lambda _: markdown(rows), page, flags=re.MULTILINE
    )
    if count != 1:
        raise ValueError(f"the page must hold one table whose first column is {HEADER[0]!r}: it has {count}")
    return page

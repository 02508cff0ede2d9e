"""Draw the paper's figures and check its claims."""

import argparse
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from experiments.paper import charts, table
from experiments.paper.figures import FIGURES, SMALL_FIGURES
from experiments.paper.link import best_power

DOCS = Path(__file__).parents[2] / "docs"


def write_figures(out: Path) -> None:
    for number, figure in enumerate(FIGURES, 1):
        stem = out / f"{number:02}_{figure.__name__}"
        print(f"{stem}.png, .pdf, .csv", file=sys.stderr)
        panels = figure()
        charts.draw(panels, stem)
        charts.write_data(panels, stem.with_suffix(".csv"))
    for figure in SMALL_FIGURES:
        charts.draw(figure(), out / "small" / figure.__name__, small=True)


def update_docs(out: Path, rows: list[table.Row]) -> None:
    page = DOCS / "paper.md"
    page.write_text(table.with_table(page.read_text(encoding="utf-8"), rows), encoding="utf-8")
    for figure in SMALL_FIGURES:
        shutil.copy(out / "small" / f"{figure.__name__}.png", DOCS / "images")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/figures"), help="folder (default: %(default)s)")
    parser.add_argument(
        "--update-docs", action="store_true", help="also refresh the table and images in docs/"
    )
    arguments = parser.parse_args()
    out = arguments.out
    try:
        (out / "small").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {out}: {error.strerror}")

    print("Checking the claims", file=sys.stderr)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(best_power, 0.1)  # the slowest function to compile gets a core of its own meanwhile
        rows = table.check_claims()
    write_figures(out)
    table.write_csv(rows, out / "claims.csv")
    (out / "claims.md").write_text(table.markdown(rows), encoding="utf-8")
    print(table.markdown(rows), end="")
    if arguments.update_docs:
        update_docs(out, rows)


if __name__ == "__main__":
    main()

"""The table of the paper's claims, and the files that `make figures` writes."""

import csv
from pathlib import Path

import numpy as np
import pytest

from experiments.paper import charts, features, figures, findings, table
from experiments.paper.link import EXACT

PAGE = Path(__file__).parents[2] / "docs" / "paper.md"

# The printed value, and the exact one from an independent integration.
OPTIMA = {
    "Best ε at θ = 0": ("0.0171", 0.017067),
    "Best ε at θ = 0.001": ("0.0127", 0.012681),
    "Best ε at θ = 0.01": ("0.0061", 0.006057),
    "Best ε at θ = 0.1": ("0.0084", 0.006557),
    "Best R at θ = 0": ("0.7750", 0.775005),
    "Best R at θ = 0.001": ("0.6256", 0.625647),
    "Best R at θ = 0.01": ("0.2246", 0.224796),
    "Best R at θ = 0.1": ("0.0329", 0.033808),
}
FIRST_TURN, SECOND_TURN = "θ where the best ε turns up", "θ where the best ε turns down again"
FIXED_RATE_OVERTAKES = "θ where fixed rate overtakes variable"
DISPUTED = {
    "Best ε at θ = 0.1": "Gauss-Laguerre only",
    "Best R at θ = 0.01": "Gauss-Laguerre only",
    "Best R at θ = 0.1": "Gauss-Laguerre only",
    FIRST_TURN: "Gauss-Laguerre only",
    SECOND_TURN: "Gauss-Laguerre only",
    "Fixed rate and outage capacity, large m": "exact only",
    "R against the fixed rate": "exact only",
    FIXED_RATE_OVERTAKES: "exact only",
}


def test_claims_table():
    """One test, so that parallel workers do not each compile the whole table."""
    rows = table.check_claims()
    by_claim = {row.claim: row for row in rows}
    assert len(by_claim) == len(rows) == 32

    for claim, (printed, exact) in OPTIMA.items():
        row = by_claim[claim]
        assert f"{float(row.laguerre):.4f}" == row.printed == printed, row
        assert float(row.exact) == pytest.approx(exact, abs=1e-6), row

    assert float(by_claim[FIRST_TURN].laguerre) == pytest.approx(0.0274, abs=5e-5)
    assert float(by_claim[FIRST_TURN].exact) == pytest.approx(0.0306, abs=5e-5)
    assert float(by_claim[SECOND_TURN].laguerre) == pytest.approx(0.298, abs=5e-4)
    assert by_claim[SECOND_TURN].exact == "none"
    assert float(by_claim[FIXED_RATE_OVERTAKES].exact) == pytest.approx(0.134, abs=5e-4)
    assert by_claim["Two codewords overtake one"].exact == "θ = 0.01196"

    assert {row.claim: row.verdict for row in rows if row.verdict != "both"} == DISPUTED

    page = PAGE.read_text(encoding="utf-8")
    assert table.with_table(page, rows) == page, "run python -m experiments.paper --update-docs"

    # With the functions compiled, one real figure and the refusal of a failed point cost little.
    [panel] = figures.rate_by_theta()
    assert np.interp(0.01, *panel.curves[0][1:3]) == pytest.approx(0.224796, abs=1e-6)
    with pytest.raises(ArithmeticError, match="no answer"):
        EXACT.best_variable(-1)


def test_false_claims_are_rejected():
    x = np.linspace(0, 10, 50)
    assert not findings.rounds_to("0.13", [0.136]).holds
    assert not findings.rounds_to("0.13", [0.13, 0.5]).holds
    assert not findings.roughly("0.028", []).holds
    assert not findings.happens_once("m", []).holds
    assert not findings.rising([x, np.minimum(x, 9)]).holds
    assert not findings.falling(x).holds
    assert not findings.convex(x, np.sin(x)).holds
    assert not findings.single_peaked([np.sin(x)]).holds


def test_features_are_refined_between_grid_points():
    grid = np.linspace(0, 10, 12)
    assert features.peaks(np.sin, grid) == pytest.approx([np.pi / 2, 5 * np.pi / 2], rel=1e-4)
    assert features.overtaking(lambda x: x**2 - 2, grid) == pytest.approx([np.sqrt(2)])
    assert features.overtaking(lambda x: 2 - x**2, grid) == []


def test_a_figure_is_saved_with_its_data(tmp_path):
    panels = [
        charts.Panel("", "theta", "eps_opt", [charts.Curve("θ, a", [0.1, 1.0], [1 / 3, 0.5])], "x"),
        charts.Panel("", "theta", "psi", [charts.Curve("dot", 0.2, 0.7, line="o")]),
    ]
    charts.draw(panels, tmp_path / "f")
    charts.write_data(panels, tmp_path / "f.csv")
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")
    assert list(csv.reader((tmp_path / "f.csv").read_text(encoding="utf-8").splitlines())) == [
        ["curve", "theta", "eps_opt", "psi"],
        ["θ, a", "0.1", repr(1 / 3), ""],
        ["θ, a", "1.0", "0.5", ""],
        ["dot", "0.2", "", "0.7"],
    ]


def test_a_page_without_the_table_is_refused():
    with pytest.raises(ValueError, match="one table"):
        table.with_table("# No table\n", [])

"""What a design advises, and what it says it assumes."""

import json

import numpy as np
import pytest
from test_cli import run  # noqa: F401

import fbljax as fbl
from fbljax.analysis.design.assumptions import assumptions
from fbljax.analysis.design.payloads import codeword_bits
from fbljax.analysis.design.units import Units

# ruff: noqa: F811


def test_tiny_codewords_are_never_the_best(run):
    line = "design --m 2448 --bandwidth 18.36MHz --packet 32B --every 1ms --delay 1ms --violation 1e-5"
    report = json.loads(run(f"{line} --branches 2 --json")[1])
    fixed = report["alternatives"]["fixed_rate_best"]
    bits = fixed["rate"] * 2448 / fixed["codewords"]
    assert 16 <= bits < 20 and report["codeword_bits"]["fixed_rate_best"] == pytest.approx(bits)
    assert report["best_codewords"] == 2 and min(report["codeword_bits"].values()) >= 16
    assert "fresh, independent fade every 133.33 us" in report["assumptions"]


def test_no_row_is_best_if_one_codeword_is_too_small(run):
    line = "design --m 100 --snr-db -12 --delay 100 --violation 1e-3"
    out = " ".join(run(line)[1].split())
    assert "(best)" not in out and "under 16 bits never count as best, and these carry" in out
    assert "This assumes a fresh, independent fade every 100 channel uses." in out
    report = json.loads(run(f"{line} --json")[1])
    assert report["feasible"] and report["best_codewords"] is None


def test_the_bits_of_a_variable_rate_are_its_mean():
    link = {"m": 200, "codewords": np.array([1, 4]), "eps": "optimal", "fading": fbl.NoFading()}
    bits = codeword_bits(link, [0, 0], [0.5, 0.5], None)
    np.testing.assert_allclose(bits, [200, 50])


@pytest.mark.parametrize(
    ("link", "words"),
    [
        ({}, "fade every 200 us, the same across 1 MHz. The transmitter knows each gain before it sends"),
        ({"rate": "optimal"}, "knows only the gain's statistics"),
        ({"rate": 1.0, "power": "tang-zhang"}, "knows each gain"),
        ({"fading": fbl.Rayleigh(branches=2), "doppler": 0.1}, "Clarke's fading at 500 Hz"),
        ({"fading": fbl.Rician(k=1, branches=2)}, "on 2 independent branches"),
        ({"fading": fbl.LogNormal(sigma_db=4, correlation=0.5)}, "correlated with the one before"),
        ({"fading": fbl.MarkovFading([1, 2], [[0.9, 0.1], [0.1, 0.9]])}, "depends only on the one before"),
        ({"fading": fbl.NoFading()}, "no fading"),
    ],
)
def test_assumptions(link, words):
    text = assumptions({"fading": None, "power": "constant"} | link, Units(200, 1e6))
    assert words in text and "free and instant" in text

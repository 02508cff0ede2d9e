"""The commands say what they read of each code, beside their output and not in it."""

import json
import shlex
from pathlib import Path

import pytest

from fbljax.cli.main import main

CODES = Path(__file__).parents[1] / "data" / "codes"


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.chdir(CODES)

    def run(line):
        status = main(shlex.split(line))
        out, err = capsys.readouterr()
        return status, out, [" ".join(line.split()) for line in err.splitlines()]

    return run


def test_design_lists_its_code(run):
    status, out, err = run(
        "design --m 96 --snr-db 15 --delay 50 --violation 1e-2 --codes crc_in_k.txt --json"
    )
    assert status == 0 and json.loads(out)["m"] == 96
    assert err[1:3] == ["k length rate SNR at 1e-2", "48 96 0.5 -0.01 dB"]


def test_sweep_lists_every_code_and_tells_of_sionnas_crc(run):
    line = "sweep --theta 0.01 --m 100 --snr-db 10 --eps 0.1 --codes uplink_table2.json"
    status, out, err = run(line)
    assert status == 0 and "SNR at" not in out
    assert err[2:5] == ["300 499 0.6012 0.00 dB", "300 157 1.9108 7.50 dB", "300 84 3.5714 14.00 dB"]
    assert "--code-crc 16" in err[5]
    err = run(f"{line} --code-crc 16")[2]
    assert err[2] == "284 499 0.56914 0.00 dB" and "CRC" not in str(err)


def test_a_curve_is_chosen_by_a_column(run):
    line = (
        "sweep --theta 0.01 --m 426 --snr-db 10 --eps 0.1 --codes several_mcs.csv --code-k 256 --code-m 426"
    )
    assert "--code-where" in run(line)[2][0]
    assert "256 426 0.60094 4.50 dB" in run(f"{line} --code-where mcs=9")[2]
    assert "COLUMN=VALUE" in run(f"{line} --code-where 9")[2][0]

"""`--doppler` and `--speed` in a sweep and a simulation."""

import json

import pytest
from test_cli import run  # noqa: F401

import fbljax as fbl

# ruff: noqa: F811
LINK = "--m 200 --bandwidth 1MHz --snr-db 10 --eps 0.01"


@pytest.mark.parametrize("ending", ["csv", "nc", "mat"])
def test_a_sweep_keeps_the_shift_as_its_axis(run, ending):
    line = f"sweep {LINK} --delay 6ms --violation 1e-5 --doppler 1915,5000Hz --out r.{ending}"
    assert run(line)[0] == 0 and run(f"plot r.{ending} --x doppler")[0] == 0
    ds = fbl.load(f"r.{ending}")
    assert ds.doppler.values == pytest.approx([0.383, 1])
    independent = fbl.max_arrival_rate(m=200, snr_db=10, eps=0.01, delay=30, violation=1e-5).arrival_rate
    assert (ds.arrival_rate < 0.995 * float(independent)).all()  # though J0 is zero at 0.383 cycles


@pytest.mark.parametrize("law", ["", "--fading nakagami --shape 1.5"])
def test_a_simulation_reports_the_chain_of_its_bound(run, law):
    line = f"simulate {LINK} {law} --delay 2ms --arrival 2.2Mbps --doppler 1915Hz --blocks 1e6 --json"
    report = json.loads(run(line)[1])
    chain = fbl.Nakagami(shape=report.get("shape", 1), correlation=report["correlation"])
    late = fbl.delay_violation(m=200, snr_db=10, eps=0.01, delay=10, arrival_rate=2.2, fading=chain)
    assert report["bound"] == pytest.approx(float(late.violation), rel=0.01)
    assert report["violation"] < report["bound"]

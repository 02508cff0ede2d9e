"""The flags for fading laws, traces and power control."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from test_cli import POINT, assert_refused, instead_of_sweep, run  # noqa: F401
from test_files import assert_same, handmade
from test_trace_logs import LOGS
from test_trace_text import CLEAN

import fbljax as fbl
from fbljax.cli.table import table
from fbljax.files.results.formats import save

# ruff: noqa: F811 (the fixtures are imported)

NO_SNR = "sweep --theta 0.01 --m 200 --eps 1e-3"


@pytest.fixture
def seen(run, instead_of_sweep):
    """The arguments that reach `sweep`."""
    arguments = {}
    instead_of_sweep(lambda **given: (arguments.clear(), arguments.update(given)))
    Path("t.csv").write_text(CLEAN + "8,NA\n")
    return arguments


@pytest.mark.parametrize(
    ("flags", "law"),
    [
        ("", "Rayleigh()"),
        ("--branches 1:2", "Rayleigh(branches=[1.0, 2.0])"),
        ("--fading Nakagami --shape 0.5,2", "Nakagami(shape=[0.5, 2.0])"),
        ("--fading rician --k 0", "Rician(k=0.0)"),
        ("--fading rician --k-db -5:5:5 --branches 2", "Rician(k_db=[-5.0, 0.0, 5.0], branches=2)"),
        ("--fading lognormal --sigma-db 8", "LogNormal(sigma_db=8.0)"),
    ],
)
def test_flags_make_the_law(run, seen, flags, law):
    assert run(f"{POINT} {flags}")[0] == 0
    assert (repr(seen["fading"]), seen["power"]) == (law, "constant")


def test_a_list_of_policies_is_an_axis_that_can_be_drawn(run, seen):
    assert run(f"{POINT} --power Tang-Zhang,optimal --plot r.svg")[0] == 0
    assert seen["power"] == ["tang-zhang", "optimal"]


def test_trace_gives_the_snr_unless_a_flag_does(run, seen):
    report = "read t.csv: 8 samples, 1 skipped, mean SNR 14.175665 dB\n"
    assert run(f"{NO_SNR} --trace t.csv --column 2 --unit dB")[::2] == (0, report)
    assert (seen["snr_db"], seen["fading"].gains.size) == (pytest.approx(14.175665), 8)
    assert "not used" in run(f"{NO_SNR} --trace t.csv --snr 3")[2]
    assert (seen["snr"], "snr_db" in seen) == (3, False)


def test_received_power_needs_an_snr(run, seen):
    Path("t.csv").write_text("RSRP [dBm]\n-90\n-95\n")
    assert_refused(run(f"{NO_SNR} --trace t.csv"), "not an SNR", "--snr-db")
    status, _, err = run(f"{POINT} --trace t.csv")
    assert (status, seen["snr_db"], "warning" in err) == (0, 10, False)


def test_gains_without_noise_need_an_snr(run, seen):
    line = f"--trace {shlex.quote(str(LOGS / 'h_pathgain.npy'))}"
    assert_refused(run(f"{NO_SNR} {line}"), "-120.1 dB is not an SNR", "--snr-db")
    status, _, err = run(f"{POINT} {line}")
    assert (status, seen["snr_db"], seen["fading"].gains.size, "warning" in err) == (0, 10, 200, False)


@pytest.mark.parametrize(
    ("flags", "report"),
    [
        ("--missing -125,0 --where ue=1", "1 samples, 2 skipped, mean SNR 10.000000"),
        ("--missing -125 --missing 0 --where ue=1,2", "2 samples, 2 skipped"),
        ("--missing none --where ue=1 --where ue=3", "4 samples, 0 skipped"),
        ("--where ue=2,3 --where 'site=Hill, East'", "1 samples, 0 skipped, mean SNR 20.000000"),
    ],
)
def test_flags_name_codes_and_select_rows(run, seen, flags, report):
    Path("t.csv").write_text('ue,site,snr_db\n1,A,10\n2,"Hill, East",20\n1,A,-125\n1,A,0\n3,A,7\n')
    status, _, err = run(f"{NO_SNR} --trace t.csv {flags}")
    assert (status, report in err) == (0, True), err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--k 3", ["--k", "--fading rician"]),
        ("--fading rician", ["--k or --k-db"]),
        ("--fading rician --k 1 --k-db 1", ["exactly one"]),
        ("--fading rician --k -3", ["k = -3", "--k-db"]),
        ("--fading lognormal --sigma-db 8 --branches 2", ["--branches", "lognormal"]),
        ("--power most", ["'most'", "tang-zhang"]),
        ("--unit db", ["--unit", "--trace"]),
        ("--missing 0", ["--missing", "--trace"]),
        ("--where rnti=1", ["--where", "--trace"]),
        ("--member a.csv", ["--member", "--trace"]),
        ("--trace t.csv --where rnti", ["--where 'rnti'", "NAME=VALUE"]),
        ("--trace t.csv --where 'time>=3'", ["NAME=VALUE"]),
        ("--trace t.csv --where a=1,b=2", ["once for each"]),
        ("--trace t.csv --where rnti=1", ["no column named 'rnti'", "--where", "'time'"]),
        ("--trace t.csv --missing 0,", ["--missing", "empty"]),
        ("--trace t.csv --member a.csv", ["not an archive"]),
        ("--trace t.csv --fading rayleigh", ["--fading", "--trace"]),
        ("--trace t.csv --branches 2", ["--branches", "--trace"]),
        ("--trace t.csv --snr 1", ["--snr-db and --snr"]),
        ("--trace t.csv --column '[/x]\x1b'", ["[/x]\\x1b", "'snr_db'"]),
        ("--trace none.csv", ["none.csv", "No such file"]),
        ("--trace t.csv --m 1:2 --out t.csv", ["--out", "the trace"]),
    ],
)
def test_meaningless_flags_are_refused(run, seen, flags, words):
    assert_refused(run(f"{POINT} {flags}"), *words)
    assert seen == {}


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".mat"])
def test_axes_of_laws_and_policies_are_shown_and_kept(tmp_path, suffix):
    axes = {"k_db": [0.0, 5.0], "branches": np.array([1, 2]), "power": ["constant", "tang-zhang"]}
    ds = handmade(("effective_rate", "grad_k_db"), **axes, fading="Rician")
    save(ds, tmp_path / f"r{suffix}")
    assert_same(fbl.load(tmp_path / f"r{suffix}"), ds, suffix)
    assert table(ds, saved=True).splitlines()[-1].split()[:3] == ["5", "2", "tang-zhang"]

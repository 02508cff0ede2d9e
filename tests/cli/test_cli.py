"""The command, run in this process except where a fresh process is the point."""

import io
import os
import shlex
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from test_files import handmade

import fbljax as fbl
from fbljax.cli import plot, sweep, terminal
from fbljax.cli.main import main
from fbljax.cli.table import table
from fbljax.files.results.formats import save

POINT = "sweep --theta 0.01 --m 200 --snr-db 10 --eps 1e-3"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def instead_of_sweep(monkeypatch):
    """Run `action(**arguments)` where the command would compute."""

    def install(action):
        def fake(**arguments):
            action(**arguments)
            return handmade(m=[1.0, 2.0])

        monkeypatch.setitem(vars(fbl), "sweep", fake)

    return install


def test_sweep_prints_saves_and_draws(run, tmp_path):
    line = "sweep --theta 0,0.01 --m 1000 --snr-db -10:2:30 --eps optimal --out r.nc --plot r.png"
    status, out, err = run(line)
    assert status == 0
    assert err.splitlines()[-2:] == ["wrote r.nc", "wrote r.png"]
    assert out.startswith("m = 1000 channel uses, codewords = 1\n")
    row = next(row for row in map(str.split, out.splitlines()) if row[:2] == ["0.01", "0"])
    assert row[2] == "0.224796"
    expected = fbl.sweep(theta=[0, 0.01], m=1000, snr_db=range(-10, 31, 2), eps="optimal")
    xr.testing.assert_identical(fbl.load("r.nc"), expected)
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_every_flag_reaches_the_library(run, instead_of_sweep):
    seen = {}
    instead_of_sweep(seen.update)
    flags = "--codewords 1:2 --clip --log-term --fading None --gradient snr-db,m --gradient snr_db"
    assert run(f"sweep --theta 0 --m 9 --snr 2 --rate optimal {flags}")[0] == 0
    assert isinstance(seen["fading"], fbl.NoFading)
    assert (seen["theta"], seen["m"], seen["snr"], seen["codewords"].tolist()) == (0, 9, 2, [1, 2])
    assert (seen["rate"], seen["clip"], seen["log_term"], seen["rule"]) == ("optimal", True, True, None)
    assert (seen["gradient"], seen["ideal"]) == (["snr_db", "m"], False)
    assert run("sweep --theta 0 --m 9 --snr 2 --ideal --rule gauss-laguerre:100")[0] == 0
    assert (seen["ideal"], seen["rule"]) == (True, fbl.GaussLaguerre(100))


def assert_refused(result, *words):
    status, out, err = result
    assert (status, out) == (2, "")
    assert err.startswith("error: ")
    assert err.removesuffix("\n").isprintable()
    assert all(word in err for word in words), err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{POINT} --theta -1", ["theta = -1", ">= 0"]),
        (f"{POINT} --eps 0.5,1", ["eps = 1", "between 0 and 1"]),
        (f"{POINT} --eps nan", ["eps = nan"]),
        (f"{POINT} --eps best", ["--eps 'best'", "optimal"]),
        (f"{POINT} --m ''", ["--m", "empty"]),
        (f"{POINT} --codewords 1.5", ["codewords = 1.5", "integer"]),
        (f"{POINT} --rate 1", ["--eps and --rate"]),
        (f"{POINT} --ideal", ["--eps and --ideal"]),
        (f"{POINT} --snr 1", ["--snr-db and --snr"]),
        ("sweep --theta 0 --m 9 --snr -3 --ideal", ["snr = -3", "--snr-db"]),
        ("sweep --theta 0 --m 9 --snr 3", ["--eps, --rate and --ideal", "none"]),
        ("sweep --m 9 --snr 3 --ideal", ["--theta"]),
        (f"{POINT} --fading '[/red]\x1b[2J'", ["[/red]\\x1b[2J", "rayleigh"]),
        (f"{POINT} --\x1b[2J", ["No such option"]),
        (f"{POINT} --rule simpson", ["gauss-laguerre:N"]),
        (f"{POINT} --out r.xlsx", ["'.xlsx'", ".csv, .nc, .mat or .zarr"]),
        (f"{POINT} --out ''", ["no ending"]),
        (f"{POINT} --out no/r.csv", ["no/r.csv", "no folder"]),
        (f"{POINT} --m 1:2 --plot no/r.png", ["no/r.png", "no folder"]),
        (f"{POINT} --m 1:2 --plot r.csv", [".png, .pdf or .svg"]),
        (f"{POINT} --out r.csv --plot r.png", ["single point"]),
        (f"{POINT} --theta 1:20 --m 1:20 --snr-db 1:20 --plot r.png", ["20 panels", "--select"]),
        (f"{POINT} --theta 1:1e5 --m 1:1e4 --out r.mat", ["1,000,000,000 points", ".nc"]),
        ("swep", ["sweep"]),
        ("plot missing.nc", ["missing.nc", "No such file"]),
    ],
)
def test_bad_input_is_refused_before_computing(run, instead_of_sweep, tmp_path, line, words):
    instead_of_sweep(lambda **arguments: pytest.fail("computed"))
    assert_refused(run(line), *words)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        ("--theta 1:1e5 --m 1:1e5 --eps lin:0.1:0.2:1e5", "memory"),
        ("--m 200,200", "200"),
        ("--gradient colour", "colour"),
        ("--rule gauss-laguerre:0", "0"),
    ],
)
def test_refusals_of_the_library_are_one_message(run, flags, word):
    assert_refused(run(f"{POINT} {flags}"), word)


def test_warnings_are_one_plain_line_each(run, instead_of_sweep):
    instead_of_sweep(lambda **arguments: [warnings.warn("a [b]\n c", stacklevel=1) for _ in range(2)])
    assert run(POINT)[::2] == (0, "warning: a [b] c\n")


def press_ctrl_c(*args, **arguments):
    signal.raise_signal(signal.SIGINT)


def press_ctrl_c_in_a_finaliser(**arguments):
    type("Doomed", (), {"__del__": press_ctrl_c})()
    for _ in range(3000):
        time.sleep(0.01)
    print("carried on")


def press_ctrl_c_in_an_import(**arguments):
    try:
        press_ctrl_c()
    except KeyboardInterrupt as error:
        raise ImportError("initialization failed") from error


@pytest.mark.parametrize("interrupt", [press_ctrl_c, press_ctrl_c_in_a_finaliser, press_ctrl_c_in_an_import])
def test_interrupt_is_quiet(run, instead_of_sweep, request, interrupt):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    instead_of_sweep(interrupt)
    assert run(POINT) == (130, "", "")


def test_late_failure_to_write_is_one_message(run, instead_of_sweep, tmp_path):
    instead_of_sweep(lambda **arguments: (tmp_path / "r.csv").mkdir())
    assert run(f"{POINT} --out r.csv") == (1, "", "error: cannot write 'r.csv': it is a folder\n")


@pytest.mark.parametrize(("tty", "expected"), [(False, "Computing: 25% of 4,000 points\n"), (True, "25%")])
def test_progress_shows_for_long_work_only(monkeypatch, tty, expected):
    stream = io.StringIO()
    stream.isatty = lambda: tty
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    for seconds in (1e6, 0.01):
        assert stream.getvalue() == ""
        monkeypatch.setattr(terminal, "QUIET_SECONDS", seconds)
        monkeypatch.setattr(terminal, "LOG_SECONDS", seconds)
        with terminal.progress("Computing") as report:
            report(1000, 4000)
            for _ in range(3000):
                if seconds > 1 or expected in stream.getvalue():
                    break
                time.sleep(0.01)
    assert expected in stream.getvalue()


def test_table_of_a_huge_grid_reads_only_its_ends():
    ds = handmade((), theta=np.arange(1e5), m=np.arange(1.0, 1e5 + 1), eps=0.9999999)
    ds["effective_rate"] = (("theta", "m"), np.broadcast_to(1 / 3, (10**5, 10**5)))
    lines = table(ds, saved=False).splitlines()
    assert lines[0] == "eps = 0.9999999"
    assert lines[-3].split() == ["99999", "100000", "0.333333"]
    assert lines[-1].startswith("20 of 10,000,000,000 rows shown; --out")


def test_plot_selects_from_a_saved_file(run, tmp_path, monkeypatch):
    ds = handmade(("effective_rate", "eps_opt"), theta=[1 / 3, 0], snr_db=[-5.0, 5, 0], clip=[False, True])
    save(ds, "r.mat")
    assert run("plot r.mat --select clip=true --select theta=0") == (0, "", "wrote r.png\n")
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    assert_refused(run("plot r.mat --select snr-db=1"), "snr_db = 1", "-5, 5, 0")
    assert_refused(run("plot r.mat --select m=1"), "theta, snr_db, clip")
    assert_refused(run("plot r.mat --variable rate"), "effective_rate, eps_opt")
    calls = []
    monkeypatch.setitem(vars(fbl), "plot", lambda *args, **options: calls.append((*args, options)))
    run("plot r.mat --select theta=0.333333 --select snr-db=-5,0 --x snr-db --variable eps-opt --out e.pdf")
    xr.testing.assert_identical(calls[0][0], ds.isel(theta=[0], snr_db=[0, 2]))
    assert calls[0][1:] == ("e.pdf", {"variable": "eps_opt", "x": "snr_db"})


def test_plot_selects_labels_with_commas_and_from_joined_sweeps(run, monkeypatch):
    laws = ["Nakagami(shape=2.0, branches=2)", "NoFading()", "Rayleigh()"]
    ds, drawn = handmade(m=[3.0, 1.0, 1.0, 2.0], fading=laws), []
    save(ds, "r.nc")
    monkeypatch.setitem(vars(fbl), "plot", lambda ds, *args, **options: drawn.append(ds))
    assert run(f"plot r.nc --select m=1,3 --select 'fading={laws[2]}, {laws[0]}'")[0] == 0
    xr.testing.assert_equal(drawn[0], ds.isel(m=[1, 0], fading=[2, 0]))


def test_plot_refuses_to_read_a_huge_store(run, monkeypatch):
    axis = np.arange(1.0, 20_001)
    rates = (("theta", "m"), np.broadcast_to(0.5, (axis.size, axis.size)))
    ds = xr.Dataset({"effective_rate": rates}, {"theta": axis, "m": axis})
    monkeypatch.setitem(vars(fbl), "load", lambda path: ds)
    monkeypatch.setitem(vars(fbl), "plot", lambda *args, **options: None)
    assert_refused(run("plot s.zarr"), "400,000,000 points", "--select")
    assert run("plot s.zarr --select m=1:100")[0] == 0


def test_examples_in_the_help_are_accepted(run, instead_of_sweep, monkeypatch):
    instead_of_sweep(lambda **arguments: None)
    monkeypatch.setitem(vars(fbl), "plot", lambda *args, **options: None)
    save(handmade(snr_db=[0.0, 10.0]), "r.nc")
    Path("drive.csv").write_text("SNR\n1\n2\n")
    lines = (sweep.EPILOG + plot.EPILOG).replace("\\\n", "").splitlines()
    examples = [line.removeprefix("  fbljax ") for line in lines if line.startswith("  fbljax ")]
    assert [run(example)[0] for example in examples] == [0] * 11


def test_help_and_early_refusals_load_nothing_heavy():
    script = f"""
import sys
from fbljax.cli.main import main
statuses = [main(line.split()) for line in ("", "--version", "sweep --help", "plot -h", "{POINT} --out r.x")]
print(statuses, sorted({{"jax", "xarray", "matplotlib", "scipy"}} & set(sys.modules)))
"""
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert out.splitlines()[-1] == "[0, 0, 0, 0, 2] []"
    assert all(text in out for text in (f"fbljax {fbl.__version__}", "1/bit", "log:1e-4:1:40", "--select"))


def test_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "fbljax", "--help"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")

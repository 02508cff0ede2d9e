"""`fbljax trace`: its summary, its plot and its designs along a route."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from test_cli import assert_refused, run  # noqa: F401
from test_trace_text import CLEAN
from test_trace_values import coefficients, rayleigh_db, table

import fbljax as fbl
from fbljax.analysis.fits import best_fits
from fbljax.analysis.stretches import equal_stretches, steady_stretches
from fbljax.files.plots.series import plot_series

# ruff: noqa: F811 (the fixture is imported)

ROUTE = "trace t.csv --route --m 200 --delay 5 --eps 0.01"
LEVELS = rayleigh_db(1500, 0) + np.repeat([25, 5, 15], [600, 400, 500])
POWERS = 10 ** (LEVELS / 10)


def save(**columns):
    Path("t.csv").write_text(table(**columns))


def test_summary(run):
    levels = rayleigh_db(3000, correlation=0.9)
    save(time=range(3001), rnti=[7] * 3001, snr_db=np.insert(levels, 5, -125))
    status, out, err = run("trace t.csv --missing -125")
    mean, words = 10 * np.log10(np.mean(10 ** (levels / 10))), " ".join(out.split())
    assert (status, err) == (0, "")
    assert "1 time 0 2 rnti 7 3 snr_db" in words
    assert f"readings 3,000 missing 1, 1 gap mean SNR {mean:.4f} dB" in words
    report = json.loads(run("trace t.csv --missing -125 --json")[1])
    roots = 10 ** (levels / 40)
    assert report["correlation"] == pytest.approx(np.corrcoef(roots[1:], roots[:-1])[0, 1], abs=2e-3)
    assert (report["format_version"], report["snr_db"]) == (1, pytest.approx(mean))
    assert f"Nakagami shape {report['nakagami']['shape']:.4g}," in words


def test_columns_are_shown_even_if_the_log_cannot_be_read_yet(run):
    save(**{"t\x1b[2J": [0, 1], "level": [3.5, 4]})
    status, out, err = run("trace t.csv")
    assert (status, "t\\x1b[2J" in out, "level" in out, "--column" in err) == (0, True, True, True)
    status, out, err = run("trace t.csv --column level")
    assert (status, "level" in out, "--unit" in err) == (2, True, True)
    assert run("trace t.csv --plot p.png")[0] == 2


def test_levels_and_constant_logs(run):
    save(rsrp_dbm=[-90] * 5)
    status, out, err = run("trace t.csv --plot p.png")
    assert (status, "not an SNR" in out, "do not vary" in out, "is the same" in err) == (0, True, True, True)


@pytest.mark.parametrize("k", [0, 0.7, 5, 300])
def test_fits_are_those_of_greatest_likelihood(k):
    gains = abs(coefficients(3000, seed=1) + k**0.5) ** 2
    gains /= gains.mean()
    fits = best_fits(np.append(7 * gains, 0))
    shape = scipy.stats.gamma.fit(gains, floc=0)[0]
    assert fits.nakagami.parameter == pytest.approx(shape, rel=1e-4)
    gap = scipy.stats.kstest(gains, scipy.stats.gamma(shape, scale=1 / shape).cdf).statistic
    assert fits.nakagami.distance == pytest.approx(gap, abs=1e-4)

    def law(k):
        return scipy.stats.ncx2(2, 2 * k, scale=0.5 / (1 + k))

    found = fits.rician.parameter
    assert found == pytest.approx(k, rel=0.1, abs=0.2)
    rivals = (max(0.99 * found - 0.001, 0), 1.01 * found + 0.001)
    assert all(law(found).logpdf(gains).sum() >= law(x).logpdf(gains).sum() for x in rivals)
    assert fits.rician.distance == pytest.approx(scipy.stats.kstest(gains, law(found).cdf).statistic)


def test_plot_shows_the_log_beside_rayleigh_and_keeps_names_as_text(tmp_path):
    gains = np.append(abs(coefficients(50_000)) ** 2, 0)
    series, distribution = plot_series(tmp_path / "p.svg", gains, "$a$\x1b.csv", r"$\x$", True).axes
    assert series.dataLim.y0 == pytest.approx(10 * np.log10(gains[:-1].min()))
    measured, rayleigh = distribution.lines
    for level in (-20, -10, 0, 5):
        share = 1 - np.exp(-(10 ** (level / 10)))
        assert np.interp(level, *measured.get_data()) == pytest.approx(share, rel=0.1)
        assert np.interp(level, *rayleigh.get_data()) == pytest.approx(share, rel=0.01)
    assert all(x in (tmp_path / "p.svg").read_text() for x in ("format_version 1", r"\x1b.csv"))


def test_stretches_end_where_the_level_changes():
    assert [part.stop for part in steady_stretches(POWERS, 100)] == pytest.approx([600, 1000, 1500], abs=10)
    for correlation in (0, 0.9):
        assert len(steady_stretches(abs(coefficients(20_000, correlation)) ** 2, 100)) == 1
    fading = abs(coefficients(20_000)) ** 2
    assert len(steady_stretches(fading * 10.0 ** (np.arange(20_000) // 1000 % 2), 100)) == 20
    assert 7 < len(steady_stretches(fading * np.logspace(3, 0, 20_000), 100)) <= 15
    assert [[x.stop for x in equal_stretches(n, 100)] for n in (30, 240, 260)] == [
        [30],
        [100, 240],
        [100, 200, 260],
    ]


@pytest.mark.filterwarnings("ignore:.*deepest fades")
@pytest.mark.parametrize(
    ("flags", "solver", "given"),
    [
        ("--violation 1e-3", "max_arrival_rate", {"violation": 1e-3}),
        ("--arrival 1", "delay_violation", {"arrival_rate": 1}),
        ("--arrival 1 --violation 1e-3", "min_snr", {"arrival_rate": 1, "violation": 1e-3}),
    ],
)
def test_each_stretch_gets_the_design_of_its_own_samples(run, flags, solver, given):
    save(snr_db=LEVELS)
    route = json.loads(run(f"{ROUTE} {flags} --json")[1])["route"]
    assert len(route["stretches"]) == 3
    for row in [*route["stretches"], route["whole"]]:
        powers = POWERS[row["first"] - 1 : row["last"]]
        snr = {} if solver == "min_snr" else {"snr": powers.mean()}
        expected = getattr(fbl, solver)(
            m=200, delay=5, eps=0.01, fading=fbl.Empirical(powers), **snr, **given
        )
        assert row["design"][route["solved_for"]] == pytest.approx(float(expected[0]), rel=1e-6)
    assert "Stretch 2 is the worst" in run(f"{ROUTE} {flags}")[1]


def test_route_of_levels_is_shifted_to_the_given_mean(run):
    save(level_dbm=LEVELS - 100)
    assert_refused(run(f"{ROUTE} --violation 1e-3"), "not an SNR", "--snr-db")
    out = run(f"{ROUTE} --violation 1e-3 --snr-db 20 --stretch 500 --json --plot p.pdf")[1]
    means = [row["snr_db"] for row in json.loads(out)["route"]["stretches"]]
    np.testing.assert_allclose(means, 20 + 10 * np.log10(POWERS.reshape(3, -1).mean(1) / POWERS.mean()))
    assert b"format_version 1" in Path("p.pdf").read_bytes()


def test_stretch_too_short_for_a_chain_is_named_and_the_others_are_designed(run):
    save(snr_db=rayleigh_db(480))
    status, out, err = run(f"{ROUTE} --violation 1e-2 --memory --stretch 300")
    assert (status, out.count("no design"), out.count("eps 0.01")) == (0, 1, 2)
    assert "no design for stretch 2: the trace is too short" in err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("trace none.csv", ["none.csv", "No such file"]),
        ("trace t.csv --m 200", ["--m", "--route"]),
        ("trace t.csv --route --m 200 --delay 5", ["--violation"]),
        (f"{ROUTE} --violation 0.1 --stretch 0", ["--stretch = 0"]),
        (f"{ROUTE} --violation 0.1 --sample-time 2", ["--memory"]),
        ("trace t.csv --plot p.txt", ["'.txt'", ".png"]),
        ("trace t.svg --plot t.svg", ["--plot", "overwrite the trace"]),
    ],
)
def test_meaningless_flags_are_refused(run, line, words):
    for name in ("t.csv", "t.svg"):
        Path(name).write_text(CLEAN)
    assert_refused(run(line), *words)


def test_help_and_refusals_load_nothing_heavy(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN + "8,-125\n")
    script = f"""
import sys
from fbljax.cli.main import main
statuses = [main(line.split()) for line in ("trace -h", "trace t.csv", "{ROUTE} --violation 2")]
print(statuses, sorted({{"jax", "pandas", "matplotlib", "scipy"}} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.splitlines()[-1] == "[0, 2, 2] []"

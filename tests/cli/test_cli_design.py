"""`fbljax design` and `fbljax simulate`. The solvers are tested elsewhere: a formula stands in here."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
from test_cli import instead_of_sweep, run  # noqa: F401
from test_memory import gauss_markov

import fbljax as fbl
from fbljax.analysis.design import comparison
from fbljax.analysis.design.targets import MaxArrivalRate, MinSnr
from fbljax.cli.design import command as design
from fbljax.cli.simulate import command as simulate
from fbljax.cli.units import Reader

# ruff: noqa: F811
TARGET = "--m 200 --bandwidth 1MHz --delay 1ms --violation 1e-5"
QUEUE = "simulate --m 200 --snr-db 10 --eps 0.0067628 --bandwidth 1MHz --blocks 1e5"
UNITS = Reader(200, 1e6)


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def solvers(monkeypatch):
    """Variable rate is best with 2 codewords and fixed rate with 27. Returns the calls."""
    calls = []

    def solve(*, delay, violation, codewords=1, eps=None, rate=None, ideal=False, **link):
        calls.append(link | {"delay": delay, "shape": np.shape(codewords)})
        merit = 3.0 if ideal else 2 - abs(codewords - 2) / 100 if eps else 1 - abs(codewords - 27) / 100
        eps, rate = {"optimal": 0.004, "adaptive": None}.get(eps, eps), (2.5 if rate == "optimal" else rate)
        feasible = (eps or 0) ** (codewords * delay) < violation
        feasible &= link.get("snr_db", 0) > -10 and (rate or 99) > link.get("arrival_rate", 0)
        feasible &= link.get("arrival_rate", 0) < (66 if delay > 100 else 40)
        theta = np.where(feasible, 0.01, np.nan)
        if "arrival_rate" in link:
            return MinSnr(np.where(feasible, 10 - merit, np.inf), theta, eps, rate, feasible)
        return MaxArrivalRate(np.where(feasible, merit, 0), theta, eps, rate, feasible)

    for sought in ("arrival_rate", "snr_db"):
        monkeypatch.setitem(comparison._SOLVERS, sought, solve)
    return calls


@pytest.mark.parametrize("text", ["1ms", "1 ms", "1000us", "1e3µs", "1000μs", ".001s", "1e6ns", "5blocks"])
def test_delays(text):
    assert UNITS.parse_delay(text) == 5


@pytest.mark.parametrize("text", ["2Mbps", "2000 kbit/s", "2e6bps", "0.002Gb/s", "2MBit/s", "2bit/s/Hz"])
def test_rates(text):
    assert UNITS.parse_rate("arrival", text) == 2


def test_conversions_round_once():
    assert Reader.parse(126, "180kHz").parse_delay("2.1ms") == 3
    assert Reader.parse(200, "1.4 MHZ").bandwidth == 1.4e6
    with pytest.warns(UserWarning, match="--delay 5blocks"):
        assert UNITS.parse_delay("1.1ms") == 5.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--bandwidth 1mHz", "M is mega"),
        ("--bandwidth 20", "needs a unit"),
        ("--bandwidth 0Hz", "out of range"),
        ("--bandwidth 1,4MHz", "not understood"),
        ("--delay 5", "needs a unit"),
        ("--delay 1Ms", "M is mega"),
        ("--delay 0.1ms", "at least 200 us"),
        ("--delay -1ms", "out of range"),
        ("--delay 1e999s", "out of range"),
        ("--arrival 2", "needs a unit"),
        ("--arrival 2MBps", "bytes"),
        ("--arrival 2mbps", "M is mega"),
        ("--violation 99.999%", "give 1e-5"),
        ("--m 100,200", "one value"),
        ("--power constant,optimal", "one value"),
        ("--snr-db 10", "give two of"),
        ("--packet 32b", "bits or bytes"),
        ("--packet 32", "needs a unit"),
        ("--packet 32B --every 1ms", "one of --every and --arrival"),
        ("--poisson", "give --packet too"),
        ("--correlation 1", "0.999"),
        ("--correlation 0.9 --fading rician --k 3", "does not belong to --fading rician"),
        ("--correlation 0.9 --doppler 50Hz", "give one of"),
        ("--doppler 50", "needs a unit"),
        ("--doppler 5Hz", "hardly changes"),
        ("--speed 30km/h", "give both"),
        ("--speed 30 --carrier 3.5GHz", "km/h"),
        ("--memory", "give --trace FILE too"),
        ("--trace a.csv --sample-time 1ms", "give --memory too"),
        ("--trace a.csv --doppler 50Hz", "--memory takes that"),
        ("--eps 0.1 --rate 2", "exactly one"),
    ],
)
def test_bad_design(run, solvers, change, message):
    status, out, err = run(f"design {TARGET} --arrival 2Mbps {change}")
    assert (status, out, solvers, err.count("\n")) == (2, "", [], 1)
    assert message in err


def test_seconds_need_a_bandwidth(run):
    status, _, err = run("design --m 200 --snr-db 10 --delay 1ms --violation 1e-5")
    assert status == 2 and "needs --bandwidth" in err


def test_design_table(run, solvers):
    status, out, _ = run(f"design {TARGET} --snr-db 10")
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0 and rows[0] == "The link carries 1.99 Mbit/s."
    assert "variable rate 2 (best) 2 Mbit/s eps 0.004" in rows
    assert "fixed rate 1 740 kbit/s rate 2.5 Mbit/s" in rows
    assert "50.8% more traffic. More than 10 codewords" in out


def test_design_json(run, solvers):
    report = strict_json(run(f"design {TARGET} --m 1000 --delay 5ms --arrival 2Mbps --branches 2 --json")[1])
    expected = {
        "arrival_rate": 2,
        "arrival_bps": 2e6,
        "delay": 5,
        "delay_s": 0.005,
        "snr_db": 8.01,
        "eps": 0.004,
    }
    expected |= {"best_codewords": 2, "ideal_overpromise_db": 1.01, "format_version": 1, "branches": 2}
    assert {name: report[name] for name in expected} == pytest.approx(expected)
    assert report["feasible"] is True and report["rate"] is None
    assert report["alternatives"]["fixed_rate_best"]["codewords"] == 27
    assert len({call["shape"] for call in solvers[:-1]}) == 1 and solvers[0]["fading"].branches == 2


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--snr-db 10 --eps 0.2", "eps below 0.1,"),
        ("--arrival 2Mbps --rate 1.5Mbps", "must be above the traffic"),
        ("--snr-db -20", "too many blocks deliver nothing"),
    ],
)
def test_impossible_target_says_why(run, solvers, flags, reason):
    status, out, _ = run(f"design {TARGET} {flags}")
    assert status == 0 and reason in " ".join(out.split()) and "nan" not in out
    report = strict_json(run(f"design {TARGET} {flags} --json")[1])
    assert report["feasible"] is False and report["theta"] is None and reason in report["reason"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"arrival_rate": 50.0}, "OUTAGES"),
        ({"arrival_rate": 70.0}, "OVERLOAD"),
        ({"arrival_rate": 70.0, "eps": 0.2}, "OVERLOAD"),
        ({"arrival_rate": 1.0, "eps": 0.2}, "ERRORS"),
        ({"snr_db": -20.0, "rate": 9.0}, "OVERLOAD"),
    ],
)
def test_a_longer_delay_is_advised_only_where_it_helps(run, solvers, flags, cause):
    line = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in flags.items())
    report = strict_json(run(f"design --m 200 --delay 5 --violation 1e-5 {line} --json")[1])
    assert ("longer delay" in report["reason"]) == (cause != "OVERLOAD")
    found = comparison.compare({"m": 200.0, "delay": 5.0, "violation": 1e-5, "codewords": 1} | flags)
    assert found.obstacle.cause.name == cause and found.obstacle.empty_share == pytest.approx(0.1)


@pytest.mark.parametrize(("m", "best"), [(20, 1), (200, 10), (540, 27)])
def test_codewords_that_are_too_short_are_never_the_best(run, solvers, m, best):
    line = f"design --m {m} --delay 5 --violation 1e-5 --snr-db 10 --rate optimal --codewords 27"
    status, out, err = run(line)
    assert status == 0 and ("27 (best)" in out) == (best == 27) != ("too short" in out)
    assert ("0.741 channel uses a codeword" in err) == (m == 20)
    assert strict_json(run(f"{line} --json")[1])["best_codewords"] == best


PACKETS = "design --m 200 --bandwidth 1MHz --packet 32B --every 1ms --delay 1ms"


def test_the_snr_for_packets_and_its_check(run):
    status, out, _ = run(f"{PACKETS} --violation 1e-5 --check")
    assert status == 0 and out.startswith("The link needs 10.276 dB.") and "The target holds." in out
    report = strict_json(run(f"{PACKETS} --snr-db 10.276 --json")[1])
    assert report["violation"] == pytest.approx(1e-5, rel=1e-3)
    assert (report["traffic"], report["bits"], report["arrival_bps"]) == ("periodic", 256, 256e3)


@pytest.mark.parametrize("flags", ["--doppler 97.289528Hz", "--speed 30km/h --carrier 3.5GHz"])
def test_a_doppler_shift_sets_the_correlation(run, solvers, flags):
    report = strict_json(run(f"{PACKETS} --violation 1e-5 {flags} --json")[1])
    assert report["doppler"] == pytest.approx(97.289528 * 200e-6, rel=1e-7)
    assert solvers[0]["fading"].correlation == report["correlation"] and report["memory"]
    assert "Clarke's fading at 97.29 Hz" in report["assumptions"]


def test_a_packet_that_no_snr_delivers(run):
    status, out, _ = run(f"{PACKETS} --violation 1e-5 --packet 9kB --every 1s")
    assert status == 0 and "No SNR up to 200 dB delivers a packet of 9" in " ".join(out.split())


def test_a_trace_with_memory_says_what_it_assumes(run, solvers):
    np.savetxt("drive.csv", 10 * np.log10(gauss_markov(5000, 0.95, 0)), header="snr_db")
    line = f"design {TARGET} --trace drive.csv"
    assert "--memory" in run(line)[2] and solvers[-1]["fading"].chain() is None
    for flags, samples, said in (
        ("", 1, "each sample is taken for one block"),
        ("--sample-time 1ms", 0.2, "fades between samples are unseen"),
        ("--sample-time 50us", 4, "a block spans 4 samples"),
    ):
        status, _, err = run(f"{line} --memory {flags}")
        assert status == 0 and said in err and "warning" not in err
        assert solvers[-1]["fading"].samples_per_block == samples


def test_simulate_reports_and_draws(run, tmp_path):
    line = f"{QUEUE} --arrival 2.088Mbps --delay 3ms --seed 3"
    report = strict_json(run(f"{line} --json --plot tail.png")[1])
    same = fbl.simulate(arrival_rate=2.088, m=200, snr_db=10, eps=0.0067628, delay=15, seed=3, blocks=1e5)
    assert (report["violation"], *report["interval"]) == (same.violation, *same.interval)
    assert report["method"] == "importance" and report["tail"]["bound"] == same.tail.bound.tolist()
    assert b"format_version 1" in (tmp_path / "tail.png").read_bytes()
    assert run(line)[1].startswith(f"P(delay > 3 ms (15 blocks)) = {same.violation:.4g}")
    assert run(f"{line} --method plain")[1].startswith("No violation was seen")


def test_simulate_an_unstable_queue(run, tmp_path):
    status, out, err = run(f"{QUEUE} --arrival 3Mbps --delay 1ms --plot tail.png")
    assert status == 0 and "unstable" in out and "did not write" in err and not list(tmp_path.iterdir())
    report = strict_json(run(f"{QUEUE} --arrival 3Mbps --delay 1ms --json")[1])
    assert report["stable"] is False and report["violation"] is None


def test_sweep_takes_a_delay_target(run, instead_of_sweep):
    seen = {}
    instead_of_sweep(seen.update)
    assert run("sweep --delay 2,5 --violation 1e-3 --m 200 --snr-db 10")[0] == 0
    assert (seen["delay"].tolist(), seen["violation"], seen["eps"]) == ([2, 5], 1e-3, "optimal")
    for flags in ("--delay 2", "--theta 1 --violation 0.1", "--theta 1 --delay 2 --violation 0.1"):
        assert run(f"sweep {flags} --m 200 --snr-db 10 --eps 0.1")[0] == 2


def test_help_examples_are_accepted(run, solvers, monkeypatch):
    monkeypatch.setattr("fbljax.analysis.design.api._check", lambda *arguments: None)
    lines = design.EPILOG.replace("\\\n", "").splitlines()
    examples = [line.split(maxsplit=1)[1] for line in lines if line.startswith("  fbljax")]
    assert [run(example)[0] for example in examples] == [0] * 5
    assert simulate.EPILOG.splitlines()[3].strip() in run("simulate --help")[1]


def test_help_and_bad_input_load_no_jax(tmp_path):
    queue = f"{QUEUE} --arrival 1Mbps --delay 1ms"
    lines = ["design --help", "simulate --help", f"design {TARGET} --arrival 2"]
    lines += [
        f"{queue} {flags}" for flags in ("--plot a.txt", "--method replay", "--seed -1", "--blocks nan")
    ]
    script = (
        "import sys; from fbljax.cli.main import main\n"
        f"print([main(line) for line in {[shlex.split(line) for line in lines]}], 'jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.endswith("[0, 0, 2, 2, 2, 2, 2] False\n")

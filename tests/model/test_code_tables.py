"""Tables of real codes, and the files that hold them."""

import json
import warnings

import numpy as np
import pytest
from scipy import special, stats
from test_cli import run  # noqa: F401

import fbljax as fbl
from fbljax.model.codes import bch

# ruff: noqa: F811
# Twelve BCH codes of 255 bits, with the errors that each corrects.
BCH = {47: 42, 71: 29, 91: 25, 115: 21, 131: 18, 147: 14, 163: 12, 179: 10, 199: 7, 215: 5, 231: 3, 247: 1}
# From their exact error rates, apart from fbljax: theta, snr_db, adaptive, eps = 0.1, and the best one rate.
REFERENCE = [
    (0, 5, 0.8123613824, 0.7830446968, 0.5455753791),
    (0, 15, 1.743900202, 1.739278204, 1.587239229),
    (0, 25, 1.916521908, 1.916032372, 1.898860818),
    (0.01, 5, 0.5495437923, 0.5066768475, 0.3701471844),
    (0.01, 15, 1.507741392, 1.476764709, 1.174504818),
    (0.01, 25, 1.879219809, 1.873572011, 1.784845026),
    (0.1, 5, 0.1059993482, 0.08485198974, 0.1046595375),
    (0.1, 15, 0.275777275, 0.2406744995, 0.2561109775),
    (0.1, 25, 0.4552539987, 0.4175138568, 0.4107814011),
]
SNR_DB, BLER = np.array([1.0, 2, 3, 4]), np.array([0.4, 0.1, 0.008, 0.00015])


def exact(snr_db, t):
    return stats.binom.sf(t, 255, special.ndtr(-np.sqrt(10 ** (snr_db / 10))))


@pytest.fixture(scope="module")
def twelve():
    snr_db, t = np.arange(-5, 15, 0.25), np.array([*BCH.values()])
    return fbl.CodeTable(snr_db=snr_db, error=exact(snr_db, t[:, None]), k=[*BCH], m=127.5)


def error_at(code, snr_db, m=64, rate=1):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.asarray(fbl.error_probability(m=m, snr_db=snr_db, rate=rate, code=code))


def test_reference_values(twelve):
    theta, snr_db, adaptive, at_error, best = np.array(REFERENCE).T
    link = {"theta": theta, "m": 127.5, "snr_db": snr_db, "code": twelve}
    np.testing.assert_allclose(fbl.effective_rate(**link, eps="adaptive"), adaptive, rtol=2e-4)
    np.testing.assert_allclose(fbl.effective_rate(**link, eps=0.1), at_error, rtol=2e-4)
    found = fbl.optimal_rate(**link)
    np.testing.assert_allclose(found.effective_rate, best, rtol=2e-4)
    assert found.converged.all() and np.isin(found.rate, twelve.rates).all()


@pytest.mark.parametrize("scheme", [{"eps": "adaptive"}, {"eps": 0.1}, {"rate": "optimal"}], ids=str)
def test_a_grid_meets_them_too(twelve, scheme):
    ds = fbl.sweep(theta=[0, 0.01, 0.1], m=127.5, snr_db=np.arange(0, 30), code=twelve, **scheme)
    expected = np.array(REFERENCE)[:, 2 + ["adaptive", 0.1, "optimal"].index(*scheme.values())]
    np.testing.assert_allclose(ds.effective_rate.sel(snr_db=[5, 15, 25]).values.ravel(), expected, rtol=2e-4)


def test_the_best_eps_against_a_scan(twelve):
    link = {"theta": 0.01, "m": 127.5, "snr_db": 10, "code": twelve}
    best, scan = fbl.optimal_eps(**link), fbl.effective_rate(**link, eps=np.geomspace(1e-6, 0.9, 150))
    assert best.converged and best.effective_rate == pytest.approx(float(scan.max()), rel=1e-4)
    assert best.effective_rate < fbl.effective_rate(**link, eps="adaptive")


def test_the_built_in_family():
    assert BCH.items() <= bch.dimensions(255).items() and bch.dimensions(15) == {11: 1, 7: 2, 5: 3}
    snr_db = np.linspace(4, 9, 30)
    np.testing.assert_allclose(error_at("bch", snr_db, 127.5, 179 / 127.5), exact(snr_db, 10), rtol=0.02)


def test_an_eps_picks_the_highest_rate_that_meets_it(twelve):
    snr_db, rates = np.arange(-4.9, 14, 0.25), np.array([*BCH]) / 127.5
    meets = exact(snr_db[:, None], np.array([*BCH.values()])) <= 0.01
    found = fbl.coding_rate(m=127.5, snr_db=snr_db, eps=0.01, code=twelve)
    np.testing.assert_allclose(found, (meets * rates).max(1), rtol=1e-12)


def test_a_curve_keeps_its_gap_at_another_length():
    snr_db, gap = np.arange(-1, 7, 0.25), fbl.Normal(gap_db=1.5)
    table = fbl.CodeTable(snr_db=snr_db, error=error_at(gap, snr_db, 100), rate=1, m=100)
    link = {"theta": 0.01, "m": np.array([60, 800]), "snr_db": 8, "rate": 1, "codewords": 2}
    with pytest.warns(UserWarning, match="codewords of 100 channel uses, and are carried over to 30 to 400"):
        found = fbl.effective_rate(**link, code=table)
    np.testing.assert_allclose(found, fbl.effective_rate(**link, code=gap), rtol=1e-3)


def test_a_noisy_curve_is_monotone_and_a_zero_is_not_zero():
    errors = np.array([1e5, 5e4, 5.2e4, 900, 7, 1, 1, 2, 0])
    table = fbl.CodeTable(snr_db=np.arange(9) / 2, error=errors / 1e5, trials=1e5, k=64, m=64)
    found = error_at(table, np.linspace(-3, 6, 200))
    assert (np.diff(found) <= 0).all() and found[0] > 0.99 and 0 < found[-1] < 1e-5
    assert error_at(table, 1.5) == pytest.approx(9e-3)


@pytest.mark.parametrize("error", [[1, 0.7, 0, 0], [1, 1, 0, 0]])
def test_a_waterfall_between_two_points(error):
    found = error_at(fbl.CodeTable(snr_db=[-1, 1, 3, 5], error=error, k=500, m=500), [-1, 3], 500)
    assert found[0] > 0.5 and 1e-5 < found[1] < 3.1e-3


def test_a_warning_only_where_the_answer_rests_on_a_guess(recwarn):
    snr_db = np.arange(-1, 3.6, 0.5)
    table = fbl.CodeTable(snr_db=snr_db, error=error_at("normal", snr_db), k=64, m=64)
    link = {"m": 64, "rate": 1, "violation": 1e-9, "code": table, "arrival_rate": 0.2}
    fbl.min_snr(**link, delay=30)
    assert not recwarn
    short = fbl.CodeTable(snr_db=SNR_DB[:3], error=BLER[:3], k=64, m=64)
    with pytest.warns(UserWarning, match="not measured"):
        fbl.min_snr(**link | {"code": short}, delay=3)
    with pytest.warns(UserWarning, match="not measured"):
        fbl.coding_rate(m=64, snr_db=10, eps=1e-5, code=short)
    with pytest.warns(UserWarning, match="not measured"):
        fbl.sweep(theta=[0.01, 0.3], m=64, snr_db=[10, 30], rate=1, code=short)


def test_a_store_knows_its_table(tmp_path):
    grid = {"theta": 0.001, "m": 64, "snr_db": [5, 10], "rate": 1, "store": tmp_path / "r.zarr"}
    first, second = (fbl.CodeTable(snr_db=SNR_DB + x, error=[1, *BLER[1:]], k=64, m=64) for x in (0, 1))
    fbl.sweep(**grid, code=first)
    with pytest.raises(ValueError, match="code table is digest"):
        fbl.sweep(**grid, code=second)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"error": BLER[::-1]}, "does not fall"),
        ({"error": BLER * 100}, "error = 40 is out of range"),
        ({"error": BLER[:3]}, "differ in length"),
        ({"error": np.ones(4)}, "no code of the table ever decodes"),
        ({"snr_db": 3, "error": 0.1}, "has 1 SNR"),
        ({"rate": 1}, "exactly one"),
        ({"k": [64, 64, 128, 128], "m": [64, 64, 128, 128]}, "several lengths"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*never decodes")
def test_a_bad_table(change, message):
    with pytest.raises(ValueError, match=message):
        fbl.CodeTable(**{"snr_db": SNR_DB, "error": BLER, "k": 64, "m": 64} | change)


def test_a_code_that_beats_capacity_is_doubted():
    with pytest.warns(UserWarning, match="capacity is only"):
        fbl.CodeTable(snr_db=SNR_DB - 7, error=BLER, k=64, m=64)


def lines(row, head="", foot=""):
    """The rows of a code with k = 32 and m = 64, so that Eb/N0 is 3.01 dB above Es/N0."""
    points = zip(SNR_DB, BLER, strict=True)
    rows = (
        row.format(
            es=x,
            eb=x + 10 * np.log10(2),
            real=x - 10 * np.log10(2),
            p=p,
            percent=100 * p,
            lost=round(1e5 * p),
        )
        for x, p in points
    )
    return "\n".join(filter(None, [head, *rows, foot])) + "\n"


SIZE = {"k": 32, "m": 64}
SAID = SIZE | {"snr": "esn0", "errors": "block"}
AFF3CT = """# * Simulation ---------------------------------
#    ** Type                    = BFER
#    ** SNR min (m)             = 0.000000 dB
# * Source -------------------------------------
#    ** Info. bits (K)          = 32
#    ** Frame size (N)          = 128
# * Modem --------------------------------------
#    ** Type                    = BPSK
# ---------------------||------------------------------------------------------||---------------------
#  Signal Noise Ratio  ||   Bit Error Rate (BER) and Frame Error Rate (FER)    ||  Global throughput
# ----------|----------||----------|----------|----------|----------|----------||----------|----------
#     Es/N0 |    Eb/N0 ||      FRA |       BE |       FE |      BER |      FER ||  SIM_THR |    ET/RT
#      (dB) |     (dB) ||          |          |          |          |          ||   (Mb/s) | (hhmmss)
# ----------|----------||----------|----------|----------|----------|----------||----------|----------"""
AFF3CT_ROW = (
    " {real:9.4f} | {eb:8.4f} ||   100000 |      977 | {lost:8} | 1.0e-02 | {p:.2e} ||    0.051 | 00h00'01  *"
)
PRINTED = """Running: a short code (n=128)
EbNo [dB] |    BER |   BLER | bit errors | num bits | block errors | num blocks | runtime [s] |    status
---------------------------------------------------------------------------------------------------------"""
FORMS = {
    "tidy": (lines("32,64,{es},{p}", "k,m,esn0_db,bler"), {}),
    "spectral efficiency": (lines("0.5\t64\t{eb}\t{p}", "bits_per_use\tm\tEb/N0 (dB)\tFER"), {}),
    "spreadsheet": (
        lines("{es};{percent}", "Messung Süd\n\nEs/N0 [dB];BLER [%]", ";").replace(".", ","),
        SIZE,
    ),
    "blanks": (lines("{eb}  {lost}  100000", "% k = 32, n = 128\nEb/N0 (dB)  block errors  num blocks"), {}),
    "markdown": (lines("| {es} | {p} |", "| Es/N0 | BLER |\n|---|---|"), SIZE),
    "printed": (
        lines(
            "{eb} | 0.01 | {p} | 5 | 3200000 | {lost} | 100000 | 0.1 |reached target",
            PRINTED,
            "\nStopped @ EbNo = 7.0 dB.",
        ),
        {},
    ),
    "aff3ct": (lines(AFF3CT_ROW, AFF3CT, "# End of the simulation."), {}),
    "coloured": (lines(f"\x1b[1m{AFF3CT_ROW}\x1b[0m", AFF3CT.replace("FER |", "\x1b[34mFER\x1b[0m |")), {}),
    "aff3ct by real symbol": (lines(AFF3CT_ROW, AFF3CT.replace("Eb/N0", "other")), {}),
    "bare": (lines("{es} {p}"), SAID),
    "bare with a title": (lines("{es},{p}", "Run 7 of 2024"), SAID),
    "bare with decimal commas": (lines("{es};{p}").replace(".", ","), SAID),
    "counts": (lines("{es},{lost},100000"), SAID),
    "unsaid": (lines("{eb},{lost},100000", "SNR,errors,trials"), SAID | {"snr": "Eb/N0"}),
    "a choice": (lines("32,64,{es},{p}\n128,256,{eb},{p}", "k,m,EsN0,BLER"), {"k": 32}),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form, encoding):
    text, arguments = FORMS[form]
    (tmp_path / "c.txt").write_text(text, encoding, newline="\r\n")
    table = fbl.read_codes(tmp_path / "c.txt", **arguments)
    assert (table.rates.tolist(), table.lengths.tolist()) == ([0.5], [64])
    np.testing.assert_allclose(error_at(table, SNR_DB, rate=0.5), BLER, rtol=1e-3)


def sionna(**changes):
    curves = {"SNR_db": SNR_DB.tolist(), "CBS": {size: {"BLER": BLER.tolist()} for size in ("24", "500")}}
    return json.dumps({"category": {"1": {"index": {"1": {"MCS": {"3": curves, "9": curves | changes}}}}}})


@pytest.mark.filterwarnings("ignore:.*no code is so good")
def test_sionnas_json(tmp_path):
    (tmp_path / "c.json").write_text(sionna())
    table = fbl.read_codes(tmp_path / "c.json", k=500)
    np.testing.assert_allclose(table.rates, [500 / 1020, 500 / 378])  # in whole symbols
    np.testing.assert_allclose(error_at(table, SNR_DB, 378, 679 / 512), BLER)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (lines("{es},{p}", "SNR,BLER"), SIZE, "Es/N0 or Eb/N0"),
        (lines("{es},{p}"), SIZE | {"snr": "esn0"}, "of blocks or of bits"),
        (lines("{es},{lost},100000", "EsN0,errors,trials"), SIZE, "of blocks or of bits"),
        (lines("{es},{p}", "EsN0,BER"), SAID, "bit errors only"),
        (lines("{es},{p}"), SAID | {"errors": "bit"}, "those of bits"),
        (lines("{es},{p}", "EsN0,BLER"), {"k": 32}, r"as m \(--code-m\)"),
        (lines("{es},{p},0.25,64", "EsN0,BLER,rate,m"), {}, "bits_per_use"),
        (lines("{es},{p}", "EsN0,BLER"), SIZE | {"snr": "ebn0"}, "is not Eb/N0"),
        (lines("{es},{percent}", "EsN0,BLER"), SIZE, "line 2: the error rate is not from 0 to 1"),
        (lines("{es},{p}", "EsN0,BLER").replace(".", ","), SIZE, "decimal commas"),
        (lines("{es},{p}", "EsN0,BLER").replace("0.1\n", "0.1x\n"), SIZE, "line 3: BLER is '0.1x'"),
        (lines("{es},{p}", "EsN0,BLER").replace(",0.1\n", "\n"), SIZE, "line 3 has 1 cells"),
        (lines("{es},{p}", "EsN0,BLER") * 2, SIZE, "line 6 starts a second table"),
        (lines("{es},{p},{p}", "EsN0,BLER,FER"), SIZE, "hold the same thing"),
        (FORMS["tidy"][0], {"k": 64}, "no curve with k = 64, only with 32"),
        ("EsN0,BLER\n", SIZE, "no rows"),
        (sionna(), {}, "24, 500 bits: choose one"),
        (sionna(SNR_db=[1, 2]), {"k": 24}, "2 SNRs but 4"),
        (sionna()[:-9], {"k": 24}, "not valid JSON"),
        ('{"snr": [1, 2]}', {}, "not a table of Sionna's"),
    ],
)
def test_refusals(tmp_path, text, arguments, message):
    (tmp_path / "c.txt").write_text(text)
    with pytest.raises(ValueError, match=f"cannot read .*c.txt.*{message}"):
        fbl.read_codes(tmp_path / "c.txt", **arguments)


def test_the_command_says_which_code_is_used_where(run, tmp_path):
    for name, shift in (("a.csv", 0), ("b.csv", 4)):
        np.savetxt(name, np.c_[np.r_[-1, SNR_DB] + shift, np.r_[1, BLER]], delimiter=",", header="EsN0,BLER")
    line = "design --m 39 --snr-db 12 --delay 20 --violation 1e-3 --eps 0.1 --codes a.csv --codes b.csv"
    status, out, err = run(f"{line} --code-k 20,50 --code-m 39 --json")
    assert status == 0 and "2 codes" in err and "warning" not in err
    codes = [(code["from_snr_db"], 39 * code["rate"]) for code in json.loads(out)["codes"]]
    np.testing.assert_allclose(codes, [(2, 20), (6, 50)], atol=0.011)
    assert "--code-k" in run(line)[2] and run(f"{line} --log-term")[0] == 2
    assert "No such file" in run(line.replace("b.csv", "c.csv"))[2]


@pytest.mark.parametrize("least", [1e-300, 1e-307, 1e-310, 5e-324])
@pytest.mark.parametrize("trials", [None, 1e6, 1e308])
def test_errors_down_to_the_least_float(least, trials):
    """An analytic curve holds such values, whose reciprocals overflow. Each SNR is listed twice."""
    snr_db, error = [2, 3, 4, 20, 25], [0.1, 8e-3, 1.4e-4, least, 0]
    code = fbl.CodeTable(snr_db=snr_db * 2, error=error * 2, k=64, m=64, trials=trials)
    np.testing.assert_allclose(error_at(code, snr_db[:3]), error[:3], rtol=1e-9)
    backoff = np.interp(12, snr_db[2:4], -special.ndtri(error[2:4]))
    assert error_at(code, 12) == pytest.approx(special.ndtr(-backoff), rel=1e-6, abs=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rate = fbl.effective_rate(theta=0.001, m=64, snr_db=10, eps=0.01, code=code)
    assert rate == pytest.approx(0.817, abs=5e-4)

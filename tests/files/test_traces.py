"""`read_trace`: its result, arrays in .npy and .mat files, its warnings and its limits."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.signal
from test_trace_text import CLEAN, DB, POWERS, read_powers

import fbljax as fbl
from fbljax.files.traces.query import make_query
from fbljax.files.traces.reading import dependence, read_log

pytestmark = pytest.mark.filterwarnings("error")

H = POWERS**0.5 * np.exp(1j * np.arange(8))
MATRIX = np.c_[np.arange(8), DB]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / {dict: "t.mat", str: "t.csv"}.get(type(content), "t.npy")
        if isinstance(content, dict):
            scipy.io.savemat(path, content)
        elif isinstance(content, str):
            path.write_text(content)
        else:
            np.save(path, content)
        return path

    return save


def test_trace_is_a_law_and_its_mean_snr(saved):
    trace = fbl.read_trace(saved(CLEAN + "8,-\n"))
    assert (trace.count, trace.skipped, trace.snr_db) == (8, 1, pytest.approx(14.175665, abs=1e-6))
    assert isinstance(trace.fading, fbl.Empirical)
    np.testing.assert_allclose(trace.fading.gains, POWERS / POWERS.mean())


@pytest.mark.parametrize(
    ("content", "column", "unit"),
    [
        (np.array(DB, ">f4"), None, "db"),
        (H[None], None, None),
        (np.asfortranarray(MATRIX), 2, "db"),
        (MATRIX.T, "row 2", "db"),
        ({"data": MATRIX.T, "other": DB}, "data:row2", "db"),
        (np.rec.fromarrays(MATRIX.T, names="t,snr_db"), None, None),
        ({"x": POWERS, "fs": 1e6, "note": "text"}, None, "linear"),
        ({"t": np.arange(8), "SINRdB": DB}, None, None),
        ({"t": np.arange(8), "taps": H}, "TAPS", None),
        ({"data": MATRIX}, 2, "db"),
        ({"data": MATRIX, "other": DB}, "data:2", "db"),
        ({"log": {"t": np.arange(8), "level": DB}}, "log.level", "db"),
    ],
)
def test_arrays_give_the_clean_samples(saved, content, column, unit):
    np.testing.assert_allclose(read_powers(saved(content), column, unit)[0], POWERS)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (np.array([1, {}], object), None, "not a numeric .npy"),
        (np.array(["1", "2"]), None, "type <U1"),
        (np.zeros(0), None, "shape"),
        (np.ones((2, 2, 2)), 1, "shape"),
        (np.ones((2, 100)), 3, "each row is a series.*no row 3"),
        (np.ones((2, 100)), None, "each row is a series.*--column"),
        (MATRIX, "row 9", "no row 9"),
        (MATRIX, None, "--column"),
        (np.array([1, np.nan, -2]), None, "sample 3: -2 is negative"),
        ({"a": DB, "b": DB}, None, "1 'a', 2 'b'"),
        ({"a": MATRIX, "b": DB}, "a", "'a:2'"),
        ({"a": "text"}, None, "no numeric"),
    ],
)
def test_doubtful_arrays_are_refused(saved, content, column, message):
    with pytest.raises(ValueError, match=message):
        read_powers(saved(content), column, "linear")


def test_mat_files_of_other_kinds(saved):
    path = saved({"x": np.arange(100.0)})
    whole = path.read_bytes()
    for content, message in [(whole[:-50], "damaged"), (whole[:124] + b"\0\2IM", "damaged.*7.3")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            read_powers(path, None, "db")
    path.write_text("  1.0e+01\n  0.0e+00\n")
    assert read_powers(path, None, "db")[0].tolist() == [10, 1]


def test_correlated_samples_are_warned_of(saved):
    white = np.random.default_rng(1).normal(size=(2000, 2)) @ [1, 1j]
    with pytest.warns(UserWarning, match="correlated.*independent blocks") as caught:
        fbl.read_trace(saved(scipy.signal.lfilter([1], [1, -0.9], white)))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="time or a row number"):
        read_powers(saved(CLEAN), 1, "db")


def test_independent_samples_raise_no_alarm(saved):
    rng = np.random.default_rng(2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for size in [1, 2, 3, 8, 8, 20, 50, 1000] * 20:
            log = read_log(saved(rng.lognormal(0, 3, size)), make_query(unit="linear"))
            assert (log.doubts, log.no_snr, dependence(log, memory=False)) == ([], "", "")
    assert caught == []


def test_received_power_is_not_passed_off_as_an_snr(saved):
    with pytest.warns(UserWarning, match="not an SNR.*snr_db"):
        assert fbl.read_trace(saved("Level [dBm]\n-90\n-90\n")).snr_db == pytest.approx(-90)


@pytest.mark.parametrize("content", [CLEAN, "1 2 3 4 5 6 7 8", np.array(DB), {"x": DB}])
@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_SAMPLES"])
def test_limits(saved, monkeypatch, content, limit):
    monkeypatch.setattr(f"fbljax.files.traces.values.{limit}", 5)
    with pytest.raises(ValueError, match="limit"):
        read_powers(saved(content), None, "db")

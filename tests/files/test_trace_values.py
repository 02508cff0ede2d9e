"""Placeholders, mixed links, gaps and means that are no SNR are found, and real fading raises no alarm."""

import itertools

import numpy as np
import pytest
import scipy.signal
from test_trace_text import CLEAN, POWERS, lines, read  # noqa: F401

import fbljax as fbl
from fbljax.files.traces.links import mixing
from fbljax.files.traces.query import Missing, make_query
from fbljax.files.traces.reading import NoMeanSnrWarning, read_log
from fbljax.files.traces.values import Labels, Readings, linear_powers

# ruff: noqa: F811 (the fixture is imported)

pytestmark = pytest.mark.filterwarnings("error")


def coefficients(count, correlation=0.0, seed=0):
    white = np.random.default_rng(seed).normal(size=(count + 500, 2)) @ [1, 1j] / 2**0.5
    return scipy.signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white)[500:]


def rayleigh_db(count, mean=10, **how):
    return mean + 20 * np.log10(abs(coefficients(count, **how)))


def judged(values, unit="db"):
    return linear_powers(Readings("", np.asarray(values, float), str), unit, Missing()).warning


def table(**columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in [columns, *rows])


@pytest.mark.parametrize("count", [12, 3000])
@pytest.mark.parametrize("share", [0, 0.2, 0.8])
@pytest.mark.parametrize(
    ("mean", "code"),
    [
        *((10, x) for x in (-125, 128, -999, 127, 99, -128, -110, -163.84, 85)),
        (-90, 0),
        (-70, 1),
        (-60, -141),
    ],
)
def test_far_value_is_refused_however_often_it_occurs(count, share, mean, code):
    values = np.insert(rayleigh_db(count, mean).round(1), 4, [code] * (1 + int(count * share / (1 - share))))
    with pytest.raises(ValueError, match=rf"^4: {code} .*missing={code} \(--missing {code}\)"):
        judged(values)


def test_every_code_is_named_in_turn(read):
    content = "snr_db\n" + lines("{v}", [*rayleigh_db(30).round(), -125, 128, -128])
    with pytest.raises(ValueError, match=r"line 32: -125 .*missing=\[-128, -125\] \(--missing -128,-125\)"):
        read(content)
    with pytest.raises(ValueError, match=r"line 33: 128 .*--missing -128,-125,128\)"):
        read(content, missing=[-128, -125])
    assert read(content, missing=np.array([-128, -125, 128]))[1] == 3


@pytest.mark.parametrize(("unit", "code"), [("linear", 65535), ("linear", 1e-30), ("amplitude", 9999)])
def test_codes_among_linear_values(unit, code):
    with pytest.raises(ValueError, match="looks like a code"):
        judged([*abs(coefficients(200)) ** 2, code], unit)


def test_user_may_vouch_for_every_number(read):
    assert read(CLEAN + "8,-125\n", missing=[])[0][-1] == pytest.approx(10**-12.5, abs=0)


@pytest.mark.parametrize("word", ["ERR", "--.-", "no signal"])
def test_a_word_may_stand_for_no_reading(read, word):
    powers, skipped = read(f"t,snr_db\n0,{word}\n" + lines("{n},{v}") + f"9,{word.lower()}\n", missing=word)
    assert (powers.tolist(), skipped) == (pytest.approx(POWERS), 2)


def test_code_is_found_in_single_precision(tmp_path):
    np.save(path := tmp_path / "t.npy", np.float32([10, -99.9, 2**31 - 1, 10]))
    with pytest.raises(ValueError, match=r"missing=-99.9 "):
        read_log(path, make_query(unit="db"))
    assert read_log(path, make_query(unit="db", missing=-99.9)).skipped == 2


@pytest.mark.parametrize("decimals", [0, 1, 6])
@pytest.mark.parametrize(
    ("mean", "code"), [(10, 0), (20, 0), (30, 0), (15, -1), (10, -20), (10, 30), (-95, -120)]
)
@pytest.mark.parametrize("rows", [slice(0, 200), slice(0, None, 6)])
def test_pile_on_one_value_is_warned_of(decimals, mean, code, rows):
    values = rayleigh_db(1000, mean).round(decimals)
    values[rows] = code
    assert f"are exactly {code}, " in judged(values)


def test_pile_of_linear_zeros_and_a_lone_zero_are_warned_of():
    assert "are exactly 0, " in judged([*abs(coefficients(100)) ** 2, *[0] * 10], "linear")
    assert "the reading 0 lies 25 dB" in judged([25, 31.5, 0, 28, 34, 29.5])


LAWS = {
    "rayleigh": lambda n, seed: abs(coefficients(n, 0, seed)) ** 2,
    "slow": lambda n, seed: abs(coefficients(n, 0.99, seed)) ** 2,
    "line of sight": lambda n, seed: abs(coefficients(n, 0, seed) / 10 + 1) ** 2,
    "shadowed": lambda n, seed: 10 ** coefficients(n, 0, seed).real,
    "held": lambda n, seed: np.repeat(abs(coefficients(n, 0, seed)) ** 2, 10)[:n],
    "blocked": lambda n, seed: abs(coefficients(n, 0, seed)) ** 2 * np.where(np.arange(n) % 20, 1, 1e-4),
}


@pytest.mark.parametrize("law", LAWS)
def test_real_fading_passes_in_silence_at_any_resolution(law):
    for seed, (count, mean) in enumerate(itertools.product([100, 1000, 20_000], [0, 10, 25, -95])):
        levels = mean + 10 * np.log10(LAWS[law](count, seed))
        for step in (1e-9, 0.1, 0.5, 1):
            assert judged(np.round(levels / step) * step) == ""
        assert judged(10 ** (levels / 10), "linear") == ""


@pytest.mark.parametrize("fade", [-40, -50, -58.3, -np.inf])
def test_one_deep_fade_passes_in_silence(fade):
    for levels in (rayleigh_db(300), rayleigh_db(300).round()):
        assert judged(np.append(levels, fade)) == ""


def test_two_states_far_apart_are_a_channel():
    assert judged([20, -30] * 50) == judged([10, 0, 10, 10] * 50, "linear") == ""


@pytest.mark.parametrize(
    "name", ["rnti", "IMSI", "cellId", "Cell ID", "ue_id", "PCI", "DL/UL", "NetworkMode"]
)
@pytest.mark.parametrize("groups", [np.arange(400) % 2, np.arange(400) // 300])
def test_column_that_splits_the_readings_is_named(read, name, groups):
    levels = rayleigh_db(400) + 8 * groups
    content = table(t=range(400), **{name: groups + 1}, snr_db=levels)
    with pytest.warns(UserWarning, match=f"'{name}' splits .* where=."):
        read(content)
    np.testing.assert_allclose(read(content, where={name: 2})[0], 10 ** (levels[groups == 1] / 10))


def test_links_may_differ_in_spread_or_have_no_name(read):
    odd = np.arange(600) % 2
    with pytest.warns(UserWarning, match="stray from their mean"):
        read(table(ue=odd, snr_db=np.where(odd, 7.5 + coefficients(600).real, rayleigh_db(600))))
    with pytest.warns(UserWarning, match=r"column 1 splits .*where=\{1: 'DL'\} \(--where 1=DL\)"):
        read(table(**{"": np.where(odd, "UL", "DL")}, snr_db=rayleigh_db(600) + 9 * odd))


def test_like_links_and_other_columns_raise_no_alarm(read):
    levels = rayleigh_db(400)
    steps = (levels // 5).astype(int)
    assert read(table(rnti=np.arange(400) % 4, cqi=steps, cell_load=steps, snr_db=levels))[0].size == 400
    for seed, (count, links) in enumerate(itertools.product([12, 60, 2000], [2, 3, 10] * 4)):
        for groups in (np.arange(count) % links, np.arange(count) * links // count):
            labels = Labels("cell", list("0123456789"), groups)
            for correlation in (0, 0.9) if count > 100 else (0,):
                powers = abs(coefficients(count, correlation, seed)) ** 2
                assert mixing([labels], powers, np.ones(count, bool)) == ""


def test_a_link_that_comes_late_in_a_long_log_is_seen():
    groups = (np.arange(500_000) > 480_000).astype(int)
    powers = abs(coefficients(groups.size)) ** 2 * 10.0**groups
    assert "'cell' splits" in mixing([Labels("cell", ["A", "B"], groups)], powers, powers > 0)


ROWS = "rnti,dir,ok,imsi,snr_linear\n0x11,DL,true,1,1\n17.0,ul,false,2,2\n18,DL,true,12345678901234567,4\n"


@pytest.mark.parametrize(
    ("where", "values"),
    [
        ({"rnti": 17}, [1, 2]),
        ({"RNTI": "0x12"}, [4]),
        ({"rnti": [17, 18], "dir": "dl"}, [1, 4]),
        ({"ok": False}, [2]),
        ({2: "UL"}, [2]),
        ({"imsi": 12345678901234567}, [4]),
    ],
)
def test_where_compares_meanings_and_ignores_the_other_rows(read, where, values):
    assert read(ROWS + "19,-,-,12345678901234568,error\n20,x,x,x\n", where=where)[0].tolist() == values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"rnti": 5}}, "no row has 'rnti' = '5'.*holds '0x11', '17.0', '18'"),
        ({"where": {"cell": 5}}, "no column named 'cell'.*--where.*1 'rnti'"),
        ({"where": "rnti=1"}, "where = 'rnti=1' is not valid"),
        ({"where": {"rnti": []}}, "is not valid"),
        ({"missing": True}, "missing = True is not valid"),
        ({"missing": [0, None]}, "is not valid"),
        ({"member": 1}, "member = 1 is not valid"),
    ],
)
def test_bad_options_are_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(ROWS, **options)


@pytest.mark.parametrize(
    ("name", "scale", "absurd"),
    [("h", 1e-2, True), ("h", 1e4, True), ("h", 0.1, False), ("h", 300, False), ("snr_linear", 1e-1, False)],
)
def test_absurd_mean_asks_for_the_snr(tmp_path, name, scale, absurd):
    h = scale * coefficients(100)
    (path := tmp_path / "t.csv").write_text(table(**{name: h if name == "h" else abs(h) ** 2}))
    assert ("--snr-db" in read_log(path, make_query()).no_snr) == absurd


def test_path_gains_in_decibels_are_no_snr(tmp_path):
    np.save(tmp_path / "t.npy", rayleigh_db(100, -95))
    with pytest.warns(NoMeanSnrWarning, match="not an SNR"):
        fbl.read_trace(tmp_path / "t.npy", unit="db")


SPELLS = np.arange(1200) // 10 % 2  # ten samples in one state, and then ten in the other


@pytest.mark.parametrize("gap", ["missing", "code", "clock", "time of day", "where"])
def test_a_gap_is_not_a_transition(tmp_path, gap):
    levels, lost = 10.0 * SPELLS + 3, np.arange(1200) % 10 == 9
    clock = [f"2024-01-05T10:{n // 60:02}:{n % 60:02}+01:00" for n in np.flatnonzero(~lost)]
    columns, options = {
        "missing": ({"snr_db": np.where(lost, np.nan, levels)}, {}),
        "code": ({"snr_db": np.where(lost, -125, levels)}, {"missing": -125}),
        "clock": ({"time": np.flatnonzero(~lost) / 1000, "snr_db": levels[~lost]}, {}),
        "time of day": ({"Timestamp": clock, "snr_db": levels[~lost]}, {}),
        "where": ({"up": 1 - lost, "snr_db": levels}, {"where": {"up": 1}}),
    }[gap]
    (path := tmp_path / "t.csv").write_text(table(**columns))
    with pytest.warns(UserWarning, match="independent stretches"):
        chain = fbl.read_trace(path, memory=True, **options).fading.chain()
    assert chain.transition[0, 1] < 2e-4  # it is 1/9 if the gaps are closed up
    np.testing.assert_allclose(chain.stationary, 0.5)


@pytest.mark.parametrize("timed", [True, False])
def test_other_users_rows_are_no_gap(tmp_path, timed):
    levels = rayleigh_db(2000, correlation=0.8)
    clock = {"time": np.arange(4000) // 2 / 1000} if timed else {}
    (path := tmp_path / "t.csv").write_text(table(**clock, rnti=[1, 2] * 2000, snr_db=np.repeat(levels, 2)))
    fitted = fbl.read_trace(path, where={"rnti": 2}, memory=True).fading.chain()
    alone = fbl.Empirical(10 ** (levels / 10), memory=True).chain()
    np.testing.assert_allclose(fitted.transition, alone.transition)


@pytest.mark.parametrize("lag", [0.5, 1, 2.5])
def test_chain_with_gaps_is_that_of_the_whole_trace_and_keeps_its_law(lag):
    gains = abs(coefficients(100_000, 0.9)) ** 2
    lost = np.random.default_rng(1).random(gains.size) < 0.4
    whole, masked, closed_up = (
        fbl.Empirical(x, memory=True, samples_per_block=lag).chain()
        for x in (gains, np.ma.array(gains, mask=lost), gains[~lost])
    )
    assert masked.gap() == pytest.approx(whole.gap(), rel=0.05)
    assert closed_up.gap() > 1.3 * whole.gap()
    np.testing.assert_allclose(masked.stationary, closed_up.stationary, rtol=1e-12)
    np.testing.assert_allclose(masked.stationary @ masked.transition, masked.stationary, rtol=1e-12)


def test_gaps_that_leave_no_chain_are_refused():
    gains = abs(coefficients(400)) ** 2
    for options, message in [
        ({"memory": True, "positions": 2 * np.arange(400)}, "too many gaps"),
        ({"memory": True, "positions": np.arange(400)[::-1]}, "rising integers"),
        ({"memory": True, "positions": np.arange(3)}, "one for each gain"),
        ({"positions": np.arange(400)}, "add memory=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            fbl.Empirical(gains, **options)


def test_column_that_is_filled_every_few_rows_is_said_to_be(tmp_path):
    levels = np.where(np.arange(1200) % 3, np.nan, rayleigh_db(1200))
    (path := tmp_path / "t.csv").write_text(table(t=range(1200), snr_db=levels))
    with pytest.warns(UserWarning, match="only every 3 rows"):
        assert fbl.read_trace(path, memory=True).count == 400

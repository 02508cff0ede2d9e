"""Text traces as people save them give the clean result, or a message that names the cause."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbljax.files import delimited
from fbljax.files.traces.query import make_query
from fbljax.files.traces.reading import read_log

pytestmark = pytest.mark.filterwarnings("error")

DB = [12.5, 7.0, -3.25, 15.0, 9.75, 0.0, 21.5, 4.25]
POWERS = 10 ** (np.array(DB) / 10)


def read_powers(path, column=None, unit=None, **options):
    """The samples and the count of missing ones, without the cost of a law."""
    log = read_log(path, make_query(column, unit, **options))
    for doubt in filter(None, [log.no_snr, *log.doubts]):
        warnings.warn(doubt, stacklevel=2)
    return log.powers, log.skipped


def lines(pattern, values=DB):
    return "".join(pattern.format(n=n, v=v, c=str(v).replace(".", ",")) + "\n" for n, v in enumerate(values))


CLEAN = "time,snr_db\n" + lines("{n},{v}")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "trace.csv"

    def read(content, column=None, unit=None, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_powers(path, column, unit, **options)

    return read


SAVED = {
    "utf-16 without a mark": [CLEAN.encode("utf-16-le")],
    "code page": [
        ("Messfahrt Süd\r\n\r\nZeit;SINR [dB];\r\n" + lines("{n};{c};\r") + ";;\r\n").encode("cp1252")
    ],
    "dash for minus": [CLEAN.replace("-", "–").encode("cp1250")],
    "cyrillic": [("Время;Сигнал\n" + lines("{n};{c}")).encode("cp1251"), 2, "dB"],
    "quoted decimal commas": ['"t","SNR (dB)"\n' + lines('"{n}","{c}"')],
    "quoted line breaks": ["t,note,snrDb\n" + lines('{n},"a,\n# b",{v}')],
    "settings above": ["Carrier,3500\nCell,17\n" + CLEAN],
    "settings above words": ["Carrier,3500\nOperator,SNR\n" + lines("B,{v}"), None, "db"],
    "setting above no header": ["Carrier,3500\n" + lines("{n},{v}"), "2", "db"],
    "statistics as words": ["t,snr_db,detector\n" + lines("{n},{v},avg")],
    "padded title": ["Run 3 of 2024,\n,\n" + CLEAN],
    "comments": ["# at 10 dB\n" + CLEAN.replace("3,15", "% 1,2\n// 3,4\n3,15") + "# end"],
    "commented header": ["# time snr_db\n" + lines("{n:.18e} {v:.18e}")],
    "row of units": ["time,SNR\ns,dB\n" + lines("{n},{v}")],
    "row of other units": ["time,snr_db\n[s],[-]\n" + lines("{n},{v}")],
    "full-width digits": [CLEAN.replace("12.5", "１２．５")],
    "aligned": ["Time [s]   SINR [dB]\n--------   ---------\n" + lines("{n:8}   {c:>9}")],
    "dates": ["when;SNR in dB\n" + lines("01.02.2024 10:00:0{n};{c}")],
    "one column": ["SINR [dB]\n" + lines("{c}") + "\n\n"],
    "unit after a comma": ["SNR, dB\n" + lines("{c}")],
    "bare": [lines("  {v:.7e}"), None, "db"],
    "bare decimal commas": [lines("{c}").replace(",0\n", "\n"), None, "db"],
    "one row": [",".join(map(str, DB)), None, "db"],
    "one row with a label": ["snr_db;" + lines("{c}").replace("\n", ";")],
    "one row with a title": ["SNR [dB]\n" + lines("{c}").replace("\n", " ")],
    "pandas index": [",0\n" + lines("{n},{v}"), 2, "db"],
    "name without its unit": ["t,SINR(dB),SNR(dB)\n" + lines("{n},{v},1"), "sinr"],
    "linear": ["snr_linear\n" + lines("{v}", POWERS)],
    "amplitude": ["magnitude (linear)\n" + lines("{v}", POWERS**0.5)],
    "matlab complex": [lines("{v.real}{v.imag:+}i", POWERS**0.5 * (0.6 - 0.8j))],
    "spaced complex": [lines("{v.real} + {v.imag}i", POWERS**0.5 * (0.6 + 0.8j))],
    "numpy complex": ["t,h\n" + lines("{n}, ({v.real}+{v.imag}j)", POWERS**0.5 * (0.6 - 0.8j))],
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_form_gives_the_clean_samples(read, form):
    powers, skipped = read(*SAVED[form])
    np.testing.assert_allclose(powers, POWERS, rtol=1e-13)
    assert skipped == 0


@pytest.mark.parametrize("word", ["", "-", "–", "NA", "n/a", "NaN", "#N/A", '""', "2147483647"])
@pytest.mark.parametrize("pattern", ["{v}", "{n},{v}", "B\t{v}\t1"])
def test_missing_readings_are_counted(read, word, pattern):
    content = (
        pattern.format(n="t", v="snr_db").replace("1", "x")
        + "\n"
        + lines(pattern, [word, *DB[:3], word, *DB[3:]])
    )
    powers, skipped = read(content)
    np.testing.assert_allclose(powers, POWERS)
    assert skipped == 2


def test_minus_infinity_is_a_gain_of_zero(read):
    assert read("snr_db\n-Inf\n10\n")[0].tolist() == [0, 10]


def test_header_says_whether_a_comma_separates(read):
    assert read("time,snr_linear\n1,5\n2,25\n")[0].tolist() == [5, 25]
    assert read("snr_linear\n1,5\n2,25\n")[0].tolist() == [1.5, 2.25]
    assert read("1,5\n2,25\n", 2, "linear")[0].tolist() == [5, 25]
    assert read("t,snr_linear,cell,\n0,5,7,\n1,25,7,\n")[0].tolist() == [5, 25]
    assert read("0, 5, 7\n1, 25, 7\n", 2, "linear")[0].tolist() == [5, 25]


@pytest.mark.parametrize(
    ("content", "column", "unit", "message"),
    [
        ("", None, None, "empty"),
        ("time,snr_db\n", None, None, "no numbers"),
        ("time,snr_db\n1,-\n2,-\n", None, None, "all 2 are missing"),
        (b"PK\x03\x04....", None, None, "workbook"),
        (b"\x01\x02\x00\x03", None, None, "not text"),
        (CLEAN, 0, None, "count from 1 to 2"),
        (CLEAN, "rsrp", None, "no column named 'rsrp'.*1 'time', 2 'snr_db'"),
        (CLEAN, 1.5, None, "column = 1.5"),
        (CLEAN, None, "volts", "unit = 'volts'"),
        (CLEAN, None, "linear", "contradicts the header 'snr_db'"),
        ("amplitude\n1\n2\n", None, "linear", "contradicts"),
        ("snr,SNR\n1.0,2\n", "Snr", "db", "several columns"),
        ("snr_db,sinr_db\n1.0,2\n", None, None, "--column"),
        ("t,snr_threshold_db\n1.0,2\n", None, None, "--column"),
        (lines("{n} {v}"), None, "db", r"1 \(starts '0'\), 2 \(starts '12.5'\)"),
        ("time\n0\n1\n", None, "db", "--column"),
        ("SNR\n-1\n2\n", None, None, "--unit"),
        ("Drive test at 10 dB\n1\n2\n", None, None, "--unit"),
        ("SINR (0.1 dB)\n125\n70\n", None, "db", "scaled"),
        ("Path loss [dB]\n80\n90\n", None, None, "loss"),
        ("1+2i\n3\n", None, "db", "complex"),
        (lines("{v}"), None, "linear", "line 3: -3.25 is negative"),
        ("1 -2 3", None, "amplitude", "line 1, value 2: -2 is negative"),
        ("0\n0\n", None, "linear", "zero power"),
        (CLEAN.replace("9.75", "-999"), None, None, "line 6: -999 .*NA"),
        (CLEAN.replace("9.75", "inf"), None, None, "line 6: inf"),
        (CLEAN.replace("9.75", "99"), None, None, "line 6: 99 .*code"),
        (CLEAN.replace("12.5", "error"), None, None, "line 2: 'snr_db' is 'error'"),
        (CLEAN.replace("9.75", "9_75"), None, None, "line 6"),
        (CLEAN.replace("9.75", '"9.75'), None, None, "line 6: .*quotation"),
        (CLEAN.replace("4,9.75", "9.75"), None, None, "line 6 has 1 cell "),
        (CLEAN.replace(".", ","), None, None, "line 2 has 3 cells.*decimal commas"),
        ("t,snr_db,\n" + lines("{n},{c}"), None, None, "line 2: .*'0,12,5' may be both"),
        ("snr_db,\n" + lines("{c}"), None, None, "line 2: .*'12,5' may be both"),
        (lines("{n}, {c}"), 2, "db", "line 1: .*'0, 12,5' may be both"),
        ("snr_db\tspeed\n" + lines("{n}\t{v}\t3"), None, None, "line 2 has 3 cells.*name them in the header"),
        (CLEAN + CLEAN, None, None, "line 10"),
        (CLEAN + "Mean,8.3\n", None, None, "line 10 starts with 'Mean'"),
        ("cell,snr_db\nA,1\nB,2\nTotal,3\n", None, None, "line 4 starts with 'Total'"),
        ("run,t,snr_db\n" + lines("1,{n},{v}") + ",Mean:,8.3\n", None, None, "line 10 is labelled 'Mean:'"),
        ("snr_db,t\n" + lines("{v},{n}") + "8.3,AVERAGE\n", None, None, "line 10 is labelled"),
        ("12.5x\n7\n3\n", None, "db", "line 1: the reading is '12.5x'"),
        ("12.5\nlost\n7\n3\n", None, "db", "line 2: the reading is 'lost'"),
        ("1,5\n2,25\n", None, "db", "line 1: '1,5' is either.*header"),
        ("Drive\n1,5\n2,25\n", 1, "db", "line 2: '1,5' is either"),
        ("1,5, 2,25, 3,5", None, "db", "semicolons"),
        ("t;snr_db\n0;1,5\n1;2.5\n", None, None, "'1,5' on line 2 and '2.5' on line 3"),
        ("t;snr_lin\n0;950\n1;1,250\n", None, None, "line 3: .*thousands"),
        ("1.5 " * 30 + "\n" + "2.5 " * 30, None, "db", "each row is a series"),
    ],
)
def test_doubtful_file_is_refused(read, content, column, unit, message):
    with pytest.raises(ValueError, match=message):
        read(content, column, unit)


def test_header_of_an_unnamed_frame_is_not_read_silently(read):
    with pytest.warns(UserWarning, match="line 1 .*pandas"):
        read("0\n" + lines("{v}"), unit="db")


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    values=st.lists(st.none() | st.integers(-3000, 4000).map(lambda n: n / 100), min_size=2, max_size=7),
    separator=st.sampled_from([",", ", ", ";", "\t", "|", " ", "   "]),
    mark=st.sampled_from(".,"),
    quote=st.sampled_from(["", '"']),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Fahrt Süd 2"], ["# 1,2;3", ""], ["Date: 2024-01-05", "Cell 7, 3500 MHz"]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    others=st.sampled_from([[], ["17"], ["10:00:01", "B"], ["B", "-90"]]),
    block=st.sampled_from([1, 20, 2**16]),
)
def test_any_dialect_reads_back(read, values, separator, mark, quote, end, title, encoding, others, block):
    values = [*values, 1.5]
    quote = '"' if mark in separator else quote
    rows = [[*"ab"[: len(others)], "SINR[dB]"]]
    rows += [[*others, "NA" if value is None else str(value).replace(".", mark)] for value in values]
    text = end.join(title + [separator.join(quote + cell + quote for cell in row) for row in rows])
    expected = [10 ** (value / 10) for value in values if value is not None]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_CHARACTERS_AT_ONCE", block)
        powers, skipped = read(text.encode(encoding), missing=[])
    assert (powers.tolist(), skipped) == (pytest.approx(expected), values.count(None))


def test_long_outage_at_the_start(read):
    powers, skipped = read("when,snr_db\n" + "2024-01-05 10:00,-\n" * 600 + lines("2024-01-05 10:01,{v}"))
    assert (powers.size, skipped) == (8, 600)


def test_late_fault_is_placed_on_its_line(read):
    rows = lines("{n},{v}", np.random.default_rng(0).normal(10, 5, 9000))
    with pytest.raises(ValueError, match="line 9003: 9999 "):
        read(f"t,snr_db\n# a comment\n{rows}9000,9999\n")


def test_a_comment_with_numbers_is_no_header(read):
    assert read(b"# 1,2;3\nSINR[dB]\nNA\n1,5")[0].tolist() == pytest.approx([10**0.15])

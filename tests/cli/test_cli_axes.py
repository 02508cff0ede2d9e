"""The syntax of an axis."""

import tracemalloc

import numpy as np
import pytest

from fbljax.cli.axes import parse_axis


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("3", 3.0),
        ("3, −1,2e1", [3, -1, 20]),
        ("-10:10:30", [-10, 0, 10, 20, 30]),
        ("0:0.1:0.7", [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("0.3:-0.1:-0.1", [0.3, 0.2, 0.1, 0, -0.1]),
        ("0:4:11", [0, 4, 8]),
        ("0:0.33333333333333337:1", pytest.approx([0, 1 / 3, 2 / 3, 1], rel=1e-15)),
        ("0:0.5:0.99999999999", [0, 0.5]),
        ("5:1:5", [5]),
        ("1:4", [1, 2, 3, 4]),
        ("lin:0.1:0.7:7", [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("LIN:1:0:4", [1, 2 / 3, 1 / 3, 0]),
        ("lin:2:2:1", [2]),
        ("log:1e-9:1e-4:6", [1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4]),
        ("log:64:1:7", [64, 32, 16, 8, 4, 2, 1]),
        ("0,log:0.01:1:3,5:6", [0, 0.01, 0.1, 1, 5, 6]),
    ],
)
def test_values(text, values):
    assert parse_axis("snr_db", text).tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0:30:5", "--snr-db '0:30:5' gives only 0: .* Did you mean 0:5:30"),
        ("10:100:10", "gives only 10: .* 10:10:100"),
        ("-20:10:2", "gives 3 values, the last 0: .* -20:2:10"),
        ("30:-10:-5", "30:-5:-10"),
        ("-1,1e-4:1", "'1e-4:1' gives only 0.0001, .* log:1e-4:1:COUNT"),
        ("0.01:10", "the last 9.01"),
        ("0:0.5", "lin:0:0.5:COUNT"),
        ("10:8:15", "gives only 10, as one STEP passes STOP"),
    ],
)
def test_a_likely_slip_is_warned_of(text, message):
    with pytest.warns(UserWarning, match=message):
        parse_axis("snr_db", text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["-10:3:30", "-20:5:0", "-30:10:-10", "0:10:10", "3:3", "0:1", "30:-4:0"])
def test_an_ordinary_range_is_not(text):
    parse_axis("snr_db", text)


def test_long_axes_agree_with_numpy():
    np.testing.assert_allclose(parse_axis("theta", "log:1e-4:1:40"), np.geomspace(1e-4, 1, 40), rtol=1e-14)
    np.testing.assert_array_equal(parse_axis("theta", "lin:1e-30:1:1e3"), np.linspace(1e-30, 1, 1000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "empty"),
        ("1,,2", "'' is not a number"),
        ("10dB", "'10db' is not a number"),
        ("1:2:3:4", "an axis is"),
        ("1:0:3", "STEP must not be zero"),
        ("30:2:-10", "empty"),
        ("0:1:inf", "finite"),
        ("0:nan:1", "finite"),
        ("lin:0:1", "lin:START:STOP:COUNT"),
        ("lin:0:1:0", "COUNT = 0"),
        ("lin:0:1:2.5", "COUNT = 2.5"),
        ("lin:0:1:1", "COUNT = 1"),
        ("log:-4:0:5", "not exponents"),
        ("nan", "snr_db = nan is out of range"),
        ("0:100:300", "snr_db = 300 is out of range"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(ValueError, match=message):
        parse_axis("snr_db", text)


@pytest.mark.parametrize("text", ["lin:0:1:1e9", "log:1:2:1e300", "0:1e-9:1", "0:5e-324:1e300"])
def test_absurd_length_is_refused_without_allocating(text):
    tracemalloc.start()
    with pytest.raises(ValueError, match="at most 10,000,000"):
        parse_axis("theta", text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6

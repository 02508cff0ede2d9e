import jax
import numpy as np
import pytest
import xarray as xr

import fbljax as fbl

GOOD = {"theta": 0.01, "m": 200, "snr_db": 10, "eps": 1e-3}
BAD = [
    ({"theta": -0.5}, r"theta = -0.5 .* >= 0"),
    ({"theta": [0.1, np.nan]}, "theta = nan"),
    ({"theta": np.inf}, "theta = inf"),
    ({"theta": None}, "theta"),
    ({"m": 0}, r"m = 0 .* >= 1"),
    ({"m": "200"}, "m = '200' is not numeric"),
    ({"m": 1 + 2j}, "m = .* is not numeric"),
    ({"eps": 1}, "eps = 1 .* between 0 and 1"),
    ({"eps": 0}, "eps = 0 "),
    ({"eps": "best"}, "eps = 'best'"),
    ({"eps": None}, "exactly one of eps"),
    ({"rate": 1}, "got eps and rate"),
    ({"eps": None, "rate": -1}, "rate = -1"),
    ({"snr": 10}, "got snr and snr_db"),
    ({"snr_db": None, "snr": -3}, "snr = -3 .*--snr-db"),
    ({"codewords": 1.5}, "codewords = 1.5 .* an integer >= 1"),
    ({"codewords": True}, "codewords = True"),
    ({"fading": "rayleigh"}, "fading = 'rayleigh'"),
    ({"fading": fbl.Rayleigh}, "fading = "),
    ({"rule": 100}, "rule = 100"),
    ({"clip": "no"}, "clip = 'no'"),
]


@pytest.mark.parametrize("function", [fbl.effective_rate, fbl.sweep])
@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_the_error_names_the_cause(function, change, message):
    with pytest.raises(ValueError, match=message):
        function(**GOOD | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"m": []}, "m is an empty axis"),
        ({"clip": []}, "clip is an empty axis"),
        ({"m": [[100, 200]]}, r"m has shape \(1, 2\)"),
        ({"m": [100, 200, 100]}, "m has the value 100.0 more than once"),
        ({"codewords": [1, 1e30]}, "codewords = 1e.30 is too large"),
        ({"ideal": True}, "got eps and ideal"),
        ({"ideal": True, "eps": None, "log_term": True}, "no meaning for the ideal link"),
        ({"gradient": ["codewords"]}, "gradient = 'codewords'.* one of theta, m, snr_db, eps"),
        ({"gradient": "eps", "eps": "optimal"}, "gradient = 'eps'"),
        (
            dict.fromkeys(["theta", "m", "snr_db"], np.linspace(1, 2, 10**5)),
            "1,000,000,000,000,000 .* 7.1 PiB",
        ),
    ],
)
def test_sweep_refuses(change, message):
    with pytest.raises(ValueError, match=message):
        fbl.sweep(**GOOD | change)


def test_shapes_that_do_not_broadcast_point_to_sweep():
    with pytest.raises(ValueError, match=r"theta \(2,\), m \(3,\).*sweep"):
        fbl.effective_rate(**GOOD | {"theta": [0, 1], "m": [10, 20, 30]})


def test_a_value_that_float32_cannot_hold_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"eps = 1e-60 .* float32"):
        fbl.effective_rate(**GOOD | {"eps": 1e-60})


@pytest.mark.parametrize("n", [0, 2.5, 301, True])
def test_gauss_laguerre_needs_a_sensible_count(n):
    with pytest.raises(ValueError, match="integer from 1 to 300"):
        fbl.GaussLaguerre(n)


def test_labelled_arrays_are_numbers_and_masked_ones_are_not():
    m = xr.DataArray([100, 200])
    assert fbl.coding_rate(m=m, snr=m[0], eps=0.5).tolist() == pytest.approx([np.log2(101)] * 2)
    with pytest.raises(ValueError, match="m = masked"):
        fbl.coding_rate(m=np.ma.masked_greater([100, 9999], 1000), snr=1, eps=0.5)
    assert fbl.Empirical(np.ma.masked_greater([1, 3, 9999], 1000)).gains.tolist() == pytest.approx([0.5, 1.5])


def test_traced_decibels_and_stacked_traces_give_no_plausible_number():
    def rate(law):
        return fbl.ideal_effective_rate(theta=0.01, m=200, snr=1, fading=law)

    assert np.isnan(jax.jit(lambda gains: rate(fbl.Empirical(gains)))(np.array([-70.0, -85])))
    with pytest.raises(ValueError, match="vmap"):
        rate(jax.tree.map(lambda *x: np.stack(x), fbl.Empirical([1, 2]), fbl.Empirical([1, 5])))

"""The accuracy table, for the core under Rayleigh fading."""

import itertools

import jax
import numpy as np
import oracle
import pytest
from oracle import assert_close, core, each, random_points, tolerance
from scipy import special

import fbljax as fbl

SCHEMES = {
    "variable": (["eps"], {}),
    "codewords": (["eps", "codewords"], {}),
    "clipped": (["eps", "codewords"], {"clip": True, "log_term": True}),
    "clipped alone": (["eps"], {"clip": True}),
    "fixed": (["rate"], {}),
    "fixed codewords": (["rate", "codewords"], {"log_term": True}),
    "ideal": ([], {}),
}
every_scheme = pytest.mark.parametrize(
    ("names", "options"),
    [
        pytest.param(*case, id=name, marks=[pytest.mark.slow] * ("codewords" in name))
        for name, case in SCHEMES.items()
    ],
)
SIZE = 40


def corners(names):
    ends = {"theta": (0, 1), "m": (10, 1e5), "snr_db": (-20, 40)} | {n: oracle.MAIN_RANGE[n] for n in names}
    table = np.array(list(itertools.product(*ends.values())), float)
    return dict(zip(ends, table.T, strict=True))


def padded(points):
    """Every call has one shape, and so one compilation."""
    return {name: np.resize(values, SIZE) for name, values in points.items()}


@every_scheme
def test_random_points_and_corners_against_mpmath(names, options):
    harsh = corners(names)
    harsh = {
        name: values[harsh["theta"] > 0][:: 3 if len(names) > 1 else 1] for name, values in harsh.items()
    }
    points = {name: np.r_[values, harsh[name]] for name, values in random_points(1, 4, names).items()}
    exact = each(oracle.with_mpmath, points, **options)
    assert_close(core(**padded(points), **options)[: exact.size], exact)
    assert_close(each(oracle.dense, points, **options), exact, tolerance(exact, 1e-10))


@every_scheme
def test_main_range(names, options, backend):
    for points in (corners(names), random_points(2, SIZE, names)):
        exact = each(oracle.dense, points, **options)
        assert_close(core(**padded(points), **options)[: exact.size], exact)


@every_scheme
def test_wide_range(names, options, backend):
    points = random_points(3, SIZE, names, oracle.WIDE_RANGE)
    exact = each(oracle.dense, points, width=0.03, **options)
    assert_close(core(**points, **options), exact, 1e-5 * np.abs(exact) + 1e-9)


@pytest.mark.parametrize("scheme", ["variable", "clipped", "fixed"])
def test_float32(scheme, compiled):
    names, options = SCHEMES[scheme]
    points = {name: np.r_[x, corners(names)[name]] for name, x in random_points(4, SIZE, names).items()}
    with jax.enable_x64(False):
        got = core(**points, **options)
    exact = each(oracle.dense, points, **options)
    assert got.dtype == np.float32
    assert_close(got, exact, 1e-3 * np.abs(exact) + 1e-5)


def test_a_sharp_peak_in_the_middle_of_a_wide_window():
    points = {
        "theta": [0.216, 1.83, 0.717],
        "m": [10, 1, 1],
        "snr_db": [40, 80, 80],
        "eps": [5e-8, 1e-15, 1e-12],
    }
    exact = each(oracle.dense, points)
    assert_close(core(**padded(points))[:3], exact, np.array([1e-9, 1e-5, 1e-5]) * np.abs(exact))


def test_narrow_peaks_far_from_zero_gain_and_pulled_by_a_weak_link():
    points = {
        "theta": [100, 100, 100, 24, 100],
        "m": [1, 1, 1e7, 1, 30],
        "snr_db": [-22, 80, -50, -15, -37],
        "eps": [1e-15, 1e-15, 1e-15, 1e-9, 0.9],
    }
    exact = each(oracle.dense, points, width=0.01)
    assert_close(core(**padded(points))[:5], exact, 1e-7 * np.abs(exact))


def test_a_narrow_peak_that_the_log_term_lowers_to_one():
    m, theta = 1e4, np.array([30, 100])
    link = {"m": m, "eps": float(special.ndtr(-np.sqrt(np.log(2 * m))))}  # the lowest rate is about zero
    points = {name: np.full(2, x) for name, x in link.items()} | {"theta": theta, "snr_db": np.full(2, -33.0)}
    exact = each(oracle.dense, points, width=0.01, log_term=True)
    assert_close(core(**points, log_term=True), exact, 1e-7 * np.abs(exact))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_thin_layer_above_the_kink_counts_even_where_most_blocks_are_clipped(dtype, backend):
    points = {"theta": [79, 1, 1], "m": [14, 32, 6e3], "snr_db": [6.9, 5.5, -35], "eps": [1e-12, 1e-9, 1e-9]}
    exact = each(oracle.dense, points, width=0.01, clip=True)
    got = core(**{name: x.astype(dtype) for name, x in padded(points).items()}, clip=True)[:3]
    assert_close(got, exact, (1e-9 if dtype == np.float64 else 1e-3) * exact)


def test_coding_rate_matches_the_spectre_toolbox():
    got = fbl.coding_rate(m=[100, 500, 168], snr_db=[0, 10, 3], eps=[1e-3, 1e-3, 1e-6], log_term=True)
    assert_close(got, [0.652122394776, 3.27084342008, 1.10893089701], 1e-10)


def test_error_probability_inverts_coding_rate():
    link = {"m": [200, 1000, 1e5], "snr_db": [10, 0, -10], "codewords": 2, "log_term": True}
    eps = np.array([1e-15, 0.9, 1e-5])
    assert_close(fbl.error_probability(**link, rate=fbl.coding_rate(**link, eps=eps)), eps, 1e-10 * eps)


def test_average_error_keeps_its_relative_accuracy_and_tends_to_the_outage():
    snr_db = np.array([-5, 10, 40, 80])
    outage = -np.expm1(-(2**1.5 - 1) / 10 ** (snr_db / 10))
    assert_close(fbl.average_error(m=1e9, snr_db=snr_db, rate=1.5), outage, 1e-7 * outage)
    throughput = np.array([oracle.dense(theta=0, m=50, snr_db=s, rate=1.5) for s in snr_db])
    assert_close(fbl.average_error(m=50, snr_db=snr_db, rate=1.5), 1 - throughput / 1.5, 1e-10)


@pytest.mark.parametrize("scheme", ["clipped", "fixed codewords", "ideal"])
def test_no_fading_is_the_closed_form(scheme):
    names, options = SCHEMES[scheme]
    points = random_points(5, SIZE, names)

    def closed_form(snr_db, **point):
        return oracle.from_samples(np.array([10 ** (snr_db / 10)]), np.zeros(1), **point)

    assert_close(core(**points, **options, fading=fbl.NoFading()), each(closed_form, points, **options))

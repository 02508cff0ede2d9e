import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import assert_close, each, random_points, sample_average, tolerance
from scipy import optimize

import fbljax as fbl

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative effective rate|deepest fades)")
LAWS = {
    fbl.Nakagami: {"shape": [0.5, 50], "branches": [1, 8]},
    fbl.Rician: {"k": [0, 100], "branches": [1, 8]},
    fbl.LogNormal: {"sigma_db": [1, 12]},
}
GRID = {"theta": [0, 0.003, 1], "m": [10, 1e5], "snr_db": [-20, 40]}
SIZE = 60


def under(law, points, **options):
    points = dict(points)
    return oracle.core(fading=law(**{name: points.pop(name) for name in LAWS[law]}), **points, **options)


@pytest.mark.parametrize(
    ("law", "names", "options"),
    [
        (fbl.Nakagami, [], {}),
        (fbl.Nakagami, ["rate"], {}),
        (fbl.Rician, ["eps", "codewords"], {}),
        (fbl.LogNormal, ["eps", "codewords"], {"clip": True}),
    ],
)
def test_the_core_meets_the_promise(law, names, options):
    points = random_points(9, SIZE, [*names, *LAWS[law]])
    assert_close(under(law, points, **options), each(oracle.dense, points, **options))


@pytest.mark.parametrize(
    ("law", "setting"),
    [
        pytest.param(fbl.Nakagami, {"rate": [0.01, 6]}, marks=pytest.mark.slow),
        (fbl.Rician, {"eps": [1e-9, 0.9]}),
        pytest.param(fbl.LogNormal, {"eps": [1e-9, 0.1]}, marks=pytest.mark.slow),
    ],
)
def test_sweeps_over_the_narrowest_and_heaviest_laws(law, setting):
    ds = fbl.sweep(**GRID, **setting, fading=law(**LAWS[law]))
    assert ds.effective_rate.dims == (*GRID, *setting, *LAWS[law]) and ds.attrs["accuracy_met"]
    assert_close(ds.effective_rate, oracle.of_sweep(ds))


def test_a_huge_peak_in_a_narrow_laws_deepest_fades_is_not_lost():
    link = {"theta": 58, "m": 1.6e6, "snr_db": 16.8, "eps": 5e-14}
    ds = fbl.sweep(**{name: [x] for name, x in link.items()}, fading=fbl.LogNormal(sigma_db=[1]))
    assert ds.effective_rate.item() == pytest.approx(oracle.dense(**link, sigma_db=1, width=0.02), rel=1e-8)


def test_identities_between_the_laws():
    points, ones = random_points(10, SIZE, []), np.ones(SIZE)
    rayleigh = np.asarray(oracle.core(**points))
    assert_close(under(fbl.Nakagami, points | {"shape": ones, "branches": ones}), rayleigh)
    coded = {"eps": 1e-3 * ones, "codewords": ones}
    assert_close(
        under(fbl.Rician, points | coded | {"k": 0 * ones, "branches": ones}), oracle.core(**points, **coded)
    )
    louder = {"snr_db": points["snr_db"] + 10 * np.log10(3), "shape": 3 * ones, "branches": ones}
    assert_close(oracle.core(**points, fading=fbl.Rayleigh(branches=3)), under(fbl.Nakagami, points | louder))


def test_a_law_is_a_pytree_with_gradients_also_at_k_zero():
    link = {"theta": 0.01, "m": 200, "snr_db": 5}
    slope = jax.jit(jax.grad(lambda law: fbl.ideal_effective_rate(**link, fading=law)))
    for k in (0, 4):
        values = [oracle.dense(**link, k=k + 1e-3 * n, branches=2) for n in range(5)]
        expected = np.dot([-25, 48, -36, 16, -3], values) / 12e-3
        assert_close(slope(fbl.Rician(k=k, branches=2)).k, expected, 1e-6 * abs(expected) + 1e-9)


def test_average_error_matches_the_spectre_toolbox():
    for m, known in ((100, 0.819777), (200, 0.898577), (500, 0.955951), (1000, 0.977504)):
        link = {"m": m, "snr_db": -1.55, "fading": fbl.Rician(k_db=20, branches=2)}
        rate = optimize.brentq(
            lambda r, link=link: fbl.average_error(**link, rate=r) - 1e-3, 0.5, 1.5, xtol=1e-7
        )
        assert rate + np.log2(m) / (2 * m) == pytest.approx(known, abs=2e-4)


@pytest.mark.parametrize(
    "options", [{"clip": True, "log_term": True}, {"log_term": True}], ids=["eps", "rate"]
)
def test_a_short_trace_with_zero_gains_is_the_plain_average(options):
    gains = np.array([0, 0, 3, 7.5, 7.5, 1e-3, 20])
    points = random_points(11, SIZE, ["eps" if "clip" in options else "rate"])
    got = oracle.core(**points, **options, fading=fbl.Empirical(gains))
    assert_close(got, each(sample_average(gains), points, **options))


def test_a_long_trace_is_its_sample_average_and_near_its_parent_law():
    gains = np.r_[0, np.random.default_rng(12).exponential(3, 50_000)]
    grid = {"theta": [0, 1e-3, 0.1, 1], "m": [100, 1e4], "snr_db": [-10, 3.3, 30], "eps": [1e-9, 0.3]}
    ds = fbl.sweep(**grid, fading=fbl.Empirical(gains))
    exact = oracle.of_sweep(ds, sample_average(gains))
    assert_close(ds.effective_rate, exact, tolerance(exact, 1e-6))
    link = {"theta": 1e-3, "m": 100, "snr_db": 3.3, "eps": 0.3}
    assert ds.effective_rate.sel(link).item() == pytest.approx(oracle.dense(**link), rel=0.01)


@pytest.mark.slow
def test_the_best_fixed_rate_under_a_short_trace_is_the_highest_of_its_peaks():
    gains, link = np.array([0.02, 0.1, 0.3, 0.5, 1.2, 3.9]), {"theta": 1e-4, "m": 5000, "snr_db": 12}
    rates = [sample_average(gains)(**link, rate=rate) for rate in np.linspace(0.1, 6, 600)]
    best = fbl.optimal_rate(**link, fading=fbl.Empirical(gains))
    assert best.converged and max(rates) <= best.effective_rate < 1.001 * max(rates)


def test_warns_only_when_the_deepest_fades_decide():
    law = fbl.Empirical(np.random.default_rng(13).exponential(size=2000))
    with pytest.warns(UserWarning, match="handful of the deepest fades") as caught:
        fbl.ideal_effective_rate(theta=0.1, m=1000, snr_db=20, fading=law)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fbl.ideal_effective_rate(theta=0.001, m=1000, snr_db=5, fading=law)


def test_a_smooth_custom_density_equals_the_built_in_law():
    ds = fbl.sweep(**GRID, eps=[1e-9, 0.1], fading=fbl.CustomFading(lambda z: jnp.log(4 * z) - 2 * z))
    assert ds.attrs["accuracy_met"]
    assert_close(ds.effective_rate, oracle.of_sweep(ds, shape=2))


def test_tables_serve_both_precisions_in_one_process():
    gains, link = np.array([0.5, 1.5]), {"theta": 0, "m": 100}
    law, table = fbl.Empirical(gains), np.array([0.1, 2.0])

    def rate(snr):
        return fbl.ideal_effective_rate(
            **link, snr=snr, fading=law, power=lambda z: jnp.interp(z, gains, table)
        )

    compiled, exact = jax.jit(rate), np.log2(1 + gains * table).mean()
    with jax.enable_x64(False):
        assert compiled(2.0) == pytest.approx(exact, rel=1e-5)
    assert rate(2.0) == pytest.approx(exact, rel=1e-13)


def test_one_snr_counts_zero_gains_where_every_other_sample_is_negligible():
    gains = np.r_[0, 0, np.linspace(1, 2, 60)]
    ds = fbl.sweep(theta=[0.5, 1], m=1e4, snr_db=40, eps=1e-6, fading=fbl.Empirical(gains))
    assert_close(ds.effective_rate, oracle.of_sweep(ds, sample_average(gains)))


def test_a_custom_density_with_jumps():
    law = fbl.CustomFading(lambda z: jnp.where((z > 0.5) & (z < 1.5), 0.0, -jnp.inf))
    beta = 2 / np.log(2)
    psi = ((1 + 15) ** (1 - beta) - (1 + 5) ** (1 - beta)) / (10 * (1 - beta))
    assert_close(fbl.ideal_effective_rate(theta=0.01, m=200, snr=10, fading=law), -np.log(psi) / 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fbl.Nakagami(shape=0.2), "shape = 0.2"),
        (lambda: fbl.Rician(), "exactly one of k and k_db"),
        (lambda: fbl.Rician(k=-3), "k = -3 .*k_db"),
        (lambda: fbl.Rayleigh(branches=1.5), "branches = 1.5"),
        (lambda: fbl.LogNormal(sigma_db=np.nan), "sigma_db = nan"),
        (lambda: fbl.Empirical([]), "at least one value"),
        (lambda: fbl.Empirical([1, -3]), r"gains\[1\] = -3 .* not decibels"),
        (lambda: fbl.Empirical([0, 0]), "all zero"),
        (lambda: fbl.Empirical([1j]), r"abs\(h\)"),
        (lambda: fbl.Empirical(np.ones((2, 2))), r"shape \(2, 2\)"),
        (lambda: fbl.CustomFading(lambda z: -2 * z), "integrates to 0.5"),
        (lambda: fbl.CustomFading(lambda z: jnp.log(2) - 2 * z), "its mean is 0.5"),
    ],
)
def test_bad_laws_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_two_peaks_far_apart_under_a_strong_line_of_sight(backend):
    link = {"theta": 1, "m": 10, "snr_db": 38, "eps": 1e-8, "codewords": 4}
    rate = fbl.effective_rate(**link, fading=fbl.Rician(k=100))
    assert rate == pytest.approx(6.83003847, abs=6e-9)
    assert_close(rate, oracle.dense(**link, k=100))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "setting", [{"eps": [1e-9, 0.9]}, {"eps": [1e-9, 0.9], "clip": True}, {"rate": [1e-3, 12]}], ids=str
)
def test_corners_where_several_extremes_meet(law, setting):
    """One point at a time, since a neighbour that needs more nodes would lend them."""
    options = {"clip": True} if "clip" in setting else {}
    axes = {"theta": [1], "m": [10, 1e5], "snr_db": [-20, 38], "codewords": [4], **setting, **LAWS[law]}
    axes.pop("clip", None)
    for corner in itertools.product(*axes.values()):
        point = dict(zip(axes, corner, strict=True))
        assert_close(under(law, point, **options), oracle.dense(**point, **options))

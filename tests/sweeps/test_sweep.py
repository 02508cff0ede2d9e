import subprocess
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import oracle
import pytest
from oracle import assert_close

import fbljax as fbl
from fbljax.engine.running import jobs
from fbljax.engine.running.devices import compute_tile
from fbljax.sweeps import plan as planning

pytestmark = pytest.mark.filterwarnings("ignore:.*negative effective rate")
GRID = {"theta": [0, 1e-9, 3e-3, 1], "m": [10, 700, 1e5], "snr_db": [-20, 7, 40]}
SETTINGS = {
    "variable": {"eps": [1e-9, 0.02, 0.9]},
    "codewords": {"eps": [1e-9, 0.9], "codewords": [1, 4]},
    "clipped": {"eps": [1e-9, 0.02, 0.499, 0.9], "clip": True},
    "clipped with the log term": {"eps": [1e-9, 0.9], "clip": True, "log_term": True},
    "fixed": {"rate": [1e-3, 0.5, 12]},
    "ideal": {"ideal": True},
}


@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_every_point_meets_the_promise(setting, backend):
    ds = fbl.sweep(**GRID, **setting)
    assert_close(
        ds.effective_rate, oracle.of_sweep(ds, clip="clip" in setting, log_term="log_term" in setting)
    )
    assert ds.attrs["accuracy_met"] and ds.attrs["max_relative_error"] < 1e-8
    assert ds.attrs["checked_points"] >= 2**ds.effective_rate.ndim


def test_a_single_snr_meets_the_promise_with_and_without_gentle_rows():
    for theta, snr_db in (([0, 1e-9, 3e-3, 1], -20), ([3e-3, 0.02, 1], 2), ([0, 0.1], 40)):
        ds = fbl.sweep(**GRID | {"theta": theta, "snr_db": snr_db}, **SETTINGS["variable"])
        assert_close(ds.effective_rate, oracle.of_sweep(ds))


def test_a_tall_grid_of_two_snrs_meets_the_promise():
    grid = {"theta": np.geomspace(1e-6, 1, 2100), "m": [10, 1e4], "snr_db": [-5, 25], "eps": 1e-6}
    ds = fbl.sweep(**grid).isel(theta=slice(None, None, 299))
    assert_close(ds.effective_rate, oracle.of_sweep(ds))


def test_an_error_in_one_sweep_leaves_the_next_its_threads():
    def fail(done, total):
        if done:
            raise KeyError

    with pytest.raises(KeyError):
        fbl.sweep(**GRID, ideal=True, progress=fail)
    first = fbl.sweep(**GRID, ideal=True)
    with ThreadPoolExecutor(3) as callers:
        assert all(callers.map(lambda _: fbl.sweep(**GRID, ideal=True).identical(first), range(6)))


def test_points_beyond_the_reach_of_the_product_are_computed_one_by_one(backend):
    ds = fbl.sweep(theta=[0.01, 100], m=[1, 1e7], snr_db=[-50, 80], eps=[1e-15, 0.1], codewords=[1, 64])
    exact = oracle.of_sweep(ds, width=0.02)
    assert_close(ds.effective_rate, exact, 1e-5 * np.abs(exact) + 1e-9)


def test_a_huge_theta_does_not_spoil_its_neighbours_beside_the_kink():
    ds = fbl.sweep(theta=[0.1, 1e4], m=[2e4], snr_db=[-19], eps=[3e-7], clip=True)
    assert_close(ds.effective_rate, oracle.of_sweep(ds, clip=True))


def test_layout_units_and_precision_whatever_the_global_flag():
    with jax.enable_x64(False):
        ds = fbl.sweep(eps=[0.1, 1e-3], snr_db=range(0, 9, 3), m=200, theta=(0.01,))
    assert ds.effective_rate.dims == ("theta", "snr_db", "eps")
    assert ds.eps.values.tolist() == [0.1, 1e-3] and ds.m.shape == () and ds.codewords == 1
    assert isinstance(ds.effective_rate.data, np.ndarray) and ds.effective_rate.dtype == np.float64
    assert (ds.effective_rate.units, ds.theta.units, ds.snr_db.units) == ("bit/channel use", "1/bit", "dB")
    assert_close(ds.effective_rate, oracle.of_sweep(ds))


@pytest.mark.slow
def test_options_are_axes_too():
    laws = [fbl.Rayleigh(), fbl.NoFading()]
    ds = fbl.sweep(theta=0.1, m=100, snr=0.1, eps=1e-5, clip=[False, True], fading=laws)
    assert ds.effective_rate.dims == ("fading", "clip")
    faded = [oracle.dense(theta=0.1, m=100, snr_db=-10, eps=1e-5, clip=clip) for clip in (False, True)]
    unfaded = oracle.from_samples(np.array([0.1]), np.zeros(1), theta=0.1, m=100, eps=1e-5)
    assert_close(ds.effective_rate.sel(fading=["Rayleigh()", "NoFading()"]), np.array([faded, [unfaded, 0]]))


@pytest.mark.parametrize(
    "eps", [[1e-6, 0.3], pytest.param("optimal", marks=pytest.mark.slow)], ids=["given", "optimal"]
)
def test_gradient_matches_differences(eps):
    grid = {"theta": np.array([0, 1e-3, 0.3]), "m": [50, 2000], "snr_db": np.array([-5.0, 20]), "eps": eps}
    ds = fbl.sweep(**grid, gradient=["snr_db", "theta"])
    for name, step in (("snr_db", 3e-3), ("theta", 1e-7 + 1e-4 * grid["theta"])):
        rates = [fbl.sweep(**grid | {name: grid[name] + k * step}).effective_rate.values for k in range(4)]
        step = np.reshape(step, (-1,) + (1,) * (rates[0].ndim - 1))
        expected = np.tensordot([-11, 18, -9, 2], rates, 1) / (6 * step)
        assert_close(ds[f"grad_{name}"], expected, 1e-6 * np.abs(expected) + 1e-8)


def test_new_values_and_slightly_new_lengths_do_not_recompile(compiled):
    def run(thetas, snrs, top):
        fbl.sweep(
            theta=np.geomspace(1e-4, top, thetas),
            m=[100, 900],
            snr_db=np.linspace(0, 30 * top, snrs),
            eps=1e-3,
        )
        return compute_tile._cache_size()

    for thetas, snrs in ((4, 5), (64, 64), (300, 100)):
        before = run(thetas, snrs, 0.01)
        assert [run(thetas + 3, snrs + 1, 1), run(thetas - 1, snrs + 3, 0.2)] == [before, before]


def test_a_large_grid_of_slightly_other_lengths_does_not_recompile():
    def run(thetas, snrs):
        axes = {"theta": np.geomspace(1e-4, 1, thetas), "snr_db": np.linspace(0, 30, snrs)}
        fbl.sweep(**axes, m=[100, 900], eps=1e-3, backend="jax")
        return compute_tile._cache_size()

    before = run(2000, 100)
    assert [run(2003, 101), run(1999, 103)] == [before, before]


def test_the_cut_into_chunks_and_tiles_changes_nothing(monkeypatch):
    grid = {
        "theta": np.geomspace(1e-4, 1, 13),
        "m": [50, 100, 900],
        "snr_db": np.arange(-9, 28),
        "eps": [1e-6, 0.1],
    }
    whole, calls = fbl.sweep(**grid), []
    monkeypatch.setattr(planning, "_TILES_IN_A_CHUNK", 4)
    monkeypatch.setattr(jobs, "_CPU_ROOM", 1200)
    cut = fbl.sweep(**grid, progress=lambda *call: calls.append(call))
    assert_close(
        cut.effective_rate, whole.effective_rate.values, oracle.tolerance(whole.effective_rate.values, 1e-9)
    )
    assert len(calls) > 50 and calls == sorted(calls) and calls[-1] == (whole.effective_rate.size,) * 2


def test_only_the_result_is_allocated_at_full_size():
    grid = {
        "theta": np.geomspace(1e-4, 1, 2000),
        "m": np.arange(100, 200),
        "snr_db": np.arange(100) / 4,
        "eps": 1e-3,
    }
    fbl.sweep(**grid)
    tracemalloc.start()
    size = fbl.sweep(**grid).effective_rate.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * size


def test_warns_once_about_negative_rates_and_names_clip():
    with pytest.warns(UserWarning, match="clip") as caught:
        ds = fbl.sweep(**GRID, **SETTINGS["variable"])
    assert len(caught) == 1 and caught[0].filename == __file__
    assert str(caught[0].message).startswith(f"{int((ds.effective_rate < 0).sum())} of 108 points")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fbl.sweep(**GRID, **SETTINGS["clipped"])


def test_a_coarse_rule_is_reported_with_its_true_error():
    with pytest.warns(UserWarning, match="accuracy is missed.*theta = 0.1"):
        ds = fbl.sweep(theta=[0, 0.1], m=1000, snr_db=0, eps=0.01, rule=fbl.GaussLaguerre(100))
    assert not ds.attrs["accuracy_met"]
    assert ds.attrs["max_absolute_error"] == pytest.approx(
        abs(ds.effective_rate.values - oracle.of_sweep(ds)).max(), 1e-6
    )


def test_importing_changes_no_jax_setting():
    program = "import jax; a = dict(jax.config.values); from fbljax import *; assert a == jax.config.values"
    subprocess.run([sys.executable, "-c", program], check=True)

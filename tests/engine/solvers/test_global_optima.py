"""Every optimiser against a dense scan, on links that have several maxima."""

import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import assert_close
from scipy import special, stats

import fbljax as fbl
from fbljax.engine.running import concrete

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative effective rate|deepest fades)")
SCANS = {
    "eps": special.ndtr(-np.r_[np.linspace(-1.5, 7, 300), np.geomspace(7, 37, 60)]),
    "rate": np.geomspace(1e-4, 16, 900),
}
CLUSTERS = 10 ** ((np.repeat([0, 18], [900, 100]) + np.linspace(-0.5, 0.5, 1000)) / 10)


def best(name, **link):
    return getattr(fbl, f"optimal_{name}")(**link)


def by_oracle(name, gains, weights, snr_db, **link):
    g = 10 ** (snr_db / 10) * gains / np.average(gains, weights=weights)
    return max(oracle.from_samples(g, np.log(weights), **link, **{name: x}) for x in SCANS[name])


def test_optimal_power_at_a_fixed_rate_may_serve_the_two_best_gains_only():
    link = {"theta": 0.001, "m": 200, "snr_db": 10, "fading": fbl.Empirical([0.1, 0.9, 2.0])}
    found = fbl.optimal_rate(**link, power="optimal")
    splits = np.linspace(0, 1, 201)[1:-1, None] * [0, 1, -1] + [0, 0, 1]  # of the budget, by brute force
    scan = max(
        oracle.from_samples(30 * split * [0.1, 0.9, 2.0], np.zeros(3), theta=0.001, m=200, rate=rate)
        for split in splits[110:160]
        for rate in np.linspace(3.9, 4.2, 31)
    )
    assert found.converged and 2.287 < scan <= found.effective_rate < scan * 1.0003


def test_the_bound_on_optimal_power_holds_over_every_eps():
    link = {"theta": 0.1, "m": 300, "snr_db": -10.5, "fading": fbl.Empirical([0.3, 1.7])}
    found, scan = fbl.optimal_power(**link), fbl.optimal_power(**link, eps=SCANS["eps"])
    assert found.converged and found.effective_rate == pytest.approx(0.0351, abs=1e-4)
    assert found.effective_rate >= scan.effective_rate.max() * (1 - 1e-6)
    assert found.upper_bound >= scan.upper_bound.max() * (1 - 1e-6) >= scan.effective_rate.max() * (1 - 1e-6)


def test_a_link_that_is_blocked_half_the_time():
    scales = np.array([1, 100]) / 50.5 / 8

    def log_pdf(z):
        parts = (7 * jnp.log(z) - z / s - 8 * np.log(s) - special.gammaln(8) for s in scales)
        return jnp.logaddexp(*parts) - np.log(2)

    ds = fbl.sweep(
        theta=[0, 0.001], m=200, snr_db=range(10, 41, 5), rate="optimal", fading=fbl.CustomFading(log_pdf)
    )
    assert ds.converged.all() and ds.attrs["accuracy_met"]
    assert ds.effective_rate[1, -1] == pytest.approx(6.291, abs=1e-3)
    z = np.geomspace(1e-4, 20, 1500)
    weights = z * sum(stats.gamma.pdf(z, 8, scale=s) for s in scales)
    for theta, snr_db in ((0, 10), (0, 25), (0.001, 20), (0.001, 30)):
        scan = by_oracle("rate", z, weights, snr_db, theta=theta, m=200)
        assert scan * (1 - 1e-7) <= ds.effective_rate.sel(theta=theta, snr_db=snr_db) < scan * 1.001


def clustered_sweep():
    link = {"theta": 1e-3, "m": 40, "codewords": 4, "clip": True}
    return link, fbl.sweep(**link, snr_db=range(-14, -3), eps="optimal", fading=fbl.Empirical(CLUSTERS))


def test_clipped_rates_on_two_clusters_of_gains():
    link, ds = clustered_sweep()
    assert ds.converged.all() and ds.attrs["accuracy_met"]
    assert ds.effective_rate.sel(snr_db=-11) == pytest.approx(0.0455, abs=1e-4)
    for snr_db in (-14, -11, -9, -8, -4):
        scan = by_oracle("eps", CLUSTERS, np.ones(1000), snr_db, **link)
        assert scan * (1 - 1e-9) <= ds.effective_rate.sel(snr_db=snr_db) < scan * 1.001


def test_the_recheck_notices_a_sweep_that_chose_a_lower_maximum(monkeypatch):
    answer = concrete.answer

    def local_maximum(kernel, options, *rest):
        results = answer(kernel, options, *rest)
        if options.rule.refinement == 1 and "converged" in results:
            results["effective_rate"] = np.minimum(results["effective_rate"], 0.0404)
        return results

    monkeypatch.setattr(concrete, "answer", local_maximum)
    with pytest.warns(UserWarning, match="accuracy is missed"):
        assert not clustered_sweep()[1].attrs["accuracy_met"]


def random_link(seed):
    """A few scattered gains, or a few hundred in clusters."""
    random = np.random.default_rng(seed)
    modes = random.uniform(-20, 15, random.integers(2, 9))
    decibels = modes if seed % 3 else random.choice(modes[:3], 200) + random.normal(0, 0.7, 200)
    return 10 ** (decibels / 10), {
        "theta": random.choice([0, 10 ** random.uniform(-4, 0)], p=[0.25, 0.75]),
        "m": 10 ** random.uniform(1, 4),
        "snr_db": random.uniform(-15, 30),
        "codewords": int(random.choice([1, 4])),
        "clip": bool(random.random() < 0.7),
    }


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("seed", range(12))
def test_no_setting_beats_the_optimum_on_a_short_trace(name, seed):
    gains, link = random_link(seed)
    link["log_term"] = seed % 4 == 0
    found = best(name, **link, fading=fbl.Empirical(gains))
    scan = by_oracle(name, gains, np.ones(gains.size), **link)
    assert found.converged and found.effective_rate >= scan - oracle.tolerance(scan)
    if found[0] > 0:
        g = 10 ** (link.pop("snr_db") / 10) * gains / gains.mean()
        assert_close(found.effective_rate, oracle.from_samples(g, 0 * g, **link, **{name: float(found[0])}))


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("power", ["tang-zhang", "optimal"])
@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7, 8])
def test_no_setting_beats_the_optimum_under_power_control(name, power, seed):
    gains, link = random_link(seed)
    link |= {"fading": fbl.Empirical(gains), "power": power}
    found, scan = best(name, **link), fbl.effective_rate(**link, **{name: SCANS[name]}).max()
    assert found.converged
    assert found.effective_rate >= scan - oracle.tolerance(scan, 1e-5 if power == "optimal" else 1e-8)


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("seed", range(6))
def test_no_setting_beats_a_design(name, seed):
    gains, link = random_link(seed)
    snr_db, law = link["snr_db"], fbl.Empirical(gains)
    target = {"m": link["m"], "codewords": link["codewords"], "delay": 20, "violation": 1e-3, "fading": law}
    scan = {name: SCANS[name][::3]}
    most = fbl.max_arrival_rate(**target, snr_db=snr_db, **{name: "optimal"}).arrival_rate
    rival = fbl.max_arrival_rate(**target, snr_db=snr_db, **scan).arrival_rate.max()
    assert rival - oracle.tolerance(rival) <= most <= 1.1 * rival
    least = fbl.min_snr(**target, arrival_rate=0.3, **{name: "optimal"}).snr_db
    assert least <= fbl.min_snr(**target, arrival_rate=0.3, **scan).snr_db.min() + 1e-6 < np.inf


@pytest.mark.parametrize("law", [fbl.Rayleigh(), fbl.Empirical([0.02, 0.3, 0.5, 3])], ids=str)
def test_a_target_just_below_the_top_of_tang_zhangs_hill_is_met_at_its_first_crossing(law):
    link = {"m": 100, "snr_db": -3, "eps": 1e-5, "power": "tang-zhang", "fading": law, "clip": True}
    theta = np.geomspace(1e-3, 30, 1500)
    exponents = np.asarray(fbl.effective_rate(**link, theta=theta)) * theta * 100
    assert 0 < exponents.argmax() < theta.size - 1 and exponents[-1] < 0.9 * exponents.max()
    targets = exponents.max() * np.array([0.5, 0.99, 0.9999, 1.001])
    design = fbl.max_arrival_rate(**link, delay=1, violation=np.exp(-targets))
    assert design.feasible.tolist() == [True, True, True, False]
    first = (exponents[:, None] >= targets[:3]).argmax(0)
    assert np.all((theta[first - 1] < design.theta[:3]) & (design.theta[:3] <= theta[first]))


def test_the_bound_is_tight_where_the_problem_is_convex():
    gains, link = random_link(1)
    found = fbl.optimal_power(**link, fading=fbl.Empirical(gains), eps=np.array([0.501, 0.6, 0.9]))
    assert_close(found.effective_rate, np.asarray(found.upper_bound))


def test_a_sharp_corner_at_the_edge_of_a_window_is_not_lost():
    """Under a huge theta the rate falls off a cliff just beyond its best eps."""
    random = np.random.default_rng(0)
    link = {
        "theta": 10 ** random.uniform(0.5, 2, 300),
        "m": 10 ** random.uniform(2, 5, 300),
        "snr_db": random.uniform(20, 80, 300),
    }
    found = fbl.optimal_eps(**link)
    near = fbl.effective_rate(**link, eps=np.geomspace(0.8, 1.25, 41)[:, None] * np.asarray(found.eps)).max(0)
    assert found.converged.all() and np.all(near <= found.effective_rate * (1 + 1e-8))


@pytest.mark.parametrize(("theta", "snr_db", "sigma_db"), [(0.92, 22, 6.5), (0.4, 16, 11), (1, 40, 1)])
def test_the_best_eps_under_the_strictest_constraint_and_a_log_normal_law(theta, snr_db, sigma_db, backend):
    link = {"theta": theta, "m": 75_000, "snr_db": snr_db}
    found = fbl.optimal_eps(**link, fading=fbl.LogNormal(sigma_db=sigma_db))
    scan = fbl.effective_rate(**link, eps=SCANS["eps"], fading=fbl.LogNormal(sigma_db=sigma_db))
    assert found.converged and found.effective_rate >= scan.max() * (1 - 1e-8)

"""A design for a Doppler shift holds under Clarke's model, and is not needlessly cautious."""

import functools

import numpy as np
import pytest
from scipy import linalg, special

import fbljax as fbl
from fbljax.analysis.design.doppler import for_solver
from fbljax.model.fading import clarke


def designed(doppler, branches=1, **link):
    """The answer of `fbl.design`, without its alternatives."""
    link |= {"m": 200, "fading": fbl.Rayleigh(branches=branches), "doppler": doppler}
    solver = fbl.max_arrival_rate if "arrival_rate" not in link else fbl.min_snr
    solver = solver if "violation" in link else fbl.delay_violation
    return solver(**for_solver(solver, link))


@functools.lru_cache(1)
def drawn_gains(doppler, branches, segments):
    rng = np.random.default_rng(0)
    return np.concatenate([clarke.clarke_gains(doppler, branches, rng) for _ in range(segments)])


def late_share(doppler, branches, snr_db, delay, design, segments):
    """A queue of its own on Clarke's gains, for a constant flow at a variable rate."""
    rng = np.random.default_rng(1)
    snr = 10 ** (snr_db / 10) * drawn_gains(doppler, branches, segments)
    nats = np.log1p(snr) + np.sqrt((1 - (1 + snr) ** -2) / 200) * special.ndtri(float(design.eps))
    served = np.maximum(nats, 0) / np.log(2) * (rng.random(snr.size) > float(design.eps))
    walk = np.cumsum(1 - served / float(design.arrival_rate))
    return np.mean(walk - np.minimum(np.minimum.accumulate(walk), 0) > delay + 1e-6)


@pytest.mark.parametrize("doppler", [0.01, 0.383, 0.5, 1, 2])
def test_drawn_gains_have_clarkes_correlation(doppler):
    gains = drawn_gains(doppler, 2, 6 if doppler < 0.1 else 1)
    lags = np.array([1, 2, 3, 5, 10, 30, 60])
    found = [np.corrcoef(gains[k:], gains[:-k])[0, 1] for k in lags]
    assert gains.mean() == pytest.approx(2, rel=0.02)
    np.testing.assert_allclose(found, special.j0(2 * np.pi * doppler * lags) ** 2, atol=0.015)


@pytest.mark.parametrize("doppler", [0.01, 0.383, 0.5, 2])
def test_log_determinants_match_the_eigenvalues(doppler):
    exact, growth = clarke._log_determinants(doppler)

    def by_eigenvalues(n):
        values = linalg.eigvalsh(linalg.toeplitz(special.j0(2 * np.pi * doppler * np.arange(n))))
        return np.log1p(np.maximum(values, 0)[:, None] * clarke._TILTS).sum(0)

    np.testing.assert_allclose(exact[39], by_eigenvalues(40), rtol=1e-4)
    share = (exact[-1] + 488 * growth) / by_eigenvalues(1000)
    assert share.min() > 0.85 and share.max() < 1.001


@pytest.mark.parametrize(
    ("doppler", "branches", "snr_db", "delay", "violation"),
    [(0.383, 1, 10, 30, 1e-4), (0.2, 1, 10, 100, 1e-3), (1, 2, 20, 20, 1e-3), (0.05, 2, 0, 10, 1e-3)],
)
def test_a_design_holds_and_is_not_far_too_cautious(doppler, branches, snr_db, delay, violation):
    design = designed(doppler, branches, snr_db=snr_db, delay=delay, violation=violation)
    assert 0.01 < late_share(doppler, branches, snr_db, delay, design, 6) / violation < 1


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "violation"), [(4, 1e-2), (20, 1e-3), (40, 1e-2)])
@pytest.mark.parametrize(("branches", "snr_db"), [(1, 5), (1, 20), (4, 10)])
@pytest.mark.parametrize("doppler", [0.01, 0.04, 0.2, 0.383, 0.5, 1, 2])
def test_a_grid_of_designs(doppler, branches, snr_db, delay, violation):
    design = designed(doppler, branches, snr_db=snr_db, delay=delay, violation=violation)
    share = late_share(doppler, branches, snr_db, delay, design, 6) / violation
    print(f"late {share:.3f} times as often as allowed")
    assert 0.01 < share < 1


@pytest.mark.slow
@pytest.mark.parametrize("doppler", [0.07, 0.383])
@pytest.mark.parametrize(
    "link",
    [
        {"rate": "optimal"},
        {"eps": "adaptive"},
        {"power": "tang-zhang", "eps": 0.01},
        {"traffic": fbl.Periodic(bits=256)},
        {"traffic": fbl.Poisson(bits=256)},
    ],
)
def test_other_schemes_and_traffics(doppler, link):
    link = link | {"snr_db": 10, "delay": 20}
    rate = float(designed(doppler, violation=1e-3, **link).arrival_rate)
    run = fbl.simulate(m=200, arrival_rate=rate, doppler=doppler, blocks=4e6, **link)
    print(f"late {run.violation / 1e-3:.3f} times as often as allowed")
    assert 1e-5 < run.violation < 1e-3
    assert run.bound == pytest.approx(1e-3, rel=0.05)


def test_the_three_questions_agree_with_each_other_and_with_sweeps():
    link = {"delay": 30, "eps": 0.01}
    rate = float(designed(0.383, snr_db=10, violation=1e-5, **link).arrival_rate)
    assert designed(0.383, arrival_rate=rate, violation=1e-5, **link).snr_db == pytest.approx(10, abs=0.01)
    late = float(designed(0.383, arrival_rate=rate, snr_db=10, **link).violation)
    assert late == pytest.approx(1e-5, rel=0.02)
    grid = {"m": 200, "doppler": [0.383, 1], "delay": [10, 30], "eps": 0.01}
    for name, expected, given in (
        ("arrival_rate", rate, {"snr_db": 10, "violation": [1e-5, 1e-3]}),
        ("violation", late, {"snr_db": 10, "arrival_rate": [rate, 3]}),
        ("snr_db", pytest.approx(10, abs=0.01), {"arrival_rate": rate, "violation": 1e-5}),
    ):
        ds = fbl.sweep(**grid, **given)
        found = ds[name].sel(doppler=0.383, delay=30).values.flat[0]
        assert found == (expected if name == "snr_db" else pytest.approx(expected, rel=1e-4))
        assert ds.accuracy_met


def test_a_sweep_over_theta_matches_a_long_delay():
    design = designed(0.383, snr_db=10, delay=3000, violation=1e-300, eps=0.01)
    ds = fbl.sweep(theta=[0, float(design.theta)], m=200, snr_db=10, eps=0.01, clip=True, doppler=0.383)
    mean = fbl.effective_rate(theta=0, m=200, snr_db=10, eps=0.01, clip=True)
    np.testing.assert_allclose(ds.effective_rate, [mean, design.arrival_rate], rtol=2e-3)


def test_a_target_beyond_the_slowest_chain_is_met_by_a_shorter_delay():
    loose, strict = (clarke.stand_in(0.01, 1, 20, -np.log(x) / 20, 0.1) for x in (1e-3, 1e-8))
    assert loose.correlation < 0.999 and loose.delay_share == 1
    assert strict.correlation == 0.999 and 0.1 < strict.delay_share < 1


def test_every_target_has_a_chain():
    rng = np.random.default_rng(0)
    for doppler in (0.01, 0.07, 0.5, 1, 2.3, 1000):
        for order, delay, decay, rate in 10 ** rng.uniform([-0.3, -1, -12, -9], [4, 16, 3, 1.8], (40, 4)):
            correlation, share = clarke.stand_in(doppler, order, delay, decay, rate)
            assert 0 < correlation <= 0.999 and 0 < share <= 1


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"doppler": [0.001, 0.1]}, "hardly changes"),
        ({"doppler": -1}, "doppler = -1 is out of range"),
        ({"doppler": []}, "empty axis"),
        ({"doppler": 0.1, "fading": fbl.Rician(k=3)}, "Clarke's model"),
        ({"doppler": 0.1, "fading": fbl.Rayleigh(correlation=0.5)}, "give one of doppler"),
        ({"doppler": 0.1, "power": "optimal"}, "only for independent blocks"),
        ({"doppler": 0.1, "gradient": "doppler"}, "gradient = 'doppler' is not valid"),
    ],
)
def test_bad_sweeps(link, message):
    with pytest.raises(ValueError, match=message):
        fbl.sweep(m=200, snr_db=10, delay=10, violation=1e-3, **link)


def test_a_store_resumes_but_one_for_the_correlation_of_neighbours_is_refused(tmp_path):
    link = {"m": 200, "snr_db": 10, "delay": 30, "violation": 1e-5, "eps": 0.01}
    fbl.sweep(**link, fading=fbl.Rayleigh(correlation=[0.001, 0.2]), store=tmp_path / "old.zarr")
    with pytest.raises(ValueError, match="must be computed again"):
        fbl.sweep(**link, doppler=[0.383, 1], store=tmp_path / "old.zarr")
    first, again = (fbl.sweep(**link, doppler=[0.383, 1], store=tmp_path / "new.zarr") for _ in range(2))
    assert first.arrival_rate.values.tolist() == again.arrival_rate.values.tolist()

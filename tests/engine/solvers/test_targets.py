"""Delay designs where −ln Ψ has several hills, or is tiny."""

import numpy as np
import pytest

import fbljax as fbl

TANG_ZHANG = {"m": 200, "delay": 10, "rate": 1, "power": "tang-zhang"}
LINKS = {
    "a constant flow": {},
    "packets, Rician": {"fading": fbl.Rician(k=10), "traffic": fbl.Periodic(bits=256)},
}


@pytest.mark.parametrize("name", LINKS)
def test_less_traffic_never_needs_more_snr(name):
    traffic = np.array([0.01, 0.05, 0.25, 0.3, 0.35, 0.6])
    link = TANG_ZHANG | LINKS[name] | {"arrival_rate": traffic}
    snr_db = np.asarray(fbl.min_snr(**link, violation=1e-3).snr_db)
    assert (np.diff(snr_db) > -1e-6).all()
    np.testing.assert_allclose(fbl.delay_violation(**link, snr_db=snr_db).violation, 1e-3, 1e-5)


def test_the_least_snr_under_tang_zhang_power_against_a_scan_of_theta():
    found = fbl.min_snr(**TANG_ZHANG, arrival_rate=0.05, violation=1e-3)
    theta = np.geomspace(1e-3, -np.log(1e-3) / (10 * 200 * 0.05), 400)
    rate = fbl.effective_rate(theta=theta, m=200, snr_db=found.snr_db, rate=1, power="tang-zhang")
    assert 1e-3 * (1 - 1e-6) < np.exp(-10 * 200 * theta * rate).min() < 1.001e-3
    assert found.snr_db == pytest.approx(2.0785, abs=1e-3)


@pytest.mark.parametrize("traffic", [None, fbl.Periodic(bits=10), fbl.Poisson(bits=10)], ids=repr)
def test_an_endless_delay_allows_the_mean_rate(traffic):
    link = {"m": 200, "snr_db": 10}
    mean = fbl.optimal_eps(**link, theta=0, clip=True).effective_rate
    found = fbl.max_arrival_rate(**link, delay=[1e12, 1e15, 1e20, 1e100], violation=1e-5, traffic=traffic)
    assert found.feasible.all()
    np.testing.assert_allclose(found.arrival_rate, mean, 1e-8)

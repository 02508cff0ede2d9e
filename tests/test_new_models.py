"""A new scheme and a new law state their equations, and work everywhere with no change to the package."""

import numpy as np
import pytest
from oracle import assert_close
from scipy import optimize, special, stats

import fbljax as fbl
from fbljax.model.fading.base import Continuous
from fbljax.model.parameters import PARAMETERS, Parameter
from fbljax.model.schemes import SCHEMES, Scheme
from fbljax.numerics.arrays import xp


class ShareOfCapacity(Scheme):
    """Send at a share of the capacity, so that both the rate and the error follow the fading."""

    label, parameter = "share of capacity", "share"

    def send(self, snr):
        rate = self.setting * snr.capacity
        return rate, self.code.backoff(snr, self.length, rate)


class Weibull(Continuous):
    def __init__(self, *, steepness):
        super().__init__(steepness=steepness)

    def log_density_at(self, u, z):
        t = self.steepness * (u + xp.lgamma(1 + 1 / self.steepness))
        return xp.log(self.steepness) + t - xp.exp(xp.minimum(t, 50))


del SCHEMES["share"]  # the other tests must not see it


@pytest.fixture(autouse=True)
def declared(monkeypatch):
    monkeypatch.setitem(SCHEMES, "share", ShareOfCapacity)
    monkeypatch.setitem(PARAMETERS, "share", Parameter("share of capacity", "1", 0, 1, exclusive=True))
    monkeypatch.setitem(PARAMETERS, "steepness", Parameter("Weibull shape", "1", 0.5, 10))


def exact(share, theta, snr_db, steepness=1.5, m=200):
    z = np.exp(np.arange(-40, 4, 0.02))
    weights = 0.02 * z * stats.weibull_min.pdf(z, steepness, scale=1 / special.gamma(1 + 1 / steepness))
    g = 10 ** (snr_db / 10) * z
    error = special.ndtr((share - 1) * np.log1p(g) * (1 + g) * np.sqrt(m / (g * (2 + g))))
    return -np.log(weights @ (error + (1 - error) * (1 + g) ** (-theta * m * share / np.log(2)))) / (
        theta * m
    )


def exact_best(theta, snr_db):
    found = optimize.minimize_scalar(
        lambda x: -exact(x, theta, snr_db), bounds=(0.01, 0.99), options={"xatol": 1e-9}
    )
    return found.x, -found.fun


def test_rates_and_optima():
    law = Weibull(steepness=1.5)
    assert_close(
        fbl.effective_rate(theta=0.01, m=200, snr_db=10, share=0.8, fading=law), exact(0.8, 0.01, 10)
    )
    ds = fbl.sweep(theta=[1e-3, 0.1], m=200, snr_db=[0, 15], share="optimal", fading=law)
    share, rate = np.moveaxis(
        [[exact_best(theta, snr_db) for snr_db in (0, 15)] for theta in (1e-3, 0.1)], -1, 0
    )
    assert ds.converged.all() and ds.attrs["accuracy_met"] and ds.attrs["scheme"] == "share of capacity"
    assert_close(ds.share_opt, share, 1e-5 * share)
    assert_close(ds.effective_rate, rate)


def test_a_sweep_with_a_gradient():
    law = Weibull(steepness=[1.5, 3])
    ds = fbl.sweep(
        theta=0.01, m=200, snr_db=10, share=[0.5, 0.8], fading=law, gradient=["share", "steepness"]
    )
    step, point = 1e-4, ds.sel(share=0.8, steepness=1.5)
    assert point.grad_share == pytest.approx(
        (exact(0.8 + step, 0.01, 10) - exact(0.8 - step, 0.01, 10)) / 2e-4, 1e-5
    )
    slope = (exact(0.8, 0.01, 10, 1.5 + step) - exact(0.8, 0.01, 10, 1.5 - step)) / 2e-4
    assert point.grad_steepness == pytest.approx(slope, 1e-6)


def test_a_delay_design_and_its_simulation():
    link = {"m": 200, "delay": 4, "share": "optimal", "fading": Weibull(steepness=1.5)}
    design = fbl.max_arrival_rate(**link, snr_db=10, violation=1e-3)
    theta, traffic = float(design.theta), float(design.arrival_rate)
    assert_close(traffic, exact_best(theta, 10)[1])
    assert theta * 200 * traffic * 4 == pytest.approx(-np.log(1e-3))
    assert fbl.min_snr(**link, arrival_rate=traffic, violation=1e-3).snr_db == pytest.approx(10, abs=1e-6)
    run = fbl.simulate(**link, snr_db=10, arrival_rate=traffic, blocks=10**6)
    assert run.bound == pytest.approx(1e-3, 1e-6) and 1e-4 < run.violation < 1e-3
    assert run.theta == pytest.approx(theta, 0.05)


def test_optimal_power_beats_constant_power():
    link = {"theta": 0.01, "m": 200, "snr_db": 5, "share": 0.7, "fading": Weibull(steepness=1.5)}
    assert (
        fbl.effective_rate(**link, power="optimal")
        > fbl.effective_rate(**link, power="tang-zhang")
        > exact(0.7, 0.01, 5)
    )


def test_an_unknown_keyword_is_still_refused():
    for function in (fbl.effective_rate, fbl.sweep):
        with pytest.raises(TypeError, match="unexpected keyword argument 'epsilon'"):
            function(theta=0, m=100, snr=1, epsilon=0.1)

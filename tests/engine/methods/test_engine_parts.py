"""The engine's shortcuts against the plain forms that they stand for."""

import jax
import numpy as np
import oracle
import pytest

import fbljax as fbl
from fbljax.engine.running import jobs
from fbljax.model.codes.normal import Normal
from fbljax.model.schemes import Scheme, VariableRate
from fbljax.numerics.arrays import xp

pytestmark = pytest.mark.filterwarnings("ignore:.*deepest fades")


def test_the_closed_slope_of_a_rate_is_its_derivative():
    scheme, x = VariableRate(Normal(True), 150.0, 2.5), np.linspace(-20, 20, 41)
    np.testing.assert_allclose(scheme.with_slopes(x)[1][0], Scheme.with_slopes(scheme, x)[1][0], 1e-9)


def long_trace(name):
    random = np.random.default_rng(1)
    gains = random.exponential(size=10_000 if name == "short" else 60_000)
    return {"piles": np.r_[gains, [0.0] * 30, [0.02] * 3000], "narrow": gains**0.15}.get(name, gains)


@pytest.mark.parametrize("name", ["short", "piles", "narrow"])
def test_designs_from_a_sketch_of_a_long_trace_are_those_of_its_samples(name, monkeypatch):
    gains = long_trace(name)
    link = {"m": 200, "snr_db": np.linspace(-5, 25, 7), "fading": fbl.Empirical(gains)}
    link |= {"delay": np.geomspace(2, 200, 12)[:, None], "violation": 1e-5}
    grid = fbl.max_arrival_rate(**link)
    monkeypatch.setattr(jobs, "_FEWEST_SHARED", np.inf)
    alone = fbl.max_arrival_rate(**link)
    np.testing.assert_allclose(grid.arrival_rate, alone.arrival_rate, 1e-6, 1e-9)
    point = {"theta": float(grid.theta[6, 3]), "eps": float(grid.eps[6, 3]), "m": 200, "snr_db": 10.0}
    np.testing.assert_allclose(
        grid.arrival_rate[6, 3], oracle.sample_average(gains)(**point, clip=True), 1e-6
    )


@pytest.mark.slow
def test_the_gradient_of_designs_from_a_sketch():
    def traffic(snr_db):
        target = {"delay": np.geomspace(3, 100, 24)[:, None], "violation": 1e-5, "m": 200}
        return fbl.max_arrival_rate(**target, snr_db=snr_db, fading=law).arrival_rate.sum(0)

    law, snr_db = fbl.Empirical(long_trace("long")), np.linspace(0, 20, 6)
    expected = (traffic(snr_db + 0.01) - traffic(snr_db - 0.01)) / 0.02
    np.testing.assert_allclose(jax.grad(lambda x: traffic(x).sum())(snr_db), expected, 1e-4)


def test_a_float32_trace_leaves_no_rounded_table_behind():
    table = np.array([0.1, 0.2])
    with jax.enable_x64(False):
        held = jax.make_jaxpr(lambda x: x * xp.array(table))(1.0)
    assert held.out_avals[0].dtype == np.float32 and xp.array(table).tolist() == [0.1, 0.2]

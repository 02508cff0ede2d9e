"""A kernel's compile time follows its lines of StableHLO, which unlike a time can be counted exactly."""

import jax
import numpy as np
import pytest

import fbljax as fbl

LINKS = np.linspace(1, 2, 200)
LINK = {"m": 200 * LINKS, "fading": fbl.Nakagami(shape=LINKS)}
RATE = LINK | {"theta": 0.01 * LINKS}
TARGET = LINK | {"delay": 10 * LINKS, "violation": 1e-4}
MEMORY = {"fading": fbl.Rayleigh(correlation=0.9)}
ROWS = {"m": 200, "theta": 0.01 * LINKS[:, None]}

# Each is a step of a study: a sum of results over the SNRs x, with its gradient. Then comes its budget.
STEPS = {
    "rate": (lambda x: fbl.effective_rate(snr_db=x, eps=1e-3, **RATE), 2100),
    "traffic": (lambda x: fbl.max_arrival_rate(snr_db=x, **TARGET).arrival_rate, 8000),
    "best eps": (lambda x: fbl.optimal_eps(snr_db=x, **RATE).effective_rate, 6400),
    "best rate": (lambda x: fbl.optimal_rate(snr_db=x, **RATE).effective_rate, 7500),
    "Tang-Zhang": (lambda x: fbl.effective_rate(snr_db=x, eps=1e-3, power="tang-zhang", **RATE), 4600),
    "optimal power": (lambda x: fbl.optimal_eps(snr_db=x, power="optimal", **RATE).effective_rate, 22000),
    "packets": (lambda x: fbl.min_snr(arrival_rate=x, traffic=fbl.Periodic(bits=256), **TARGET).snr_db, 8900),
    "memory": (lambda x: fbl.max_arrival_rate(snr_db=x, **TARGET | MEMORY).arrival_rate, 14000),
    "a grid": (lambda x: fbl.effective_rate(snr_db=x, eps=1e-3, **ROWS), 5200),
    "a grid of best eps": (lambda x: fbl.optimal_eps(snr_db=x, **ROWS).effective_rate, 11000),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_stays_within_its_lines(name):
    results, budget = STEPS[name]
    step = jax.jit(jax.value_and_grad(lambda x: results(x).sum()))
    assert step.lower(LINKS).as_text().count("\n") < budget

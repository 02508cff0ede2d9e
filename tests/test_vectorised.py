"""The kernels that stand in for NumPy's exp and log, on any processor."""

import os
from contextlib import ExitStack

import jax
import numpy as np
import pytest

import fbljax as fbl
from fbljax.numerics import threads, vectorised
from fbljax.numerics.arrays import on_host, xp
from fbljax.numerics.vectorised import BLOCK, FEWEST, LOWEST
from tests import oracle

GRID = {
    "theta": np.geomspace(1e-4, 1, 40),
    "m": np.geomspace(100, 1e4, 25),
    "snr_db": np.linspace(-10, 30, 100),
}


@pytest.fixture(autouse=True)
def blocks(monkeypatch):
    """Turns the kernels on, and lists each use of one."""
    used, run = [], vectorised.Elementwise.of_scratch
    monkeypatch.setattr(vectorised, "_numpy_is_scalar", lambda: True)
    monkeypatch.setattr(vectorised.Elementwise, "of_scratch", lambda self: used.append(self) or run(self))
    return used


@pytest.mark.parametrize("size", [FEWEST - 1, FEWEST, BLOCK, BLOCK + 1, 2 * BLOCK + FEWEST])
def test_the_logarithm_is_numpys_for_any_length(size, blocks):
    x = np.exp(np.random.default_rng(size).uniform(-700, 700, size))
    x[:6] = 0, -1, np.inf, np.nan, 1, 1 + 1e-12
    with on_host(large=True):
        np.testing.assert_allclose(xp.log_once(x.copy()), np.log(x), rtol=2e-15)
    assert bool(blocks) == (size >= FEWEST)


@pytest.mark.parametrize("view", [np.transpose, np.flip, lambda x: x[:, ::2], lambda x: x[1:, 1:]])
def test_the_logarithm_of_a_view_changes_that_view_alone(view):
    x = np.random.default_rng(0).uniform(1, 9, (700, 400))
    expected = x.copy()
    view(expected)[...] = np.log(view(x))
    with on_host(large=True):
        xp.log_once(view(x))
    np.testing.assert_allclose(x, expected, rtol=2e-15)


@pytest.mark.parametrize("large", [False, True])
def test_the_exponential_of_a_product_stops_short_of_underflow(large, blocks):
    a = np.random.default_rng(0).uniform(-900, 700, (3, 400, 1))
    a[0, :3, 0] = np.nan, 800, -np.inf
    b = np.linspace(0.5, 1, 300).reshape(3, 1, 100)
    with on_host(large):
        np.testing.assert_allclose(xp.exp_of_product(a, b), np.exp(np.maximum(a * b, LOWEST)), rtol=2e-15)
    assert len(blocks) == large


@pytest.mark.filterwarnings("ignore:.*negative effective rate")
@pytest.mark.parametrize(
    "last", [{"eps": np.geomspace(1e-9, 0.3, 40)}, {"rate": np.geomspace(0.01, 8, 40)}], ids=["eps", "rate"]
)
def test_a_large_sweep_uses_both_kernels_and_is_right(last, blocks, monkeypatch):
    grid = GRID | last
    rates = fbl.sweep(**grid).effective_rate.values
    assert len(set(blocks)) == 2
    index = tuple(np.random.default_rng(0).integers(rates.shape, size=(10, 4)).T)
    points = {name: axis[i] for (name, axis), i in zip(grid.items(), index, strict=True)}
    np.testing.assert_allclose(rates[index], oracle.each(oracle.dense, points), rtol=1e-8, atol=1e-11)
    np.testing.assert_array_equal(fbl.sweep(**grid).effective_rate, rates)
    monkeypatch.setattr(vectorised, "_numpy_is_scalar", lambda: False)
    np.testing.assert_allclose(fbl.sweep(**grid).effective_rate, rates, rtol=1e-11, atol=1e-12)


def test_a_small_sweep_compiles_nothing(blocks):
    assert fbl.sweep(**GRID, eps=1e-3, clip=True).accuracy_met
    assert not blocks


def test_a_forked_child_keeps_to_numpy(monkeypatch):
    assert vectorised.pays()
    monkeypatch.setattr(os, "getpid", lambda: -1)
    assert not vectorised.pays()


@pytest.mark.parametrize("disabled", [False, True])
def test_jaxs_settings_and_an_outer_trace_change_nothing(disabled, monkeypatch):
    monkeypatch.setattr(vectorised, "_log", vectorised.Elementwise(vectorised._log._function))
    x, found = np.resize([0.0, -1.0, 1 + 1e-12], BLOCK), []
    with ExitStack() as stack:
        for setting in (
            jax.enable_x64(False),
            jax.debug_nans(True),
            jax.debug_infs(True),
            jax.transfer_guard("disallow"),
            jax.numpy_dtype_promotion("strict"),
            jax.numpy_rank_promotion("raise"),
            jax.disable_jit(disabled),
        ):
            stack.enter_context(setting)
        jax.make_jaxpr(lambda: found.append(vectorised.log_in_place(x)))()
    np.testing.assert_allclose(found[0][:3], [-np.inf, np.nan, np.log(1 + 1e-12)], rtol=2e-15)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="threads are only pinned on Linux")
def test_a_job_has_every_core_while_it_compiles_and_its_own_afterwards():
    def job():
        before = os.sched_getaffinity(0)
        with threads.on_any_core():
            inside = os.sched_getaffinity(0)
        return inside, os.sched_getaffinity(0) == before

    seen = []
    threads.run_jobs([job, job], seen.append)
    assert seen == [(os.sched_getaffinity(os.getpid()), True)] * 2

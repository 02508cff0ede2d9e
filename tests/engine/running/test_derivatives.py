"""Derivatives against finite differences, and the other JAX transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import assert_close, core

import fbljax as fbl

POINTS = np.array([[0, 200, 10], [1e-7, 50, -10], [0.003, 300, 5], [0.05, 2000, 20], [1, 100, 0]])
CASES = {
    "variable": ("eps", [1e-3, 0.6, 1e-9, 0.01, 1e-4], {}),
    "clipped": ("eps", [1e-3, 0.6, 1e-9, 0.01, 1e-4], {"clip": True, "codewords": 2}),
    "fixed": ("rate", [2, 0.1, 1, 0.1, 0.03], {"codewords": 3}),
}


def difference(f, x):
    """Fourth-order differences along each coordinate; one-sided at theta = 0."""
    columns = []
    for i in range(len(x)):
        step = np.eye(len(x))[i] * (1e-3 * max(abs(x[i]), 1 if i == 2 else 1e-3 if i == 0 else 0))
        offsets, weights = ((-2, -1, 1, 2), (1, -8, 8, -1))
        if i == 0 and x[0] < 1e-5:
            offsets, weights = range(5), (-25, 48, -36, 16, -3)
        columns.append(sum(w * f(x + k * step) for k, w in zip(offsets, weights, strict=True)) / 12 / step[i])
    return np.array(columns)


@pytest.mark.parametrize(("name", "settings", "options"), CASES.values(), ids=CASES)
def test_gradient_against_differences_of_the_oracle(name, settings, options):
    def at(function):
        return lambda x: function(theta=x[0], m=x[1], snr_db=x[2], **{name: x[3]}, **options)

    points = np.c_[POINTS, settings]
    with jax.numpy_dtype_promotion("strict"):
        got = jax.jit(jax.vmap(jax.grad(at(core))))(points)
    expected = np.array([difference(at(oracle.dense), x) for x in points])
    assert_close(got, expected, 1e-6 * np.abs(expected) + 1e-11)


def test_hessian_across_the_kink_of_clip():
    def rate(x):
        return fbl.effective_rate(theta=x[0], m=x[1], snr_db=x[2], eps=x[3], clip=True)

    both = jax.jit(jax.jacfwd(lambda x: (jax.grad(rate)(x),) * 2, has_aux=True))
    for x in np.c_[POINTS, CASES["clipped"][1]]:
        expected = difference(lambda x: np.asarray(both(x)[1]), x)
        assert_close(both(x)[0], expected, 1e-5 * np.abs(expected) + 1e-10)


@pytest.mark.parametrize("name", ["eps", pytest.param("rate", marks=pytest.mark.slow)])
def test_float32_gradients_are_finite_at_the_extremes(name):
    points = oracle.random_points(6, 200, [name, "codewords"])
    codewords = points.pop("codewords")
    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(lambda p: core(**p, codewords=codewords).sum()))(points)
    assert all(np.isfinite(slope).all() for slope in slopes.values())


def test_arguments_broadcast_and_large_batches_equal_small_ones():
    theta, snr = np.geomspace(1e-4, 1, 37)[:, None], np.geomspace(0.1, 100, 31)
    grid = fbl.ideal_effective_rate(theta=theta, m=200, snr=snr)
    assert grid.shape == (37, 31)
    for i, j in ((0, 0), (17, 5), (36, 30)):
        assert_close(grid[i, j], oracle.dense(theta=theta[i, 0], m=200, snr_db=10 * np.log10(snr[j])))


def test_traced_values_out_of_range_give_nan():
    def rate(x):
        return fbl.effective_rate(theta=x[0], m=x[1], snr=x[2], eps=x[3], fading=fbl.NoFading())

    bad = [
        [-0.1, 100, 1, 0.1],
        [0.1, 0.5, 1, 0.1],
        [0.1, 100, -1, 0.1],
        [0.1, 100, 1, 1],
        [np.nan, 100, 1, 0.1],
    ]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.array([*bad, [0.1, 100, 1, 0.1]]))
    assert np.isnan(values[:-1]).all() and np.isnan(slopes[:-1]).all()
    assert np.isfinite(values[-1]) and np.isfinite(slopes[-1]).all()

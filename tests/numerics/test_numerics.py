import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from oracle import assert_close
from scipy import special as scipy_special

from fbljax.model.codes.base import Snr
from fbljax.model.codes.normal import Normal
from fbljax.numerics import elementary, special
from fbljax.numerics.arrays import on_host, xp
from fbljax.numerics.bessel import log_hyp0f1
from fbljax.numerics.lattices import Trapezoid, trapezoid_step
from fbljax.numerics.maxima import SearchRange, locate_maximum
from fbljax.numerics.newton import Search
from fbljax.numerics.products import contract
from fbljax.numerics.roots import find_root


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.floats(1e-300, 1e300) | st.floats(0.5, 2))
def test_log_is_right_to_a_few_ulp(x):
    assert elementary.log(jnp.full(5000, x))[0] == pytest.approx(np.log(x), rel=1e-15, abs=0)


def test_exp_is_right_to_a_few_ulp_and_at_its_ends():
    x = np.r_[np.random.default_rng(0).uniform(-708, 709, 5000), np.linspace(-1, 1, 5001)]
    assert_close(elementary.fused_exp(jnp.array(x)), np.exp(x), 7e-16 * np.exp(x))
    ends = elementary.fused_exp(jnp.tile(jnp.array([0, -np.inf, -800, 800, np.inf, np.nan]), 2000))[:6]
    np.testing.assert_equal(np.array(ends), [1, 0, 0, np.inf, np.inf, np.nan])


def test_log_at_the_ends_of_its_domain():
    np.testing.assert_equal(
        np.array(elementary.log(jnp.tile(jnp.array([0, np.inf, -1, np.nan]), 2000))[:4]),
        [-np.inf, np.inf, np.nan, np.nan],
    )


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (special.log_q, lambda x: mp.log(mp.ncdf(-x)), [-2, 0, 5, 14.99, 15.01, 26.6, 40, 1e4]),
        (elementary.exprel, lambda x: mp.hyp1f1(1, 2, x), [-30, -0.26, -0.24, 0, 1e-9, 0.24, 0.26, 30]),
        pytest.param(
            lambda x: log_hyp0f1(x * 0 + 1, x),
            lambda x: mp.log(mp.hyp0f1(1, x)),
            [0, 3, 199, 201, 1e6],
            marks=pytest.mark.slow,
        ),
        (lambda x: log_hyp0f1(x * 0 + 8, x), lambda x: mp.log(mp.hyp0f1(8, x)), [0, 3, 199, 201, 1e6]),
    ],
)
def test_values_and_two_derivatives_against_mpmath(ours, exact, points):
    got = jax.jit(jax.vmap(lambda x: (ours(x), *jax.value_and_grad(jax.grad(ours))(x))))(
        jnp.array(points, float)
    )
    with mp.workdps(40):
        expected = np.array([[float(d) for d in mp.diffs(exact, x, 2)] for x in points]).T
    assert_close(got, expected, np.array([[1e-11], [1e-10], [1e-8]]) * (np.abs(expected) + 1e-12))


@pytest.mark.parametrize("n", [0.5, 1, 10, 400])
def test_the_trapezoid_error_falls_exponentially_to_what_its_step_promises(n):
    def error(step):
        rule = Trapezoid.over(*jnp.array([np.log(n) - 40 / n - 2, -4, np.log(n + 10 * n**0.5 + 40), step]))
        x, weights = map(np.asarray, rule.at(jnp.arange(rule.size)))
        return abs(weights @ np.exp(n * x - np.exp(x) - scipy_special.gammaln(n)) - 1)

    step = trapezoid_step(jnp.array(float(n)))
    assert error(step) < 1e-9
    assert error(step / 2) < 1e-12


def test_roots_converge_where_fused_multiply_adds_round_the_residual_two_ways():
    def zero_rate(length, backoff):
        search = Search(jnp.log(2 * backoff**2 / length), 0.25, -80.0, 1e3)
        return find_root(
            Partial(lambda n, q, x: Normal().rate(Snr.from_log(x), n, q), length, backoff), search
        )

    random, optimised = np.random.default_rng(0), {"xla_backend_optimization_level": 3}
    lengths, backoffs = 10 ** random.uniform(1, 5, 4000), random.uniform(0.1, 6, 4000)
    root = jax.jit(jax.vmap(zero_rate), compiler_options=optimised)(lengths, backoffs)
    g = np.exp(root.x)
    assert root.converged.all()
    assert_close(np.log1p(g) * (1 + g) * np.sqrt(lengths / (g * (2 + g))), backoffs, 1e-11 * backoffs)


def test_a_root_is_checked_and_differentiated_implicitly():
    def cube_root(a):
        return find_root(Partial(lambda a, x: x**3 - a, a), Search(jnp.array(0.3), 1.0, -10.0, 10.0))

    root = cube_root(8.0)
    assert root.converged and root.x == pytest.approx(2, rel=1e-13)
    assert jax.grad(jax.grad(lambda a: cube_root(a).x))(8.0) == pytest.approx(-1 / 144, rel=1e-10)
    beyond, undefined = cube_root(8000.0), cube_root(np.nan)
    assert not beyond.converged and beyond.x == 10
    assert not undefined.converged and np.isnan(undefined.x)


def test_the_highest_of_several_hills_is_found_and_an_end_is_flagged():
    with on_host():
        top = np.array([2 * np.pi, 4 * np.pi, 100])
        peak = locate_maximum(
            lambda x: 2 + xp.cos(x) / 2 - (x - top) ** 2 / 1000, SearchRange(np.full(3, -8.0), 18.0, 32)
        )
    assert_close(peak.x[:2], top[:2], 1e-7)
    assert peak.certain.tolist() == [True, True, False]


@pytest.mark.parametrize(
    "shapes",
    [((7, 3, 1, 5), (7, 1, 4, 5)), ((90, 3000, 1), (90, 100)), ((90, 1, 2), (90, 3001, 1)), ((5, 1), (5, 1))],
)
def test_contraction_is_the_sum_of_products(shapes):
    f, w = map(np.random.default_rng(0).random, shapes)
    exact = np.einsum("n...,n...->...", f, w)
    with on_host():
        assert_close(contract(f, w), exact, 1e-12)
    assert_close(contract(jnp.array(f), jnp.array(w)), exact, 1e-12)

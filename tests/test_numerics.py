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

from fbljax.model.coding import Code
from fbljax.numerics import elementary, special
from fbljax.numerics.bessel import log_hyp0f1
from fbljax.numerics.lattices import Grain, Trapezoid, trapezoid_step
from fbljax.numerics.roots import Search, find_maximum, find_root, scan_for_maximum


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.floats(1e-300, 1e300) | st.floats(0.5, 2))
def test_log_is_right_to_a_few_ulp(x):
    assert elementary.log(jnp.full(2, x))[0] == pytest.approx(np.log(x), rel=1e-15, abs=0)


def test_exp_is_right_to_a_few_ulp_and_at_its_ends():
    x = np.r_[np.random.default_rng(0).uniform(-708, 709, 5000), np.linspace(-1, 1, 5001)]
    assert_close(elementary.exp(jnp.array(x)), np.exp(x), 7e-16 * np.exp(x))
    ends = elementary.exp(jnp.array([0, -np.inf, -800, 800, np.inf, np.nan]))
    np.testing.assert_equal(np.array(ends), [1, 0, 0, np.inf, np.inf, np.nan])


def test_log_at_the_ends_of_its_domain():
    np.testing.assert_equal(
        np.array(elementary.log(jnp.array([0, np.inf, -1, np.nan]))), [-np.inf, np.inf, np.nan, np.nan]
    )


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (special.log_q, lambda x: mp.log(mp.ncdf(-x)), [-2, 0, 5, 14.99, 15.01, 26.6, 40, 1e4]),
        (special.exprel, lambda x: mp.hyp1f1(1, 2, x), [-30, -0.26, -0.24, 0, 1e-9, 0.24, 0.26, 30]),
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
        rule = Trapezoid.over(
            *jnp.array([np.log(n) - 40 / n - 2, -4, np.log(n + 10 * n**0.5 + 40), step]), Grain(64, 32)
        )
        x, weights = map(np.asarray, rule.block(jnp.int32(0), int(rule.size)))
        return abs(weights @ np.exp(n * x - np.exp(x) - scipy_special.gammaln(n)) - 1)

    step = trapezoid_step(jnp.array(float(n)))
    assert error(step) < 1e-9
    assert error(step / 2) < 1e-12


def test_roots_converge_where_fused_multiply_adds_round_the_residual_two_ways():
    def zero_rate(length, backoff):
        code = Code(length)
        search = Search(code.log_snr_beyond(0 * length, backoff), 0.25, code.worst_log_snr(backoff), 1e3)
        return find_root(Partial(lambda code, q, x: code.rate(x, q), code, backoff), search)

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


def test_a_scan_finds_the_highest_of_several_hills():
    hills = Partial(lambda x: 2 + jnp.cos(x) / 2 - (x - 2 * np.pi) ** 2 / 1000)
    search = scan_for_maximum(
        hills, jnp.array(-8.0), jnp.array(15.0), Search(jnp.array(0.0), 1.0, -20.0, 20.0)
    )
    assert find_maximum(hills, search).x == pytest.approx(2 * np.pi, abs=1e-9)

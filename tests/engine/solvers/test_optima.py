import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import assert_close, each, random_points
from scipy import optimize, special

import fbljax as fbl

# Brent's method on dense Gauss-Legendre panels. Each optimum is (argument, effective rate).
LINKS = {"theta": [0, 0.001, 0.01, 0.1, 1], "m": [1000, 5000, 200, 100, 5000], "snr_db": [0, 30, 10, -10, 30]}
BEST_EPS = [
    (0.0170672, 0.7750048482668),
    (1.99021e-06, 1.701638808827),
    (0.00350144, 1.30619733849),
    (0.255754, 0.0426482636507),
    (0.00126864, 0.001227245499906),
]
BEST_RATE = [
    (0.818957, 0.381378517294),
    (1.56048, 1.210166105252),
    (1.27812, 0.8032457298788),
    (0.0909898, 0.03626065568032),
    (0.00315785, 0.002577452996539),
]
BEST_EPS_OF_TWO = [
    (0.0262587, 0.7471564645678),
    (0.00130497, 1.704657209678),
    (0.0285027, 1.291118105184),
    (0.394886, 0.04470237649922),
    (0.0224144, 0.001407606461666),
]
CASES = {
    "eps": ("eps", {}, BEST_EPS),
    "rate": ("rate", {}, BEST_RATE),
    "two codewords": ("eps", {"codewords": 2}, BEST_EPS_OF_TWO),
}
every_case = pytest.mark.parametrize(
    ("name", "options", "known"),
    [
        pytest.param(*case, id=name, marks=[pytest.mark.slow] * ("two" in name))
        for name, case in CASES.items()
    ],
)
SIZE = 40


def optimiser(name):
    return getattr(fbl, f"optimal_{name}")


@every_case
def test_core_meets_known_optima(name, options, known, backend):
    best = optimiser(name)(**{key: np.resize(x, SIZE) for key, x in LINKS.items()}, **options)
    argument, rate = np.resize(known, (SIZE, 2)).T
    assert best.converged.all()
    assert_close(getattr(best, name), argument, 1e-5 * argument)
    assert_close(best.effective_rate, rate)


@every_case
def test_sweep_meets_known_optima(name, options, known, backend):
    grid = {key: np.unique(x) for key, x in LINKS.items()}
    grid["snr_db"] = np.union1d(grid["snr_db"], np.arange(8))  # enough to be worth a table of products
    ds = fbl.sweep(**grid, **{name: "optimal"}, **options)
    found = ds.sel({key: ds.theta.copy(data=x).rename(theta="link").variable for key, x in LINKS.items()})
    argument, rate = np.array(known).T
    assert ds.converged.all() and ds.attrs["accuracy_met"]
    assert_close(found[f"{name}_opt"], argument, 1e-5 * argument)
    assert_close(found.effective_rate, rate)


@every_case
def test_converges_over_the_wide_range_to_a_point_that_beats_its_neighbours(name, options, known):
    points = random_points(7, SIZE, [], oracle.WIDE_RANGE)
    argument, rate, converged = map(np.asarray, optimiser(name)(**points, **options))
    assert converged.all()
    for factor in (0.97, 1.03):
        neighbour = each(oracle.dense, points | {name: argument * factor}, **options)
        assert np.all(neighbour < rate + oracle.tolerance(rate, 1e-10))


def test_optimum_and_argument_are_differentiated_implicitly():
    def best(theta):
        return jnp.stack(fbl.optimal_eps(theta=theta, m=200, snr_db=10)[:2])

    value_and_slope = jax.jit(lambda theta: jax.jvp(best, (theta,), (1.0,)))
    for theta in (0.0, 0.01, 0.5):
        step = 1e-4 * max(theta, 0.01)
        values = np.array([value_and_slope(theta + k * step)[0] for k in range(3)])
        expected = np.array([-3, 4, -1]) @ values / (2 * step)
        assert_close(value_and_slope(theta)[1], expected, 1e-6 * np.abs(expected))


@pytest.mark.slow
def test_second_derivative_of_the_optimum_includes_the_moving_argument():
    def rate(snr_db):
        return fbl.optimal_rate(theta=0.01, m=200, snr_db=snr_db, fading=fbl.NoFading()).effective_rate

    both = jax.jit(jax.value_and_grad(jax.grad(rate)))
    assert both(3.0)[1] == pytest.approx(float(both(3.001)[0] - both(2.999)[0]) / 0.002, rel=1e-5)


def test_without_fading_the_rate_stays_right_when_eps_underflows():
    def loss(q):
        rate = oracle.coding_rate(10.0, 1000, q)
        return np.logaddexp(special.log_ndtr(-q), special.log_ndtr(q) - 1000 * rate) / 1000

    exact = -optimize.minimize_scalar(loss, bounds=(0, 100), options={"xatol": 1e-10}).fun
    best = fbl.optimal_eps(theta=1, m=1000, snr_db=10, fading=fbl.NoFading())
    assert best.converged and best.eps == 0
    assert_close(best.effective_rate, exact)


def test_traced_bad_input_is_reported_as_not_converged():
    solve = jax.jit(lambda theta: fbl.optimal_eps(theta=theta, m=100, snr=1, fading=fbl.NoFading()))
    best = solve(jnp.array([0.01, -0.01, np.nan]))
    assert best.converged.tolist() == [True, False, False]
    assert np.isnan(best.eps[1:]).all() and np.isnan(best.effective_rate[1:]).all()


def test_gauss_laguerre_gives_the_printed_numbers_of_the_paper():
    best = fbl.optimal_eps(theta=[0, 0.001, 0.01, 0.1], m=1000, snr_db=0, rule=fbl.GaussLaguerre(100))
    assert_close(best.eps, [0.0171, 0.0127, 0.0061, 0.0084], 5e-5)
    assert_close(best.effective_rate, [0.7750, 0.6256, 0.2246, 0.0329], 5e-5)

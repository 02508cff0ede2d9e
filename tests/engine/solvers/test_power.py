import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import assert_close, random_points
from scipy import optimize, special

import fbljax as fbl

# From a search in each fading state with a multiplier for the budget; the optimum has about four digits.
LINKS = {
    "theta": [0, 0.001, 0.01, 0.1, 0.01, 0.1],
    "m": [1000, 1000, 1000, 1000, 100, 200],
    "snr_db": [0, 0, 0, 0, -10, 0],
}
TANG_ZHANG = [
    0.9572798907251,
    0.6761941013954,
    0.3025316023888,
    0.07783336234527,
    0.1228954814469,
    0.1579895564748,
]
OPTIMAL = np.array([0.95956, 0.67933, 0.30817, 0.089126, 0.13084, 0.17687])
POINTS = {name: np.r_[LINKS[name], values] for name, values in random_points(8, 18, []).items()}


def row(index):
    return {name: values[index] for name, values in POINTS.items()}


@pytest.fixture(scope="module")
def tang_zhang():
    return fbl.optimal_eps(**POINTS, power="tang-zhang")


@pytest.fixture(scope="module")
def optimum():
    return fbl.optimal_power(**POINTS)


def test_tang_zhang_meets_known_values(tang_zhang):
    assert tang_zhang.converged.all()
    assert_close(tang_zhang.effective_rate[:6], np.array(TANG_ZHANG))


def test_tang_zhang_with_clipping_and_its_gradient_against_brute_force():
    def rate(snr_db, theta):
        return fbl.effective_rate(theta=theta, m=100, snr_db=snr_db, eps=1e-4, clip=True, power="tang-zhang")

    both = jax.jit(lambda snr_db, theta: jax.jvp(lambda s: rate(s, theta), (snr_db,), (1.0,)))
    for theta, snr_db in ((0.0, -10.0), (0.02, 5.0), (0.3, 10.0)):
        values = [
            oracle.tang_zhang(theta=theta, m=100, snr_db=snr_db + step, eps=1e-4, clip=True)
            for step in (-2e-3, -1e-3, 0, 1e-3, 2e-3)
        ]
        value, slope = both(snr_db, theta)
        assert_close(value, values[2])
        assert_close(slope, np.dot([1, -8, 0, 8, -1], values) / 12e-3, 1e-6 * abs(slope))


def test_the_optimum_meets_known_values_and_its_own_bound(optimum):
    assert optimum.converged.all()
    assert_close(optimum.effective_rate[:6], OPTIMAL, 1e-4 * OPTIMAL)
    gap = optimum.upper_bound / optimum.effective_rate - 1
    assert np.all((gap >= 0) & (gap < 1e-3))


def test_the_optimum_against_brute_force(optimum):
    for index in (1, 3, 4):
        exact = oracle.optimal_power(**row(index), eps=float(optimum.eps[index]))
        assert_close(optimum.effective_rate[index], exact)


def test_the_optimum_beats_both_other_policies_across_the_range(optimum, tang_zhang):
    for other in (tang_zhang, fbl.optimal_eps(**POINTS)):
        assert np.all(optimum.effective_rate >= other.effective_rate * (1 - 1e-8))


@pytest.mark.parametrize("index", [3, 4])
def test_the_policy_keeps_the_budget_gives_its_rate_and_is_best_at_every_gain(optimum, index):
    link, eps = row(index), float(optimum.eps[index])
    policy = jax.tree.map(lambda leaf: leaf[index], optimum.policy)
    z, log_weights = oracle.dense_nodes([float(policy.policy.cutoff)], width=0.25)
    power = np.asarray(policy(np.resize(z, 16384)))[: z.size]
    assert np.exp(log_weights) @ power == pytest.approx(10 ** (link.pop("snr_db") / 10), rel=1e-6)
    assert_close(
        optimum.effective_rate[index], oracle.from_samples(power * z, log_weights, **link, eps=eps), 1e-7
    )

    # The certificate rests on this: at the policy's price, no other power does better in any state.
    def worth(g, gain):
        rate, a = oracle.coding_rate(g, link["m"], -special.ndtri(eps)), link["theta"] * link["m"]
        return (1 - eps) * rate * special.exprel(-a * rate) - np.exp(policy.policy.log_price()) * g / gain

    gains, chosen = z[::37], (power * z)[::37]
    rivals = worth(np.r_[0, np.geomspace(1e-8, 1e3, 2000)][:, None], gains)
    assert np.all(worth(chosen, gains) >= rivals.max(0) - 1e-12)


def test_a_sweep_of_optimal_power_at_a_fixed_rate_under_few_gains():
    # With two gains the budget can be split by brute force.
    gains, link = np.array([0.2, 1.8]), {"theta": 0.01, "m": 100, "rate": 1.0}
    ds = fbl.sweep(**link, snr=[1.0, 3.0, 6.0], fading=fbl.Empirical(gains), power="optimal")
    for snr, rate in zip(ds.snr.values, ds.effective_rate.values, strict=True):
        splits = 2 * snr * np.c_[np.linspace(0, 1, 801), np.linspace(1, 0, 801)]
        best = max(oracle.from_samples(split * gains, np.zeros(2), **link) for split in splits)
        assert rate == pytest.approx(best, rel=1e-3)


def test_a_users_policy_with_a_jump_and_a_kink():
    def inversion(z, xp=jnp):
        return xp.where(z > 0.1, xp.minimum(level / z, 4.0), 0.0)

    for level in (0.7, 0.9):  # the same function object must not be served from an old compilation
        z, log_weights = oracle.dense_nodes(np.log([0.1, level / 4]))
        exact = oracle.from_samples(inversion(z, np) * z, log_weights, theta=0.01, m=200, eps=1e-3)
        assert_close(fbl.effective_rate(theta=0.01, m=200, snr=2, eps=1e-3, power=inversion), exact)


@pytest.mark.filterwarnings("ignore:.*deepest fades")
def test_two_policies_side_by_side_spend_nothing_at_zero_gain():
    law, link = fbl.Empirical([0, 1, 2]), {"theta": 0, "m": 100, "snr": 1}
    ds = fbl.sweep(**link, ideal=True, fading=law, power=[lambda z: 2 / z, lambda z: 1.5])
    assert ds.power.values.tolist() == ["<lambda> #1", "<lambda> #2"]
    assert_close(ds.effective_rate, np.log2([3 * 3, 2.5 * 4]) / 3)
    slope = jax.grad(lambda c: fbl.ideal_effective_rate(**link, fading=law, power=lambda z: c / z))(1.0)
    assert slope == pytest.approx(1 / (3 * np.log(2)))


def test_a_policy_that_overspends_is_reported_with_what_it_spends():
    with pytest.raises(ValueError, match=r"mean transmit SNR is 3 \(4.77 dB\), and snr allows 1 "):
        fbl.sweep(theta=0.01, m=200, snr=[1, 10], eps=1e-3, power=lambda z: 3 * z)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": "water"}, "power = 'water'"),
        ({"power": "optimal", "log_term": True}, "vanishing power"),
        ({"power": lambda z: 1.0 if z > 1 else 0.0}, "jnp.where"),
        ({"power": lambda z: jnp.ones(2)}, "one real number"),
        ({"power": lambda z: 1e-3 / z}, "SNR is inf"),
        ({"power": lambda z: 1 - z, "fading": fbl.Empirical([1, 3])}, "negative"),
    ],
)
def test_policies_that_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fbl.effective_rate(theta=0.01, m=200, snr=1, eps=1e-3, **options)


@pytest.mark.parametrize("index", [3, *(pytest.param(i, marks=pytest.mark.slow) for i in (0, 1, 2, 4, 5))])
def test_the_trained_default_comes_within_half_a_percent_of_the_certificate(optimum, index):
    trained = fbl.train_policy(**row(index))
    assert 0.995 < trained.effective_rate / optimum.upper_bound[index] < 1 + 1e-6
    assert trained.history.shape == (400,) and trained.history.max() == trained.effective_rate


@pytest.mark.slow
def test_a_users_family_is_trained_on_the_exact_budget():
    gains = np.array([0.3, 0.7, 2.0])
    link = {"theta": 0.01, "m": 200, "eps": 1e-3}

    def rate(exponent):
        return oracle.from_samples(
            5 * gains ** (exponent + 1) / np.mean(gains**exponent), np.zeros(3), **link
        )

    best = optimize.minimize_scalar(lambda exponent: -rate(exponent))
    trained = fbl.train_policy(lambda p, z: z ** p["n"], {"n": 0}, **link, snr=5, fading=fbl.Empirical(gains))
    assert trained.params["n"] == pytest.approx(best.x, abs=1e-3)
    assert trained.effective_rate == pytest.approx(-best.fun, rel=1e-7)
    assert trained.policy(gains).mean() == pytest.approx(5, rel=1e-12)

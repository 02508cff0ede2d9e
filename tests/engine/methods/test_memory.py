"""Fading with memory: the effective rate, its optima and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import oracle_memory
import pytest
from scipy import signal

import fbljax as fbl

pytestmark = pytest.mark.filterwarnings("ignore:.*negative effective rate")
POINT = {"theta": 0.01, "m": 200, "snr_db": 10}
CORRELATIONS = [0.5, 0.9, 0.99, 0.999]
# From a dense Nyström matrix, computed apart from fbljax, with clip=True.
REFERENCE = {
    (0.01, 200, 10, 0.004, 1): [1.199455398, 0.722683464, 0.2368555589, 0.05638712443],
    (1e-4, 1000, 0, 0.01, 1): [0.7467970105, 0.6541091448, 0.3516327307, 0.1234661425],
    (0.1, 100, 20, 1e-5, 1): [0.5088610809, 0.3736332342, 0.1681647683, 0.04058250519],
    (0.003, 168, 5, 0.001, 4): [3.074498204, 2.470701757, 1.086863745, 0.3116152273],
}
GAINS, TRANSITION = np.array([0, 0.3, 2]), np.array([[0.7, 0.3, 0], [0.1, 0.6, 0.3], [0.01, 0.04, 0.95]])


def gauss_markov(size, correlation, seed):
    noise = np.random.default_rng(seed).standard_normal(2 * size + 20_000).view(complex)
    return np.abs(signal.lfilter([1], [1, -correlation], noise)[10_000:]) ** 2


def rate_of(**link):
    return (fbl.effective_rate if {"eps", "rate"} & link.keys() else fbl.ideal_effective_rate)(**link)


def law_of(**law):
    return (fbl.LogNormal if "sigma_db" in law else fbl.Nakagami if "shape" in law else fbl.Rayleigh)(**law)


def on_states(gains, transition, *, snr_db, **point):
    values, vectors = np.linalg.eig(transition.T)
    shares = np.abs(vectors[:, values.real.argmax()])
    g = 10 ** (snr_db / 10) * gains / (gains @ shares / shares.sum())
    root = np.linalg.eigvals(transition * np.exp(oracle_memory.log_psi(g, **point))).real.max()
    return -np.log(root) / (point["theta"] * point["m"])


@pytest.fixture(params=["numpy", "compiled"])
def run(request):
    """Calls a function of arrays: on concrete ones, which NumPy answers, or under `jax.jit`."""
    return lambda f, *arrays: (jax.jit(f) if request.param == "compiled" else f)(*arrays)


def test_reference_values(run):
    def rate(theta, m, snr_db, eps, branches):
        law = fbl.Rayleigh(correlation=CORRELATIONS, branches=branches)
        return fbl.effective_rate(theta=theta, m=m, snr_db=snr_db, eps=eps, clip=True, fading=law)

    found = run(rate, *np.array(list(REFERENCE)).T[..., None])
    np.testing.assert_allclose(found, list(REFERENCE.values()), rtol=1e-7)


def test_unrelated_rayleigh_links(run):
    """The last two build their backlog in the law's upper tail, where the rates are most negative."""
    links = {
        "theta": np.array([1e-7, 1e-4, 3e-3, 0.1, 1, 1, 0.3]),
        "m": np.array([100, 1000, 200, 1e4, 1e5, 10, 10]),
        "snr_db": np.array([30, 0, 10, 40, -20, -20, -20]),
        "eps": np.array([0.3, 1e-2, 1e-5, 1e-9, 1e-9, 1e-9, 1e-9]),
    }
    found = run(lambda links: fbl.effective_rate(**links, fading=fbl.Rayleigh(correlation=0.9)), links)
    expected = oracle.each(oracle_memory.dense, links, correlation=0.9, high=14)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("point", "law"),
    [
        # Few blocks are decoded, so Ψ is near 1 although ψ is nil above the step.
        ({"theta": 0.05, "m": 7618, "snr_db": -11.6, "rate": 0.49}, {"sigma_db": 5.8, "correlation": 0.7}),
        # A narrow peak, far below the mean, just beats the floor.
        ({"theta": 4.5, "m": 35000, "snr_db": 53, "eps": 3e-13}, {"sigma_db": 1.14, "correlation": 0.9}),
    ],
)
def test_links_whose_backlog_builds_far_from_the_mean(point, law):
    deviations = {"low": -90, "high": -55} if "eps" in point else {}
    expected = oracle_memory.dense(**point, **law, **deviations)
    assert rate_of(**point, fading=law_of(**law)) == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_a_kernel_finds_the_higher_of_two_distant_peaks():
    """Deep fades beat the floor of errors in the law's bulk, and too many hidden states lie between them."""
    point = {"theta": 0.025, "m": 4728, "eps": 0.218, "codewords": 3}
    law = {"sigma_db": 3.3, "correlation": 0.9}
    found = jax.jit(lambda x: rate_of(**point, snr_db=x, fading=law_of(**law)))(16.3)
    assert found == pytest.approx(oracle_memory.dense(**point, **law, snr_db=16.3, low=-25), rel=1e-6)


def test_the_rate_is_smooth_enough_for_differences():
    snr_db = 10 + 0.01 * np.arange(24)
    theta = np.geomspace(1e-3, 1.05e-3, 24)
    rates = fbl.effective_rate(
        theta=theta, m=200, snr_db=snr_db, eps=1e-3, fading=fbl.Rayleigh(correlation=0.9)
    )
    assert np.abs(np.diff(rates, 4)).max() < 1e-9


def test_the_closed_form_for_an_exponential_psi():
    """At a very low SNR the ideal link has ψ = exp(−s·z)."""
    s, rho, snr = np.array([[1e-3], [0.5], [30], [1e4]]), np.array([0.01, *CORRELATIONS]), 1e-12
    b, a = 1 + rho**2 + s * (1 - rho**2), s * np.log(2) / snr
    found = fbl.ideal_effective_rate(theta=a / 1e6, m=1e6, snr=snr, fading=fbl.Rayleigh(correlation=rho))
    np.testing.assert_allclose(found * a, np.log((b + np.sqrt(b * b - 4 * rho**2)) / 2), rtol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_random_links_against_a_dense_kernel(seed):
    rng = np.random.default_rng(seed)
    point = {"theta": 10 ** rng.uniform(-5, 0), "m": 10 ** rng.uniform(1, 4), "snr_db": rng.uniform(-15, 35)}
    point |= [
        {"eps": 10 ** rng.uniform(-9, -1), "clip": True},
        {"eps": 10 ** rng.uniform(-6, -1), "codewords": 3},
        {"rate": rng.uniform(0.05, 4)},
        {},
    ][seed % 4]
    law = [{"branches": 2}, {"shape": rng.uniform(0.5, 6)}, {"sigma_db": rng.uniform(1, 12)}][seed % 3]
    law["correlation"] = rng.uniform(0, 0.97)
    expected = oracle_memory.dense(**point, **law, low=-30)
    assert rate_of(**point, fading=law_of(**law)) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("law", [{}, {"shape": 2.5, "branches": 2}, {"sigma_db": 6}])
def test_no_correlation_is_independent_fading(law):
    plain = float(fbl.effective_rate(**POINT, eps=1e-3, fading=law_of(**law)))
    assert fbl.effective_rate(**POINT, eps=1e-3, fading=law_of(**law, correlation=0)) == plain
    ds = fbl.sweep(**POINT, eps=1e-3, fading=law_of(**law, correlation=[0, 0.3, 0.9, 0.999]))
    assert ds.effective_rate[0] == pytest.approx(plain, rel=1e-8)
    assert (np.diff(ds.effective_rate) < 0).all() and ds.accuracy_met


@pytest.mark.parametrize("law", [{}, {"sigma_db": 8}])
def test_memory_costs_nothing_without_a_constraint(law):
    link = POINT | {"theta": np.array([0, 1e-13]), "eps": 1e-3}
    np.testing.assert_allclose(
        fbl.effective_rate(**link, fading=law_of(**law, correlation=0.995)),
        fbl.effective_rate(**link, fading=law_of(**law)),
        rtol=1e-7,
    )


@pytest.mark.parametrize(
    ("law", "scheme"),
    [
        ({"correlation": 0.9}, {"eps": [1e-6, 1e-3, 0.1], "clip": True}),
        ({"shape": 0.5, "correlation": 0.7}, {"eps": [1e-6, 1e-3, 0.1]}),
        ({"correlation": 0.8}, {"rate": [0.3, 1, 3]}),
        pytest.param({"sigma_db": 6, "correlation": 0.8}, {"rate": [0.3, 1, 3]}, marks=pytest.mark.slow),
    ],
)
def test_a_grid_agrees_with_its_points(law, scheme):
    grid = {"theta": np.r_[0, np.geomspace(1e-5, 0.3, 15)], "m": [50, 500], "snr_db": np.arange(-10, 30)}
    ds = fbl.sweep(**grid, **scheme, fading=law_of(**law))
    points = ds.effective_rate.to_dataframe().reset_index().sample(40, random_state=0)
    numbers = {name: points[name].to_numpy() for name in ds.effective_rate.dims}
    expected = fbl.effective_rate(**scheme | numbers, fading=law_of(**law))
    np.testing.assert_allclose(points.effective_rate, expected, rtol=2e-7, atol=1e-10)


@pytest.mark.parametrize(
    "question",
    [
        {"theta": [0, 0.01], "eps": "optimal"},
        {"theta": [0, 0.01], "rate": "optimal"},
        {"delay": [10, 100, 1e4, 1e6], "violation": 1e-3},
        {"delay": [10, 1e6], "violation": 1e-3, "eps": 0.01},
    ],
)
def test_a_grid_under_a_search_agrees_with_its_points(question):
    link = {"m": 200, "fading": fbl.Rayleigh(correlation=0.5)}
    axis = next(iter(question))
    result = "effective_rate" if axis == "theta" else "arrival_rate"
    grid = fbl.sweep(**link, **question, snr_db=np.arange(0, 21, 2.0))[result]
    for value in question[axis]:
        point = fbl.sweep(**link, **question | {axis: value}, snr_db=6)[result]
        assert grid.sel({axis: value, "snr_db": 6}).item() == pytest.approx(point.item(), rel=1e-6)


@pytest.mark.parametrize("law", [fbl.Rayleigh(correlation=0.95), fbl.MarkovFading(GAINS, TRANSITION)])
def test_optima_against_a_dense_scan(law):
    for name, optimise, settings in (
        ("eps", fbl.optimal_eps, np.geomspace(1e-7, 0.7, 300)),
        ("rate", fbl.optimal_rate, np.geomspace(0.02, 6, 300)),
    ):
        best, scan = (
            optimise(**POINT, fading=law),
            fbl.effective_rate(**POINT, **{name: settings}, fading=law),
        )
        assert best.converged and scan.max() - 1e-9 <= best.effective_rate <= scan.max() * 1.002


def test_a_power_function():
    law, mean = {"correlation": 0.9}, 10 ** (POINT["snr_db"] / 10)
    found = fbl.effective_rate(**POINT, eps=1e-3, fading=law_of(**law), power=lambda z: mean / (0.7 + z))
    expected = oracle_memory.dense(**POINT, eps=1e-3, **law, received=lambda z: z * mean / (0.7 + z))
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "point", [POINT | {"eps": 1e-3}, {"theta": 5e-6, "m": 28, "snr_db": -6, "eps": 2e-6}]
)
def test_tang_zhang_power(point):
    """At a low SNR much depends on the square root with which ψ starts at the cut-off."""
    law = {"correlation": 0.9}
    beta = point["theta"] * point["m"] / np.log(2)
    cutoff = oracle.tang_zhang_cutoff(beta, 10 ** (point["snr_db"] / 10))
    expected = oracle_memory.dense(
        **point,
        **law,
        received=lambda z: np.maximum((z / np.exp(cutoff)) ** (1 / (1 + beta)) - 1, 0),
        rough=[cutoff],
    )
    found = fbl.effective_rate(**point, fading=law_of(**law), power="tang-zhang")
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("scheme", [{"eps": 1e-3, "clip": True}, {"rate": 1.0, "codewords": 2}, {}])
def test_a_finite_chain(run, scheme):
    thetas = np.array([1e-5, 1e-3, 0.05, 2])
    law = fbl.MarkovFading(GAINS, TRANSITION)
    found = run(lambda theta: rate_of(**POINT | {"theta": theta}, **scheme, fading=law), thetas)
    expected = [on_states(GAINS, TRANSITION, **POINT | {"theta": theta}, **scheme) for theta in thetas]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def two_states(p):
    return np.array([0.0, 1]), np.array([[1 - p, p], [3 * p, 1 - 3 * p]])


def two_clusters(p):
    transition = [[0.7, 0.3, p, 0], [0.4, 0.6, 0, 0], [0, 0, 0, 1], [0, 5 * p, 1, 0]]
    return np.array([0.1, 0.5, 1, 3]), np.array(transition)


@pytest.mark.parametrize("chain", [two_states, two_clusters])
@pytest.mark.parametrize("p", [1e-12, 1e-17, 1e-100])
def test_a_nearly_reducible_chain(chain, p):
    link = {"m": 200, "snr_db": 10, "eps": 0.01}
    thetas = np.array([0, p / 1000, p / 10, 1e-9, 1e-3, 1])
    expected = [oracle_memory.finite_chain(*chain(p), theta=theta, **link) for theta in thetas]
    found = fbl.effective_rate(theta=thetas, **link, fading=fbl.MarkovFading(*chain(p)))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-11)


def test_a_nearly_reducible_chain_has_derivatives():
    def rate(log_p, theta):
        leaving = 1e-17 * jnp.exp(log_p)
        law = fbl.MarkovFading([0.2, 1], jnp.array([[1 - leaving, leaving], [3e-17, 1]]))
        return fbl.effective_rate(theta=theta * 1e-20, m=200, snr_db=10, eps=0.01, fading=law)

    def exact(log_p, theta):
        transition = np.array([[1, 1e-17 * np.exp(log_p)], [3e-17, 1]])
        link = {"theta": theta * 1e-20, "m": 200, "snr_db": 10, "eps": 0.01}
        return oracle_memory.finite_chain(np.array([0.2, 1]), transition, **link)

    value, gradient = jax.jit(jax.value_and_grad(rate, (0, 1)))(0.0, 5.0)
    assert value == pytest.approx(exact(0, 5), rel=1e-8)
    expected = [slope(lambda x: exact(x, 5), 0), slope(lambda x: exact(0, x), 5)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-6)


def test_a_periodic_chain_averages_its_states():
    law = fbl.MarkovFading([1, 3], [[0, 1], [1, 0]])
    found = fbl.ideal_effective_rate(theta=np.array([0, 1e-3, 50]), m=200, snr=2, fading=law)
    np.testing.assert_allclose(found, 1.5, rtol=1e-12)


def test_a_fitted_chain_is_near_the_law_that_made_its_trace():
    gains, link = gauss_markov(300_000, 0.9, 0), POINT | {"theta": 0.002, "eps": 0.01, "clip": True}
    for lag, correlation in ((1, 0.9), (3, 0.729)):
        fitted = fbl.effective_rate(**link, fading=fbl.Empirical(gains, memory=True, samples_per_block=lag))
        exact = fbl.effective_rate(**link, fading=fbl.Rayleigh(correlation=correlation))
        assert fitted == pytest.approx(float(exact), rel=0.02)
    means = [fbl.effective_rate(**link | {"theta": 0}, fading=fbl.Empirical(gains, memory=x)) for x in (0, 1)]
    np.testing.assert_allclose(*means, rtol=1e-6)


def slope(f, x, step=1e-5):
    return float(f(x + step) - f(x - step)) / (2 * step)


@pytest.mark.parametrize("law", [{"shape": 1.5}, pytest.param({"sigma_db": 6}, marks=pytest.mark.slow)])
def test_derivatives(law):
    def rate(x):
        fading = law_of(**{name: y * x[2] for name, y in law.items()}, correlation=x[0])
        return fbl.effective_rate(theta=0.01 * x[1], m=200, snr_db=10, eps=1e-3, clip=True, fading=fading)

    gradient = jax.jit(jax.grad(rate))
    for x in np.array([[0.9, 1, 1], [0.3, 1e-3, 1]]):
        expected = [slope(lambda t, x=x, d=d: rate(x + t * d), 0.0) for d in np.eye(3)]
        np.testing.assert_allclose(gradient(x), expected, rtol=1e-5)
    assert np.isfinite(gradient(np.array([0.0, 0, 1]))).all()
    assert np.isnan(gradient(np.array([1.0, 1, 1]))).all()


@pytest.mark.parametrize("power", ["constant", pytest.param("tang-zhang", marks=pytest.mark.slow)])
def test_derivatives_by_theta_down_to_zero(power):
    def rate(theta):
        law = fbl.Rayleigh(correlation=0.9)
        return fbl.effective_rate(**POINT | {"theta": theta}, eps=1e-3, fading=law, power=power)

    thetas = np.array([0, 1e-9, 1e-4, 0.05])
    steps = 1e-4 * thetas + 1e-8
    values = [rate(thetas + n * steps) for n in range(3)]
    expected = (4 * values[1] - 3 * values[0] - values[2]) / (2 * steps)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: rate(x).sum()))(thetas), expected, rtol=1e-6)


def test_derivatives_by_a_chain():
    def rate(t):
        moved = TRANSITION + t * np.array([[-1, 1, 0], [0, 0, 0], [1, 0, -1]])
        return fbl.effective_rate(**POINT, eps=1e-3, fading=fbl.MarkovFading(GAINS * (1 + t * GAINS), moved))

    assert jax.jit(jax.grad(rate))(0.0) == pytest.approx(slope(rate, 0.0, 1e-6), rel=1e-6)


@pytest.mark.slow
def test_second_derivatives():
    def rate(correlation):
        return fbl.effective_rate(**POINT, eps=1e-3, fading=fbl.Rayleigh(correlation=correlation))

    expected = slope(lambda x: slope(rate, x, 1e-4), 0.8, 1e-4)
    assert jax.jit(jax.hessian(rate))(0.8) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("law", [{}, pytest.param({"sigma_db": 6}, marks=pytest.mark.slow)])
def test_float32(law):
    def rate(correlation):
        link = POINT | {"theta": np.array([[0], [1e-6], [1e-4], [0.01]], correlation.dtype)}
        return fbl.effective_rate(**link, eps=1e-3, clip=True, fading=law_of(**law, correlation=correlation))

    correlations = np.array([0, 0.5, 0.9, 0.99, 0.998])
    expected = rate(correlations)
    with jax.enable_x64(False):
        found = jax.jit(rate)(jnp.asarray(correlations))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fbl.Rayleigh(correlation=1), "correlation = 1 .*0.999"),
        (lambda: fbl.LogNormal(sigma_db=6, correlation=-0.2), "correlation = -0.2"),
        (lambda: fbl.MarkovFading([1, 2], [[0.5, 0.4], [0.5, 0.5]]), "row 0 of transition sums to 0.9"),
        (lambda: fbl.MarkovFading([1, 2], [[0.9, 0.3], [0.1, 0.7]]), "transpose"),
        (lambda: fbl.MarkovFading([1, 2], [[1, 0], [0.5, 0.5]]), "not irreducible"),
        (lambda: fbl.MarkovFading([1, 2], [[0.5, 0.5], [0, 1]]), "not irreducible"),
        (lambda: fbl.MarkovFading([1, 2], [[1.5, -0.5], [0.5, 0.5]]), "not a probability"),
        (lambda: fbl.MarkovFading([1, 2, 3], np.eye(2)), "3 by 3"),
        (lambda: fbl.Empirical(np.arange(1, 50), memory=True), "too short to fit a chain"),
        (lambda: fbl.Empirical(np.arange(1, 500), samples_per_block=2), "add memory=True"),
        (
            lambda: fbl.optimal_power(**POINT, eps=1e-3, fading=fbl.Rayleigh(correlation=0.5)),
            "only for independent blocks",
        ),
        (
            lambda: fbl.train_policy(**POINT, eps=1e-3, fading=fbl.Rayleigh(correlation=0.5)),
            "only for independent blocks",
        ),
        (
            lambda: rate_of(**POINT, fading=fbl.Rayleigh(correlation=0.5), rule=fbl.GaussLaguerre(50)),
            "no meaning with memory",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()

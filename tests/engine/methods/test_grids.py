"""Broadcast grids share their nodes. Under every transformation they give what their points give alone."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import assert_close

import fbljax as fbl
from fbljax.engine.running import concrete, jobs

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative effective rate|deepest fades)")
THETA, SNR_DB = np.r_[0, np.geomspace(1e-5, 1, 7)][:, None], np.linspace(-15, 35, 24)
TARGETS = {"delay": np.geomspace(1, 200, 12)[:, None], "violation": 1e-6}
GAINS = np.random.default_rng(0).exponential(size=30_000)
CASES = {
    "Tang-Zhang": (fbl.effective_rate, {"eps": 1e-4, "power": "tang-zhang"}),
    "Tang-Zhang, Rician": (
        fbl.effective_rate,
        {"eps": 0.6, "power": "tang-zhang", "fading": fbl.Rician(k=3)},
    ),
    "optimal power": (fbl.effective_rate, {"eps": 1e-3, "power": "optimal"}),
    "optimal power, fixed rate": (fbl.effective_rate, {"rate": 1.0, "power": "optimal"}),
    "a short trace": (fbl.effective_rate, {"eps": 1e-3, "fading": fbl.Empirical(GAINS[:300])}),
    "best eps": (fbl.optimal_eps, {}),
    "best eps, clipped": (fbl.optimal_eps, {"clip": True, "fading": fbl.Nakagami(shape=2)}),
    "best eps, two kinks": (fbl.optimal_eps, {"clip": True, "log_term": True}),
    "best eps, optimal power": (fbl.optimal_eps, {"power": "optimal"}),
    "best rate": (fbl.optimal_rate, {}),
    "traffic": (fbl.max_arrival_rate, TARGETS),
    "traffic, fixed rate": (fbl.max_arrival_rate, TARGETS | {"rate": 0.5}),
    "traffic, ideal": (fbl.max_arrival_rate, TARGETS | {"ideal": True, "fading": fbl.LogNormal(sigma_db=6)}),
    "SNR": (fbl.min_snr, TARGETS | {"arrival_rate": np.geomspace(0.05, 6, 8)}),
}


def arguments(name):
    function, link = CASES[name]
    link = {"m": 300} | link | ({} if "arrival_rate" in link else {"snr_db": SNR_DB})
    return function, link | ({} if "delay" in link else {"theta": THETA})


@pytest.fixture
def shared(monkeypatch):
    """The tiles that were computed on shared nodes."""
    seen, with_declined = [], concrete._with_declined

    def watch(job, options, values, results):
        if job.kernel.method:
            seen.append(next(iter(results.values())).copy())
        return with_declined(job, options, values, results)

    monkeypatch.setattr(concrete, "_with_declined", watch)
    return seen


def assert_alike(got, exact):
    fields = got._asdict() if isinstance(got, tuple) else {"effective_rate": got}
    for (name, x), y in zip(fields.items(), exact if isinstance(exact, tuple) else [exact], strict=True):
        if x is not None:
            relative, absolute = {
                "eps": (1e-5, 0),
                "rate": (1e-5, 0),
                "snr_db": (0, 1e-6),
                "theta": (1e-7, 0),
            }.get(name, (1e-8, 1e-11))
            np.testing.assert_allclose(
                np.asarray(x, float), np.asarray(y, float), relative, absolute, err_msg=name
            )


@pytest.mark.parametrize("name", [name for name in CASES if name != "SNR"])  # that goes point by point
def test_a_grid_gives_what_its_points_give_alone(name, shared, monkeypatch):
    function, link = arguments(name)
    grid = function(**link)
    assert shared and np.isfinite(np.concatenate(shared, None)).mean() > 0.2
    monkeypatch.setattr(jobs, "_FEWEST_SHARED", np.inf)
    assert_alike(grid, function(**link))


@pytest.mark.parametrize("name", CASES)
def test_jit_gives_what_numpy_gives(name):
    function, link = arguments(name)
    assert_alike(jax.jit(lambda m: function(**link | {"m": m}))(300.0), function(**link))


@pytest.mark.parametrize(
    "name",
    [
        "Tang-Zhang",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("optimal power", "best eps", "best rate", "best eps, optimal power", "traffic", "SNR")
        ),
    ],
)
def test_reverse_mode_over_a_grid_against_differences(name):
    function, link = arguments(name)

    def main(m):
        result = function(**link | {"m": m})
        result = getattr(result, "effective_rate", result[0] if isinstance(result, tuple) else result)
        return jnp.where(jnp.isfinite(result), result, 0)

    m = np.full((len(link.get("theta", link.get("delay"))), 1), 300.0)
    expected = sum(w * main(m + 2.0 * k) for k, w in ((-2, 1), (-1, -8), (1, 8), (2, -1))).sum(1) / 24
    assert_close(jax.grad(lambda m: main(m).sum())(m)[:, 0], expected, 1e-6 * np.abs(expected) + 1e-8)


def test_nested_vmap_becomes_one_grid(shared, monkeypatch):
    def rate(theta, snr_db):
        return fbl.effective_rate(theta=theta, m=300, snr_db=snr_db, eps=1e-3)

    grid = jax.vmap(jax.vmap(rate, (None, 0)), (0, None))(THETA[:, 0], SNR_DB)
    assert [tile.size for tile in shared] == [grid.size]
    assert_close(grid[3, 5], oracle.dense(theta=THETA[3, 0], m=300, snr_db=SNR_DB[5], eps=1e-3))
    monkeypatch.setattr(jobs, "_CPU_ROOM", 2000)
    assert_close(jax.jit(rate)(THETA, SNR_DB), np.asarray(grid))


def test_a_traced_value_out_of_range_spoils_no_neighbour_on_a_grid():
    rate = jax.jit(lambda theta: fbl.ideal_effective_rate(theta=theta, m=300, snr_db=SNR_DB))
    good, bad = rate(THETA), rate(np.where(THETA == 1, np.nan, THETA))
    assert np.isnan(bad[-1]).all()
    assert_close(bad[:-1], np.asarray(good[:-1]))


def test_a_stack_of_traces_and_the_gradient_by_their_gains():
    def rate(gains):
        return fbl.ideal_effective_rate(theta=0, m=100, snr=1, fading=fbl.Empirical(gains))

    def exact(gains):
        return jnp.log2(1 + gains / gains.mean()).mean()

    stack = jnp.array(GAINS[:12].reshape(3, 4))
    for transform in (jax.vmap, lambda f: jax.vmap(jax.grad(f))):
        assert_close(transform(rate)(stack), np.asarray(transform(exact)(stack)), 1e-12)


@pytest.mark.parametrize(
    "setting", [{"eps": 1e-5, "clip": True}, {"rate": 0.8}, {"rate": 3.0, "codewords": 2}], ids=str
)
def test_a_long_trace_with_a_kink_or_a_step_is_its_sample_average(setting):
    gains = np.r_[0, GAINS[:20_000], 40 * GAINS[20_000:] ** 0.1]
    ds = fbl.sweep(
        theta=[0, 0.003, 1], m=[20, 2e4], snr_db=[-8, 12, 38], **setting, fading=fbl.Empirical(gains)
    )

    def average(snr_db, **point):
        return oracle.from_samples(10 ** (snr_db / 10) * gains / gains.mean(), 0 * gains, **point)

    exact = oracle.of_sweep(ds, average, clip="clip" in setting)
    assert_close(ds.effective_rate, exact, oracle.tolerance(exact, 1e-6))


def test_empty_grids():
    assert fbl.optimal_eps(theta=np.empty((0, 1)), m=100, snr=[1, 2]).eps.shape == (0, 2)
    assert jax.jit(lambda m: fbl.coding_rate(m=m, snr=1, eps=0.1))(np.empty(0)).shape == (0,)


def test_strict_rank_promotion_changes_nothing(backend):
    grid = {"theta": THETA[:, 0], "m": 300, "snr_db": SNR_DB, "ideal": True}
    usual = fbl.sweep(**grid)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    try:
        law = fbl.CustomFading(lambda z: -z)
        assert_close(fbl.sweep(**grid).effective_rate, usual.effective_rate.values)
        slopes = jax.grad(lambda s: fbl.ideal_effective_rate(theta=THETA, m=300, snr_db=s, fading=law).sum())(
            SNR_DB
        )
        assert (slopes > 0).all()
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")


@pytest.mark.parametrize("name", [name for name in CASES if name != "SNR"])
def test_the_snr_need_not_be_the_last_axis(name, shared):
    function, link = arguments(name)
    swapped = {key: np.atleast_2d(x).T if isinstance(x, np.ndarray) else x for key, x in link.items()}
    found = function(**swapped)
    assert shared
    assert_alike(jax.tree.map(np.transpose, found), function(**link))


@pytest.mark.parametrize(
    ("name", "last"), [("eps", {"codewords": [1, 2, 4]}), ("rate", {"code": fbl.Normal(gap_db=[0, 3, 9])})]
)
def test_a_sweep_of_optima_with_an_axis_after_the_snr(name, last, shared):
    ds = fbl.sweep(theta=THETA[:, 0], m=300, snr_db=SNR_DB, **{name: "optimal"}, **last)
    assert shared and ds.accuracy_met and ds.converged.all()

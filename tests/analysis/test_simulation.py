"""The simulated queue against the analysis and closed forms, and its methods against each other."""

import math

import jax
import numpy as np
import pytest
from scipy import signal, stats

import fbljax as fbl
from fbljax.analysis.simulation.tail import gamma_interval
from fbljax.model.fading import sampling

# The most traffic for P(delay > 5 blocks) <= 1e-3, at theta = 0.00330811683: computed apart from fbljax.
DESIGN = {"arrival_rate": 2.08812313, "m": 200, "snr_db": 10, "eps": 0.0067628, "delay": 5}
SHORT = 2**15


def overlap(a, b):
    return a.interval[0] < b.interval[1] and b.interval[0] < a.interval[1]


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"eps": None, "rate": 1.6, "arrival_rate": 1.05, "delay": 8},
        {"codewords": 2},
        {"power": "tang-zhang"},
    ],
    ids=["variable rate", "fixed rate", "two codewords", "tang-zhang"],
)
def test_plain_simulation_confirms_the_analysis_and_importance_sampling(change):
    plain = fbl.simulate(**DESIGN | change, method="plain", blocks=2_000_000)
    assert plain.theta == pytest.approx(plain.bound_theta, rel=0.05)
    assert 0 < plain.violation < plain.bound
    tilted = fbl.simulate(**DESIGN | change, method="importance", blocks=100_000)
    assert overlap(plain, tilted)
    assert tilted.theta == pytest.approx(plain.bound_theta, rel=0.01)
    assert (tilted.tail.violation < tilted.tail.bound).all()


def test_one_in_a_billion_to_ten_percent():
    run = fbl.simulate(**DESIGN | {"delay": 15}, blocks=200_000)
    assert run.method == "importance"
    assert run.bound_theta == pytest.approx(0.00330811683, rel=1e-6)
    assert run.bound == pytest.approx(1e-9, rel=1e-4)
    assert 0.5e-9 < run.interval[0] < run.violation < run.interval[1] < min(1.1 * run.interval[0], 1e-9)


def walk(delay, arrival_rate=0.465):
    """Without fading, a rate of twice the arrivals moves the backlog one block up or down."""
    lost = stats.norm.sf((1 - 0.93) * math.log(2) / math.sqrt(0.75 / 100))
    link = {"arrival_rate": arrival_rate, "rate": 0.93, "m": 100, "snr": 1, "fading": fbl.NoFading()}
    return link | {"delay": delay}, (lost / (1 - lost)) ** (math.floor(delay) + 1)


@pytest.mark.parametrize("delay", [2, 10])  # hundreds of spells of violations, and mostly none
def test_interval_covers_a_random_walk(delay):
    link, truth = walk(delay)
    runs = [fbl.simulate(**link, method="plain", blocks=SHORT, seed=seed) for seed in range(30)]
    assert sum(run.interval[0] <= truth <= run.interval[1] for run in runs) >= 26
    assert np.median([run.interval[1] for run in runs]) < 1.3 * truth + 2e-3


@pytest.mark.parametrize("delay", [22, 22.5])
def test_importance_sampling_is_exact_for_a_random_walk(delay):
    link, truth = walk(delay)
    assert fbl.simulate(**link, blocks=SHORT).violation == pytest.approx(truth, rel=1e-9)


def test_a_wrong_table_does_not_bias_importance_sampling(monkeypatch):
    right = fbl.simulate(**DESIGN, method="importance", blocks=100_000)
    monkeypatch.setattr(
        "fbljax.analysis.simulation.tilted.tabulate",
        lambda law, tilt: sampling.tabulate(law, lambda u: tilt(u) - 0.3 * np.tanh(u)),
    )
    wrong = fbl.simulate(**DESIGN, method="importance", blocks=100_000)
    assert wrong.violation != right.violation
    assert wrong.violation == pytest.approx(right.violation, rel=0.04)


def test_no_event_is_not_certainty():
    run = fbl.simulate(**DESIGN | {"delay": 40}, method="plain", blocks=SHORT)
    assert run.violation == run.interval[0] == 0
    assert 3.7 / SHORT < run.interval[1] < 0.01


def test_gamma_interval_is_poissons_for_few_events():
    assert gamma_interval(0.0, 0.0, 1.0, 10**9) == pytest.approx((0, 3.689), abs=1e-3)
    assert gamma_interval(5.0, 5.0, 1.0, 10**9) == pytest.approx((1.623, 11.668), abs=1e-3)


def test_too_short_a_run_says_so():
    with pytest.warns(UserWarning, match="too few"):
        run = fbl.simulate(**DESIGN | {"arrival_rate": 2.647}, blocks=SHORT)
    assert run.stable and run.interval == (0, 1) and math.isnan(run.theta)


def test_unstable_queue_gives_no_number():
    run = fbl.simulate(**DESIGN | {"arrival_rate": 2.65})
    assert not run.stable and 2.64 < run.mean_service_rate < 2.65
    assert np.isnan([run.violation, *run.interval, run.theta, run.bound]).all()
    with pytest.raises(ValueError, match="unstable"):
        fbl.plot(run)


def test_seed_decides_the_result_whatever_the_precision():
    first = fbl.simulate(**DESIGN, blocks=SHORT, seed=7)
    with jax.enable_x64(False):
        again = fbl.simulate(**DESIGN | {"m": np.float32(200)}, blocks=SHORT, seed=7)
    assert again.interval == first.interval != fbl.simulate(**DESIGN, blocks=SHORT, seed=8).interval
    assert type(again.tail.violation) is np.ndarray and again.tail.violation.dtype == np.float64


def test_a_policy_tuned_for_another_theta_decays_more_slowly():
    link = DESIGN | {"power": "tang-zhang", "blocks": SHORT}
    other = fbl.simulate(**link, theta=0)
    assert other.theta == pytest.approx(other.bound_theta, rel=0.02)
    assert other.bound_theta < 0.9 * fbl.simulate(**link).bound_theta


def test_replay_shows_what_correlation_costs():
    rng = np.random.default_rng(0)
    gains = np.abs(signal.lfilter([1], [1, -0.9], rng.normal(size=(SHORT, 2)) @ [1, 1j])) ** 2
    gains = np.minimum(gains.round(), 30)  # few distinct gains compile quickly, and some are zero
    link = DESIGN | {"arrival_rate": 1.5, "delay": 3, "blocks": 2 * SHORT}
    drawn = fbl.simulate(**link, fading=fbl.Empirical(gains), method="importance")
    shuffled = fbl.simulate(**link, fading=fbl.Empirical(rng.permutation(gains)), method="replay")
    ordered = fbl.simulate(**link, fading=fbl.Empirical(gains), method="replay")
    assert overlap(drawn, shuffled)
    assert overlap(drawn, fbl.simulate(**link, fading=fbl.Empirical(gains), method="plain"))
    assert ordered.interval[0] > 5 * ordered.bound and ordered.theta < ordered.bound_theta / 2
    longer = fbl.simulate(**link | {"blocks": 16 * SHORT}, fading=fbl.Empirical(gains), method="replay")
    assert np.ptp(longer.interval) > 0.8 * np.ptp(ordered.interval)


class Unnamed(fbl.Nakagami):
    """A law that the samplers know only by its density."""


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (fbl.Nakagami(shape=0.5, branches=3), stats.gamma(1.5, scale=2)),
        (Unnamed(shape=0.5, branches=3), stats.gamma(1.5, scale=2)),
        (fbl.Rician(k_db=10, branches=2), stats.ncx2(4, 40, scale=1 / 22)),
        (fbl.LogNormal(sigma_db=10), stats.lognorm(math.log(10), scale=math.exp(-(math.log(10) ** 2) / 2))),
    ],
)
def test_gains_follow_their_law(law, exact):
    gains = np.exp(sampling.sampler(law)(np.random.default_rng(0)))
    assert stats.kstest(gains, exact.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"delay": [1, 2]}, "one value"),
        ({"arrival_rate": -1}, "arrival_rate = -1"),
        ({"rate": 2}, "exactly one"),
        ({"method": "fast"}, "choose from"),
        ({"method": "replay"}, "needs measured gains"),
        ({"theta": 0.01}, "no meaning"),
        ({"blocks": 10}, "blocks = 10"),
        ({"seed": 0.5}, "seed = 0.5"),
        ({"delay": 1e8, "method": "importance"}, "too few for importance sampling"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fbl.simulate(**DESIGN | change)

"""Designs with memory and packets hold in simulation, and the simulation's methods agree with each other."""

import numpy as np
import pytest
from scipy import special
from test_memory import GAINS, TRANSITION, gauss_markov

import fbljax as fbl
from fbljax.model.fading.paths import path_of

LAWS = {
    "independent": fbl.Rayleigh(),
    "rayleigh": fbl.Rayleigh(correlation=0.9, branches=2),
    "nakagami": fbl.Nakagami(shape=0.7, correlation=0.8),
    "lognormal": fbl.LogNormal(sigma_db=6, correlation=0.9),
    "markov": fbl.MarkovFading(GAINS, TRANSITION),
    "fitted": fbl.Empirical(gauss_markov(50_000, 0.8, 3), memory=True),
}
TRAFFICS = {"fluid": None, "periodic": fbl.Periodic(bits=256), "poisson": fbl.Poisson(bits=256)}
pytestmark = pytest.mark.filterwarnings("ignore:.*deepest fades")


def agree(first, second):
    """Within about four deviations of their difference."""
    spread = np.hypot(*(np.diff(run.interval)[0] for run in (first, second)))
    return abs(first.violation - second.violation) < spread < first.violation


def pairs(laws):
    """Each law with each traffic. Only one pair of each law is quick."""
    return [
        pytest.param(law, traffic, marks=[pytest.mark.slow] * bool((i + j + 1) % 3))
        for i, law in enumerate(laws)
        for j, traffic in enumerate(TRAFFICS)
    ]


@pytest.mark.parametrize(("law", "traffic"), pairs(LAWS))
def test_a_design_holds(law, traffic):
    link = {"m": 200, "arrival_rate": 0.7, "delay": 24, "fading": LAWS[law], "traffic": TRAFFICS[traffic]}
    design = fbl.min_snr(**link, violation=1e-2)
    link |= {"snr_db": float(design.snr_db), "eps": float(design.eps), "blocks": 10**6}
    plain, tilted = (fbl.simulate(**link, method=method) for method in ("plain", "importance"))
    assert agree(plain, tilted)
    assert 5e-4 < tilted.violation < 1e-2 == pytest.approx(tilted.bound)


@pytest.mark.parametrize(("law", "traffic"), pairs(["markov", "lognormal", "rayleigh"]))
def test_rare_events_are_reachable(law, traffic):
    link = {"m": 200, "arrival_rate": 0.7, "delay": 70, "fading": LAWS[law], "traffic": TRAFFICS[traffic]}
    design = fbl.min_snr(**link, violation=1e-9, eps=0.01)
    run = fbl.simulate(**link, snr_db=float(design.snr_db), eps=0.01, blocks=10**6)
    assert run.method == "importance" and run.memory
    assert 1e-11 < run.violation / 2 < run.interval[0] < run.interval[1] < 1e-9


@pytest.mark.parametrize(
    ("traffic", "scheme"),
    [("periodic", {"rate": 1.5, "codewords": 2}), ("poisson", {"eps": 0.05, "power": "tang-zhang"})],
)
def test_part_of_a_block_counts_alike_in_both_methods(traffic, scheme):
    link = {"m": 200, "arrival_rate": 0.5, "delay": 3.4, "snr_db": 8, "traffic": TRAFFICS[traffic]} | scheme
    link |= {"fading": fbl.Rayleigh(correlation=0.5), "blocks": 10**6}
    plain, tilted = (fbl.simulate(**link, method=method) for method in ("plain", "importance"))
    assert agree(plain, tilted) and tilted.violation < tilted.bound


def test_packets_against_a_queue_written_out():
    """Service is known here: a fixed rate without fading loses each block with one chance."""
    link = {"m": 200, "snr_db": 0, "rate": 0.95}
    lost, rng, queue, late = float(fbl.error_probability(**link)), np.random.default_rng(0), [], []
    for block in range(200_000):
        service = 190 * (rng.random() > lost)
        while queue and service >= queue[0][1]:
            service -= queue[0][1]
            late.append(block - queue.pop(0)[0] > 6)
        if queue:
            queue[0][1] -= service
        queue += [[block, 256] for _ in range(rng.poisson(0.3))]
    link |= {"arrival_rate": 0.3 * 256 / 200, "delay": 6, "fading": fbl.NoFading()}
    run = fbl.simulate(**link, traffic=TRAFFICS["poisson"], blocks=10**6)
    assert run.violation == pytest.approx(np.mean(late), rel=0.08)


def test_a_design_on_one_trace_holds_on_a_fresh_one():
    measured, fresh = gauss_markov(300_000, 0.9, 1), fbl.Empirical(gauss_markov(3_000_000, 0.9, 2))
    link, late = {"m": 200, "snr_db": 10, "delay": 20}, {}
    for memory in (True, False):
        design = fbl.max_arrival_rate(**link, violation=1e-3, fading=fbl.Empirical(measured, memory=memory))
        found = {"arrival_rate": float(design.arrival_rate), "eps": float(design.eps)}
        late[memory] = fbl.simulate(
            **link, **found, fading=fresh, method="replay", blocks=3 * 10**6
        ).violation
    assert 1e-4 < late[True] < 2e-3 < 0.05 < late[False]


@pytest.mark.parametrize(
    ("law", "doppler", "of_gains", "expected"),
    [
        (fbl.Nakagami(shape=1.7, correlation=0.9), None, np.exp, 0.81 ** np.arange(1, 12)),
        (fbl.LogNormal(sigma_db=6, correlation=0.9), None, np.asarray, 0.9 ** np.arange(1, 12)),
        (fbl.Rayleigh(branches=2), 0.1, np.exp, special.j0(0.2 * np.pi * np.arange(1, 12)) ** 2),
    ],
)
def test_drawn_paths_have_their_mean_and_correlation(law, doppler, of_gains, expected):
    chunks = path_of(law, np.random.default_rng(0), doppler)
    u = np.concatenate([next(chunks) for _ in range(16)])
    x = of_gains(u)
    assert np.exp(u).mean() == pytest.approx(law.branches, rel=0.03)
    np.testing.assert_allclose([np.corrcoef(x[k:], x[:-k])[0, 1] for k in range(1, 12)], expected, atol=0.02)


def test_a_design_for_a_doppler_shift_is_safe_under_clarkes_model():
    design = fbl.design(m=200, snr_db=10, delay=20, violation=1e-3, doppler=0.1, eps=0.01, check=True)
    assert design.check.method == "plain" and design.check.interval[1] < 1e-3

"""Packets, and the violation as an answer."""

import jax
import numpy as np
import oracle
import oracle_memory
import pytest
from scipy import optimize

import fbljax as fbl

KINDS = {"periodic": fbl.Periodic, "poisson": fbl.Poisson}
TRAFFICS = [None, fbl.Periodic(bits=256), fbl.Poisson(bits=256)]
# Computed apart from fbljax, for 256 bits, m = 200 and eps = 0.01: the bound, and 2e7 simulated blocks.
REFERENCE = [
    ("periodic", 0.256, 3, 5, 0.01234492264, 0.0024),
    ("periodic", 0.256, 6, 3, 0.04994023265, 0.011),
    ("periodic", 0.64, 3, 10, 1.189655987e-05, 4.4e-06),
    ("poisson", 0.256, 5, 5, 0.0170679649, 0.0022),
    ("poisson", 1.28, 8, 8, 0.002983508649, 0.001),
    ("poisson", 1.92, 8, 20, 0.01149133178, 0.0085),
]


def scanned_bound(rate_at, traffic, *, arrival_rate, m, delay):
    """The least bound over theta, by a dense scan of the equations."""
    bits = traffic.bits if traffic else 0

    def log_arrivals(theta):
        is_random = isinstance(traffic, fbl.Poisson)
        return m * arrival_rate * (np.expm1(theta * bits) / bits if is_random else theta)

    def log_bound(theta):
        burst = theta * bits + log_arrivals(theta) * isinstance(traffic, fbl.Poisson)
        return burst - delay * theta * m * rate_at(theta)

    most = optimize.brentq(lambda x: log_arrivals(x) - x * m * rate_at(x), 1e-7, 0.5, xtol=1e-14)
    inner = optimize.minimize_scalar(log_bound, bounds=(0, most), options={"xatol": 1e-7 * most})
    return np.exp(min(log_bound(most), inner.fun, 0))


@pytest.mark.parametrize("kind", KINDS)
def test_reference_values(backend, kind):
    arrival_rate, snr_db, delay, bound, _ = np.array([row[1:] for row in REFERENCE if row[0] == kind]).T
    found = fbl.delay_violation(
        traffic=KINDS[kind](bits=256), arrival_rate=arrival_rate, m=200, snr_db=snr_db, eps=0.01, delay=delay
    )
    np.testing.assert_allclose(found.violation, bound, rtol=1e-8)


@pytest.mark.parametrize(("kind", "arrival_rate", "snr_db", "delay", "bound", "late"), REFERENCE)
def test_simulated_reference_values(kind, arrival_rate, snr_db, delay, bound, late):
    link = {"arrival_rate": arrival_rate, "m": 200, "snr_db": snr_db, "eps": 0.01, "delay": delay}
    run = fbl.simulate(**link, traffic=KINDS[kind](bits=256), blocks=10**6, method="importance")
    assert run.violation == pytest.approx(late, rel=0.07 if late > 1e-4 else 0.3)
    assert run.bound == pytest.approx(bound, rel=1e-6)


@pytest.mark.parametrize("traffic", TRAFFICS, ids=repr)
@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_violation_against_a_scan(traffic, correlation):
    link, target = {"m": 200, "snr_db": 9, "eps": 0.003}, {"arrival_rate": 0.5, "m": 200, "delay": 12.5}

    def rate_at(theta):
        if correlation:
            return oracle_memory.dense(theta=theta, **link, clip=True, correlation=correlation, order=7)
        return oracle.dense(theta=theta, **link, clip=True)

    found = fbl.delay_violation(
        **link | target, traffic=traffic, fading=fbl.Rayleigh(correlation=correlation)
    )
    assert found.stable and found.violation == pytest.approx(
        scanned_bound(rate_at, traffic, **target), rel=1e-5
    )


@pytest.mark.parametrize("traffic", TRAFFICS, ids=repr)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rate": "optimal"},
        {"ideal": True},
        {"eps": 1e-3, "codewords": 2, "power": "tang-zhang"},
        pytest.param({"fading": fbl.Nakagami(shape=2, correlation=0.7)}, marks=pytest.mark.slow),
        {"fading": fbl.MarkovFading([0.1, 1], [[0.5, 0.5], [0.1, 0.9]])},
    ],
    ids=str,
)
def test_the_three_questions_agree(traffic, options):
    link = {"m": 200, "delay": np.array([8, 30]), "traffic": traffic} | options
    snr_db = fbl.min_snr(**link, arrival_rate=0.9, violation=1e-4).snr_db
    np.testing.assert_allclose(
        fbl.delay_violation(**link, arrival_rate=0.9, snr_db=snr_db).violation, 1e-4, 1e-6
    )
    carried = fbl.max_arrival_rate(**link, snr_db=snr_db + 1e-9, violation=1e-4).arrival_rate
    assert (carried >= 0.9 - 1e-6).all()  # a packet's own delay can set the SNR, with room for more traffic
    late = fbl.delay_violation(
        **link, arrival_rate=np.outer([1 - 1e-6, 1.001], carried), snr_db=snr_db + 1e-9
    )
    assert (late.violation[0] <= 1.00001e-4).all() and (late.violation[1] > 1e-4).all()


@pytest.mark.parametrize("traffic", TRAFFICS, ids=repr)
def test_the_best_eps_against_a_scan(traffic):
    link = {"arrival_rate": 0.4, "m": 200, "snr_db": 8, "delay": 6, "traffic": traffic}
    best, scan = fbl.delay_violation(**link), fbl.delay_violation(**link, eps=np.geomspace(1e-7, 0.5, 500))
    assert scan.violation.min() * 0.999 <= best.violation <= scan.violation.min() * (1 + 1e-9)


@pytest.mark.parametrize("traffic", TRAFFICS, ids=repr)
def test_an_unstable_queue_is_always_late(traffic):
    found = fbl.delay_violation(arrival_rate=[1, 5], m=200, snr_db=10, delay=10, traffic=traffic)
    assert found.stable.tolist() == [True, False] and found.violation[1] == 1 and np.isnan(found.theta[1])


def test_small_packets_are_a_fluid():
    link = {"m": 200, "snr_db": 10, "delay": 5, "violation": 1e-5}
    carried = fbl.max_arrival_rate(**link, traffic=fbl.Periodic(bits=[1e-6, 64, 256])).arrival_rate
    assert carried[0] == pytest.approx(float(fbl.max_arrival_rate(**link).arrival_rate), rel=1e-7)
    assert (np.diff(carried) < 0).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("correlation", [0, pytest.param(0.6, marks=pytest.mark.slow)])
def test_derivatives(kind, correlation):
    def log_late(x):
        traffic, law = KINDS[kind](bits=256 * x[0]), fbl.Rayleigh(correlation=correlation)
        late = fbl.delay_violation(
            arrival_rate=x[1], snr_db=x[2], m=200, delay=6, eps=0.003, traffic=traffic, fading=law
        )
        return jax.numpy.log(late.violation)

    gradient = jax.jit(jax.grad(log_late))
    for x in np.array([[1, 0.1, 9], [1, 1.2, 9]]):  # theta is free, or held by the load
        expected = [(log_late(x + step) - log_late(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(gradient(x), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("traffic", TRAFFICS, ids=repr)
@pytest.mark.parametrize(
    ("sought", "function"),
    [("violation", fbl.delay_violation), ("snr_db", fbl.min_snr), ("arrival_rate", fbl.max_arrival_rate)],
)
def test_a_sweep_finds_the_third(traffic, sought, function):
    three = {
        "snr_db": np.arange(0, 20, 0.5),
        "arrival_rate": np.linspace(0.1, 2, 12),
        "violation": [1e-7, 1e-5, 1e-3],
    }
    axes = {name: x for name, x in three.items() if name != sought} | {"delay": np.arange(3, 30, 2)}
    ds = fbl.sweep(**axes, m=200, traffic=traffic)
    points = ds[sought].to_dataframe().reset_index().sample(30, random_state=1)
    expected = function(**{name: points[name].to_numpy() for name in axes}, m=200, traffic=traffic)
    np.testing.assert_allclose(
        points[sought], getattr(expected, sought), rtol=1e-6, atol=1e-7 * (sought == "snr_db")
    )
    assert ds.accuracy_met


@pytest.mark.parametrize("ending", ["csv", "nc", "mat", "zarr"])
@pytest.mark.parametrize("given", [["--snr-db", "3,9"], ["--violation", "1e-5,1e-3"]])
def test_results_in_units_survive_a_file(tmp_path, ending, given):
    from fbljax.cli.main import main

    flags = [
        "--m",
        "200",
        "--bandwidth",
        "1MHz",
        "--delay",
        "0.6ms,1ms,2ms",
        "--packet",
        "32B",
        "--every",
        "1ms",
    ]
    assert main(["sweep", *flags, *given, "--out", str(tmp_path / f"r.{ending}")]) == 0
    ds = fbl.load(tmp_path / f"r.{ending}")
    expected = fbl.sweep(
        m=200,
        delay=[3, 5, 10],
        arrival_rate=0.256,
        traffic=fbl.Periodic(bits=256),
        **{given[0][2:].replace("-", "_"): [float(x) for x in given[1].split(",")]},
    )
    sought = "violation" if given[0] == "--snr-db" else "snr_db"
    np.testing.assert_allclose(ds[sought], expected[sought], rtol=1e-9)
    if ending != "zarr":
        np.testing.assert_allclose(ds.delay_s[:, 0], [6e-4, 1e-3, 2e-3])
    assert (ds.bits, ds.bandwidth, ds.traffic) == (256, 1e6, "Periodic")
    fbl.plot(ds, tmp_path / "r.png")


def test_a_design_is_an_object():
    link = {"m": 200, "delay": 5, "arrival_rate": 0.256, "traffic": fbl.Periodic(bits=256)}
    design = fbl.design(**link, violation=1e-5, bandwidth=1e6, check=True)
    assert design.snr_db == pytest.approx(float(fbl.min_snr(**link, violation=1e-5).snr_db), abs=1e-7)
    assert (design.delay_s, design.arrival_bps) == pytest.approx((1e-3, 256e3))
    assert 1e-6 < design.check.violation < 1e-5 == pytest.approx(design.check.bound)
    back = fbl.design(**link, snr_db=design.snr_db)
    assert back.solved_for == "violation" and back.violation == pytest.approx(1e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fbl.Periodic(bits=0), "bits = 0"),
        (lambda: fbl.min_snr(arrival_rate=1, m=200, delay=5, violation=0.1, traffic="poisson"), "traffic ="),
        (lambda: fbl.sweep(m=200, delay=5, snr_db=0, arrival_rate=1, violation=0.1), "give two of"),
        (lambda: fbl.design(m=200, delay=5, arrival_rate=1), "give two of"),
        (lambda: fbl.sweep(m=200, theta=0.1, snr_db=0, eps=0.1, traffic=fbl.Poisson(bits=8)), "traffic"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

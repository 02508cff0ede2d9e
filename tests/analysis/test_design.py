import jax
import numpy as np
import oracle
import pytest
from oracle import assert_close, each

import fbljax as fbl

# Roots of theta·m·R_E·delay = −ln(violation) on dense Gauss-Legendre panels, at the best eps.
TARGETS = {"m": [200, 200, 100, 1000], "delay": [5, 5, 10, 20], "violation": [1e-3, 1e-5, 1e-9, 1e-6]}
SNR_DB = np.array([10.0, 10, 20, 0])
ARRIVAL_RATE = np.array([2.08812313, 1.53617345, 4.69608707, 0.609358025])
THETA = np.array([0.00330811683, 0.00749454788, 0.00441287939, 0.00113361193])
EPS = np.array([0.0067628, 0.0040002, 0.0028048, 0.012241])


def test_known_designs(backend):
    design = fbl.max_arrival_rate(**TARGETS, snr_db=SNR_DB)
    assert design.feasible.all() and design.rate is None
    assert_close(design.arrival_rate, ARRIVAL_RATE, 1e-8 * ARRIVAL_RATE)
    assert_close(design.theta, THETA, 1e-8 * THETA)
    assert_close(design.eps, EPS, 2e-5 * EPS)


def test_min_snr_inverts_it():
    design = fbl.min_snr(**TARGETS, arrival_rate=ARRIVAL_RATE)
    assert design.feasible.all()
    assert_close(design.snr_db, SNR_DB, 1e-6)
    assert_close(design.eps, EPS, 2e-5 * EPS)


def test_deep_fades_make_a_one_block_target_impossible():
    # A block serves nothing when it is lost or its rate is negative, and no eps makes both that rare.
    design = fbl.max_arrival_rate(**TARGETS | {"delay": [1, 5, 1, 1]}, snr_db=SNR_DB)
    assert design.feasible.tolist() == [False, True, False, False]
    assert design.arrival_rate[0] == 0 and np.isnan(design.theta[0]) and np.isnan(design.eps[0])


def test_a_sweep_meets_the_bound_exactly_and_marks_impossible_targets():
    grid = {"delay": [5, 50], "violation": [1e-5, 1e-3], "snr_db": [15, 60], "eps": [0.01, 0.1]}
    ds = fbl.sweep(**grid, m=200, fading=fbl.Nakagami(shape=2), gradient="snr_db")
    assert ds.arrival_rate.dims == tuple(grid) and ds.attrs["accuracy_met"]
    frame = ds.to_dataframe().reset_index()
    assert (frame.feasible == ~((frame.eps == 0.1) & (frame.delay == 5) & (frame.violation == 1e-5))).all()
    frame = frame[frame.feasible]
    points = {name: frame[name].to_numpy() for name in ("theta", "m", "snr_db", "eps")}
    assert_close(frame.arrival_rate, each(oracle.dense, points, shape=2, clip=True))
    assert_close(frame.theta * 200 * frame.arrival_rate * frame.delay, -np.log(frame.violation.to_numpy()))

    up, down = (
        fbl.sweep(
            **grid | {"snr_db": np.add(grid["snr_db"], step)},
            m=200,
            fading=fbl.Nakagami(shape=2),
            gradient="snr_db",
        )
        for step in (1e-3, -1e-3)
    )
    assert_close(ds.grad_snr_db, (up.arrival_rate.values - down.arrival_rate.values) / 2e-3, 1e-6)


@pytest.mark.slow
def test_min_snr_and_its_best_eps_have_gradients():
    def design(arrival_rate):
        found = fbl.min_snr(arrival_rate=arrival_rate, m=100, delay=4, violation=1e-6, fading=fbl.NoFading())
        return found.snr_db, found.eps

    both = jax.jit(lambda x: jax.jvp(design, (x,), (1.0,)))
    expected = (np.array(both(1.0001)[0]) - np.array(both(0.9999)[0])) / 2e-4
    assert_close(both(1.0)[1], expected, 1e-6 * np.abs(expected))


def test_a_fixed_rate_cannot_carry_more_than_itself():
    design = fbl.min_snr(
        arrival_rate=[0.9, 1, 1.1], rate=1, m=100, delay=4, violation=1e-6, fading=fbl.NoFading()
    )
    assert design.feasible.tolist() == [True, False, False] and design.eps is None
    assert np.isposinf(design.snr_db[1:]).all()


@pytest.mark.parametrize(
    ("function", "change", "message"),
    [
        (fbl.max_arrival_rate, {"violation": 1}, "violation = 1 "),
        (fbl.max_arrival_rate, {"delay": 0}, "delay = 0 "),
        (fbl.max_arrival_rate, {"clip": False}, "always clipped"),
        (fbl.max_arrival_rate, {"eps": 0.1, "rate": 1}, "got eps and rate"),
        (fbl.sweep, {"theta": 0.1}, "got theta and delay and violation"),
        (fbl.sweep, {"violation": None}, "got delay"),
    ],
)
def test_bad_targets_are_refused(function, change, message):
    with pytest.raises(ValueError, match=message):
        function(**{"m": 200, "snr_db": 10, "delay": 5, "violation": 1e-3} | change)

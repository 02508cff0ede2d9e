"""Fading with memory, and packets: warm, float64, end to end."""

from functools import partial

import numpy as np

import fbljax as fbl
from benchmarks.grids import COLUMNS, row
from benchmarks.solvers import TARGETS
from benchmarks.timing import error, race, sample, table
from tests import oracle, oracle_memory

GRID = {
    "theta": np.geomspace(1e-4, 0.1, 20),
    "m": np.geomspace(100, 1000, 5),
    "snr_db": np.linspace(-10, 30, 50),
    "eps": np.geomspace(1e-6, 0.3, 20),
}
CORRELATION, PROMISE, SAMPLE = 0.9, 1e-6, 40


def _eigenvalues(points: dict[str, np.ndarray], kernel: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The peer: one dense kernel for all points, and LAPACK's largest eigenvalue for each."""
    u, logs = kernel

    def solve(snr_db: float, **point: float) -> float:
        halves = oracle_memory.log_psi(np.exp(u) * 10 ** (snr_db / 10), **point) / 2
        return -oracle_memory.log_root(logs + np.add.outer(halves, halves)) / (point["theta"] * point["m"])

    return oracle.each(solve, points)


def memory() -> None:
    (index, points), law = sample(GRID, SAMPLE), fbl.Rayleigh(correlation=CORRELATION)
    exact = oracle.each(oracle_memory.dense, points, correlation=CORRELATION, order=16)
    for order in range(3, 17):  # the fewest nodes that keep the promise
        peer = partial(_eigenvalues, points, oracle_memory.kernel(correlation=CORRELATION, order=order))
        if float(error(peer(), exact)) <= PROMISE:
            break
    ours = partial(fbl.sweep, **GRID, fading=law)
    seconds, found = race(ours, peer, rounds=5), ours().effective_rate
    cells = row(f"{found.size:,} points", [seconds[0] / found.size, seconds[1] / SAMPLE], 1)
    errors = [error(values, exact) for values in (found.values[index], peer())]
    table(f"Correlation {CORRELATION}, against a dense eigenvalue solve", COLUMNS, [cells + errors])


def packets() -> None:
    one = {"m": 200, "delay": 5, "violation": 1e-5}
    lateness = {name: x for name, x in TARGETS.items() if name != "violation"}
    needs = {name: x for name, x in TARGETS.items() if name != "snr_db"}
    loads = {"arrival_rate": np.linspace(0.05, 3, 100)}
    works = {
        "one max_arrival_rate": partial(fbl.max_arrival_rate, **one, snr_db=12),
        "one min_snr": partial(fbl.min_snr, **one, arrival_rate=0.256),
        "one whole design": lambda traffic: fbl.design(**one, arrival_rate=0.256, traffic=traffic).snr_db,
        "20,000 traffics": partial(fbl.sweep, **TARGETS),
        "20,000 SNRs": partial(fbl.sweep, **needs, **loads),
        "20,000 violations": partial(fbl.sweep, **lateness, arrival_rate=[0.1, 0.3, 1, 2]),
    }
    rows = []
    for name, work in works.items():
        traffics = (None, fbl.Periodic(bits=256), fbl.Poisson(bits=256))
        fluid, *others = race(*(partial(work, traffic=traffic) for traffic in traffics), rounds=5)
        rows.append([name, f"{fluid * 1e3:.0f}", *(f"{seconds / fluid:.1f}" for seconds in others)])
    table("Packets", ["work", "fluid, ms", "periodic over fluid", "Poisson over fluid"], rows)

"""Design studies: one jitted step over 200 unrelated links, a sum of results with its gradient."""

import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import fbljax as fbl
from benchmarks import study_peer
from benchmarks.timing import error, race, table
from tests import oracle, oracle_memory

_DRAWS = np.random.default_rng(0).uniform(size=(5, 200))
SNR_DB = 5 + 25 * _DRAWS[0]
M = np.round(10 ** (2 + _DRAWS[1]))
DELAY = np.round(10 ** (0.9 + _DRAWS[2]))
VIOLATION = 10 ** (-6 + 4 * _DRAWS[3])
SHAPE = 0.7 + 3.3 * _DRAWS[4]
THETA = -np.log(VIOLATION) / (2 * DELAY * M)
TARGET = {"m": M, "delay": DELAY, "violation": VIOLATION}
_CHECKED = 12  # links


def _peer(snr_db: jax.Array) -> jax.Array:
    return study_peer.traffic(snr_db, M, DELAY, VIOLATION, SHAPE)


def _exact(reference: Callable = oracle.dense, clip: bool = False, **numbers: np.ndarray) -> np.ndarray:
    """The tests' integral at the first few links."""
    numbers = {"theta": THETA, "m": M, "snr_db": SNR_DB, "shape": SHAPE} | numbers
    points = {name: np.asarray(x)[:_CHECKED] for name, x in numbers.items() if x is not None}
    return oracle.each(reference, points, clip=clip)


def _errors() -> dict[str, str]:
    """For the rows that have an oracle, the result against its rate at the optimum that was found."""
    law = fbl.Nakagami(shape=SHAPE)
    link = {"theta": THETA, "m": M, "snr_db": SNR_DB, "fading": law}

    def jitted(function: Callable, **arguments: object) -> tuple:
        return jax.jit(lambda snr_db: function(**arguments | {"snr_db": snr_db}))(SNR_DB)

    traffic = jitted(fbl.max_arrival_rate, **TARGET, fading=law)
    eps, rate = jitted(fbl.optimal_eps, **link), jitted(fbl.optimal_rate, **link)
    slow = jitted(fbl.max_arrival_rate, **TARGET, fading=fbl.Rayleigh(correlation=0.9))
    carried = _exact(clip=True, theta=traffic.theta, eps=traffic.eps)
    with_memory = partial(oracle_memory.dense, correlation=0.9)
    pairs = {
        "peer": (_peer(SNR_DB), carried),
        "traffic": (traffic.arrival_rate, carried),
        "best eps": (eps.effective_rate, _exact(eps=eps.eps)),
        "best rate": (rate.effective_rate, _exact(rate=rate.rate)),
        "memory": (slow.arrival_rate, _exact(with_memory, True, theta=slow.theta, eps=slow.eps, shape=None)),
    }
    return {name: error(found[:_CHECKED], exact) for name, (found, exact) in pairs.items()}


def _first_step(f: Callable, x: np.ndarray) -> tuple[Callable, float]:
    """The step, and the seconds of its first call, which traces and compiles."""
    step = partial(jax.jit(jax.value_and_grad(lambda x: f(x).sum())), x)
    start = time.perf_counter()
    jax.block_until_ready(step())
    return step, time.perf_counter() - start


def main() -> None:
    law = fbl.Nakagami(shape=SHAPE)
    link = {"theta": THETA, "m": M, "fading": law}
    packets = TARGET | {"traffic": fbl.Periodic(bits=256), "fading": law}
    slow = TARGET | {"fading": fbl.Rayleigh(correlation=0.9)}
    studies = {
        "traffic": lambda x: fbl.max_arrival_rate(snr_db=x, fading=law, **TARGET).arrival_rate,
        "best eps": lambda x: fbl.optimal_eps(snr_db=x, **link).effective_rate,
        "best rate": lambda x: fbl.optimal_rate(snr_db=x, **link).effective_rate,
        "Tang-Zhang": lambda x: fbl.effective_rate(snr_db=x, eps=1e-3, power="tang-zhang", **link),
        "optimal power": lambda x: fbl.optimal_eps(snr_db=x - 15, power="optimal", **link).effective_rate,
        "SNR for packets": lambda x: fbl.min_snr(arrival_rate=x / 30, **packets).snr_db,
        "memory": lambda x: fbl.max_arrival_rate(snr_db=x, **slow).arrival_rate,
    }
    peer, peer_first = _first_step(_peer, SNR_DB)
    timed = {name: _first_step(study, SNR_DB) for name, study in studies.items()}
    errors = _errors()
    rows = []
    for name, (step, first) in timed.items():
        later, peer_later = race(step, peer, rounds=5)
        times = [
            f"{first:.1f}",
            f"{first / peer_first:.1f}",
            f"{later * 1e3:.1f}",
            f"{later / peer_later:.1f}",
        ]
        rows.append([name, *times, errors.get(name, "")])
    rows.append(["the peer", f"{peer_first:.1f}", "1", f"{peer_later * 1e3:.1f}", "1", errors["peer"]])
    header = ["study", "first step, s", "over the peer's", "later steps, ms", "over the peer's", "error"]
    table("Design studies", header, rows)


def expensive_codes() -> None:
    def cut_off_bound(snr: jax.Array, m: jax.Array, rate: jax.Array) -> jax.Array:
        return jnp.minimum(2 ** (m * (rate - jnp.log2(1 + snr / 2))), 1)

    design = partial(fbl.max_arrival_rate, m=200, delay=10, violation=1e-5, eps="adaptive")
    calls = {
        "a design with a CustomCode": lambda: design(snr_db=10, code=fbl.CustomCode(cut_off_bound)),
        "a gradient under the achievable bound": partial(
            jax.jit(jax.grad(lambda snr_db: design(snr_db=snr_db, code="achievable").arrival_rate)), 10.0
        ),
    }
    rows = []
    for name, call in calls.items():
        start = time.perf_counter()
        jax.block_until_ready(call())
        rows.append([name, f"{time.perf_counter() - start:.1f}"])
    table('First calls at eps="adaptive"', ["call", "seconds"], rows)

"""Power control, delay targets and a design study: warm, float64, end to end."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fbljax as fbl
from benchmarks import peers, power_peers
from benchmarks.grids import COLUMNS, LINKS, peer_of, row, sweep_of
from benchmarks.timing import error, race, sample, table
from experiments import power_sharing
from tests import oracle

TARGETS = {
    "delay": np.geomspace(2, 100, 10),
    "violation": np.geomspace(1e-9, 1e-2, 4),
    "m": LINKS["m"][::5],
    "snr_db": LINKS["snr_db"],
}


def _design_error(ds: Any, gains: np.ndarray | None = None) -> str:
    """How far the rate at the theta and eps that were found is from the traffic that they are to carry."""
    frame = ds.to_dataframe().reset_index().query("feasible").sample(60, random_state=0)
    points = {name: frame[name].to_numpy() for name in ("theta", "m", "snr_db")} | {
        "eps": frame.eps_opt.to_numpy()
    }
    return error(
        frame.arrival_rate,
        oracle.each(oracle.dense if gains is None else oracle.sample_average(gains), points, clip=True),
    )


def power_and_delay() -> None:
    rows = []
    for name, grid, options, peer, reference in (
        (
            "Tang-Zhang grid",
            power_peers.TANG_ZHANG_GRID,
            {"power": "tang-zhang"},
            power_peers.tang_zhang,
            oracle.tang_zhang,
        ),
        (
            "optimal power, best eps",
            power_peers.OPTIMAL_GRID,
            {"power": "optimal", "eps": "optimal"},
            power_peers.best_under_optimal_power,
            oracle.optimal_power,
        ),
    ):
        ours, theirs = sweep_of(grid, **options), partial(peer, *map(jnp.asarray, grid.values()))
        seconds, ds, (index, points) = (
            race(ours, theirs, rounds=15),
            fbl.sweep(**grid, **options),
            sample(grid, 24),
        )
        exact = oracle.each(
            reference, points | ({"eps": ds.eps_opt.values[index]} if "eps_opt" in ds else {})
        )
        errors = [error(np.asarray(values)[index], exact) for values in (ds.effective_rate, theirs())]
        rows.append(row(name, seconds, ds.effective_rate.size) + errors)

    ours, theirs = race(partial(fbl.sweep, **TARGETS), peer_of(peers.best_variable_point, LINKS), rounds=15)
    rows.append(
        [
            *row("20,000 delay targets", [ours / 20_000, theirs / 100_000], 1),
            _design_error(fbl.sweep(**TARGETS)),
            "",
        ]
    )
    table("Power and delay", COLUMNS, rows)


def measured() -> None:
    gains = np.random.default_rng(0).exponential(size=10**5)
    trace = fbl.Empirical(gains)
    rivals = [partial(fbl.sweep, **TARGETS, fading=law) for law in (None, trace)]
    seconds = race(*rivals, rounds=2)
    rows = [
        [name, f"{spent * 1e3:.0f}", f"{spent / seconds[0]:.1f}", _design_error(rival(), samples)]
        for name, spent, rival, samples in zip(
            ("Rayleigh", "100,000 samples"), seconds, rivals, (None, gains), strict=True
        )
    ]
    table("20,000 delay targets", ["law", "ms", "time over Rayleigh", "error"], rows)


def study() -> None:
    def loss(logits: jax.Array) -> jax.Array:
        return -jnp.log(power_sharing.traffic(jax.nn.softmax(logits), "optimal")).sum()

    optimiser, logits = optax.adam(0.1), jnp.zeros(len(power_sharing.LINKS))
    step = partial(
        jax.jit(lambda x, state: optimiser.update(jax.grad(loss)(x), state)), logits, optimiser.init(logits)
    )
    start = time.perf_counter()
    jax.block_until_ready(step())
    first, (warm, value) = time.perf_counter() - start, race(step, partial(jax.jit(loss), logits))
    rows = [[f"{first:.1f}", f"{warm * 1e3:.1f}", f"{warm / value:.2f}"]]
    table(
        "One optax step of the power-sharing study",
        ["first, s", "warm, ms", "time over the loss alone"],
        rows,
    )

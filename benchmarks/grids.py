"""Sweeps and the core against their peers: warm, float64, end to end with the Dataset and the recheck."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbljax as fbl
from benchmarks import peers
from benchmarks.peers import STANDARD_GRID, nested_vmap
from benchmarks.timing import error, exact, race, sample, table
from tests import oracle

LINKS = {name: STANDARD_GRID[name] for name in ("theta", "m", "snr_db")}
POINTS = 4_000_000
COLUMNS = ["work", "fbljax, ns", "peer, ns", "speed-up", "our error", "peer's error"]


def sweep_of(grid: dict[str, Any], **options: Any) -> Callable[[], np.ndarray]:
    return lambda: fbl.sweep(**grid, **options).effective_rate.values


def peer_of(point: Callable, grid: dict[str, np.ndarray]) -> Callable[[], jax.Array]:
    return partial(nested_vmap(point, len(grid)), *map(jnp.asarray, grid.values()))


def headline() -> None:
    index, points = sample(STANDARD_GRID)
    reference = exact(points)
    rivals = {"fbljax": sweep_of(STANDARD_GRID), "nested vmap": peer_of(peers.variable_point, STANDARD_GRID)}
    axes = dict(zip(STANDARD_GRID, map(jnp.asarray, np.ix_(*STANDARD_GRID.values())), strict=True))
    rivals["fbljax, broadcast through jit"] = partial(jax.jit(lambda axes: fbl.effective_rate(**axes)), axes)
    slow = {
        "NumPy, 100-node Gauss-Laguerre": partial(peers.numpy_gauss_laguerre, *STANDARD_GRID.values()),
        "scipy.integrate.quad, on the sample": lambda: np.array(
            list(map(peers.scipy_quad, *points.values()))
        ),
    }
    seconds = race(*rivals.values(), rounds=25) + race(*slow.values(), rounds=1)
    rows = []
    for (name, rival), time in zip((rivals | slow).items(), seconds, strict=True):
        values = np.asarray(rival())
        each, values = time / values.size, values[index] if values.size == POINTS else values
        rows.append(
            [name, f"{each * 1e9:,.1f}", f"{each * POINTS / seconds[0]:,.1f}", error(values, reference)]
        )
    table("The standard grid", ["method", "ns a point", "time over fbljax", "error"], rows)


def row(name: str, seconds: list[float], size: int) -> list[str]:
    return [name, *(f"{time / size * 1e9:,.1f}" for time in seconds), f"{seconds[1] / seconds[0]:.1f}"]


def schemes() -> None:
    rows = []
    for name, grid, options, point in (
        ("best eps", LINKS, {"eps": "optimal"}, peers.best_variable_point),
        ("best fixed rate", LINKS, {"rate": "optimal"}, peers.best_fixed_point),
        ("fixed-rate grid", LINKS | {"rate": peers.FIXED_RATES}, {}, peers.fixed_point),
        ("clip=True grid", STANDARD_GRID, {"clip": True}, peers.clipped_point),
    ):
        ours, theirs = sweep_of(grid, **options), peer_of(point, grid)
        seconds = race(ours, theirs, rounds=3 if "rate" in options else 15)
        ds, (index, points) = fbl.sweep(**grid, **options), sample(grid)
        points |= {key: ds[f"{key}_opt"].values[index] for key in options if key != "clip"}
        reference = exact(points, clip="clip" in options)
        errors = [error(np.asarray(values)[index], reference) for values in (ds.effective_rate, theirs())]
        rows.append(row(name, seconds, ds.effective_rate.size) + errors)

    random = np.random.default_rng(0)
    points = {name: jnp.asarray(random.choice(axis, 10**6)) for name, axis in STANDARD_GRID.items()}
    core = partial(jax.jit(lambda points: fbl.effective_rate(**points)), points)
    plain = partial(jax.jit(jax.vmap(peers.variable_point)), *points.values())
    reference = exact({name: np.asarray(x[:200]) for name, x in points.items()})
    errors = [error(rival()[:200], reference) for rival in (core, plain)]
    rows.append(row("a million unrelated points, jitted core", race(core, plain, rounds=3), 10**6) + errors)
    table("Other work", COLUMNS, rows)


def shapes() -> None:
    link, count = {"theta": 0.01, "m": 200.0, "snr_db": 10.0}, 400_000
    one, thetas = link | {"eps": 1e-3}, np.geomspace(1e-4, 1, count)
    tall = {"theta": thetas[::1000], "m": LINKS["m"], "snr_db": 10.0}
    eps, rates = {"eps": STANDARD_GRID["eps"]}, {"rate": peers.FIXED_RATES}
    variable, rows = (peers.variable_point, {}), []
    for name, grid, (point, options) in (
        ("one SNR, 40,000 points", STANDARD_GRID | {"snr_db": 10.0}, variable),
        ("one SNR, 400,000 points", tall | eps, variable),
        ("the same, clipped", tall | eps, (peers.clipped_point, {"clip": True})),
        ("the same, at fixed rates", tall | rates, (peers.fixed_point, {})),
        ("one SNR, 10,000 best eps", tall, (peers.best_variable_point, {"eps": "optimal"})),
        ("one axis of 400,000 SNRs", one | {"snr_db": np.linspace(-10, 30, count)}, variable),
        ("one axis of 400,000 thetas", one | {"theta": thetas}, variable),
        ("one axis of 400,000 eps", one | {"eps": np.geomspace(1e-9, 0.3, count)}, variable),
        ("100 points", one | {"theta": thetas[::40_000], "snr_db": np.linspace(-10, 30, 10)}, variable),
    ):
        theirs = peer_of(point, {key: np.atleast_1d(axis) for key, axis in grid.items()})
        seconds = race(sweep_of(grid, **options), theirs, rounds=15)
        rows.append([name, *(f"{time * 1e3:.2f}" for time in seconds), f"{seconds[1] / seconds[0]:.2f}"])
    table("Other shapes", ["grid", "fbljax, ms", "nested vmap, ms", "speed-up"], rows)


def laws() -> None:
    gains = np.random.default_rng(0).exponential(size=10**6)
    cases = {
        "Rayleigh": {},
        "Rician, k = 10": {"fading": fbl.Rician(k=10)},
        "a million-sample trace": {"fading": fbl.Empirical(gains)},
        "Rayleigh, with the gradient by snr_db": {"gradient": "snr_db"},
    }
    rivals = [sweep_of(STANDARD_GRID, **options) for options in cases.values()]
    seconds = race(*rivals, rounds=15)
    index, points = sample(STANDARD_GRID, 60)

    references = [
        exact(points),
        exact(points, k=10),
        oracle.each(oracle.sample_average(gains), points),
        exact(points),
    ]
    rows = [
        [name, f"{time / POINTS * 1e9:.1f}", f"{time / seconds[0]:.2f}", error(rival()[index], reference)]
        for name, time, rival, reference in zip(cases, seconds, rivals, references, strict=True)
    ]
    table("The standard grid under other laws", ["case", "ns a point", "time over Rayleigh", "error"], rows)

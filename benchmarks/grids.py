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
from fbljax.numerics.elementary import log
from fbljax.sweeps.devices import tile_jit
from fbljax.sweeps.nodes import PLAIN_GRAIN
from fbljax.sweeps.threads import run_jobs
from tests import oracle

LINKS = {name: STANDARD_GRID[name] for name in ("theta", "m", "snr_db")}
POINTS = 4_000_000


def _sweep(grid: dict[str, Any], **options: Any) -> Callable[[], np.ndarray]:
    return lambda: fbl.sweep(**grid, **options).effective_rate.values


def _peer(point: Callable, grid: dict[str, np.ndarray]) -> Callable[[], jax.Array]:
    return partial(nested_vmap(point, len(grid)), *map(jnp.asarray, grid.values()))


def headline() -> None:
    index, points = sample(STANDARD_GRID)
    reference = exact(points)
    rivals = {"fbljax": _sweep(STANDARD_GRID), "nested vmap": _peer(peers.variable_point, STANDARD_GRID)}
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


def _row(name: str, seconds: list[float], size: int) -> list[str]:
    return [name, *(f"{time / size * 1e9:,.1f}" for time in seconds), f"{seconds[1] / seconds[0]:.1f}"]


def schemes() -> None:
    rows = []
    for name, grid, options, point in (
        ("best eps", LINKS, {"eps": "optimal"}, peers.best_variable_point),
        ("best fixed rate", LINKS, {"rate": "optimal"}, peers.best_fixed_point),
        ("fixed-rate grid", LINKS | {"rate": peers.FIXED_RATES}, {}, peers.fixed_point),
        ("clip=True grid", STANDARD_GRID, {"clip": True}, peers.clipped_point),
    ):
        ours, theirs = _sweep(grid, **options), _peer(point, grid)
        seconds = race(ours, theirs, rounds=3 if grid is LINKS else 15)
        ds, (index, points) = fbl.sweep(**grid, **options), sample(grid)
        points |= {key: ds[f"{key}_opt"].values[index] for key in options if key != "clip"}
        reference = exact(points, clip="clip" in options)
        errors = [error(np.asarray(values)[index], reference) for values in (ds.effective_rate, theirs())]
        rows.append(_row(name, seconds, ds.effective_rate.size) + errors)

    random = np.random.default_rng(0)
    points = {name: jnp.asarray(random.choice(axis, 10**6)) for name, axis in STANDARD_GRID.items()}
    core = partial(jax.jit(lambda points: fbl.effective_rate(**points)), points)
    plain = partial(jax.jit(jax.vmap(peers.variable_point)), *points.values())
    reference = exact({name: np.asarray(x[:200]) for name, x in points.items()})
    errors = [error(rival()[:200], reference) for rival in (core, plain)]
    rows.append(_row("a million unrelated points, jitted core", race(core, plain, rounds=3), 10**6) + errors)
    table("Other work", ["work", "fbljax, ns", "peer, ns", "speed-up", "our error", "peer's error"], rows)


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
        theirs = _peer(point, {key: np.atleast_1d(axis) for key, axis in grid.items()})
        seconds = race(_sweep(grid, **options), theirs, rounds=15)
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
    rivals = [_sweep(STANDARD_GRID, **options) for options in cases.values()]
    seconds = race(*rivals, rounds=15)
    index, points = sample(STANDARD_GRID, 60)

    def sample_average(snr_db: float, **point: float) -> float:
        return oracle.from_samples(10 ** (snr_db / 10) * gains / gains.mean(), np.zeros(gains.size), **point)

    references = [exact(points), exact(points, k=10), oracle.each(sample_average, points), exact(points)]
    rows = [
        [name, f"{time / POINTS * 1e9:.1f}", f"{time / seconds[0]:.2f}", error(rival()[index], reference)]
        for name, time, rival, reference in zip(cases, seconds, rivals, references, strict=True)
    ]
    table("The standard grid under other laws", ["case", "ns a point", "time over Rayleigh", "error"], rows)


def floor() -> None:
    """What no kernel of this design can avoid, each part run tile by tile on every core."""
    nodes, tiles, shape = PLAIN_GRAIN.first, 10, (4000, 100)  # as in most tiles of this grid
    f, w, x = (jnp.ones(size) for size in ((shape[0], nodes), (nodes, shape[1]), shape))
    product, logarithm, tile = tile_jit(jnp.matmul), tile_jit(log), np.ones(shape)

    def store() -> None:
        result = np.empty((tiles, *shape))
        run_jobs((partial(np.copyto, part, tile) for part in result), id)

    parts = {
        "the matrix product": lambda: run_jobs([lambda: product(f, w).block_until_ready()] * tiles, id),
        "one logarithm a point": lambda: run_jobs([lambda: logarithm(x).block_until_ready()] * tiles, id),
        "one store a point, to fresh memory": store,
    }
    sweeps = _sweep(STANDARD_GRID), _sweep(LINKS | {"rate": peers.FIXED_RATES})
    *seconds, ours, fixed = race(*parts.values(), *sweeps, rounds=25)
    times = dict(zip(parts, seconds, strict=True)) | {"the floor, their sum": sum(seconds), "fbljax": ours}
    times |= {"the floor at a fixed rate: no product": sum(seconds[1:]), "fbljax at a fixed rate": fixed}
    rows = [
        [name, f"{time / POINTS * 1e9:.1f}", f"{time / sum(seconds):.2f}"] for name, time in times.items()
    ]
    title = f"The floor for the standard grid, at {2 * nodes * POINTS / seconds[0] / 1e9:.0f} GFLOP/s"
    table(title, ["part", "ns a point", "over the floor"], rows)


def solvers() -> None:
    """Work that is done point by point, beside one case that is not."""
    links = {"m": 200, "snr_db": np.linspace(-5, 20, 25)}
    thetas, delays = {"theta": np.geomspace(1e-3, 0.1, 40)}, {"delay": np.arange(10, 50), "violation": 1e-5}
    trace = fbl.Empirical(np.random.default_rng(0).exponential(size=10**6))
    cases = {
        "best eps, constant power": thetas | {"eps": "optimal"},
        "best eps, Tang-Zhang power": thetas | {"eps": "optimal", "power": "tang-zhang"},
        "best eps, optimal power": thetas | {"eps": "optimal", "power": "optimal"},
        "delay target, best eps": delays,
        "clip=True, a million-sample trace": thetas | {"eps": 1e-3, "clip": True, "fading": trace},
    }
    seconds = race(*(partial(fbl.sweep, **links, **options) for options in cases.values()), rounds=3)
    rows = [
        [name, f"{time:.3f}", f"{time / seconds[0]:,.0f}"] for name, time in zip(cases, seconds, strict=True)
    ]
    table("Sweeps of 1,000 points", ["work", "seconds", "time over the first"], rows)

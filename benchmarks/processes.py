"""What needs a fresh process or a file: start-up, first calls, peak memory and reading traces."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import fbljax as fbl
from benchmarks.timing import race, table

_SMALL_SWEEP = "sweep --theta 0.001,0.01 --m 200 --snr-db -10:2:30 --eps optimal"
_DESIGN = "design --m 200 --snr-db 10 --bandwidth 1MHz --delay 1ms --violation 1e-5"
_FIRST_CALL = """
import time, warnings, jax, numpy, psutil, threading
import fbljax as fbl
from benchmarks.peers import STANDARD_GRID as GRID
warnings.simplefilter("ignore")
jax.config.update("jax_enable_x64", True)
fbl.sweep, jax.devices()
process = psutil.Process()
seen = [process.memory_info().rss]
def watch():
    while True:
        seen.append(process.memory_info().rss)
        time.sleep(0.005)
threading.Thread(target=watch, daemon=True).start()
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start, seen[0], max(seen))
"""


def _python(*arguments: str, **environment: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True, text=True
    ).stdout


def cold() -> None:
    """A whole process that sweeps once, against one that calls the peer once."""
    start = "import jax; jax.config.update('jax_enable_x64', True); from benchmarks.peers import *; "
    rows = []
    for name, change, point, axes in (
        ("standard grid", {}, "variable_point", 4),
        ("best eps", {"eps": "optimal"}, "best_variable_point", 3),
    ):
        ours = partial(
            _python, "-Wignore", "-c", f"{start}import fbljax; fbljax.sweep(**STANDARD_GRID | {change})"
        )
        peer = (
            f"{start}nested_vmap({point}, {axes})(*list(STANDARD_GRID.values())[:{axes}]).block_until_ready()"
        )
        with tempfile.TemporaryDirectory() as cache:
            *times, theirs = race(
                partial(ours, FBLJAX_CACHE_DIR=""),
                partial(ours, FBLJAX_CACHE_DIR=cache),
                partial(_python, "-c", peer),
                rounds=5,
            )
        rows.append([name, f"{theirs:.2f}", *(f"{time / theirs:.2f}" for time in times)])
    table(
        "A new process", ["work", "the peer's, s", "ours over it", "a second time, with the cache on"], rows
    )


def start_up() -> None:
    command = partial(_python, "-m", "fbljax", FBLJAX_CACHE_DIR="")
    rivals = {
        'python -c "import jax, xarray"': partial(_python, "-c", "import jax, xarray"),
        "fbljax --help": partial(command, "--help"),
        "fbljax sweep": partial(command, *_SMALL_SWEEP.split()),
        "fbljax design": partial(command, *_DESIGN.split()),
    }
    seconds = dict(zip(rivals, race(*rivals.values(), rounds=5), strict=True))
    rows = [
        [name, f"{time:.2f}", f"{time / next(iter(seconds.values())):.2f}"] for name, time in seconds.items()
    ]
    table("The command, with no cache", ["command", "seconds", "time over the imports"], rows)


def first_calls() -> None:
    rows = []
    for name, call in {
        "sweep, standard grid (31 MiB of results)": "fbl.sweep(**GRID)",
        'sweep, its 100,000 links with eps="optimal"': 'fbl.sweep(**GRID | {"eps": "optimal"})',
        "effective_rate, one point": "fbl.effective_rate(theta=0.01, m=200, snr=10, eps=1e-3)",
        "optimal_eps, one point": "fbl.optimal_eps(theta=0.01, m=200, snr=10)",
        "max_arrival_rate, one point": "fbl.max_arrival_rate(m=200, snr=10, delay=5, violation=1e-5)",
        "optimal_power, one point": "fbl.optimal_power(theta=0.01, m=200, snr=10)",
        "optimal_eps under jit": "jax.jit(lambda snr: fbl.optimal_eps(theta=0.01, m=200, snr=snr))(10.0)",
    }.items():
        seconds, before, peak = map(float, _python("-c", _FIRST_CALL.format(call=call)).split())
        rows.append([name, f"{seconds:.1f}", f"{before / 2**20:.0f}", f"{peak / 2**20:.0f}"])
    table("First calls", ["call", "seconds", "MiB after imports", "peak MiB"], rows)


def traces() -> None:
    readings = 10 * np.log10(np.random.default_rng(0).exponential(10, 10**6))
    lines = "".join(f"{second},{reading:.2f}\n" for second, reading in enumerate(readings))
    with tempfile.TemporaryDirectory() as folder:
        paths = {millions: Path(folder, f"{millions}.csv") for millions in (1, 10)}
        for millions, path in paths.items():
            path.write_text("time,SNR [dB]\n" + lines * millions)
        seconds = race(*(partial(fbl.read_trace, path) for path in paths.values()), rounds=3)
    rows = [
        [f"{n} million", f"{time:.2f}", f"{time / seconds[0]:.1f}"]
        for n, time in zip(paths, seconds, strict=True)
    ]
    table("Reading a two-column trace", ["rows", "seconds", "time over one million"], rows)

"""What needs a fresh process or a file: start-up, first calls, peak memory and reading traces."""

import math
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import fbljax as fbl
from benchmarks.timing import race, table
from fbljax.files.traces import bulk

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
    def by_hand(path: Path) -> None:
        with patch.object(bulk, "SMALLEST_BYTES", math.inf):
            fbl.read_trace(path)

    readings = 10 * np.log10(np.random.default_rng(0).exponential(10, 10**6))
    lines = "".join(f"{second},{reading:.2f}\n" for second, reading in enumerate(readings))
    readers = {"read_trace": fbl.read_trace, "without pandas": by_hand, "pandas.read_csv alone": pd.read_csv}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.csv")
        path.write_text("time,SNR [dB]\n" + lines * 10)
        seconds = race(*(partial(read, path) for read in readers.values()), rounds=3)
    rows = [
        [name, f"{time:.2f}", f"{time / seconds[0]:.2f}"] for name, time in zip(readers, seconds, strict=True)
    ]
    table("Reading ten million rows of two columns", ["reader", "seconds", "time over read_trace"], rows)

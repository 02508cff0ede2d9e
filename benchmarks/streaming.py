"""Stream 1e8 and then 1e9 points into a store: memory must stay bounded, and the time per point level.

Run `python -m benchmarks.streaming`. It needs 8 bytes a point of free disk, and deletes what it writes.
"""

import argparse
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_GIB = 2**30
_MOST_MEMORY = 1.5 * _GIB
_POINTS_A_THETA = 10**6


class Measurement(NamedTuple):
    points: int
    seconds: float
    peak_bytes: int
    stored_bytes: int
    error: float


def _grid(points: int) -> dict[str, Any]:
    """Only the number of thetas grows, so every size has the same mix of work."""
    return {
        "theta": np.geomspace(1e-4, 1, max(points // _POINTS_A_THETA, 2)),
        "m": np.linspace(100, 2000, 100),
        "snr_db": np.linspace(-10, 30, 200),
        "eps": np.geomspace(1e-6, 0.1, 50),
    }


def _peak_bytes() -> int:
    """On Linux, `ru_maxrss` would include the peak of the process that started this one."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(points: int, folder: Path) -> Measurement:
    import fbljax as fbl

    warnings.filterwarnings("ignore", ".*negative effective rate")
    fbl.sweep(**_grid(min(points, 2 * 10**7)), store=folder / "warm.zarr")
    shutil.rmtree(folder / "warm.zarr")
    start = time.perf_counter()
    ds = fbl.sweep(**_grid(points), store=folder / "study.zarr")
    seconds = time.perf_counter() - start
    peak = _peak_bytes()
    stored = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    return Measurement(ds.effective_rate.size, seconds, peak, stored, ds.attrs["max_relative_error"])


def measure(points: int, parent: Path) -> Measurement:
    """In a new process, so that the peak is this sweep's own."""
    with (
        tempfile.TemporaryDirectory(prefix="fbljax-streaming-", dir=parent) as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return process.submit(_measure, points, Path(folder)).result()


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.streaming", description=__doc__)
    parser.add_argument("--points", type=float, nargs="+", default=[1e8, 1e9], help="sizes of the sweeps")
    # Not the temporary folder, which is often held in memory.
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; by default here")
    arguments = parser.parse_args(argv)

    print("\nStreaming to a Zarr store: float64, warm, every chunk flushed to disk")
    print(f"{'points':>13} {'seconds':>8} {'ns/point':>9} {'peak GiB':>9} {'disk GiB':>9} {'rel. error':>11}")
    rows = []
    for points in map(int, arguments.points):
        needed, free = 1.1 * 8 * points + _GIB, shutil.disk_usage(arguments.folder).free
        if free < needed:
            print(f"{points:>13,} skipped: it needs {needed / _GIB:.1f} GiB, and {free / _GIB:.1f} are free")
            continue
        rows.append(row := measure(points, arguments.folder))
        print(
            f"{row.points:>13,} {row.seconds:>8.2f} {1e9 * row.seconds / row.points:>9.2f} "
            f"{row.peak_bytes / _GIB:>9.2f} {row.stored_bytes / _GIB:>9.2f} {row.error:>11.1e}",
            flush=True,
        )
    if rows:
        verdict = "under" if max(row.peak_bytes for row in rows) < _MOST_MEMORY else "OVER"
        print(f"Peak resident memory is {verdict} {_MOST_MEMORY / _GIB} GiB.")
    if len(rows) > 1:
        first, last = (row.seconds / row.points for row in (rows[0], rows[-1]))
        print(f"Time per point, last sweep over first: {last / first:.2f}")


if __name__ == "__main__":
    main(sys.argv[1:])

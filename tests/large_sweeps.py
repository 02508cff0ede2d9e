"""What the tests of stores, clusters and devices share, with each other and with their child processes."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import xarray as xr

from fbljax.sweeps.plan import make_plan

GRID = {"theta": [0, 1e-5, 1e-3, 0.1, 1], "m": [100, 400, 900], "snr_db": [-5, 5, 20], "ideal": True}
CHUNKS = 10


class Stop(Exception):
    pass


def cut(spec, backend="auto"):
    """The usual plan, in chunks of one theta and two m, so that some are cut short by the edge."""
    plan = make_plan(spec, backend)
    most = {"theta": 1, "delay": 1, "m": 2}
    return replace(plan, extents={name: min(n, most.get(name, n)) for name, n in plan.extents.items()})


def stop_after(points):
    def progress(done, total):
        if done >= points:
            raise Stop

    return progress


def marks(path):
    return {int(file.name): file for file in path.glob("fbljax_record/marks/*/*")}


def snapshot(path):
    return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in (path, *path.rglob("*"))}


def assert_same(ds, expected, tolerance=1e-12):
    """Other chunks have other nodes, which can change the last digits."""
    xr.testing.assert_allclose(ds.compute(), expected, rtol=tolerance, atol=0)
    assert ds.attrs.keys() == expected.attrs.keys() and ds.attrs["accuracy_met"]


def python(program, *arguments):
    """A process that runs `program` with `fbl`, `GRID` and small chunks."""
    start = (
        "import os, signal, sys\nimport fbljax as fbl, fbljax.sweeps.study\n"
        "from large_sweeps import GRID, cut\nfbljax.sweeps.study.make_plan = cut\n"
    )
    return subprocess.run(
        [sys.executable, "-c", start + program, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parent), "FBLJAX_CACHE_DIR": ""},
        capture_output=True,
        text=True,
        timeout=600,
    )

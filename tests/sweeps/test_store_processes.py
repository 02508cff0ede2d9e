import signal

import pytest
import xarray as xr
from large_sweeps import CHUNKS, GRID, assert_same, cut, marks, python, snapshot

import fbljax as fbl
from fbljax.sweeps import study

KILL_MID_WRITE = """
from fbljax.sweeps.store.zarr_arrays import ArrayLayout
encode, chunks = ArrayLayout.encode, iter(range(99))

def die_half_way(array, values):
    data = b"".join(encode(array, values))
    yield data[:8]
    if next(chunks) == 7:
        os.kill(os.getpid(), signal.SIGKILL)
    yield data[8:]

ArrayLayout.encode = die_half_way
fbljax.numerics.threads._MOST_THREADS = 2
fbl.sweep(**GRID, store=sys.argv[1])
"""

INTERRUPT_A_KERNEL_THAT_NEVER_RETURNS = """
import threading
from fbljax.cli.main import main
once = threading.Lock()

def stuck(*arguments):
    if once.acquire(blocking=False):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    threading.Event().wait()

signal.signal(signal.SIGINT, signal.default_int_handler)
fbljax.engine.running.concrete._interpret = stuck
sys.exit(main())
"""


def test_a_sweep_killed_mid_write_and_resumed_equals_an_uninterrupted_one(tmp_path, monkeypatch):
    path = tmp_path / "killed.zarr"
    assert python(KILL_MID_WRITE, path).returncode == -signal.SIGKILL
    kept = snapshot(path)
    kept = {file: kept[file] for file in marks(path).values()}
    assert 0 < len(kept) < CHUNKS and list(path.glob("*/scratch/*"))
    with pytest.warns(UserWarning, match="incomplete"):
        partial = fbl.load(path).effective_rate.compute()

    resumed = fbl.sweep(**GRID, store=path)  # whose own plan has one chunk
    monkeypatch.setattr(study, "make_plan", cut)
    whole = fbl.sweep(**GRID, store=tmp_path / "whole.zarr").compute()
    assert_same(resumed, whole)
    assert partial.isnull().any()
    xr.testing.assert_allclose(partial.fillna(whole.effective_rate), whole.effective_rate)
    assert kept.items() <= snapshot(path).items() and not list(path.glob("*/scratch/*"))


def test_ctrl_c_does_not_wait_for_the_compiler_and_says_how_to_resume(tmp_path):
    path = tmp_path / "study.zarr"
    axes = [
        f"--{name.replace('_', '-')}={','.join(map(str, GRID[name]))}" for name in ("theta", "m", "snr_db")
    ]
    child = python(INTERRUPT_A_KERNEL_THAT_NEVER_RETURNS, "sweep", *axes, "--ideal", "--out", path)
    assert child.returncode == 130 and "Traceback" not in child.stderr
    assert "again to resume" in child.stderr and str(path) in child.stderr
    assert_same(fbl.sweep(**GRID, store=path), fbl.sweep(**GRID), 1e-8)

"""The command as users run it: with XLA's optimisations on, and its cache of compiled kernels."""

import os
import subprocess
import sys

import numpy as np
import oracle
import pytest

import fbljax as fbl
from fbljax.numerics import compiled

SWEEP = "sweep --theta 0,1e-9,0.003,1 --m 10,1e5 --snr-db -20,7,40 --eps 1e-9,0.9"


def test_a_second_run_compiles_nothing_and_both_meet_the_promise(tmp_path):
    environment = os.environ | {
        "XLA_FLAGS": "",
        "FBLJAX_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_LOG_COMPILES": "1",
    }

    def run(name):
        command = [sys.executable, "-m", "fbljax", *SWEEP.split(), "--out", tmp_path / name]
        log = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stderr
        return fbl.load(tmp_path / name), "tile_results" in log

    (first, compiled_first), (second, compiled_second) = run("first.nc"), run("second.nc")
    assert compiled_first and not compiled_second and first.identical(second)
    assert first.attrs["accuracy_met"]
    oracle.assert_close(first.effective_rate, oracle.of_sweep(first))


@pytest.fixture
def rate(tmp_path, monkeypatch):
    """`coding_rate` as a new process would compute it with the cache in `tmp_path`."""

    def compute(**options):
        monkeypatch.setattr(compiled, "_loaded", {})
        with compiled.keep_in(tmp_path):
            return float(fbl.coding_rate(m=100, snr=0.01, eps=1e-3, **options))

    tmp_path.chmod(0o700)
    return compute


def test_options_are_kept_apart_and_damaged_files_are_replaced(rate, tmp_path):
    negative = rate()
    assert negative == pytest.approx(float(oracle.coding_rate(np.array(0.01), 100, 3.090232306167813)))
    assert rate(clip=True) == 0 and len(list(tmp_path.iterdir())) == 2
    for kernel in tmp_path.iterdir():
        kernel.write_bytes(kernel.read_bytes()[:-100])
    assert (rate(), rate(clip=True)) == (negative, 0)


def test_a_folder_that_others_can_write_to_is_not_used(rate, tmp_path):
    tmp_path.chmod(0o777)
    assert rate() < 0 and not list(tmp_path.iterdir())

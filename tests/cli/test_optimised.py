"""The command as users run it: with XLA's optimisations on, and its cache of compiled kernels."""

import os
import shutil
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import fbljax as fbl
from fbljax.engine.running import cache

SWEEP = "sweep --theta 0,1e-9,0.003,1 --m 10,1e5 --snr-db -20,7,40 --eps 1e-9,0.9 --gradient m"
PYTHON = "import jax, fbljax; print(jax.grad(lambda m: fbljax.coding_rate(m=m, snr=1, eps=0.1))(100.0))"


def python(tmp_path, *arguments, **more):
    """The output of a new process, and whether it compiled a kernel."""
    environment = {
        "XLA_FLAGS": "",
        "HOME": str(tmp_path),
        "FBLJAX_CACHE_DIR": "~/cache",
        "JAX_LOG_COMPILES": "1",
    }
    run = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment | more, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout, "tile_results" in run.stderr


def test_a_second_run_compiles_nothing_and_both_meet_the_promise(tmp_path):
    def run(name):
        compiled = python(tmp_path, "-m", "fbljax", *SWEEP.split(), "--out", tmp_path / name)[1]
        return fbl.load(tmp_path / name), compiled

    (first, compiled_first), (second, compiled_second) = run("first.nc"), run("second.nc")
    assert compiled_first and not compiled_second and first.identical(second)
    assert first.attrs["accuracy_met"] and list((tmp_path / "cache").glob("*.kernel"))
    oracle.assert_close(first.effective_rate, oracle.of_sweep(first))


def test_python_keeps_its_kernels_too_whatever_jaxs_own_cache_holds(tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    runs = [python(tmp_path, "-c", PYTHON, **own) for _ in range(2)]
    shutil.rmtree(tmp_path / "cache")
    runs += [python(tmp_path, "-c", PYTHON, **own) for _ in range(2)]
    assert [compiled for _, compiled in runs[:2]] == [True, False]
    assert [float(output) for output, _ in runs] == [pytest.approx(8.005913e-4)] * 4


def test_a_plain_sweep_and_a_design_compile_nothing(tmp_path):
    design = "design --m 200 --snr-db 10 --delay 5 --violation 1e-5"
    for command in (SWEEP.removesuffix(" --gradient m"), design):
        assert not python(tmp_path, "-m", "fbljax", *command.split())[1]


@pytest.fixture
def rate(tmp_path, monkeypatch, compiled):
    """`coding_rate` as a new process would compute it with the cache in `tmp_path`."""

    def compute(**options):
        monkeypatch.setattr(cache, "_loaded", {})
        monkeypatch.setenv("FBLJAX_CACHE_DIR", str(tmp_path))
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


def test_a_kernel_that_holds_a_users_code_is_not_kept(rate, tmp_path):
    class Mine(fbl.Rayleigh):
        pass

    link = {"theta": 0, "m": 100, "snr": 1}
    assert rate() < 0
    assert fbl.ideal_effective_rate(**link, fading=Mine()) == pytest.approx(0.8603474)
    assert fbl.ideal_effective_rate(**link, fading=fbl.NoFading(), power=jnp.ones_like) == pytest.approx(1)
    assert len(list(tmp_path.iterdir())) == 1

"""Choosing between the compiler and the interpreter, and what a forked child may do."""

import subprocess
import sys

import numpy as np
import oracle
import pytest

import fbljax as fbl
from fbljax.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*negative effective rate")
GRID = {"theta": np.geomspace(1e-3, 1, 9), "m": [100, 500], "snr_db": np.arange(20), "eps": 0.01}


def test_each_back_end_is_recorded_and_right():
    for asked, ran in (("auto", "numpy"), ("numpy", "numpy"), ("jax", "jax")):
        ds = fbl.sweep(**GRID, backend=asked)
        assert ds.attrs["backend"] == ran
        corner = ds.isel(theta=[0, -1], snr_db=[0, -1])
        oracle.assert_close(corner.effective_rate, oracle.of_sweep(corner))


def test_large_work_is_compiled_and_the_interpreter_agrees():
    grid = GRID | {"m": np.arange(100, 300), "snr_db": np.arange(200) / 8, "eps": np.geomspace(1e-6, 0.1, 9)}
    compiled, interpreted = fbl.sweep(**grid), fbl.sweep(**grid, backend="numpy")
    assert (compiled.attrs["backend"], interpreted.attrs["backend"]) == ("jax", "numpy")
    oracle.assert_close(compiled.effective_rate, interpreted.effective_rate.values)


def test_the_same_call_gives_the_same_digits_whatever_came_before():
    def call():
        return float(fbl.min_snr(arrival_rate=1, m=200, delay=5, violation=1e-3, eps=0.01).snr_db)

    assert len({call() for _ in range(150)}) == 1
    first = fbl.sweep(**GRID, backend="jax")
    fbl.sweep(**GRID | {"snr_db": np.arange(60)}, backend="jax")
    assert fbl.sweep(**GRID, backend="jax").identical(first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"backend": "cuda"}, "backend = 'cuda' is not valid"),
        ({"backend": "numpy", "gradient": "m"}, "cannot compute a gradient"),
        ({"backend": "numpy", "power": lambda z: 0 * z + 0.5}, "cannot compute a function of your own"),
    ],
)
def test_a_back_end_that_cannot_serve_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        fbl.sweep(**GRID | change)


def test_the_command_takes_a_back_end(tmp_path):
    flags = [
        "sweep",
        "--theta",
        "0.01",
        "--m",
        "200",
        "--snr-db",
        "10",
        "--eps",
        "0.01",
        "--backend",
        "jax",
        "--out",
    ]
    assert main([*flags, str(tmp_path / "r.nc")]) == 0
    assert fbl.load(tmp_path / "r.nc").attrs["backend"] == "jax"


FORKING = """
import multiprocessing, warnings
import jax, numpy as np
import fbljax as fbl

warnings.simplefilter("ignore")
LINK = dict(m=200, delay=5, violation=1e-5)

def snr(arrival_rate):
    return float(fbl.min_snr(arrival_rate=arrival_rate, **LINK).snr_db)

def others(_):
    found = [fbl.max_arrival_rate(snr_db=[9, 10], eps=0.01, **LINK).eps * 2, fbl.design(snr_db=10, **LINK)]
    found.append(fbl.optimal_power(theta=0.01, m=200, snr_db=0, code=fbl.Normal(gap_db=1)))
    large = dict(theta=np.geomspace(1e-3, 1, 200), m=np.arange(100, 200), snr_db=np.arange(200) / 8, eps=0.1)
    said = [fbl.sweep(**large).attrs["backend"]]
    for needs_jax in (
        lambda: fbl.sweep(**large, backend="jax"),
        lambda: fbl.sweep(**large, gradient="m"),
        lambda: fbl.simulate(snr_db=10, arrival_rate=1, m=200, delay=5),
        lambda: fbl.CustomFading(lambda z: -z),
        lambda: fbl.train_policy(theta=0.01, m=200, snr=1),
        lambda: found[-1].policy(1.0),
    ):
        try:
            needs_jax()
        except RuntimeError as error:
            said.append("spawn" in str(error))
    return said

first = snr(1.0)
jax.jit(lambda x: x + 1)(1.0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    found = pool.map_async(snr, [1.0] * 300).get(120)
    print(max(abs(x - first) for x in found) < 1e-5, *pool.apply_async(others, [0]).get(120))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_never_hangs():
    child = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=400)
    assert child.stdout.split() == ["True", "numpy", *["True"] * 6], child.stderr

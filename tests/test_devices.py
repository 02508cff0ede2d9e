import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from large_sweeps import GRID, Stop, assert_same, python

import fbljax as fbl
from fbljax.sweeps import recheck, run
from fbljax.sweeps.devices import compute_tile

FOUR_DEVICES = """
import jax
from dataclasses import replace
from fbljax.sweeps import devices
from fbljax.sweeps import plan
jax.config.update("jax_num_cpu_devices", 4)
compute_stack, used = devices.compute_stack, set()

def small_tiles(spec):
    usual = plan.make_plan(spec)
    return replace(usual, methods=[method._replace(points=8) for method in usual.methods])

def watched(*arguments):
    results = compute_stack(*arguments)
    used.update(shard.device for shard in results["effective_rate"].addressable_shards)
    return results

fbljax.sweeps.study.make_plan, devices.compute_stack = small_tiles, watched
fbl.sweep(**GRID, store=sys.argv[1])
print(len(used))
"""


def test_one_device_and_four_agree(tmp_path):
    child = python(FOUR_DEVICES, tmp_path / "four.zarr")
    assert child.stdout.split() == ["4"], child.stderr
    assert_same(fbl.load(tmp_path / "four.zarr"), fbl.sweep(**GRID), 1e-9)


def test_float32_keeps_its_promise():
    single, double = fbl.sweep(**GRID, dtype=np.float32), fbl.sweep(**GRID)
    assert single.effective_rate.dtype == np.float32 and single.theta.dtype == np.float64
    assert single.attrs["dtype"] == "float32" and single.attrs["accuracy_met"]
    np.testing.assert_allclose(single.effective_rate, double.effective_rate, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("dtype", ["float16", "int32", "fast", None])
def test_other_types_are_refused(dtype):
    with pytest.raises(
        ValueError, match=f'dtype = {dtype!r} is not valid: it must be "float64" or "float32"'
    ):
        fbl.sweep(**GRID, dtype=dtype)


@pytest.mark.parametrize("eps", [1e-40, 1 - 1e-9])
def test_values_that_float32_cannot_hold_are_refused(eps):
    with pytest.raises(ValueError, match=f"eps = {eps} leaves its range.*in float32"):
        fbl.sweep(theta=0, m=100, snr=1, eps=eps, dtype="float32")


TRACE = fbl.Empirical(np.random.default_rng(0).exponential(size=100))
KERNELS = {
    "product": {"eps": 0.01, "gradient": "snr_db", "dtype": "float64"},
    "product, clipped": {"eps": 0.01, "clip": True, "fading": fbl.LogNormal(sigma_db=4)},
    "product, best eps": {"eps": "optimal", "fading": TRACE},
    "product, best rate": {"rate": "optimal", "fading": fbl.Rician(k=2)},
    "best eps": {"eps": "optimal", "fading": fbl.NoFading()},
    "Gauss-Laguerre": {"rate": 1, "rule": fbl.GaussLaguerre(8), "fading": fbl.Nakagami(shape=2)},
    "Tang-Zhang": {"ideal": True, "power": "tang-zhang"},
    "optimal power": {"eps": 0.01, "power": "optimal"},
    "power function": {"ideal": True, "power": jnp.tanh, "fading": fbl.NoFading()},
    "delay target": {"theta": None, "delay": 5, "violation": 1e-3, "fading": fbl.NoFading()},
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_for_cuda_without_callbacks_and_with_full_precision(name, monkeypatch):
    modules = []

    def lower(options, tiles, task, product, dtype, devices):
        tile = jax.tree.map(lambda x: x.astype(dtype), tuple(tiles[0]))
        with jax.enable_x64(dtype == np.float64):
            exported = jax.export.export(compute_tile, platforms=["cuda"])(options, tile, task, product)
        modules.append(exported.mlir_module())
        raise Stop

    monkeypatch.setattr(run, "compute_tiles", lower)
    monkeypatch.setattr(recheck, "compute_points", lambda *_: None)
    with pytest.raises(Stop):
        fbl.sweep(**{"theta": [0, 0.1], "m": 100, "snr_db": [0, 9], "dtype": "float32"} | KERNELS[name])
    [module] = modules
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", module)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", module)
    assert products or not name.startswith("product")
    assert [line for line in products if line.count("HIGHEST") != 2] == []
    assert ("xf64>" in module) == (name == "product")

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from large_sweeps import GRID, Stop, assert_same, python

import fbljax as fbl
from fbljax.engine.running import devices, jobs
from fbljax.sweeps import recheck, run
from fbljax.sweeps.plan import make_plan

FOUR_DEVICES = """
import jax
from fbljax.engine.running import devices, jobs
from fbljax.sweeps import plan
jax.config.update("jax_num_cpu_devices", 4)
compute_stack, used = devices.compute_stack, set()

def watched(*arguments):
    results = compute_stack(*arguments)
    used.update(shard.device for shard in results["effective_rate"].addressable_shards)
    return results

fbljax.sweeps.study.make_plan, devices.compute_stack, jobs._CPU_ROOM = plan.make_plan, watched, 600
fbl.sweep(**GRID, store=sys.argv[1])
print(len(used))
"""


def test_one_device_and_four_agree(tmp_path):
    child = python(FOUR_DEVICES, tmp_path / "four.zarr")
    assert child.stdout.split() == ["4"], child.stderr
    assert_same(fbl.load(tmp_path / "four.zarr"), fbl.sweep(**GRID), 1e-9)


def test_float32_keeps_its_promise(backend):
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
    "product, Tang-Zhang": {"ideal": True, "power": "tang-zhang"},
    "product, optimal power": {"eps": 0.01, "power": "optimal"},
    "optimal power, a trace": {"eps": 0.01, "power": "optimal", "fading": TRACE},
    "a long trace, clipped": {"eps": 0.01, "clip": True, "fading": fbl.Empirical(np.arange(9000.0))},
    "product, delay target": {"theta": None, "delay": range(5, 50), "violation": 1e-3},
    "power function": {"ideal": True, "power": jnp.tanh, "fading": fbl.NoFading()},
    "delay target": {"theta": None, "delay": 5, "violation": 1e-3, "fading": fbl.NoFading()},
    "product, memory": {"eps": 0.01, "fading": fbl.Rayleigh(correlation=0.8)},
    "a finite chain": {"rate": 1, "fading": fbl.MarkovFading([1, 2], [[0.5, 0.5], [0.1, 0.9]])},
    "packets": {"theta": None, "delay": 5, "arrival_rate": 1, "eps": 0.01, "traffic": fbl.Poisson(bits=64)},
    "product, achievable": {"eps": 0.01, "code": "achievable", "dtype": "float64"},
    "product, a table": {"eps": "adaptive", "code": "bch:15", "dtype": "float64"},
}


@pytest.mark.parametrize("name", [*KERNELS, "product, on several devices"])
def test_kernels_lower_for_cuda_without_callbacks_and_with_full_precision(name, monkeypatch):
    modules = []

    def lower(options, plan, tiles, kernel, names, dtype, count):
        function = devices.compute_tile
        plan, tile = jax.tree.map(lambda x: np.asarray(x, dtype), (plan, tiles[0]))
        static = [kernel, names]
        if "several devices" in name:
            mesh = jax.sharding.AbstractMesh((4,), ("tiles",))
            split = jax.NamedSharding(mesh, jax.P("tiles"))
            tile = jax.tree.map(lambda x: jax.ShapeDtypeStruct((4, *x.shape), x.dtype, sharding=split), tile)
            function = devices.compute_stack
            static.append(mesh)
        with jax.enable_x64(dtype == np.float64):
            export = jax.export.export(function, platforms=["cuda"])
            exported = export(options.in_precision(dtype), plan, tile, *static)
        assert exported.nr_devices == (4 if "several devices" in name else 1)
        modules.append(exported.mlir_module())
        raise Stop

    monkeypatch.setattr(devices, "compute_tiles", lower)
    monkeypatch.setattr(recheck, "compute_points", lambda *_: None)
    monkeypatch.setattr("fbljax.sweeps.spec._require_affordable", lambda *_: None)
    grid = {"theta": np.linspace(0, 0.1, 20), "m": 100, "snr_db": np.arange(40), "dtype": "float32"}
    monkeypatch.setattr(jobs, "_CPU_ROOM", 2**30)
    with pytest.raises(Stop):
        fbl.sweep(**grid | KERNELS.get(name, {"eps": 0.01}), backend="jax")
    [module] = modules
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", module)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", module)
    assert "shift_left" not in module or "table" in name  # a GPU keeps XLA's own exponential
    assert products or not name.startswith("product")
    assert [line for line in products if line.count("HIGHEST") != 2] == []
    assert ("xf64>" in module) == (name == "product" or "code" in KERNELS.get(name, {}))


def test_the_core_lowers_for_cuda_with_its_gradient():
    def traffic(delay):
        return fbl.max_arrival_rate(snr_db=9, m=200, delay=delay, violation=1e-3, eps=0.01).arrival_rate.sum()

    module = jax.export.export(jax.jit(jax.grad(traffic)), platforms=["cuda"])(
        np.arange(5.0, 99)
    ).mlir_module()
    assert "stablehlo.dot" in module and "callback" not in module


@pytest.mark.parametrize("power", ["constant", "tang-zhang", "optimal", jnp.tanh])
@pytest.mark.parametrize("clip", [False, True])
def test_a_large_device_takes_the_standard_grid_in_few_calls(power, clip, monkeypatch):
    calls = []

    def count(plan):
        for chunk in plan.chunks():
            shape = [part.stop - part.start for part in chunk.region.values()]
            calls.extend(run.tile_jobs(plan, chunk, {"effective_rate": np.broadcast_to(0.0, shape)}))
        raise Stop

    monkeypatch.setattr(jobs, "device_memory", lambda: 16 * 2**30)
    monkeypatch.setattr("fbljax.sweeps.study.make_plan", lambda spec, _: count(make_plan(spec)))
    axes = {"theta": 40, "m": 25, "snr_db": 100, "eps": 40}
    grid = {name: np.linspace(0.1, 0.9, size) + 100 * (name == "m") for name, size in axes.items()}
    with pytest.raises(Stop):
        fbl.sweep(**grid, power=power, clip=clip)
    assert 1 <= len(calls) <= 300


STANDARD = {
    "theta": np.geomspace(1e-4, 1, 400),
    "m": np.geomspace(100, 1e4, 250),
    "snr_db": np.linspace(-10, 30, 400),
}
TARGETS = {"theta": None, "delay": np.arange(2, 100), "violation": np.geomspace(1e-9, 1e-2, 10)}


@pytest.mark.parametrize(
    "change",
    [
        {"eps": np.geomspace(1e-9, 0.3, 40)},
        {"eps": "optimal"},
        {"rate": np.linspace(0.1, 5, 40), "fading": fbl.Nakagami(shape=2)},
        {"eps": np.geomspace(1e-9, 0.3, 40), "power": "tang-zhang"},
        {"eps": 0.01, "fading": fbl.NoFading(), "gradient": "m"},
        pytest.param(TARGETS, marks=pytest.mark.slow),
        pytest.param({"rate": "optimal"}, marks=pytest.mark.slow),
        pytest.param({"eps": "optimal", "power": "optimal"}, marks=pytest.mark.slow),
        pytest.param({"eps": "optimal", "power": "tang-zhang"}, marks=pytest.mark.slow),
        pytest.param({"eps": "optimal", "fading": fbl.Rayleigh(correlation=0.9)}, marks=pytest.mark.slow),
        pytest.param(TARGETS | {"snr_db": None, "arrival_rate": [0.5, 1]}, marks=pytest.mark.slow),
    ],
    ids=lambda change: ", ".join(change),
)
def test_the_tiles_in_flight_fit_a_device_of_12_gib(change, monkeypatch):
    memory, needs = 12 * 2**30, []

    def analyse(options, plan, tiles, kernel, names, dtype, count):
        plan = jax.tree.map(lambda x: np.asarray(x, dtype), plan)
        lowered = devices.compute_tile.lower(options.in_precision(dtype), plan, tiles[0], kernel, names)
        found = lowered.compile().memory_analysis()
        needs.append(found.temp_size_in_bytes + found.output_size_in_bytes + found.argument_size_in_bytes)
        raise Stop

    def first_tile(spec, backend):
        plan = make_plan(spec, backend)
        chunk = next(plan.chunks())
        shape = [part.stop - part.start for part in chunk.region.values()]
        next(run.tile_jobs(plan, chunk, {name: np.broadcast_to(0.0, shape) for name in spec.task.results}))()

    monkeypatch.setattr(jobs, "device_memory", lambda: memory)
    monkeypatch.setattr(devices, "compute_tiles", analyse)
    monkeypatch.setattr("fbljax.sweeps.study.make_plan", first_tile)
    with pytest.raises(Stop):
        fbl.sweep(**STANDARD | change)
    print(f"a tile takes {needs[0] / memory:.1%}")
    assert jobs.CALLS_ON_A_DEVICE * needs[0] < 0.9 * memory

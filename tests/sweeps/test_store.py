import errno
import json
import os
import shutil
import sys
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from large_sweeps import CHUNKS, GRID, Stop, assert_same, cut, marks, snapshot, stop_after

import fbljax as fbl
from fbljax.cli.main import main
from fbljax.cli.table import table
from fbljax.engine.solvers.budgets import SuppliedPower
from fbljax.numerics.functions import user_function
from fbljax.sweeps import study
from fbljax.sweeps.spec import specify
from fbljax.sweeps.store import streaming
from fbljax.sweeps.store.chunks import Store
from fbljax.sweeps.store.identity import differences, identify

FIXTURE = Path(__file__).parents[1] / "data" / "version1.zarr"
FIXTURE_GRID = {"theta": [0, 0.01], "m": 200, "snr_db": [0, 5, 10], "ideal": True}
TRACE = np.random.default_rng(0).exponential(size=12)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "make_plan", cut)
    return tmp_path / "study.zarr"


@pytest.fixture
def written(monkeypatch):
    """The numbers of the chunks that are written from now on."""
    numbers, write = [], Store.write_chunk
    monkeypatch.setattr(Store, "write_chunk", lambda s, n, *rest: (write(s, n, *rest), numbers.append(n)))
    return numbers


def curve(error):
    return fbl.CodeTable(snr_db=[2, 3, 4], error=[error, 1e-3, 1e-9], k=64, m=64)


def interrupt(path, **grid):
    with pytest.raises(Stop):
        fbl.sweep(**GRID | grid, store=path, progress=stop_after(0))


def test_every_reader_gets_the_dataset_of_a_sweep_in_memory(path):
    memory = fbl.sweep(**GRID)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours = [fbl.sweep(**GRID, store=path), fbl.load(path)]
        plain = [xr.open_zarr(path), xr.open_zarr(path, consolidated=False)]
    for ds in ours + plain:
        assert ds.effective_rate.chunks is not None
        xr.testing.assert_identical(ds.compute(), memory)
    assert all(list(ds.variables) == list(memory.variables) for ds in ours)
    assert list(ours[0].sizes) == ["theta", "m", "snr_db"]


KINDS = {
    "optimum": {"theta": [0, 0.1, 1], "m": 100, "snr_db": 3, "eps": "optimal", "fading": fbl.NoFading()},
    "law": GRID | {"fading": fbl.Nakagami(shape=[0.5, 3]), "dtype": "float32"},
    "trace": GRID | {"fading": fbl.Empirical(TRACE), "gradient": "m"},
    "target": {"delay": [1, 9], "violation": 1e-5, "m": 100, "snr": 3, "eps": 0.01, "fading": fbl.NoFading()},
    "options": GRID | {"clip": [False, True], "fading": [fbl.Rayleigh()]},
    "scalars": {"theta": 0, "m": 100, "snr_db": 0, "ideal": True, "fading": fbl.NoFading()},
}


@pytest.mark.filterwarnings("ignore:.*deepest fades")
@pytest.mark.parametrize("grid", KINDS.values(), ids=KINDS)
def test_every_kind_of_sweep_can_be_stored(path, grid):
    memory, stored = fbl.sweep(**grid), fbl.sweep(**grid, store=path)
    xr.testing.assert_identical(stored.compute(), memory)
    assert [x.dtype for x in stored.variables.values()] == [x.dtype for x in memory.variables.values()]


def test_resuming_computes_only_unmarked_chunks_and_warns_of_all(path, written):
    grid = GRID | {"ideal": False, "eps": 1e-9, "snr_db": [-30, -25, -20], "fading": fbl.NoFading()}
    with pytest.warns(UserWarning, match="negative") as uninterrupted:
        whole = fbl.sweep(**grid, store=path).compute()
    # Their chunk files stay, and must not be taken for completion.
    marks(path)[1].unlink()
    marks(path)[4].write_text('{"points": ')
    written.clear()
    calls = []
    with pytest.warns(UserWarning) as resumed:
        ds = fbl.sweep(**grid, store=path, progress=lambda *call: calls.append(call))
    assert sorted(written) == [1, 4]
    xr.testing.assert_identical(ds.compute(), whole)
    assert [(str(w.message), w.filename) for w in resumed] == [(str(uninterrupted[0].message), __file__)]
    assert len(calls) == 3 and 0 < calls[0][0] < calls[-1][0] == calls[-1][1] == ds.effective_rate.size


def test_a_finished_store_is_left_alone_and_a_partial_copy_is_mended(path, written):
    whole, before = fbl.sweep(**GRID, store=path).compute(), snapshot(path)
    fbl.sweep(**GRID, store=path)
    assert snapshot(path) == before and len(written) == CHUNKS
    (path / "effective_rate/0/0/0").unlink()
    with pytest.warns(UserWarning, match="incomplete"):
        fbl.load(path)
    xr.testing.assert_identical(fbl.sweep(**GRID, store=path).compute(), whole)
    assert written[CHUNKS:] == [0]


@pytest.mark.parametrize(
    ("key", "content", "refused"),
    [
        ("theta/0", None, True),
        ("codewords/0", None, True),
        ("m/0", b"cut", True),
        ("effective_rate/0/0/0", b"cut", True),
        ("effective_rate/.zarray", None, False),
    ],
)
def test_a_lost_file_is_never_read_as_numbers_and_is_mended(path, written, key, content, refused):
    whole, before = fbl.sweep(**GRID, store=path).compute(), (path / key).read_bytes()
    (path / key).unlink()
    if content:
        (path / key).write_bytes(content)
    if refused:
        with pytest.raises(ValueError, match=f"{key} is missing or cut short.*resume"):
            fbl.load(path)
    xr.testing.assert_identical(fbl.sweep(**GRID, store=path).compute(), whole)
    assert (path / key).read_bytes() == before and written[CHUNKS:] == [0] * key.endswith("/0/0/0")


def test_an_incomplete_store_says_so_and_reads_nan(path):
    grid = KINDS["optimum"]
    interrupt(path, **grid, ideal=False)
    with pytest.warns(UserWarning, match="incomplete: 0 of 3 points.*again to resume") as caught:
        loaded = fbl.load(path)
    assert caught[0].filename == __file__
    for ds in (loaded, xr.open_zarr(path)):
        assert "incomplete" in ds.attrs and "accuracy_met" not in ds.attrs
        assert ds.effective_rate.isnull().all() and ds.eps_opt.isnull().all() and not ds.converged.any()


def test_a_full_disk_at_any_write_is_named_and_the_store_resumes(path, monkeypatch):
    grid = GRID | {"theta": [0, 0.1, 1], "m": [100]}
    whole, left = fbl.sweep(**grid), 0

    def fill_up(descriptor):
        nonlocal left
        if (left := left - 1) < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fill_up)
    for writes in range(100):
        store, left = path.with_stem(str(writes)), writes
        try:
            fbl.sweep(**grid, store=store)
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC and (not writes or "Make room" in error.strerror)
        left = np.inf
        assert not list(store.glob("*/scratch/*"))
        xr.testing.assert_identical(fbl.sweep(**grid, store=store).compute(), whole)
    assert 20 < writes < 99


CHANGES = {
    r"theta\[1\] is 1e-05 in the store and 2e-05 here": {"theta": [0, 2e-5, *GRID["theta"][2:]]},
    r"m is \[100.0, 400.0, 900.0\] in the store and 100.0 here": {"m": 100},
    "snr_db is .* and not given here; snr is not given in the store": {"snr_db": None, "snr": 2},
    "scheme is ideal in the store and variable rate here; .*eps .* optimal": {
        "ideal": False,
        "eps": "optimal",
    },
    "clip is False in the store and True here": {"clip": True},
    r"fading is Rayleigh\(\) in the store and NoFading\(\) here": {"fading": fbl.NoFading()},
    "dtype is float64 in the store and float32 here": {"dtype": "float32"},
    "gradient is not given in the store and m here": {"gradient": "m"},
}


@pytest.mark.parametrize(("message", "change"), CHANGES.items())
def test_a_different_sweep_is_refused(path, message, change):
    interrupt(path)
    before = snapshot(path)
    with pytest.raises(ValueError, match=f"holds a different sweep: {message}"):
        fbl.sweep(**GRID | change, store=path)
    assert snapshot(path) == before


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("trace", lambda c: {"fading": fbl.Empirical(TRACE + c)}),
        ("power function", lambda c: {"power": lambda z: c * jnp.tanh(z), "fading": fbl.NoFading()}),
        ("trace", lambda c: {"fading": fbl.MarkovFading([1, 2], [[c, 1 - c], [0.5, 0.5]])}),
        ("code table", lambda c: {"ideal": False, "rate": 1, "m": 64, "code": curve(c)}),
        ("theta", lambda c: {"theta": np.r_[0, c, 1:20_000]}),
    ],
)
def test_data_and_functions_are_known_by_their_content(path, name, make):
    interrupt(path, **make(0.1))
    interrupt(path, **make(0.1))
    with pytest.raises(ValueError, match=f"different sweep: {name} is"):
        fbl.sweep(**GRID | make(0.2), store=path)


def test_arrays_inside_a_compiled_function_are_part_of_its_identity():
    arguments = dict.fromkeys(
        [
            "delay",
            "violation",
            "arrival_rate",
            "traffic",
            "bandwidth",
            "doppler",
            "code",
            "snr",
            "fading",
            "rule",
            "gradient",
        ]
    ) | {"codewords": 1}
    spec = specify(arguments | GRID | {"power": "constant", "clip": False, "log_term": False, "dtype": float})
    [variant] = spec.variants

    def identity(last):
        table = np.array([1, 2, last])
        power = user_function("power", jax.jit(lambda z: jnp.interp(z, np.arange(3.0), table)))
        options = replace(variant.options, power=SuppliedPower(power))
        return identify(replace(spec, variants=[variant._replace(options=options)]))

    assert differences(identity(3.0), identity(3.0)) == []
    assert [text[:16] for text in differences(identity(3.0), identity(4.0))] == ["function data is"]
    without_entry = {name: value for name, value in identity(3.0).items() if name != "function data"}
    assert differences(without_entry, identity(3.0)) == []


def test_what_is_not_our_store_is_refused(path):
    xr.Dataset({"x": ("i", [1, 2])}).to_zarr(path, zarr_format=2)
    path.with_stem("file").write_text("notes")
    for name, change in {"newer": {"format_version": 2}, "damaged": {"shape": None}}.items():
        record = shutil.copytree(FIXTURE, path.with_stem(name)) / "fbljax_record/sweep.json"
        record.write_text(json.dumps(json.loads(record.read_text()) | change))
    before = snapshot(path.parent)
    causes = {
        "study": "not a store of fbljax",
        "file": "not a folder",
        "newer": "upgrade",
        "damaged": "damaged",
    }
    for name, cause in causes.items():
        for use in (fbl.load, lambda store: fbl.sweep(**FIXTURE_GRID, store=store)):
            with pytest.raises(ValueError, match=f"{name}.zarr': .*{cause}"):
                use(path.with_stem(name))
    for store, cause in {
        path / "a/b.zarr": "no folder",
        path.with_suffix(".nc"): "ends in .zarr",
        path.with_stem("x" * 300): "name too long",
        3: "path",
    }.items():
        with pytest.raises(ValueError, match=cause):
            fbl.sweep(**GRID, store=store)
    assert snapshot(path.parent) == before


def test_a_store_of_version_1_opens_and_resumes_with_its_own_chunks(tmp_path, written):
    old = fbl.load(FIXTURE).compute()
    assert old.effective_rate.dims == ("theta", "snr_db") and old.snr_db.units == "dB"
    assert old.effective_rate.sel(theta=0, snr_db=0) == pytest.approx(0.8603473823)
    copy = shutil.copytree(FIXTURE, tmp_path / "old.zarr")
    marks(copy)[1].unlink()
    assert_same(fbl.sweep(**FIXTURE_GRID, store=copy), old.assign_attrs(code="normal", backend="numpy"), 1e-8)
    assert written == [1]


def test_a_trillion_points_are_refused_by_their_size_or_started_in_little_memory(tmp_path, monkeypatch):
    axis, path = np.arange(1, 10_001), tmp_path / "huge.zarr"
    grid = {"theta": axis / 1e4, "m": axis, "snr_db": axis / 1e3, "ideal": True, "fading": fbl.NoFading()}
    with pytest.raises(ValueError, match=r'7.3 TiB.*store="study.zarr" \(--out study.zarr\)'):
        fbl.sweep(**grid)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=2**40, free=2**30))
    with pytest.raises(OSError, match=r"TiB of disk space, and 1.0 GiB is free"):
        fbl.sweep(**grid, store=path)
    assert not path.exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=2**60, free=2**60))
    monkeypatch.setattr(streaming, "_write_chunk", lambda *_: {"points": 1})
    tracemalloc.start()
    with pytest.raises(Stop):
        fbl.sweep(**grid, store=path, progress=stop_after(100))
    with pytest.warns(UserWarning, match="0 of 1,000,000,000,000"):
        ds = fbl.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ds.effective_rate.shape == (10_000,) * 3 and peak < 2**25


@pytest.mark.parametrize(("module", "argument"), [("zarr", "store"), ("distributed", "client")])
def test_without_the_extra_the_error_says_what_to_install(path, monkeypatch, module, argument):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[cluster\]"'):
        fbl.sweep(**GRID, **{argument: path})
    assert not path.exists()


def test_the_table_reads_only_the_chunks_that_it_shows(path):
    ds = fbl.sweep(**GRID | {"theta": np.linspace(0, 1, 20)}, store=path)
    for file in path.glob("effective_rate/[2-9]/*/*"):
        file.write_text("reading this would fail")
    assert "20 of 180 rows shown" in table(ds, saved=True)
    with pytest.raises(ValueError):
        ds.compute()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--m 1 --workers 0", "--workers = 0 is out of range"),
        ("--m 1 --workers 2 --scheduler x", "at most one of --workers and --scheduler"),
        ("--m 1 --scheduler nonsense://", "cannot reach a Dask scheduler"),
        ("--m 1 --dtype half", "dtype = 'half' is not valid"),
        ("--m 1:20000 --plot s.png", "--plot would read all 200,000,000 points"),
    ],
)
def test_the_command_refuses_bad_flags_before_it_makes_a_store(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    assert main(f"sweep --theta 1:10000 --snr 1 --ideal --out s.zarr {flags}".split()) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())

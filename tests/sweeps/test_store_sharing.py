"""A store beside other sweeps, other stores at its path, and what users add to it."""

import errno
import os
import shutil
from pathlib import Path

import filelock
import numpy as np
import pytest
import xarray as xr
from large_sweeps import GRID, marks, snapshot
from test_store import interrupt, path, written  # noqa: F401

import fbljax as fbl
from fbljax.sweeps.store import streaming
from fbljax.sweeps.store.chunks import Store

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore:Object at .* is not recognized")
OTHER = GRID | {"fading": fbl.Rayleigh(), "snr_db": [0, 1, 2]}


def once(action):
    """A `progress` that acts at its first call, when the store is open and no chunk is written."""
    actions = [action]
    return lambda *_: actions and actions.pop()()


def add_variable(path):
    xr.Dataset({"mine": ("m", [1.0, 2, 3])}, attrs={"note": "kept"}).to_zarr(path, mode="a")


def test_a_second_writer_is_refused_and_touches_nothing(path):
    def second():
        before = snapshot(path)
        with pytest.raises(ValueError, match=r"study\.zarr': another sweep is writing"):
            fbl.sweep(**GRID, store=path)
        assert snapshot(path) == before

    xr.testing.assert_identical(fbl.sweep(**GRID, store=path, progress=once(second)), fbl.sweep(**GRID))


@pytest.mark.parametrize("remove", [shutil.rmtree, lambda path: path.rename(path.with_stem("moved"))])
@pytest.mark.parametrize("moment", ["lock", "start", "rename", "finish"])
def test_a_writer_never_touches_the_store_that_took_its_path(path, monkeypatch, moment, remove):
    monkeypatch.setattr("fbljax.numerics.threads._MOST_THREADS", 1)
    seen = {}

    def files():
        return {file: state for file, state in snapshot(path).items() if file.is_file()}

    def replace_store():
        remove(path)
        fbl.sweep(**OTHER, store=path)
        seen.update(files())

    act = once(replace_store)

    def act_before(owner, name, when=lambda *_: True):
        usual = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: (when(*a) and act(), usual(*a, **k))[1])

    if moment == "lock":
        act_before(filelock, "lock_descriptor")
    if moment == "rename":
        act_before(Path, "replace", lambda _, target: "marks" in target.parts)
    if moment == "finish":
        act_before(streaming, "finish")
    with pytest.raises(OSError, match="deleted, moved or taken") as caught:
        fbl.sweep(**GRID, store=path, progress=act if moment == "start" else None)
    assert files() == seen and "resume" not in str(caught.value) and not list(path.glob("*/scratch/*"))
    xr.testing.assert_identical(fbl.load(path), fbl.sweep(**OTHER))


def test_a_deleted_store_does_not_come_back(path):
    with pytest.raises(OSError, match="deleted"):
        fbl.sweep(**GRID, store=path, progress=once(lambda: shutil.rmtree(path)))
    assert not path.exists()


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, 524])  # the last is Cray's
def test_without_locks_the_later_sweep_takes_the_store(path, monkeypatch, number):
    def no_locks(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(filelock, "lock_descriptor", no_locks)
    with pytest.warns(UserWarning, match="has no locks"), pytest.raises(OSError, match="taken by another"):
        fbl.sweep(**GRID, store=path, progress=once(lambda: fbl.sweep(**GRID, store=path)))
    xr.testing.assert_identical(fbl.load(path), fbl.sweep(**GRID))


@pytest.mark.parametrize("appended", [False, True])
def test_a_finished_store_needs_no_writing(path, monkeypatch, appended):
    whole = fbl.sweep(**GRID, store=path).compute()
    (path / "fbljax_record/lock").unlink(missing_ok=True)
    if appended:
        add_variable(path)
    before = snapshot(path)
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # a mode alone does not stop root
    for ds in (fbl.sweep(**GRID, store=path), fbl.load(path)):
        xr.testing.assert_identical(ds.effective_rate, whole.effective_rate)
    assert snapshot(path) == before


@pytest.mark.parametrize("opened", [fbl.load, lambda path: fbl.sweep(**GRID, store=path)])
def test_arrays_of_two_stores_at_one_path_stay_apart(path, opened):
    fbl.sweep(**GRID, store=path)
    unread = opened(path).effective_rate
    old = unread.persist()
    shutil.rmtree(path)
    new = fbl.sweep(**OTHER, store=path).effective_rate
    assert (old.data - new.data).compute().all()
    with pytest.raises(ValueError, match="replaced after it was opened"):
        unread.compute()
    shutil.rmtree(path)
    fbl.sweep(**GRID, store=path)
    xr.testing.assert_identical(unread.compute(), old)


def test_arrays_from_before_resuming_stay_apart(path):
    interrupt(path)
    with pytest.warns(UserWarning, match="incomplete"):
        early = fbl.load(path).effective_rate.persist()
    for ds in (fbl.sweep(**GRID, store=path), fbl.load(path)):
        assert early.fillna(ds.effective_rate).notnull().all()
        assert ds.effective_rate.data.name != early.data.name


@pytest.mark.parametrize("when", ["finished", "stopped", "running"])
def test_what_a_user_adds_is_kept(path, monkeypatch, when):
    if when != "running":
        fbl.sweep(**GRID, store=path) if when == "finished" else interrupt(path)
        add_variable(path)
    progress = once(lambda: add_variable(path)) if when == "running" else None
    expected = fbl.sweep(**GRID).assign(mine=("m", [1.0, 2, 3])).assign_attrs(note="kept")
    for ds in (fbl.sweep(**GRID, store=path, progress=progress), fbl.load(path), xr.open_zarr(path)):
        xr.testing.assert_identical(ds, expected)
    monkeypatch.setattr(Store, "put", None)
    fbl.sweep(**GRID, store=path)


NEEDED = [".zmetadata", ".zattrs", ".zgroup"]


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("key", [*NEEDED, "effective_rate/.zarray", "theta/.zattrs", "mine/.zarray"])
def test_cut_metadata_is_named_and_mended(path, written, key, finished):
    fbl.sweep(**GRID, store=path)
    add_variable(path)
    whole = fbl.sweep(**GRID, store=path).compute()
    os.truncate(path / key, 9)
    if key in NEEDED:
        with pytest.raises(ValueError, match=f"its file {key} is missing or cut short.*resume"):
            fbl.load(path)
    else:
        with pytest.warns(UserWarning, match=f"{key} is damaged.*resume"):
            xr.testing.assert_identical(fbl.load(path), whole)
    if not finished:
        marks(path)[3].unlink()
    written.clear()
    for ds in (fbl.sweep(**GRID, store=path), xr.open_zarr(path, consolidated=False)):
        xr.testing.assert_identical(ds, whole)
    assert written == [3] * (not finished)


def test_with_all_metadata_cut_the_results_come_back_and_the_files_of_a_user_stay(path):
    whole = fbl.sweep(**GRID, store=path).compute()
    add_variable(path)
    for file in path.rglob(".z*"):
        os.truncate(file, 1)
    before = snapshot(path / "mine")
    xr.testing.assert_identical(fbl.sweep(**GRID, store=path), whole)
    assert snapshot(path / "mine") == before


def test_added_variables_of_other_kinds_are_read(path):
    fbl.sweep(**GRID, store=path)
    days = np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "M8[ns]")
    mine = xr.Dataset({"day": ("m", days), "text": ("m", np.array(["a", "=b", "007"], object)), "one": 1})
    mine.to_zarr(path, mode="a")
    ds = fbl.sweep(**GRID, store=path)
    assert all(ds[name].values.tolist() == mine[name].values.tolist() for name in mine)

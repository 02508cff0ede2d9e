"""Saving and loading results in every format."""

import math
import os
import resource
import stat
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import xarray as xr

import fbljax as fbl
from fbljax.files.results import mat_format, netcdf_format
from fbljax.files.results.formats import check_savable, save
from fbljax.sweeps import labels

ENDINGS = [".csv", ".nc", ".mat"]
ATTRS = {"format_version": 1, "scheme": "variable rate", "max_relative_error": 1.5e-12, "checked_points": 16}


def handmade(results=("effective_rate",), **parameters):
    """A Dataset shaped like a sweep's, with random results that are not contiguous in memory."""
    coords = {
        name: ([name] * np.ndim(values), np.asarray(values), labels.attributes(name))
        for name, values in parameters.items()
    }
    sizes = {name: len(values) for name, values in parameters.items() if np.ndim(values)}
    random = np.random.default_rng(0)
    data = {}
    for name in results:
        values = random.random(list(sizes.values())[::-1]).T
        values = np.ones_like(values, dtype=bool) if name in ("converged", "feasible") else values
        data[name] = (list(sizes), values, labels.attributes(name))
    return xr.Dataset(data, coords, ATTRS)


def awkward():
    ds = handmade(
        ("effective_rate", "eps_opt", "converged", "grad_m"),
        theta=[0.1, 0.0, 1e-9],
        m=200.0,
        snr_db=[10.0, -0.1 - 0.2],
        codewords=[2, 1],
        fading=['Law(a=1, b="é")', "none"],
        clip=[True, False],
        log_term=True,
        rule="gauss-laguerre:100",
    )
    ds.converged[0, 1] = False
    ds.eps_opt[0, 1] = np.nan
    ds.grad_m[1, 0, 0] = [[5e-324, -np.inf], [np.inf, 1.7976931348623157e308]]
    return ds


def assert_same(loaded, ds, ending):
    xr.testing.assert_identical(loaded, ds.drop_attrs(deep=False) if ending == ".csv" else ds)
    assert list(loaded.data_vars) == list(ds.data_vars)
    assert list(loaded.dims) == list(ds.dims)
    for name in ds.variables:
        assert loaded[name].dtype.kind == ds[name].dtype.kind, name
    for name, value in loaded.attrs.items():
        assert type(value) is type(ds.attrs[name]), name


SHAPES = {
    "awkward": awkward,
    "point": lambda: handmade(("effective_rate", "converged"), theta=0.1, m=200.0, codewords=1),
    "line": lambda: handmade(theta=0.1, m=[300.0, 200.0], codewords=1),
    "transposed": lambda: handmade(snr=[1.0, 2.0], m=10.0, theta=[0.2, 0.1]),
    "delay": lambda: handmade(("arrival_rate", "theta", "feasible"), delay=[5.0, 9.0], violation=1e-5),
}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("shape", SHAPES)
def test_round_trip(tmp_path, shape, ending):
    ds = SHAPES[shape]()
    save(ds, tmp_path / f"r{ending}")
    assert_same(fbl.load(tmp_path / f"r{ending}"), ds, ending)
    assert [path.name for path in tmp_path.iterdir()] == [f"r{ending}"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_axes_of_one_value_stay_axes_except_in_csv(tmp_path, ending):
    ds = handmade(theta=[0.1], m=[10.0, 20.0], snr_db=[3.0], fading=["none"])
    save(ds, tmp_path / f"R{ending.upper()}")
    assert_same(fbl.load(tmp_path / f"R{ending.upper()}"), ds.squeeze() if ending == ".csv" else ds, ending)


@pytest.mark.parametrize("ending", ENDINGS)
def test_files_of_version_1_open(ending):
    ds = fbl.load(Path(__file__).parents[1] / "data" / f"version1{ending}")
    assert dict(ds.sizes) == {"theta": 2, "snr_db": 3}
    assert ds.converged.dtype == bool
    assert ds.effective_rate.units == "bit/channel use"
    point = ds.sel(theta=0.01, snr_db=0)
    assert (point.m, point.codewords, point.converged) == (1000, 1, True)
    assert [point.effective_rate, point.eps_opt] == pytest.approx([0.224796, 0.006057], abs=1e-6)
    assert ending == ".csv" or ds.attrs["format_version"] == 1


def test_mat_is_natural_in_matlab(tmp_path):
    ds = awkward()
    save(ds, tmp_path / "r.mat")
    found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(tmp_path / "r.mat")}
    assert found["effective_rate"] == ((3, 2, 2, 2, 2), "double")
    assert found["converged"][1] == "logical"
    assert (found["theta"], found["m"]) == (((3, 1), "double"), ((1, 1), "double"))
    assert (found["codewords"][1], found["fading"][1], found["rule"][1]) == ("double", "cell", "char")
    content = scipy.io.loadmat(tmp_path / "r.mat", simplify_cells=True)
    assert content["effective_rate"][2, 1, 0, 0, 1] == ds.effective_rate[2, 1, 0, 0, 1]
    assert content["units"]["theta"] == "1/bit"


def test_mat_size_limit_is_known_in_advance(tmp_path):
    check_savable(tmp_path / "r.mat", 2**27)
    check_savable(tmp_path / "r.nc", 2**28)
    with pytest.raises(ValueError, match=r"268,435,456 points.*Use \.nc"):
        check_savable(tmp_path / "r.mat", 2**28)


def test_mat_with_a_transposed_result_is_refused(tmp_path):
    save(handmade(theta=[0.1, 0.2], m=[10.0, 20.0, 30.0]), tmp_path / "r.mat")
    content = {k: v for k, v in scipy.io.loadmat(tmp_path / "r.mat").items() if not k.startswith("_")}
    scipy.io.savemat(tmp_path / "r.mat", content | {"effective_rate": content["effective_rate"].T})
    with pytest.raises(ValueError, match="effective_rate has size"):
        fbl.load(tmp_path / "r.mat")


@pytest.mark.parametrize(("ending", "module"), [(".nc", netcdf_format), (".mat", mat_format)])
def test_newer_format_is_refused(tmp_path, monkeypatch, ending, module):
    monkeypatch.setattr(module, "FORMAT_VERSION", labels.FORMAT_VERSION + 1)
    save(awkward(), tmp_path / f"r{ending}")
    with pytest.raises(ValueError, match=f"format version {labels.FORMAT_VERSION + 1}.*upgrade"):
        fbl.load(tmp_path / f"r{ending}")


def test_foreign_files_are_refused(tmp_path):
    xr.Dataset({"wind": ("x", [1.0])}).to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    scipy.io.savemat(tmp_path / "r.mat", {"wind": 1.0})
    for name in ("r.nc", "r.mat"):
        with pytest.raises(ValueError, match=f"{name}.*not a result of fbljax"):
            fbl.load(tmp_path / name)
    with pytest.raises(ValueError, match=r"unknown ending '\.txt'"):
        fbl.load(tmp_path / "r.txt")
    with pytest.raises(FileNotFoundError):
        fbl.load(tmp_path / "missing.nc")


@pytest.mark.parametrize("ending", ENDINGS)
def test_damaged_files_are_refused(tmp_path, ending):
    path = tmp_path / f"r{ending}"
    save(awkward(), path)
    whole = path.read_bytes()
    for content in (b"", b"hello", bytes(range(256)) * 9, whole[: len(whole) // 2], whole[:-40]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"cannot read .*r{ending}"):
            fbl.load(path)


@pytest.mark.parametrize("ending", [".nc", ".mat"])
def test_a_changed_bit_is_refused_or_harmless(tmp_path, ending):
    path, ds = tmp_path / f"r{ending}", handmade(theta=[0.1, 0.2], m=200.0)
    save(ds, path)
    whole = path.read_bytes()
    places = {*range(0, len(whole), 7), *range(0, 130, 2), *range(len(whole) - 100, len(whole), 2)}
    harmless = 0
    for place in [whole.find(np.float64(200).tobytes()) + 6, *places]:
        content = bytearray(whole)
        content[place] ^= 1 << place % 8
        path.write_bytes(content)
        try:
            assert_same(fbl.load(path), ds, ending)
            harmless += 1
        except ValueError as error:
            assert "does not match the digest" in str(error)
    assert harmless <= 31  # the label of the seal


@pytest.mark.parametrize("how", ["fbljax", "xarray", "in place", "appended"])
def test_a_result_that_was_changed_with_xarray_loads(tmp_path, how):
    path = tmp_path / "r.nc"
    save(handmade(theta=[0.1, 0.2], m=200.0), path)
    ds = fbl.load(path) if how == "fbljax" else xr.load_dataset(path, engine="h5netcdf")
    ds.effective_rate[0] = 7
    if how == "appended":
        ds["mine"] = ds.effective_rate * 2
    ds.to_netcdf(path, engine="h5netcdf", mode="w" if how in ("fbljax", "xarray") else "a")
    xr.testing.assert_identical(fbl.load(path), ds)


def test_a_mat_file_that_was_changed_or_added_to_loads(tmp_path):
    path, ds = tmp_path / "r.mat", handmade(theta=[0.1, 0.2], m=200.0)
    save(ds, path)
    with path.open("ab") as file:
        scipy.io.savemat(file, {"mine": 1.0})
    assert_same(fbl.load(path), ds, ".mat")
    content = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("_")}
    scipy.io.savemat(path, content | {"m": 400.0}, long_field_names=True, do_compression=True)
    assert fbl.load(path).m == 400


@pytest.mark.parametrize("ending", ENDINGS)
def test_running_out_of_room_leaves_the_old_file(tmp_path, ending):
    path, ds = tmp_path / f"r{ending}", handmade(theta=np.linspace(0, 1, 400), m=np.arange(1.0, 401.0))
    path.write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    try:
        with pytest.raises(OSError, match=f"File too large: .*r{ending}"):
            save(ds, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {path.name: "old"}


def test_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    (tmp_path / "r.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        save(awkward(), tmp_path / "r.csv", interrupt)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"r.csv": "old"}


@pytest.mark.parametrize("ending", ENDINGS)
def test_permissions_and_links_are_kept(tmp_path, ending):
    path, link, plain = tmp_path / f"r{ending}", tmp_path / f"link{ending}", tmp_path / "plain"
    plain.touch()
    save(handmade(m=[1.0, 2.0]), path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    save(handmade(m=[1.0, 2.0, 3.0]), link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert math.prod(fbl.load(path).sizes.values()) == 3


def test_unwritable_paths_are_known_in_advance(tmp_path, monkeypatch):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "locked.csv").touch()
    os.mkfifo(tmp_path / "pipe.csv")
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # a mode alone does not stop root
    causes = {"no/r": "no folder", "folder": "is a folder", "pipe": "not a regular", "locked": "read-only"}
    for name, cause in (causes | {"r" * 300: "too long"}).items():
        with pytest.raises(ValueError, match=f"cannot write.*{cause}"):
            check_savable(tmp_path / f"{name}.csv", 1)
    assert len(list(tmp_path.iterdir())) == 3

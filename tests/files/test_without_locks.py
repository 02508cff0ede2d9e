"""HDF5 files need no lock. One that is held elsewhere stands in for a file system that has none."""

import fcntl
from contextlib import contextmanager

import h5py
import pytest
import xarray as xr

import fbljax as fbl
from fbljax.files.results import netcdf_format


@contextmanager
def no_lock_to_be_had(path):
    with path.open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def test_a_result_is_written_and_read(tmp_path):
    ds = fbl.sweep(theta=[0, 0.01], m=200, snr_db=[0, 10], eps=0.01)
    with no_lock_to_be_had(tmp_path / "r.nc"):
        netcdf_format.write(ds, tmp_path / "r.nc", lambda done, total: None)
        xr.testing.assert_identical(fbl.load(tmp_path / "r.nc"), ds)


def test_a_log_is_read(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["snr_linear"] = [1.0, 19.0]
    with no_lock_to_be_had(tmp_path / "log.h5"):
        assert fbl.read_trace(tmp_path / "log.h5").snr_db == pytest.approx(10)

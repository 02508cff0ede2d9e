"""Likely mistakes get a warning or one plain message, and ordinary use gets neither."""

import logging
import os
import subprocess
import sys
import warnings

import dask
import pytest
from distributed import LocalCluster
from large_sweeps import Stop, stop_after
from test_cli import POINT, assert_refused, instead_of_sweep, run  # noqa: F401
from test_cli_design import TARGET, solvers  # noqa: F401
from test_files import handmade

import fbljax as fbl
from fbljax.files.results.formats import save
from fbljax.sweeps.cluster import clients

# ruff: noqa: F811
QUEUE = "simulate --m 200 --snr-db 10 --delay 5 --arrival 1"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{POINT} --m 500", "--m is given 2 times, and only the last, '500', is used. For several values"),
        (f"{POINT} --out a.csv --out=b.csv", "--out is given 2 times, and only the last, 'b.csv', is used\n"),
        (f"{POINT} --fading none --fading rayleigh", "--fading is given 2 times"),
        (f"design {TARGET} --arrival 1Mbps --arrival-rate 2Mbps", "--arrival is given 2 times"),
        (f"{QUEUE} --seed 1 --seed 2 --seed 3", "--seed is given 3 times"),
        ("plot r.nc --out a.png --out b.png", "--out is given 2 times"),
        (f"{QUEUE} --codewords 500", "0.4 channel uses a codeword"),
        ("design --m 200 --snr-db 10 --delay 5 --violation 0.99999", "give 1e-5"),
        (f"{POINT} --clip --clip --gradient m --gradient theta", None),
        ("plot r.nc --select m=1,2 --select theta=0", None),
    ],
)
def test_every_command_warns(run, instead_of_sweep, solvers, monkeypatch, line, message):
    def stop(*_, **__):
        raise KeyboardInterrupt

    instead_of_sweep(lambda **arguments: None)
    monkeypatch.setitem(vars(fbl), "simulate", stop)
    monkeypatch.setitem(vars(fbl), "plot", stop)
    save(handmade(theta=[0.0, 1], m=[1.0, 2]), "r.nc")
    status, _, err = run(line)
    assert status in (0, 130) and err.count("warning: ") == bool(message) and (message or "") in err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"delay": [5, 0.001]}, "delay = 0.001 is under one block.*not seconds"),
        ({"violation": 0.99999}, "give 1e-5"),
        ({"violation": [1e-3, 0.999]}, "give 1e-5"),
        ({"m": [200, 1000], "codewords": [1, 500]}, "0.4 channel uses a codeword"),
        ({"delay": [1, 2.5], "violation": [1e-5, 0.5, 0.9], "codewords": [1, 200]}, None),
    ],
)
def test_a_sweep_warns_before_it_computes(change, message):
    with warnings.catch_warnings(), pytest.raises(UserWarning if message else Stop, match=message):
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", module=__name__)
        fbl.sweep(**{"delay": 5, "violation": 1e-5, "m": 200, "snr_db": 10} | change, progress=stop_after(0))


@pytest.mark.parametrize("delay", ["1ms", "1,2 s"])
def test_a_delay_in_seconds_needs_a_bandwidth(run, delay):
    assert_refused(run(f"sweep --delay '{delay}' --violation 1e-5 --m 200 --snr-db 10"), "needs --bandwidth")


@pytest.fixture
def cluster():
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


def test_the_port_of_a_dashboard_or_a_worker_is_refused(run, cluster, monkeypatch):
    monkeypatch.setattr(clients, "_QUIET_SECONDS", 0.05)
    with dask.config.set({"distributed.comm.timeouts.connect": "0.5s"}):
        status, _, err = run(f"{POINT} --scheduler 127.0.0.1:{cluster.scheduler.http_server.port}")
    waiting, error = err.splitlines()
    assert status == 2 and "waiting up to 0.5 s" in waiting and "dashboard" in error
    assert "address of a Worker" in run(f"{POINT} --scheduler {cluster.workers[0].address}")[2]


def command(line, **environment):
    arguments = [sys.executable, "-m", "fbljax", *line.split()]
    return subprocess.Popen(arguments, env=os.environ | environment, stderr=subprocess.PIPE, text=True)


def test_a_scheduler_that_dies_is_one_message():
    script = f"""
import os, time
from distributed import LocalCluster
cluster = LocalCluster(
    n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs={logging.CRITICAL}
)
print(cluster.scheduler_address, flush=True)
for _ in range(1200):
    time.sleep(0.05)
    if len(cluster.scheduler.tasks) > 1:
        break
os._exit(1)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as scheduler:
        child = command(f"{POINT} --scheduler {scheduler.stdout.readline()}")
        err = child.communicate(timeout=120)[1]
    assert (child.returncode, err) == (1, "error: the Dask scheduler has gone, or has cancelled the sweep\n")


@pytest.mark.parametrize(
    ("line", "platform"), [(f"{POINT} --out s.zarr", "cuda"), (f"design {TARGET} --snr-db 10", "nonsense")]
)
def test_a_missing_device_is_one_message(tmp_path, monkeypatch, line, platform):
    monkeypatch.chdir(tmp_path)
    child = command(line, JAX_PLATFORMS=platform, CUDA_VISIBLE_DEVICES="")
    err = child.communicate(timeout=120)[1]
    assert_refused((child.returncode, "", err), f"JAX_PLATFORMS={platform}", "JAX_PLATFORMS=cpu")
    assert not list(tmp_path.iterdir())

import os
import shutil
import signal
from collections import Counter
from dataclasses import replace
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from large_sweeps import CHUNKS, GRID, Stop, assert_same, cut, marks, snapshot, stop_after

import fbljax as fbl
from fbljax.cli.main import main
from fbljax.sweeps import study
from fbljax.sweeps.cluster import tasks
from fbljax.sweeps.cluster.clients import local_client
from fbljax.sweeps.store import streaming
from fbljax.sweeps.store.chunks import Store
from fbljax.sweeps.store.identity import identify


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(study, "make_plan", cut)


def test_the_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    hosts = {c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN}
    assert len(processes) == 3 and hosts == {"127.0.0.1"}


def test_workers_give_the_result_in_memory_in_float64(client):
    assert not any(client.run(lambda: jax.config.jax_enable_x64).values())
    ds = fbl.sweep(**GRID, client=client)
    assert isinstance(ds.effective_rate.data, np.ndarray)
    assert_same(ds, fbl.sweep(**GRID))


@pytest.mark.parametrize(
    "link",
    [
        {"code": ["converse", "bch:31", fbl.Normal(gap_db=2)], "eps": "adaptive"},
        {"fading": fbl.Empirical(np.random.default_rng(0).exponential(size=900), memory=True), "eps": 0.01},
        {"fading": fbl.Rayleigh(correlation=[0, 0.5]), "traffic": fbl.Poisson(bits=16), "eps": 0.01},
        pytest.param(
            {"code": fbl.CustomCode(lambda g, m, r: jax.nn.sigmoid(m * (r - jnp.log2(1 + g)))), "eps": 0.01},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["codes", "chain", "packets", "custom code"],
)
def test_codes_memory_and_packets_reach_the_workers(client, link):
    grid = {"m": 15.5, "delay": 20, "violation": 1e-3, "snr_db": [10, 15]} | link
    assert_same(fbl.sweep(**grid, client=client), fbl.sweep(**grid), 1e-9)


def test_workers_write_the_store_themselves_and_the_command_reaches_them(
    client, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Store, "write_chunk", None)
    flags = "--theta 0,1e-5,1e-3,0.1,1 --m 100,400,900 --snr-db -5,5,20 --ideal --out s.zarr --scheduler"
    assert main(["sweep", *flags.split(), client.scheduler.address]) == 0
    memory = fbl.sweep(**GRID)
    assert_same(fbl.load("s.zarr"), memory)
    assert f"{memory.effective_rate.values.flat[-1]:#.6g}" in capsys.readouterr().out


def test_a_worker_that_does_not_see_the_store_says_so(client, tmp_path, monkeypatch):
    def elsewhere(client, work, *rest):
        store = replace(work.keywords["store"], path=tmp_path / "unmounted.zarr")
        tasks.run_tasks(client, partial(work, store=store), *rest)

    monkeypatch.setattr(streaming, "run_tasks", elsewhere)
    with pytest.raises(ValueError, match=r"a worker does not see the store.*every worker share"):
        fbl.sweep(**GRID, store=tmp_path / "study.zarr", client=client)
    assert not (tmp_path / "unmounted.zarr").exists()


def test_a_worker_in_mid_chunk_cannot_write_to_the_store_that_took_the_path(client, tmp_path, monkeypatch):
    path, other = tmp_path / "study.zarr", tmp_path / "other.zarr"
    fbl.sweep(**GRID | {"snr_db": [0, 1, 2]}, store=other)
    before = [content for _, content in snapshot(other).values()]

    def overtaken(plan, number, store):
        compute = streaming.compute_chunk

        def slowly(*arguments):
            shutil.rmtree(path)
            other.rename(path)
            return compute(*arguments)

        with mock.patch.object(streaming, "compute_chunk", slowly):
            return streaming._write_from_worker(plan, number, store)

    def first_chunk(client, work, plan, numbers, receive):
        tasks.run_tasks(client, partial(overtaken, **work.keywords), plan, [0], receive)

    monkeypatch.setattr(streaming, "run_tasks", first_chunk)
    with pytest.raises(OSError, match="deleted, moved or taken"):
        fbl.sweep(**GRID, store=path, client=client)
    assert Counter(content for _, content in snapshot(path).values()) == Counter(before)


def test_a_cluster_keeps_apart_the_stores_that_a_path_has_held(client, tmp_path):
    path = tmp_path / "study.zarr"
    old = client.persist(fbl.sweep(**GRID, store=path).effective_rate)
    values = old.compute(scheduler=client).values
    shutil.rmtree(path)
    new = fbl.sweep(**GRID | {"snr_db": [0, 1, 2]}, store=path).effective_rate
    assert (new.compute(scheduler=client).values != values).all()


def test_tasks_in_flight_are_bounded(client):
    submitted, flying = [], []

    def submit(item):
        submitted.append(item)
        return client.submit(abs, item)

    tasks._keep_busy(client, submit, range(40), lambda _: flying.append(len(submitted) - len(flying)))
    assert len(flying) == 40 and max(flying) <= 4 + 3 * sum(client.nthreads().values())


def test_a_worker_killed_on_the_way_changes_nothing(client, tmp_path, monkeypatch):
    path, victim, write = tmp_path / "study.zarr", tmp_path / "victim", streaming._write_from_worker

    def die_once(plan, number, store):
        if number == CHUNKS // 2 and not victim.exists():
            victim.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return write(plan, number, store)

    # The original must pickle by name, so the stand-in is put in after the store has chosen its work.
    monkeypatch.setattr(
        streaming,
        "run_tasks",
        lambda c, work, *rest: tasks.run_tasks(c, partial(die_once, **work.keywords), *rest),
    )
    ds = fbl.sweep(**GRID, store=path, client=client)
    assert int(victim.read_text()) not in client.run(os.getpid).values()
    assert len(marks(path)) == CHUNKS
    assert_same(ds, fbl.sweep(**GRID))
    client.wait_for_workers(2)


def test_plans_travel_with_their_functions_and_without_the_samples_of_a_trace(monkeypatch):
    plans, third = [], jnp.array(1 / 3)
    monkeypatch.setattr(study, "make_plan", lambda *given: plans.append(cut(*given)) or plans[-1])
    trace = fbl.Empirical(np.random.default_rng(0).exponential(size=500_000))
    laws = [fbl.Rician(k=2), fbl.LogNormal(sigma_db=3), trace]
    for options in (
        {"fading": laws},
        {"fading": fbl.NoFading(), "power": ["optimal", lambda z: third * z / 2]},
    ):
        with pytest.raises(Stop):
            fbl.sweep(**GRID, **options, progress=stop_after(0))
    parcels = [tasks.pack(max, plan) for plan in plans]
    with jax.enable_x64(False):
        arrived = [tasks._unpack(parcel)[1] for parcel in parcels]
    assert len(parcels[0]) < trace.gains.nbytes / 5
    assert np.array_equal(arrived[0].spec.variants[2].options.fading.atoms(), trace.atoms())
    assert identify(arrived[1].spec) == identify(plans[1].spec)
    assert arrived[1].spec.variants[1].options.power.function(jnp.array(2.0)) == 1 / 3


def test_a_client_is_checked():
    with pytest.raises(ValueError, match=r"client = 4 is not valid.*distributed.Client"):
        fbl.sweep(**GRID, client=4)

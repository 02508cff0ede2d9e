"""Each local worker gets GPUs of its own, or a share of one. The GPUs are mocked."""

import os
from types import SimpleNamespace

import jax
import pytest

from fbljax.cli.running import check_cluster
from fbljax.sweeps.cluster.clients import local_client
from fbljax.sweeps.cluster.gpus import worker_environments

VISIBLE = "CUDA_VISIBLE_DEVICES"
FRACTION = "XLA_PYTHON_CLIENT_MEM_FRACTION"
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@pytest.fixture
def gpus(monkeypatch):
    for name in (VISIBLE, FRACTION, PREALLOCATE, "XLA_CLIENT_MEM_FRACTION", "HIP_VISIBLE_DEVICES"):
        monkeypatch.setenv(name, "")  # so that whatever a test sets is undone
        monkeypatch.delenv(name)

    def install(*places):
        devices = [SimpleNamespace(platform="gpu", local_hardware_id=place) for place in places]
        monkeypatch.setattr(jax, "local_devices", lambda: devices)

    return install


@pytest.mark.parametrize(
    ("count", "workers", "expected"),
    [
        (2, 2, [("0", "0.75"), ("1", "0.75")]),
        (1, 3, [("0", "0.25")] * 3),
        (2, 3, [("0", "0.375"), ("1", "0.75"), ("0", "0.375")]),
        (3, 2, [("0,2", "0.75"), ("1", "0.75")]),
        (0, 2, [(None, "0.375")] * 2),
    ],
)
def test_the_shares(gpus, count, workers, expected):
    gpus(*range(count))
    assert [(env.get(VISIBLE), env[FRACTION]) for env in worker_environments(workers)] == expected


def test_the_users_choice_is_divided(gpus, monkeypatch):
    gpus(0, 2)
    monkeypatch.setenv(VISIBLE, "GPU-ab12,5,7")
    monkeypatch.setenv("XLA_CLIENT_MEM_FRACTION", ".5")
    shares = [{VISIBLE: name, "XLA_CLIENT_MEM_FRACTION": "0.25"} for name in ("GPU-ab12", "7")]
    assert worker_environments(4) == shares * 2


def test_the_command_leaves_the_memory_to_its_workers(gpus):
    check_cluster(None, None)
    assert PREALLOCATE not in os.environ
    check_cluster(2, None)
    assert os.environ[PREALLOCATE] == "false"


def test_the_workers_start_with_their_shares(gpus):
    gpus(0, 1)
    with local_client(2) as client:
        assert sorted(client.run(os.getenv, VISIBLE).values()) == ["0", "1"]
    assert VISIBLE not in os.environ

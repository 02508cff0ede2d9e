"""The Dask clients that the command makes for itself."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fbljax.sweeps.extras import require_extra
from fbljax.sweeps.threads import usable_cores

_LOOPBACK = "127.0.0.1"


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """A client of new processes that share this machine's cores. Nothing listens beyond loopback."""
    require_extra("a local cluster", "distributed")
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=max(usable_cores() // workers, 1),
        host=_LOOPBACK,
        dashboard_address=None,
        # Without a dashboard the scheduler still serves HTTP, by default on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Any]:
    require_extra("a Dask scheduler", "distributed")
    from distributed import Client

    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        yield client

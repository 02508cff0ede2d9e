"""The Dask clients that the command makes for itself."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fbljax.sweeps.extras import require_extra
from fbljax.sweeps.threads import usable_cores

_LOOPBACK = "127.0.0.1"
# A terminal sends Ctrl-C to the workers too, and each would print a traceback. Closing the cluster ends them.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"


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
        preload=[_IGNORE_CTRL_C],
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Any]:
    require_extra("a Dask scheduler", "distributed")
    from distributed import Client
    from distributed.comm import resolve_address

    try:
        resolve_address(address)  # a Client that fails on a malformed address takes a minute to close
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        yield client

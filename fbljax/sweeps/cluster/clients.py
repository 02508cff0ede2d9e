"""The Dask clients that the command makes for itself."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fbljax.numerics.threads import usable_cores
from fbljax.sweeps.cluster.gpus import worker_environments
from fbljax.sweeps.extras import require_extra

_LOOPBACK = "127.0.0.1"
_QUIET_SECONDS = 3.0
_PORTS = "A scheduler listens on tcp://HOST:8786 by default; 8787 is its dashboard"
# A terminal sends Ctrl-C to the workers too, and each would print a traceback. Closing the cluster ends them.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"


@contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """A client of new processes that share this machine's cores and GPUs. Nothing listens beyond loopback."""
    require_extra("a local cluster", "distributed")
    from distributed import Client, LocalCluster, Nanny

    environments = worker_environments(workers)

    class SharingNanny(Nanny):
        """Starts a worker, whose name is its number, with its share of the GPUs."""

        def __init__(self, *address: str, **options: Any) -> None:
            options["env"] = environments[options["name"] % workers]
            super().__init__(*address, **options)

    cluster = LocalCluster(
        worker_class=SharingNanny,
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


async def _greet(address: str, say: Callable[[str], None]) -> None:
    """A Client waits for ever at a port that takes the connection and says nothing, as a dashboard's does."""
    import dask.config
    from dask.utils import parse_timedelta
    from distributed import Security, rpc

    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    waiting = f"waiting up to {seconds:g} s for a Dask scheduler at {address!r}. {_PORTS}"
    asyncio.get_running_loop().call_later(_QUIET_SECONDS, say, waiting)
    try:
        async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
            identity = await asyncio.wait_for(peer.identity(), seconds)
    except TimeoutError:
        raise OSError(f"no answer in {seconds:g} s") from None
    except TypeError:  # no keys for TLS, which the Client may yet get from a loader
        return
    if "workers" not in identity:
        raise OSError(f"it is the address of a {identity['type']}")


@contextmanager
def remote_client(address: str, say: Callable[[str], None]) -> Iterator[Any]:
    """`say` is told of a long wait. Failures are exceptions, so Dask's tracebacks are kept out of the log."""
    require_extra("a Dask scheduler", "distributed")
    from distributed import Client
    from distributed.comm import resolve_address
    from distributed.utils import LoopRunner, silence_logging_cmgr

    with silence_logging_cmgr(logging.CRITICAL):
        try:
            resolve_address(address)  # a Client that fails on a malformed address takes a minute to close
            LoopRunner().run_sync(_greet, address, say)
            client = Client(address, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ValueError(f"cannot reach a Dask scheduler at {address!r}: {error}. {_PORTS}") from None
        with client:
            yield client

"""Where a command runs: here, on a local cluster, or on a scheduler's workers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from fbljax.cli.terminal import WriteFailure, say, writing
from fbljax.sweeps.cluster.gpus import leave_memory_to_workers

_MOST_WORKERS = 1024


def require_devices() -> None:
    """Start JAX now, and not in the middle of the work."""
    import jax

    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:  # the second, with no text, if it finds no NVIDIA GPU
        platforms = os.environ.get("JAX_PLATFORMS")
        raise ValueError(
            f"JAX cannot start{f' with JAX_PLATFORMS={platforms}' if platforms else ''}: "
            f"{str(error) or 'it finds no such device'}. Set JAX_PLATFORMS=cpu, or install JAX's support for "
            'the device: for NVIDIA GPUs, run pip install ".[cuda]" in the fbljax checkout'
        ) from None


def check_cluster(workers: int | None, scheduler: str | None) -> None:
    """Check the flags and, as JAX has not started yet, keep this process from taking the workers' GPUs."""
    if workers is not None and scheduler is not None:
        raise ValueError("give at most one of --workers and --scheduler: got both")
    if workers is not None and not 1 <= workers <= _MOST_WORKERS:
        raise ValueError(f"--workers = {workers} is out of range: it must be from 1 to {_MOST_WORKERS:,}")
    if scheduler is not None and not scheduler.strip():
        raise ValueError("--scheduler is empty: it must be an address such as tcp://HOST:8786")
    if workers or scheduler:
        leave_memory_to_workers()


@contextmanager
def running(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """Yield the Dask client, if any. If a sweep stops, pass on its note on how to resume."""
    from fbljax.sweeps.cluster.clients import local_client, remote_client

    cluster = (
        local_client(workers) if workers else remote_client(scheduler, say) if scheduler else nullcontext()
    )
    with writing(), cluster as client:
        try:
            yield client
        except KeyboardInterrupt as interrupt:
            for note in getattr(interrupt, "__notes__", ()):
                say(f"stopped. {note}")
            raise
        except ConnectionError as error:
            raise WriteFailure(". ".join([str(error), *getattr(error, "__notes__", ())])) from error

"""Dividing a machine's GPUs among worker processes.

Left alone, JAX lets every process take three quarters of each GPU's memory, so the second one fails.
"""

import os

_USUAL_FRACTION = 0.75  # of a GPU's memory, which JAX takes unless told otherwise
_FRACTIONS = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")  # JAX refuses both at once
_VISIBLE = ("HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES")


def leave_memory_to_workers() -> None:
    """Make this process take GPU memory only as it needs it. Call this before JAX starts."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _variable(names: tuple[str, str]) -> str:
    """The one that the user has set, or else the last."""
    return next((name for name in names if os.environ.get(name)), names[-1])


def _gpus() -> list[str]:
    """Those that this process may use, by the names that a new process knows them by."""
    import jax

    devices = [device for device in jax.local_devices() if device.platform == "gpu"]
    places = [getattr(device, "local_hardware_id", place) for place, device in enumerate(devices)]
    visible = os.environ.get(_variable(_VISIBLE))
    if visible is None:
        return list(map(str, places))
    listed = [name.strip() for name in visible.split(",") if name.strip()]
    return [listed[place] for place in places if place < len(listed)] or listed


def worker_environments(workers: int) -> list[dict[str, str]]:
    """The variables that give each worker GPUs of its own, or an equal share of one.

    A fraction of the memory that the user has set is that of all workers on a GPU together.
    """
    gpus = _gpus()
    count = max(len(gpus), 1)
    fraction = _variable(_FRACTIONS)
    try:
        whole = float(os.environ.get(fraction) or _USUAL_FRACTION)
    except ValueError:
        raise ValueError(f"{fraction} = {os.environ[fraction]!r} is not a number from 0 to 1") from None
    environments = []
    for worker in range(workers):
        sharers = len(range(worker % count, workers, count))
        environment = {fraction: f"{whole / sharers:.6g}"}
        if gpus:
            environment[_variable(_VISIBLE)] = ",".join(gpus[worker % count :: workers])
        environments.append(environment)
    return environments

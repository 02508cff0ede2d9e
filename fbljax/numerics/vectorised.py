"""exp and log of large NumPy arrays, by two small XLA kernels.

Without AVX-512, NumPy takes them one float64 at a time, and these are about twice as fast. They have one
fixed size, so each compiles once in a process, in under a tenth of a second.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbljax.numerics import elementary
from fbljax.numerics.threads import on_any_core

BLOCK = 2**17  # elements: more would leave a core's own cache, and fewer pass the GIL too often
FEWEST = BLOCK * 2 // 5  # NumPy is quicker for fewer than a kernel is for its whole block
LOWEST = -690.0  # NumPy's exp is seven times slower where it underflows
_ALIGNMENT = 64  # bytes
# Each of our threads has its own tile.
_ONE_THREAD: dict[str, str | bool] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_PROCESS = os.getpid()


@functools.cache
def _numpy_is_scalar() -> bool:
    """On x86 with AVX2 at best. Other processors have not been measured."""
    loops = np.lib.introspect.opt_func_info("^exp$", "float64").get("exp", {})
    return any(name in loops.get("dd", {}).get("current", "") for name in ("X86_V3", "AVX2"))


def pays() -> bool:
    """XLA's threads do not survive a fork, so a forked child keeps to NumPy."""
    return os.getpid() == _PROCESS and _numpy_is_scalar()


class _Scratch(threading.local):
    @functools.cached_property
    def block(self) -> np.ndarray:
        """Aligned, so that XLA reads it where it lies. Its own copy would take longer than the kernel."""
        memory = np.zeros(BLOCK + _ALIGNMENT // 8)
        return memory[-memory.ctypes.data % _ALIGNMENT // 8 :][:BLOCK]


scratch = _Scratch()


class Elementwise:
    def __init__(self, function: Callable[[jax.Array], jax.Array]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._kernel: Any = None

    def of_scratch(self) -> np.ndarray:
        """A new, read-only block. Infinities and NaN pass in silence, whatever JAX's settings."""
        with (
            jax.enable_x64(),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.disable_jit(False),
            jax.transfer_guard("allow"),
        ):
            with self._lock:
                if self._kernel is None:
                    with on_any_core():
                        self._kernel = jax.jit(self._function).lower(scratch.block).compile(_ONE_THREAD)
            return np.asarray(self._kernel(scratch.block))


floored_exp = Elementwise(lambda x: elementary.exp(jnp.where(x < LOWEST, LOWEST, x)))
_log = Elementwise(elementary.log)


def log_in_place(x: np.ndarray) -> np.ndarray:
    if x.size < FEWEST or not np.may_share_memory(flat := x.ravel("K"), x):
        return np.log(x, out=x)
    for part in (flat[i : i + BLOCK] for i in range(0, x.size, BLOCK)):
        if part.size < FEWEST:
            np.log(part, out=part)
        else:
            scratch.block[: part.size] = part
            part[:] = _log.of_scratch()[: part.size]
    return x

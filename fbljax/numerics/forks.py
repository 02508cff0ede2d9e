"""Whether this process may use JAX. Loads no JAX itself, so the package can watch for forks from the start.

XLA's threads do not survive a fork. A child of a process that had started them would wait for them forever.
"""

import os
import sys

_threads_are_lost = False


def _after_fork() -> None:
    global _threads_are_lost
    bridge = sys.modules.get("jax._src.xla_bridge")
    _threads_are_lost = bridge is not None and bool(getattr(bridge, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def can_compile() -> bool:
    """False in a forked child of a process that had used JAX."""
    return not _threads_are_lost


def require_compiler(work: str) -> None:
    """Refuse `work` that needs JAX, where that would hang."""
    if not can_compile():
        raise RuntimeError(
            f"{work} needs JAX, which cannot run in a process that was forked after JAX had started. Start "
            'the workers with multiprocessing.get_context("spawn")'
        )

"""The settings of a simulation that are not the link's. Needs no JAX, so the command can check early."""

import numbers
from typing import Any

METHODS = ("auto", "plain", "importance", "replay")
DEFAULT_BLOCKS = 10_000_000


def _whole(name: str, value: Any, low: int, high: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value % 1 == 0):
        raise ValueError(
            f"{name} = {value!r} is out of range: it must be an integer from {low:,} to {high:,}"
        )
    return int(value)


def check_settings(method: Any, blocks: Any, seed: Any) -> tuple[str, int, int]:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method = {method!r} is not valid: choose from {', '.join(METHODS)}")
    return method, _whole("blocks", blocks, 1000, 10**12), _whole("seed", seed, 0, 2**64 - 1)

"""Warnings of values that are in range, but are likelier to be slips than meant. Loads no JAX."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np


def warn_of_slips(numbers: Mapping[str, Any], stacklevel: int = 3) -> None:
    """`numbers` are values or axes, of which every combination is computed."""
    messages = []
    if (delay := np.min(numbers.get("delay", 1))) < 1:
        messages.append(
            f"delay = {delay:g} is under one block, and nothing is decoded before its block ends. The delay "
            "is in blocks, not seconds: multiply seconds by bandwidth / m"
        )
    violation = numbers.get("violation", 0)
    if np.min(violation) > 0.5 or np.max(violation) > 0.95:  # an axis may well pass one half
        messages.append("violation (--violation) is the chance of being late: for 99.999% in time, give 1e-5")
    if (m := np.min(numbers["m"])) < (count := np.max(numbers["codewords"])):
        messages.append(
            f"codewords = {count} at m = {m:g} leaves {m / count:.3g} channel uses a codeword, and no code "
            "is shorter than one. codewords is their number in a block, not their length"
        )
    for message in messages:
        warnings.warn(message, stacklevel=stacklevel)

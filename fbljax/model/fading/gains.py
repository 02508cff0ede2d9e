"""Checking a user's list of power gains."""

from typing import Any

import numpy as np


def flat_gains(array: Any) -> Any:
    """A row or a column of gains as a flat array, or a ValueError for any other shape."""
    if not array.size or array.size != max(array.shape, default=1):
        raise ValueError(f"gains has shape {array.shape}: it must be a flat sequence of at least one value")
    return array.ravel()


def unit_mean(gains: Any) -> np.ndarray:
    """The checked linear power gains, less any that are masked, as a new array with a mean of one."""
    try:
        array = gains.compressed() if np.ma.is_masked(gains) else np.asarray(gains)
        if array.dtype.kind == "c":
            raise ValueError("they are complex; for channel coefficients h, pass abs(h)**2")
        if array.dtype.kind not in "iufO":
            raise ValueError(f"their type is {array.dtype}")
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"gains must be real numbers: {error}") from None
    array = flat_gains(array)
    valid = (array >= 0) & (array < np.inf)
    if not valid.all():
        index = valid.argmin()
        raise ValueError(
            f"gains[{index}] = {array[index]:g} is out of range: a gain must be a finite, linear power >= 0, "
            "not decibels"
        )
    if not array.any():
        raise ValueError("gains are all zero: at least one must be positive")
    array /= array.max()  # first, so that their sum cannot overflow
    array /= array.mean()
    return array

"""The name, unit and range of every numeric parameter. Needs NumPy only, so the command can check early."""

import math
import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np

RATE_UNITS = "bit/channel use"


@dataclass(frozen=True)
class Parameter:
    """The description and the range of one parameter. Infinity is never in range.

    Attributes:
        exclusive: whether `low` and `high` themselves are out of range.
        whole: whether it takes integers only.
        hint: what to tell a user whose value is not positive.
    """

    long_name: str
    units: str
    low: float
    high: float = math.inf
    exclusive: bool = False
    whole: bool = False
    hint: str = ""

    def admits(self, value: Any) -> Any:
        """Which elements are in range. Works on NumPy and on traced arrays."""
        if self.exclusive:
            inside = (value > self.low) & (value < self.high)
        else:
            inside = (value >= self.low) & (value <= self.high) & (value < math.inf)
        return inside & (value % 1 == 0) if self.whole else inside

    @property
    def harmless(self) -> float:
        """A value in range, to stand in for one that is not."""
        return min(self.low + 1, (self.low + self.high) / 2) if self.low >= 0 else 0.0

    @property
    def range(self) -> str:
        """The range in words, for an error's message."""
        kind = "an integer" if self.whole else "a finite number"
        if self.high == math.inf:
            return f"{kind} {'>' if self.exclusive else '>='} {self.low:g}"
        if self.exclusive:
            return f"a number strictly between {self.low:g} and {self.high:g}"
        return f"{'an integer' if self.whole else 'a number'} from {self.low:g} to {self.high:g}"


# The order here is the order of a sweep's dimensions.
PARAMETERS = {
    "theta": Parameter("QoS exponent", "1/bit", 0),
    "delay": Parameter("delay bound", "blocks", 0, exclusive=True),
    "violation": Parameter("delay violation probability", "1", 0, 1, exclusive=True),
    "arrival_rate": Parameter("arrival rate", RATE_UNITS, 0, exclusive=True),
    "bits": Parameter("packet size", "bit", 0, exclusive=True),
    "m": Parameter("coherence block length", "channel uses", 1),
    "snr_db": Parameter("mean SNR", "dB", -200, 200),
    "snr": Parameter(
        "mean SNR", "1", 1e-20, 1e20, hint="snr is a linear ratio; for decibels use snr_db (--snr-db)"
    ),
    "eps": Parameter("block error probability", "1", 0, 1, exclusive=True),
    "rate": Parameter("fixed rate", RATE_UNITS, 0),
    "codewords": Parameter("codewords per block", "1", 1, whole=True),
    "gap_db": Parameter("gap to the normal approximation", "dB", -30, 30),
    "shape": Parameter("Nakagami shape", "1", 0.5, 1e4),
    "k": Parameter(
        "Rician K-factor", "1", 0, 1e4, hint="k is a linear ratio; for decibels use k_db (--k-db)"
    ),
    "k_db": Parameter("Rician K-factor", "dB", -200, 40),
    "sigma_db": Parameter("shadowing standard deviation", "dB", 0.01, 20),
    "branches": Parameter("receive branches", "1", 1, 1024, whole=True),
    "correlation": Parameter("correlation between blocks", "1", 0, 0.999),
    "bandwidth": Parameter("bandwidth", "Hz", 1e-3, 1e15),
    "doppler": Parameter("largest Doppler shift", "cycles/block", 0, exclusive=True),
    "samples_per_block": Parameter("samples of a trace in a block", "1", 0, exclusive=True),
}


def checked(name: str, value: Any) -> np.ndarray:
    """`value` as a float64 array, or a ValueError naming the parameter, the value and the range."""
    parameter = PARAMETERS[name]
    try:
        array = np.asarray(value)
        numeric = (
            value is not None
            and not np.ma.is_masked(value)
            and (array.dtype.kind in "iufO" or array.dtype.name == "bfloat16")
        )
        if numeric:
            array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        numeric = False
    if not numeric:
        raise ValueError(f"{name} = {reprlib.repr(value)} is not numeric: it must be {parameter.range}")
    with np.errstate(invalid="ignore"):
        inside = parameter.admits(array)
    if not inside.all():
        bad = array[~inside].flat[0]
        hint = f". Note that {parameter.hint}" if parameter.hint and bad <= 0 else ""
        raise ValueError(f"{name} = {bad:.12g} is out of range: it must be {parameter.range}{hint}")
    return array


def one_number(name: str, value: Any) -> float:
    """`checked`, for a parameter that does not broadcast."""
    array = checked(name, value)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}: it takes one value")
    return float(array)


def rounded(name: str, exact: np.ndarray, dtype: np.dtype, remedy: str) -> np.ndarray:
    """Checked values in `dtype`, or a ValueError if that takes one out of its range."""
    if dtype == exact.dtype:
        return exact
    with np.errstate(over="ignore"):
        values = exact.astype(dtype)
    flushed = np.where(abs(values) < np.finfo(dtype).tiny, 0, values)  # as XLA does
    fits = PARAMETERS[name].admits(flushed)
    if not fits.all():
        raise ValueError(
            f"{name} = {exact[~fits].flat[0]} leaves its range, {PARAMETERS[name].range}, "
            f"in {dtype}: {remedy}"
        )
    return values


def one_of(**candidates: Any) -> str:
    """The name of the one candidate that is not None, or a ValueError if there is not just one."""
    given = [name for name, value in candidates.items() if value is not None]
    if len(given) != 1:
        found = f"got {' and '.join(given)}" if given else "got none"
        raise ValueError(f"give exactly one of {' and '.join(candidates)}: {found}")
    return given[0]

"""`read_trace`: a measurement log as a fading law and its mean SNR."""

import math
import numbers
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fbljax.files.paths import PathLike, reading
from fbljax.files.traces.arrays import read_mat, read_npy
from fbljax.files.traces.names import UNITS, Choice, choose_unit, is_power
from fbljax.files.traces.text import read_text
from fbljax.files.traces.values import Readings, linear_powers, require_bytes

if TYPE_CHECKING:
    from fbljax.model.fading.empirical import Empirical

_STRONG_CORRELATION = 0.5
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or an archive, such as .xlsx or .npz",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x89HDF": "an HDF5 file",
    b"# Created by Octave": "in Octave's own format",
}


class NoMeanSnrWarning(UserWarning):
    """The samples are received levels: their fading is known, but not their SNR."""


@dataclass(frozen=True)
class Trace:
    """`count` samples as a `fading` law, their mean SNR `snr_db`, and how many readings were `skipped`."""

    fading: "Empirical"
    snr_db: float
    count: int
    skipped: int


def read_trace(
    path: PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    memory: bool = False,
    samples_per_block: float = 1,
) -> Trace:
    """Read a log of SNR samples, one for each coherence block, from delimited text, `.npy` or `.mat`.

    Missing readings are skipped and counted. Complex values are channel coefficients. A warning says if
    neighbouring samples are strongly correlated and `memory` is off. The limits are 4 GiB and 100 million
    samples.

    Args:
        column: a column's name, its number counted from 1, or a MATLAB variable. Needed unless there is
            only one, or only one is named as an SNR.
        unit: "db", "linear" for a power ratio, or "amplitude" for its square root. Needed unless the name
            gives it, as `SINR [dB]` does.
        memory, samples_per_block: fit a Markov chain to the samples in their order, as `Empirical` does.

    Returns:
        `.fading`, an `Empirical` law with unit mean; `.snr_db`, 10 log10 of the mean linear SNR; `.count`,
        the samples used; and `.skipped`, the missing readings.

    Raises:
        ValueError: the file is damaged or ambiguous. The message names the line, the value and the fix.
        OSError: the file cannot be opened.
    """
    powers, skipped = read_powers(path, column, unit, memory)
    from fbljax.model.fading.empirical import Empirical  # only now, so that a refusal does not wait for JAX

    return Trace(
        Empirical(powers, memory=memory, samples_per_block=samples_per_block),
        10 * math.log10(powers.mean()),
        powers.size,
        skipped,
    )


def read_powers(
    path: PathLike, column: Choice, unit: str | None, memory: bool = False
) -> tuple[np.ndarray, int]:
    """The samples as linear powers in their order, and the number of missing readings."""
    if unit is not None and (not isinstance(unit, str) or unit.strip().lower() not in UNITS):
        raise ValueError(f"unit = {unit!r} is not valid: it must be db, linear or amplitude")
    if isinstance(column, bool) or not isinstance(column, str | numbers.Integral | None):
        raise ValueError(f"column = {column!r} is not valid: it must be a name, or a number counted from 1")
    with reading(path) as file:
        readings = _readings(file, column)
        unit = choose_unit(readings.name, unit and unit.strip().lower(), readings.values.dtype.kind == "c")
        powers = linear_powers(readings, unit)
    if is_power(readings.name):
        message = (
            f"{readings.name[:60]!r} is a received level, not an SNR, so the trace gives the fading but not "
            "the mean SNR: give that as snr_db (--snr-db)"
        )
        warnings.warn(message, NoMeanSnrWarning, stacklevel=3)
    if doubt := _dependence(powers, memory):
        warnings.warn(doubt, stacklevel=3)
    return powers, readings.values.size - powers.size


def _readings(file: Path, column: Choice) -> Readings:
    require_bytes(file.stat().st_size)
    with file.open("rb") as stream:
        start = stream.read(128)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"it is {kind}: save the samples as plain CSV, .npy or .mat (with -v7)")
    suffix = file.suffix.lower()
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return read_npy(file, column)
    if b"\0" in start and (suffix == ".mat" or start.startswith(b"MATLAB")):  # save -ascii writes text
        return read_mat(file, column)
    return read_text(file, column)


def _dependence(powers: np.ndarray, memory: bool) -> str:
    """What to tell the user if the samples are plainly not independent."""
    # The fourth root is nearly Gaussian for the usual laws, so that a few peaks or zeros decide nothing.
    roots = np.sqrt(np.sqrt(powers / powers.max()))
    if roots.min() == 1:
        return ""
    roots -= roots.mean()
    correlation = float(roots[1:] @ roots[:-1] / (roots @ roots))
    rising = powers.size >= 8 and bool((powers[1:] > powers[:-1]).all())
    if rising:
        return (
            "every sample of the trace is above the one before: check that the column is not a time or a row "
            "number (columns count from 1). If they are readings, they are sorted or correlated, and the "
            "model assumes independent blocks"
        )
    if not memory and correlation > max(
        _STRONG_CORRELATION, 4 / math.sqrt(powers.size)
    ):  # four standard errors
        return (
            f"neighbouring samples of the trace are strongly correlated ({correlation:.2f}), but the model "
            "assumes independent blocks: fades that last several blocks build longer queues, so the "
            "effective rate is likely too high. memory=True (--memory) fits a chain that allows for that"
        )
    return ""

"""`read_trace`: a measurement log as a fading law and its mean SNR."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fbljax.analysis.series import fading_correlation, mean_db
from fbljax.files.paths import PathLike, reading
from fbljax.files.traces.formats import read_any
from fbljax.files.traces.gaps import positions_of
from fbljax.files.traces.links import mixing
from fbljax.files.traces.names import choose_unit, is_gain, is_power
from fbljax.files.traces.query import Query, make_query
from fbljax.files.traces.values import Readings, linear_powers

if TYPE_CHECKING:
    from fbljax.model.fading.empirical import Empirical

_STRONG_CORRELATION = 0.5
_LIKELY_SNR_DB, _LIKELY_GAIN_DB = (-40, 90), (-30, 70)  # the means that are taken for an SNR


class NoMeanSnrWarning(UserWarning):
    """The samples are received levels or channel gains: their fading is known, but not their SNR."""


@dataclass(frozen=True)
class Trace:
    """`count` samples as a `fading` law, their mean SNR `snr_db`, and how many readings were `skipped`."""

    fading: "Empirical"
    snr_db: float
    count: int
    skipped: int


@dataclass(frozen=True)
class Log:
    """The samples of the column `name` as linear `powers`, with their `positions` if there are gaps.

    `no_snr` says why their mean is not an SNR, if it is not. `doubts` are the other warnings.
    """

    name: str
    unit: str
    powers: np.ndarray
    positions: np.ndarray | None
    skipped: int
    no_snr: str
    doubts: list[str]

    def law(self, memory: bool, samples_per_block: float, part: slice = slice(None)) -> "Empirical":
        from fbljax.model.fading.empirical import Empirical  # only now: a refusal does not wait for JAX

        positions = self.positions[part] if memory and self.positions is not None else None
        return Empirical(
            self.powers[part], memory=memory, samples_per_block=samples_per_block, positions=positions
        )


def read_trace(
    path: PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    where: Mapping[Any, Any] | None = None,
    member: str | None = None,
    memory: bool = False,
    samples_per_block: float = 1,
) -> Trace:
    """Read a log of SNR samples, one for each coherence block.

    It may be delimited text, JSON, OMNeT++'s export, `.npy`, `.npz`, `.mat`, HDF5, Parquet or `.xlsx`, and
    may be compressed. Missing readings are skipped and counted. Complex values are channel coefficients. A
    value that lies impossibly far from the rest is refused. Warnings tell of a pile on one value, of mixed
    links, of a mean that is no SNR, and of correlated samples if `memory` is off. The limits are 4 GiB,
    unpacked, and 100 million samples.

    Args:
        column: a column's name, its number counted from 1, a key or a variable. Needed unless there is only
            one, or only one is named as an SNR.
        unit: "db", "linear" for a power ratio, or "amplitude" for its square root. Needed unless the name
            gives it, as `SINR [dB]` does.
        missing: the number or word that the device writes for no reading, or a list of them. An empty list
            says that every number is a reading.
        where: keep only the rows with these values, such as `{"rnti": 1}` or `{"cell": [7, 9]}`.
        member: the file of an archive, or the sheet of a workbook, if there are several.
        memory, samples_per_block: fit a Markov chain to the samples in their order, as `Empirical` does. No
            transition is counted across a gap.

    Returns:
        `.fading`, an `Empirical` law with unit mean; `.snr_db`, 10 log10 of the mean linear SNR; `.count`,
        the samples used; and `.skipped`, the missing readings.

    Raises:
        ValueError: the file is damaged or ambiguous. The message names the line, the value and the fix.
        OSError: the file cannot be opened.
        ImportError: Parquet and `.xlsx` need the extras `parquet` and `xlsx`.
    """
    log = read_log(path, make_query(column, unit, missing, where, member, timed=bool(memory)))
    if log.no_snr:
        warnings.warn(log.no_snr, NoMeanSnrWarning, stacklevel=2)
    for doubt in filter(None, [*log.doubts, dependence(log, memory)]):
        warnings.warn(doubt, stacklevel=2)
    return Trace(log.law(memory, samples_per_block), mean_db(log.powers), log.powers.size, log.skipped)


def read_log(path: PathLike, query: Query) -> Log:
    with reading(path) as file:
        readings = read_any(file, query)
        unit = choose_unit(readings.name, query.unit, readings.values.dtype.kind == "c")
        powers, present, pile = linear_powers(readings, unit, query.missing)
    positions, rows = positions_of(readings, present)
    doubts = [*readings.notes, pile, mixing(readings.links, powers, present), _rising(powers)]
    if query.timed and rows > 1:
        doubts.append(
            f"the trace has a reading only every {rows} rows or more, and readings that far apart are taken "
            "for neighbours: the time between samples is that of those rows together"
        )
    skipped, no_snr = present.size - powers.size, _why_no_snr(readings, mean_db(powers))
    return Log(readings.name, unit, powers, positions, skipped, no_snr, list(filter(None, doubts)))


def _why_no_snr(readings: Readings, mean: float) -> str:
    are_gains = readings.values.dtype.kind == "c" or is_gain(readings.name)
    lowest, highest = _LIKELY_GAIN_DB if are_gains else _LIKELY_SNR_DB
    if is_power(readings.name):
        cause = f"{readings.name[:60]!r} is a received level, not an SNR"
    elif not lowest <= mean <= highest:
        kind = "channel gains without the noise power" if are_gains else "levels or gains"
        cause = f"a mean of {mean:.1f} dB is not an SNR: the samples must be {kind}"
    else:
        return ""
    return f"{cause}, so the trace gives the fading but not the mean SNR: give that as snr_db (--snr-db)"


def _rising(powers: np.ndarray) -> str:
    if powers.size < 8 or not (powers[1:] > powers[:-1]).all():
        return ""
    return (
        "every sample of the trace is above the one before: check that the column is not a time or a row "
        "number (columns count from 1). If they are readings, they are sorted or correlated, and the model "
        "assumes independent blocks"
    )


def dependence(log: Log, memory: bool) -> str:
    """What to tell the user if the samples are plainly not independent, as the model takes them to be."""
    if memory or _rising(log.powers):
        return ""
    pairs = log.powers.size if log.positions is None else np.count_nonzero(np.diff(log.positions) == 1)
    correlation = fading_correlation(log.powers, log.positions)
    if correlation <= max(_STRONG_CORRELATION, 4 / math.sqrt(max(pairs, 1))):  # four standard errors
        return ""
    return (
        f"neighbouring samples of the trace are strongly correlated ({correlation:.2f}), but the model "
        "assumes independent blocks: fades that last several blocks build longer queues, so the "
        "effective rate is likely too high. memory=True (--memory) fits a chain that allows for that"
    )

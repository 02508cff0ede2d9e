"""Draw a log: its samples in their order, and their distribution beside Rayleigh's."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fbljax.analysis.series import levels_db, mean_db
from fbljax.analysis.stretches import within
from fbljax.files.paths import PathLike
from fbljax.files.plots.marks import literal
from fbljax.files.plots.saving import save_figure

_MOST_POINTS = 2000


def plot_series(
    path: PathLike, powers: np.ndarray, file: str, column: str, is_snr: bool, stretches: Sequence[slice] = ()
) -> Figure:
    figure = Figure(figsize=(10.5, 4.4), layout="constrained")
    series, distribution = figure.subplots(1, 2, width_ratios=[3, 2])
    _draw_series(series, powers, stretches)
    series.set(xlabel="sample", ylabel="SNR (dB)" if is_snr else "level (dB)")
    _draw_distribution(distribution, powers, stretches)
    names = ": ".join(name[:45].replace("\n", " ") for name in (file, column) if name)
    figure.suptitle(literal(f"{names}, {powers.size:,} samples"), fontsize="medium")
    for ax in (series, distribution):
        ax.grid(alpha=0.3)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    save_figure(figure, path)
    return figure


def _draw_series(ax: Axes, powers: np.ndarray, stretches: Sequence[slice]) -> None:
    levels = np.where(powers > 0, levels_db(powers), np.nan)
    starts = np.unique(np.linspace(0, powers.size, _MOST_POINTS, endpoint=False).astype(int))
    if powers.size <= _MOST_POINTS:
        ax.plot(starts + 1, levels, ".-" if powers.size <= 100 else "-", linewidth=0.7, label="readings")
    else:  # the band keeps every fade and peak, however many samples share a dot
        low, high = np.fmin.reduceat(levels, starts), np.fmax.reduceat(levels, starts)
        ax.fill_between(starts + 1, low, high, color="C0", linewidth=0.5, label="readings")
    if (zeros := starts[np.minimum.reduceat(powers, starts) == 0]).size:
        foot = ax.get_xaxis_transform()
        ax.plot(
            zeros + 1, np.zeros(zeros.size), "v", color="C3", label="no power", transform=foot, clip_on=False
        )
    parts = stretches or [slice(0, powers.size)]
    means, edges = [mean_db(powers[part]) for part in parts], [0.5, *(part.stop + 0.5 for part in parts)]
    label = "mean of each stretch" if len(parts) > 1 else "mean"
    finite = np.where(np.isfinite(means), means, np.nan)
    ax.stairs(finite, edges, baseline=None, color="black", linewidth=1.5, zorder=3, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter("{x:,.0f}")


def _draw_distribution(ax: Axes, powers: np.ndarray, stretches: Sequence[slice]) -> None:
    lowest = _draw_shares(ax, powers / powers.mean(), "C0", "the log")
    if len(stretches) > 1:
        _draw_shares(ax, within(powers, stretches), "C2", "within stretches")
    foot = min(0.5 / powers.size, 0.05)
    levels = np.linspace(min(lowest, 10 * np.log10(foot)), 12, 200)
    ax.plot(levels, -np.expm1(-(10 ** (levels / 10))), "--", color="C1", label="Rayleigh")
    ax.set(yscale="log", ylim=(foot, 1.3), xlabel="power over its mean (dB)", ylabel="share of samples below")


def _draw_shares(ax: Axes, gains: np.ndarray, colour: str, label: str) -> float:
    """Returns the lowest level drawn. Ranks are spaced evenly on the logarithmic axis."""
    gains = np.sort(gains)
    ranks = np.unique(np.geomspace(np.count_nonzero(gains == 0) + 1, gains.size, _MOST_POINTS).round())
    levels = 10 * np.log10(gains[ranks.astype(int) - 1])
    shares = np.r_[max(ranks[0] - 1, 0.01), ranks] / gains.size
    ax.step(np.r_[levels[0], levels], shares, where="post", color=colour, label=label)
    return float(levels[0])

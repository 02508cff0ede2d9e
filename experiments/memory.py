"""What the channel's memory costs: the traffic that is left, and how late a design is that ignores it.

python -m experiments.memory [FOLDER]
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import fbljax as fbl
from experiments import style

LINK: dict[str, Any] = {"m": 200, "snr_db": 10, "eps": 0.01}
DELAY, VIOLATION = 40, 1e-4
CORRELATIONS = (0, 0.5, 0.8, 0.9, 0.95, 0.98)


class Study(NamedTuple):
    """Each theory is over `smooth`, and each simulation over the correlations asked for."""

    smooth: np.ndarray
    traffic: np.ndarray
    late: np.ndarray  # with the traffic that independent blocks would carry
    correlations: np.ndarray
    simulated_traffic: np.ndarray
    simulated_late: np.ndarray


def _simulated(correlation: float, arrival_rate: float, blocks: int) -> float:
    law = fbl.Rayleigh(correlation=correlation)
    return fbl.simulate(**LINK, delay=DELAY, arrival_rate=arrival_rate, fading=law, blocks=blocks).violation


def _simulated_traffic(correlation: float, designed: float, blocks: int) -> float:
    """The traffic at which the simulation meets the target, by the secant through two runs."""
    here = np.log(_simulated(correlation, designed, blocks) / VIOLATION)
    link = LINK | {"delay": DELAY, "fading": fbl.Rayleigh(correlation=correlation)}
    more = float(fbl.sweep(**link, violation=VIOLATION * np.exp(-here)).arrival_rate)
    there = np.log(_simulated(correlation, more, blocks) / VIOLATION)
    return designed + (more - designed) * here / (here - there)


def study(correlations: tuple[float, ...] = CORRELATIONS, blocks: int = 2 * 10**6) -> Study:
    smooth = 1 - np.geomspace(1, 1 - max(correlations), 40)
    link = LINK | {"delay": DELAY, "fading": fbl.Rayleigh(correlation=smooth)}
    traffic = fbl.sweep(**link, violation=VIOLATION).arrival_rate.values
    late = fbl.sweep(**link, arrival_rate=traffic[0]).violation.values
    carried = [_simulated_traffic(x, np.interp(x, smooth, traffic), blocks) for x in correlations]
    seen = [_simulated(x, traffic[0], blocks) for x in correlations]
    return Study(smooth, traffic, late, *map(np.array, (correlations, carried, seen)))


def draw(figure: Figure, found: Study) -> None:
    left, right = figure.axes
    curves = (found.traffic, found.simulated_traffic), (found.late, found.simulated_late)
    for axes, (theory, simulation) in zip(figure.axes, curves, strict=True):
        axes.plot(1 / (1 - found.smooth), theory, label="theory")
        axes.plot(1 / (1 - found.correlations), simulation, "o", label="simulation", clip_on=False, zorder=3)
        axes.set(xscale="log", xlabel="correlation between blocks")
        axes.set_xticks(1 / (1 - found.correlations), [f"{x:g}" for x in found.correlations])
        axes.minorticks_off()
    left.set(title="Designed for the memory", ylabel="traffic, bit/channel use", ylim=(0, None))
    right.axhline(VIOLATION, color=style.GREY, linestyle="--", linewidth=1, label="target")
    right.set(title="Designed for independent blocks", ylabel=f"P(delay > {DELAY} blocks)", yscale="log")
    right.legend()


def main(folder: str = "out") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    found = study()
    with style.styled_figure(panels=2) as figure:
        draw(figure, found)
        style.save(figure, Path(folder) / "memory")
        style.save_small(figure, Path(folder) / "memory_small.png")


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""A figure described as data, and its two forms: a drawing and a CSV file."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from experiments import style

LABELS = {
    "theta": "QoS exponent θ (1/bit)",
    "m": "Blocklength $m$ (channel uses)",
    "snr_db": "Mean SNR (dB)",
    "eps": "Error probability ε",
    "eps_opt": "Best error probability ε*",
    "rate": "Fixed rate (bits/channel use)",
    "rate_opt": "Best fixed rate (bits/channel use)",
    "effective_rate": "Effective rate (bits/channel use)",
    "best_effective_rate": "Best effective rate (bits/channel use)",
    "psi": "Ψ(ε)",
    "gain": "Fading power gain $z$",
    "transmit_snr": "Transmit SNR (linear)",
    "lead_percent": "Difference in best effective rate (%)",
}


class Curve(NamedTuple):
    """`label` is plain text, for the legend and the CSV alike. A `line` of "o" draws dots."""

    label: str
    x: ArrayLike
    y: ArrayLike
    colour: str = style.BLUE
    line: str = "-"
    in_legend: bool = True


class Panel(NamedTuple):
    """`x` and `y` are keys of LABELS, `log` names the logarithmic axes, and `legend` is a place or ""."""

    title: str
    x: str
    y: str
    curves: Sequence[Curve]
    log: str = ""
    y_range: tuple[float | None, float | None] = (None, None)
    legend: str = "best"


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for curve in panel.curves:
        label = curve.label if curve.in_legend else None
        dots = {"markersize": 5.5, "markeredgecolor": "white", "zorder": 3} if curve.line == "o" else {}
        axes.plot(curve.x, curve.y, curve.line, color=curve.colour, label=label, **dots)
    axes.set(title=panel.title, xlabel=LABELS[panel.x], ylabel=LABELS[panel.y])
    axes.set(**{f"{axis}scale": "log" for axis in panel.log})
    axes.set_ylim(*panel.y_range)
    if panel.legend and len(panel.curves) > 1:
        axes.legend(loc=panel.legend)


def draw(panels: Sequence[Panel], stem: Path, small: bool = False) -> None:
    """Write `stem`.png and `stem`.pdf, or only a small PNG."""
    with style.styled_figure(len(panels)) as figure:
        for axes, panel in zip(figure.axes, panels, strict=True):
            _draw_panel(axes, panel)
        if small:
            style.save_small(figure, stem.with_suffix(".png"))
        else:
            style.save(figure, stem)


def write_data(panels: Sequence[Panel], path: Path) -> None:
    """One row for each point drawn, at full precision. Columns that belong to another panel stay blank."""
    columns = dict.fromkeys(name for panel in panels for name in (panel.x, panel.y))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["curve", *columns])
        writer.writeheader()
        for panel in panels:
            for curve in panel.curves:
                points = zip(np.ravel(curve.x).tolist(), np.ravel(curve.y).tolist(), strict=True)
                writer.writerows({"curve": curve.label, panel.x: x, panel.y: y} for x, y in points)

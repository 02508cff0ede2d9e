"""The look that the figures of all experiments share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

import fbljax as fbl

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, RED, GREEN, PURPLE, ORANGE = COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
GREY = "#444444"
PANEL_INCHES = (5.2, 3.6)
_STAMP = {"Creator": f"fbljax {fbl.__version__}, format_version 1"}

_SETTINGS: dict[Any, Any] = {
    "font.family": "STIXGeneral",  # ships with Matplotlib, so every machine draws the same figure
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.prop_cycle": mpl.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": "#E4E4E4",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.7,
    "legend.fontsize": 10,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.9,
    "pdf.fonttype": 42,  # publishers refuse the default Type 3
}


@contextmanager
def styled_figure(panels: int = 1) -> Iterator[Figure]:
    """A figure with a row of axes. Draw and save it inside the block, where the style holds."""
    with mpl.rc_context(_SETTINGS):
        width, height = PANEL_INCHES
        figure = Figure(figsize=(width * panels**0.75, height), layout="constrained")
        figure.subplots(1, panels)
        yield figure


def save(figure: Figure, stem: Path) -> None:
    """Write `stem`.png at print resolution and `stem`.pdf, without a date so that reruns are identical."""
    figure.savefig(f"{stem}.png", dpi=300, metadata=_STAMP)
    figure.savefig(f"{stem}.pdf", metadata=_STAMP | {"CreationDate": None})


def save_small(figure: Figure, path: Path) -> None:
    """Write a PNG that is light enough to commit."""
    figure.savefig(path, dpi=140, metadata=_STAMP, pil_kwargs={"optimize": True})

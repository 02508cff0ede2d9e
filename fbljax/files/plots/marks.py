"""Draw one panel: lines or a heat map, with its scales and labels."""

import math
import textwrap
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from fbljax.files.plots.layout import Layout, is_numeric, suits_log
from fbljax.files.printable import printable
from fbljax.files.results import tidy

_MARKERS = "osD^vP<X"
_MOST_MARKERS = 25  # on a line; more would hide it
_MOST_CELLS = 1000  # along a side of a heat map, about one a pixel


def literal(text: str) -> str:
    """Text that matplotlib shows as it is, not as mathematics."""
    return "\n".join(map(printable, text.split("\n"))).replace("$", r"\$")


def label(array: xr.DataArray, width: int = 44) -> str:
    """`mean SNR (dB)`, on several lines if it is long."""
    name = textwrap.wrap(str(array.attrs.get("long_name", array.name or "")), width) or [""]
    if (units := str(array.attrs.get("units", "1"))) != "1":
        name[-1] += f"{' ' if len(name[-1]) + len(units) + 3 <= width else chr(10)}({units})"
    return literal("\n".join(name))


def draw_lines(ax: Axes, panel: xr.DataArray, layout: Layout) -> None:
    across = panel[layout.x]
    places = _set_axis(ax, "x", across)
    family = [panel[layout.lines]] if layout.lines else []
    names = tidy.short_texts(family[0].values) if family else [str(panel.name)]
    curves = panel.transpose(..., layout.x).values.reshape(len(names), -1)
    for number, (name, curve) in enumerate(zip(names, curves, strict=True)):
        # A point between two gaps has no line through it, and would vanish without a marker.
        drawn = np.pad(np.isfinite(curve), 1)
        marked = drawn[1:-1] & ((len(curve) <= _MOST_MARKERS) | ~(drawn[:-2] | drawn[2:]))
        ax.plot(
            places,
            curve,
            label=literal(name),
            linestyle="-" if is_numeric(across.values) else "none",
            marker=_MARKERS[number] if marked.any() else "none",
            markevery=np.flatnonzero(marked).tolist(),
            markersize=3.5 if is_numeric(across.values) else 7,
        )
    # Keep points that are left out inside the frame, so that they show as a gap.
    room = 0 if is_numeric(across.values) else 0.4
    ax.update_datalim([(places[0] - room, 0), (places[-1] + room, 0)], updatey=False)
    ax.autoscale_view()
    ax.grid(alpha=0.3)


def draw_heat_map(ax: Axes, panel: xr.DataArray, layout: Layout, norm: Normalize) -> QuadMesh:
    assert layout.y is not None
    kept = {
        dim: np.linspace(0, size - 1, min(size, _MOST_CELLS)).round().astype(int)
        for dim, size in panel.sizes.items()
    }
    panel = panel.isel(kept).transpose(layout.y, layout.x)
    edges = []
    for axis, places in (
        (ax.xaxis, _set_axis(ax, "x", panel[layout.x])),
        (ax.yaxis, _set_axis(ax, "y", panel[layout.y])),
    ):
        # Cells meet half-way between their points as the eye sees it, whatever the scale.
        scale = axis.get_transform()
        seen = np.pad(scale.transform(places.astype(np.float64)), 1, mode="reflect", reflect_type="odd")
        edges.append(scale.inverted().transform((seen[1:] + seen[:-1]) / 2))
    ax.set_facecolor("0.85")  # shows where points are left out
    return ax.pcolormesh(*edges, np.ma.masked_invalid(panel.values), norm=norm, rasterized=True)


def _set_axis(ax: Axes, which: Literal["x", "y"], coordinate: xr.DataArray) -> np.ndarray:
    """Give one axis its scale, ticks and label. Returns where the coordinate's values lie on it."""
    values = coordinate.values
    axis, set_scale = (ax.xaxis, ax.set_xscale) if which == "x" else (ax.yaxis, ax.set_yscale)
    axis.set_label_text(label(coordinate))
    if not is_numeric(values):
        axis.set_ticks(range(len(values)), [literal(text) for text in tidy.short_texts(values)])
        return np.arange(len(values))
    if suits_log(values, coordinate.attrs.get("units", "1")):
        if values.min() > 0:
            set_scale("log")
        else:  # linear from zero to the first decade
            lowest = math.floor(math.log10(values[values > 0].min()))
            decades = math.log10(values.max()) - lowest
            set_scale("symlog", linthresh=10.0 ** max(lowest, -300), linscale=max(0.5, decades / 8))
    elif values.dtype.kind in "iu" and axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    return values

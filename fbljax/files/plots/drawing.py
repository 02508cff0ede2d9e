"""`plot`: a figure of a sweep, chosen from its dimensions, or of a simulation."""

import itertools
import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from fbljax._version import __version__
from fbljax.files.paths import PathLike, ending, replacing
from fbljax.files.plots.layout import PICTURE_ENDINGS, Layout, choose_layout, is_numeric
from fbljax.files.plots.marks import draw_heat_map, draw_lines, label, literal
from fbljax.files.plots.tail import draw_tail, is_simulation
from fbljax.files.results import tidy
from fbljax.files.results.seconds import in_seconds
from fbljax.sweeps.labels import FORMAT_VERSION

if TYPE_CHECKING:
    from fbljax.analysis.simulation.api import Simulation

_MAIN_RESULTS = ("arrival_rate", "effective_rate", "violation", "snr_db")
_VALIDITY = {"converged": "not converged", "feasible": "infeasible", "stable": "unstable"}
_LOGARITHMIC_RESULTS = {"eps_opt", "theta"}
_LEAST_VIOLATION = 1e-12  # that a plot shows, if there are larger ones


def plot(
    ds: "xr.Dataset | xr.DataArray | Simulation",
    path: PathLike | None = None,
    *,
    variable: str | None = None,
    x: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a sweep as a line, a family of lines or a heat map, with panels for further dimensions.

    Points that did not converge or are infeasible are left out and counted in the title. The Dataset
    carries those flags, so prefer `plot(ds, variable="eps_opt")` to `plot(ds.eps_opt)`.

    Args:
        ds: the result of `sweep` or `load`, or a selection from it. The result of `simulate` gives its
            tail against the bound.
        path: a `.png`, `.pdf` or `.svg` file to write. Without it the figure belongs to pyplot, so that it
            shows in a notebook or with `plt.show()`.
        variable: the result to draw; by default the one that was solved for.
        x: the dimension that runs across; by default the longest.
        ax: matplotlib axes to draw into, for a plot of one panel.

    Returns:
        The matplotlib figure.
    """
    suffix = None if path is None else ending(path, PICTURE_ENDINGS)
    if not is_simulation(ds):
        figure = _sweep_figure(ds, variable, x, ax, on_screen=path is None)
    elif variable is not None or x is not None:
        raise ValueError("variable and x have no meaning for a simulation, which has one curve")
    elif not ds.stable:
        raise ValueError("there is nothing to plot: the queue is unstable, so it has no tail")
    else:
        ax = ax or _new_figure([], on_screen=path is None)[1][0]
        figure = cast(Figure, ax.figure.figure)
        draw_tail(ax, ds)

    if path is not None and suffix is not None:
        creator = f"fbljax {__version__}, format_version {FORMAT_VERSION}"
        with replacing(path) as scratch:
            figure.savefig(scratch, format=suffix[1:], dpi=150, metadata={"Creator": creator})
    return figure


def _sweep_figure(ds: Any, variable: str | None, x: str | None, ax: Axes | None, on_screen: bool) -> Figure:
    ds, name = _pick(ds, variable)
    ds = in_seconds(ds)
    layout = choose_layout({str(dim): ds[dim].values for dim in ds[name].dims}, x)
    if ax is not None and layout.panels:
        raise ValueError(f"ax holds one panel: select one value of {' and '.join(layout.panels)} with ds.sel")
    # A store is read here: once, and only now that the layout is known to be possible.
    data, notes = _valid_points(ds[[other for other in ds if other in (name, *_VALIDITY)]].compute(), name)
    for dim in (layout.x, layout.y):
        if dim and is_numeric(data[dim].values) and not data.get_index(dim).is_monotonic_increasing:
            data = data.sortby(dim)

    if ax is None:
        figure, axes = _new_figure([data.sizes[dim] for dim in layout.panels], on_screen)
    else:
        figure, axes = cast(Figure, ax.figure.figure), [ax]
    _draw(axes, data, layout)
    width = figure.get_figwidth() * (1 if ax is None else ax.get_position().width)
    title = _title([tidy.fixed_settings(data.to_dataset(name="_")), notes], int(11 * width))
    (figure.suptitle if layout.panels else axes[0].set_title)(title, fontsize="medium")
    return figure


def _pick(ds: xr.Dataset | xr.DataArray, variable: str | None) -> tuple[xr.Dataset, str]:
    if isinstance(ds, xr.DataArray):
        ds = ds.to_dataset(name="value" if ds.name is None else str(ds.name))
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"plot needs the result of sweep or load, not a {type(ds).__name__}")
    names = [str(name) for name, array in ds.data_vars.items() if array.dtype.kind in "fiub" and array.size]
    if not names:
        raise ValueError("there is nothing to plot: the data are empty")
    if variable is None:
        return ds, next((name for name in _MAIN_RESULTS if name in names), names[0])
    if variable not in names:
        raise ValueError(f"variable = {variable!r} is not among the results: choose from {', '.join(names)}")
    return ds, variable


def _valid_points(ds: xr.Dataset, name: str) -> tuple[xr.DataArray, list[str]]:
    """The variable with NaN at each point that must not be drawn, and notes that count those points."""
    data = ds[name].astype(np.float64, copy=False)
    notes, left_out = [], 0
    for flag, reason in _VALIDITY.items():
        if flag in ds and name not in _VALIDITY and not ds[flag].all():
            valid = ds[flag].astype(bool)
            data = data.where(valid).assign_attrs(data.attrs)
            notes.append(f"{int((~valid).sum()):,} {reason}")
            left_out += int((~valid).sum())
    if not left_out and (missing := int((~np.isfinite(data.values)).sum())):
        notes.append(f"{missing:,} without a value")
    return data.squeeze(), [f"left out of {data.size:,} points: {', '.join(notes)}"] if notes else []


def _new_figure(panel_sizes: list[int], on_screen: bool) -> tuple[Figure, list[Axes]]:
    count = math.prod(panel_sizes)
    if len(panel_sizes) > 1 and panel_sizes[-1] <= 5:
        columns = panel_sizes[-1]
    else:
        columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = (7.0, 4.6) if count == 1 else (3.6 * columns + 1.2, 3.0 * rows + 0.6)
    if on_screen:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:  # needs no backend, and pyplot keeps no reference to it
        figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _draw(axes: list[Axes], data: xr.DataArray, layout: Layout) -> None:
    finite = data.values[np.isfinite(data.values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    logarithmic = data.name in _LOGARITHMIC_RESULTS and low > 0 and high > 20 * low
    cropped = False
    if data.name == "violation" and high > 0:
        logarithmic, low = True, finite[finite > 0].min()
        cropped = finite.min() < _LEAST_VIOLATION < high / 100
        low = _LEAST_VIOLATION if cropped else low
        data = data.where(~(data <= 0), low / 1e3) if cropped else data
    norm = (LogNorm if logarithmic else Normalize)(low, high)
    places = itertools.product(*(range(data.sizes[dim]) for dim in layout.panels))
    for ax, place in zip(axes, places, strict=True):
        chosen = dict(zip(layout.panels, place, strict=True))
        if layout.y:
            mesh = draw_heat_map(ax, data.isel(chosen), layout, norm)
        else:
            if ax is not axes[0]:
                ax.sharey(axes[0])
            if logarithmic:
                ax.set_yscale("log")
            draw_lines(ax, data.isel(chosen), layout)
            if cropped:
                ax.set_ylim(low, 2 * high)
            ax.set_ylabel(label(data, 32 if chosen else 44))
        settings = [
            tidy.setting(dim, tidy.short_texts(data[dim].values)[at], data[dim].attrs.get("units", ""))
            for dim, at in chosen.items()
        ]
        ax.set_title(_title([settings], 40), fontsize="medium")

    figure = axes[0].figure
    if layout.y:
        figure.colorbar(mesh, ax=axes, label=label(data))
    elif layout.lines:
        lines, title = list(axes[0].lines)[-data.sizes[layout.lines] :], label(data[layout.lines], 24)
        blanks = [" "] * len(lines)  # matplotlib 3.9 leaves out a label that starts with an underscore
        if layout.panels:
            legend = figure.legend(lines, blanks, title=title, loc="outside right center")
        else:  # finding the best place is slow among very many points
            is_small = data.size < 100_000
            legend = axes[0].legend(lines, blanks, title=title, loc="best" if is_small else "upper right")
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set_text(str(line.get_label()))


def _title(paragraphs: list[list[str]], width: int) -> str:
    """Phrases joined by commas, with line breaks only between them."""
    lines = []
    for first, *rest in filter(None, paragraphs):
        lines.append(first)
        for phrase in rest:
            if len(lines[-1]) + len(phrase) + 2 > width:
                lines.append(phrase)
            else:
                lines[-1] += f", {phrase}"
    return literal("\n".join(lines))

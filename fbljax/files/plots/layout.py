"""Which dimension goes where in a plot. Needs only the axes, so a command can ask before it computes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fbljax.files.paths import PathLike, check_writable, ending

PICTURE_ENDINGS = (".png", ".pdf", ".svg")
MAX_LINES = 8
MAX_PANELS = 16
MAX_STORED_POINTS = 10**8  # that a command reads from a store to draw them


@dataclass(frozen=True)
class Layout:
    """`x` runs across. A second dimension is a family of `lines` or the `y` of a heat map; others, panels."""

    x: str
    lines: str | None = None
    y: str | None = None
    panels: tuple[str, ...] = ()


def choose_layout(axes: Mapping[str, np.ndarray], x: str | None = None) -> Layout:
    """Lay out a grid with these axes: the longest numeric one across unless `x` names another."""
    sizes = {name: values.size for name, values in axes.items() if values.size > 1}
    if not sizes:
        raise ValueError("cannot plot a single point: give at least one parameter several values")
    ranked = sorted(sizes, key=lambda name: -sizes[name])
    if x is None:
        x = next((name for name in ranked if is_numeric(axes[name])), ranked[0])
    elif x not in sizes:
        raise ValueError(f"x = {x!r} is not an axis with several values: choose from {', '.join(sizes)}")
    second, *others = [name for name in ranked if name != x] or [""]
    panels = tuple(name for name in sizes if name in others)
    if (count := math.prod(sizes[name] for name in panels)) > MAX_PANELS:
        grid = " x ".join(f"{size} {name}" for name, size in sizes.items())
        raise ValueError(
            f"cannot plot a grid of {grid}: it needs {count:,} panels, and at most {MAX_PANELS} fit. "
            f"Keep fewer values of {' or '.join(panels)}, or pick some from the results with "
            f"`fbljax plot FILE --select {panels[0]}=VALUE` or, in Python, ds.sel({panels[0]}=VALUE)"
        )
    if second and sizes[second] > MAX_LINES:
        return Layout(x, y=second, panels=panels)
    return Layout(x, lines=second or None, panels=panels)


def check_plottable(path: PathLike, axes: Mapping[str, np.ndarray]) -> None:
    """Raise a ValueError if a grid with these axes could not be drawn into `path`."""
    ending(path, PICTURE_ENDINGS)
    check_writable(path)
    choose_layout(axes)


def is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiu"


def suits_log(values: np.ndarray, units: str) -> bool:
    """Whether an axis is spread more evenly on a logarithmic scale. A zero does not count against it."""
    if not is_numeric(values) or units == "dB" or values.min() < 0:
        return False
    positive = np.unique(values[values > 0]).astype(np.float64)
    if len(positive) < 2:
        return False
    decades = np.log10(positive)
    if len(positive) == 2:
        return bool(np.ptp(decades) >= 2)
    widest_log, widest_linear = (np.diff(v).max() / np.ptp(v) for v in (decades, positive))
    return bool(np.ptp(decades) >= 1 and widest_log < widest_linear)

"""`fbljax plot`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import fbljax
from fbljax.cli.terminal import opening, say, writing

if TYPE_CHECKING:
    import xarray as xr

_BETWEEN_LABELS = re.compile(r",(?![^(]*\))")  # not the comma in Nakagami(shape=2.0, branches=2)

EPILOG = """\b
Examples:
  # Writes r.png
  fbljax plot r.nc
  # The best error probability against theta, for two SNRs
  fbljax plot r.nc --variable eps_opt --x theta --select snr-db=0,10 \\
      --out eps.pdf
"""


def plot(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The .csv, .nc, .mat or .zarr of a sweep.")],
    out: Annotated[
        str | None,
        typer.Option(metavar="PICTURE", help="A .png, .pdf or .svg file; by default FILE ending in .png."),
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The result to draw; by default the rate.")
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="NAME", help="The axis across; by default the longest.")
    ] = None,
    select: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=AXIS", help="Keep only these values of a parameter. May be repeated."),
    ] = None,
) -> None:
    """Draw saved results.

    One axis gives a line. A second gives a family of lines or, if it is long, a heat map. Further axes give
    panels.
    """
    from fbljax.cli.link import parameter_name
    from fbljax.files.paths import check_writable, ending
    from fbljax.files.plots.layout import MAX_STORED_POINTS, PICTURE_ENDINGS
    from fbljax.files.results.formats import is_store
    from fbljax.files.results.tidy import row_count

    if out is not None:
        ending(out, PICTURE_ENDINGS)
        check_writable(out)
    with opening(file):
        ds = fbljax.load(file)
    if out is None:
        out = str(Path(file).with_suffix(".png"))
        check_writable(out)
    for selection in select or ():
        name, _, text = selection.partition("=")
        ds = _selected(ds, parameter_name(name), text)
    if is_store(file) and (points := row_count(ds)) > MAX_STORED_POINTS:
        raise ValueError(
            f"the plot would read {points:,} points of the store into memory, and takes at most "
            f"{MAX_STORED_POINTS:,}: keep fewer with --select NAME=AXIS"
        )
    with writing():
        fbljax.plot(ds, out, variable=variable and parameter_name(variable), x=x and parameter_name(x))
    say(f"wrote {out}")


def _squeezed(label: str) -> str:
    return "".join(label.lower().split())


def _selected(ds: "xr.Dataset", name: str, text: str) -> "xr.Dataset":
    import numpy as np

    from fbljax.cli.axes import parse_axis
    from fbljax.files.results import tidy
    from fbljax.model.parameters import PARAMETERS

    if name not in ds.dims or not text:
        axes = ", ".join(tidy.dimensions(ds)) or "none"
        raise ValueError(f"--select {name!r}: write NAME=VALUES, where NAME is an axis of the file ({axes})")
    values = ds[name].values
    if name in PARAMETERS:
        wanted = np.atleast_1d(parse_axis(name, text, f"--select {name} ="))
        # The six digits of the printed table are enough to name a value.
        firsts = np.unique(values, return_index=True)[1]
        nearest = firsts[ds.get_index(name)[firsts].get_indexer(wanted, method="nearest")]
        absent = tidy.short_texts(wanted[~np.isclose(values[nearest], wanted, rtol=1e-5, atol=0)][:1])
        chosen = nearest.tolist()
    else:
        known, words = (
            [_squeezed(label) for label in tidy.short_texts(values)],
            _BETWEEN_LABELS.split(_squeezed(text)),
        )
        absent = [word for word in words if word not in known]
        chosen = [known.index(word) for word in words if word in known]
    if absent:
        shown = tidy.short_texts(values[:12]) + (
            [f"... ({len(values):,} values)"] if len(values) > 12 else []
        )
        raise ValueError(f"--select: {name} = {absent[0]} is not in the file, which has {', '.join(shown)}")
    return ds.isel({name: list(dict.fromkeys(chosen))})

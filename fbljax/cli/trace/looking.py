"""Read a log, and show it as text, as JSON and in a plot."""

import warnings
from pathlib import Path

import numpy as np

from fbljax._version import __version__
from fbljax.analysis.series import fading_correlation, mean_db
from fbljax.cli.options import ChannelFlags
from fbljax.cli.report import Report, json_text, show
from fbljax.cli.running import require_devices
from fbljax.cli.terminal import opening, progress, say, writing
from fbljax.cli.trace.flags import parse_reading
from fbljax.cli.trace.route import Route
from fbljax.cli.trace.text import columns_text, route_text, summary_text
from fbljax.files.traces.names import OpenChoice
from fbljax.files.traces.query import Query, make_query
from fbljax.files.traces.reading import Log, read_log
from fbljax.sweeps.labels import FORMAT_VERSION


def look(flags: ChannelFlags, route: Route | None, plot: str | None, as_json: bool) -> None:
    path, query = str(flags.trace), make_query(**parse_reading(flags), timed=flags.memory or route is None)
    try:
        with opening(path), progress("Reading"):
            log = read_log(path, query)
    except ValueError as error:
        is_open = isinstance(error.__cause__, OpenChoice) and route is None and plot is None
        if query.offered and (is_open or not as_json):
            show(json_text(_heading(path, query)) if as_json else columns_text(_heading(path, query)))
        if not (is_open and query.offered):
            raise
        say("it is not plain which column holds the samples: give --column, by name or number, to see one")
        return
    stretches = [] if route is None else route.stretches(log)
    for doubt in log.doubts:
        warnings.warn(doubt, stacklevel=1)
    require_devices()
    report = _heading(path, query) | _summary(log)
    text = f"{columns_text(report)}\n\n{summary_text(report)}"
    if route is not None:
        report["route"] = route.design(log, stretches)
        text += f"\n\n{route_text(report['route'], route.request.units)}"
    show(json_text(report) if as_json else text)
    if plot is not None:
        from fbljax.files.plots.series import plot_series

        with writing():
            plot_series(plot, log.powers, Path(path).name, log.name, not log.no_snr, stretches)
        say(f"wrote {plot}")


def _heading(path: str, query: Query) -> Report:
    columns = [{"name": name, "first": example.strip()} for name, example in query.offered]
    return {"format_version": FORMAT_VERSION, "fbljax_version": __version__, "file": path, "columns": columns}


def _summary(log: Log) -> Report:
    from fbljax.analysis.fits import best_fits

    powers, mean, fits = log.powers, mean_db(log.powers), best_fits(log.powers)
    return {
        "column": log.name,
        "unit": log.unit,
        "count": powers.size,
        "skipped": log.skipped,
        "gaps": 0 if log.positions is None else int(np.count_nonzero(np.diff(log.positions) > 1)),
        "snr_db": None if log.no_snr else mean,
        "mean_db": mean,
        "lowest_db": mean_db(powers.min(keepdims=True)),
        "highest_db": mean_db(powers.max(keepdims=True)),
        "correlation": fading_correlation(powers, log.positions) if fits else None,
        "rician": fits and {"k": fits.rician.parameter, "distance": fits.rician.distance},
        "nakagami": fits and {"shape": fits.nakagami.parameter, "distance": fits.nakagami.distance},
    }

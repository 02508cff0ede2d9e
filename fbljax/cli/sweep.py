"""`fbljax sweep`."""

import math
from typing import Annotated, Any

import typer

import fbljax
from fbljax.cli import options
from fbljax.cli.code import CodeFlags, parse_code
from fbljax.cli.groups import with_groups
from fbljax.cli.running import check_cluster, running
from fbljax.cli.terminal import progress, say, writing

EPILOG = """\b
An AXIS is one of these, or several joined by commas:
  200             one value
  200,500,1000    a list
  -10:2:30        START:STEP:STOP as in MATLAB; 1:4 steps by 1
  lin:0:1:11      11 evenly spaced values from 0 to 1
  log:1e-4:1:40   40 values from 1e-4 to 1, evenly spaced in the logarithm

\b
Examples:
  # One point
  fbljax sweep --theta 0.01 --m 200 --snr-db 10 --eps 1e-3
  # The best error probability at each SNR, saved and drawn
  fbljax sweep --theta 0,0.001,0.01 --m 1000 --snr-db -10:2:30 \\
      --eps optimal --out r.csv --plot r.png
  # The best fixed rate, and what one more dB would add
  fbljax sweep --theta log:1e-4:1:9 --m 200 --snr-db 10 \\
      --rate optimal --gradient snr-db
  # Rician fading with two antennas, with and without power control
  fbljax sweep --theta 0.01 --m 200 --snr-db 10 --eps 1e-3 --fading rician \\
      --k-db 0,5,10 --branches 2 --power constant,tang-zhang
  # The traffic that meets each delay target
  fbljax sweep --delay 2:20 --violation 1e-3,1e-5 --m 200 --snr-db 10
  # How often packets are late, against the SNR
  fbljax sweep --m 200 --bandwidth 1MHz --packet 32B --every 1ms \\
      --delay 0.6ms,1ms,2ms --snr-db 0:20 --plot late.png
  # The two bounds, the normal approximation and BCH codes, on one plot
  fbljax sweep --delay 10 --violation 1e-5 --m 127.5 --snr-db 0:2:20 \\
      --eps adaptive --code converse,achievable,normal,bch --plot codes.png
  # A measured log, at its own mean SNR
  fbljax sweep --theta 0.01 --m 200 --eps optimal \\
      --trace drive.csv --column SNR --unit db
  # A billion points, streamed to disk. The same command again resumes
  fbljax sweep --theta log:1e-4:1:1000 --m 100:1099 --snr-db lin:0:30:1000 \\
      --eps 1e-3 --out study.zarr
"""


@with_groups
def sweep(
    *,
    theta: options.Theta = None,
    delay: options.Delay = None,
    violation: options.Violation = None,
    arrival: options.Arrival = None,
    packet: options.Packet = None,
    every: options.Every = None,
    poisson: options.Poisson = False,
    m: options.M,
    bandwidth: options.Bandwidth = None,
    snr_db: options.SnrDb = None,
    snr: options.Snr = None,
    eps: options.Eps = None,
    rate: options.Rate = None,
    ideal: options.Ideal = False,
    codewords: options.Codewords = "1",
    channel: options.ChannelFlags,
    clip: options.Clip = False,
    coding: CodeFlags,
    rule: options.Rule = "accurate",
    gradient: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="Add derivatives by these parameters, such as snr-db,k-db."),
    ] = None,
    out: options.Out = None,
    plot: options.Plot = None,
    dtype: options.Dtype = "float64",
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Compute the effective rate over a grid of parameters.

    The effective rate is the most traffic that the link carries, in bits per complex channel use, while the
    chance of more than q bits waiting falls as exp(-theta q).

    Give --theta, --m, one of --snr-db and --snr, and one of --eps, --rate and --ideal. Every combination of
    their values is computed. With --trace, the SNR is the trace's own mean unless you give one.

    With --delay in place of --theta, give two of the SNR, the traffic and --violation, and the third is
    found. Then --eps is optimal by default, and negative rates are always clipped. With --bandwidth, values
    can have units, as in --delay 1ms,2ms, and results are shown in them.
    """
    from fbljax.cli import link
    from fbljax.cli.channel import parse_channel
    from fbljax.cli.traffic import parse_load
    from fbljax.cli.units import Reader, quantities, warn_of_fractions
    from fbljax.files.plots import layout
    from fbljax.files.results import formats

    if delay is None or theta is not None:
        snr_from_trace = channel.trace is not None and snr_db is None and snr is None
        if not snr_from_trace:
            link.require_one(snr_db=snr_db, snr=snr)
        link.require_one(theta=theta, delay=delay)
        for name, text in {"violation": violation, "arrival": arrival, "packet": packet}.items():
            if text is not None:
                raise ValueError(f"--delay and --{name} make one target: give both, in place of --theta")
    else:
        snr_from_trace = link.given_target(channel.trace, snr_db, snr, arrival, every, violation)
    if delay is not None and eps is None and rate is None and not ideal:
        eps = "optimal"
    link.require_one(eps=eps, rate=rate, ideal=ideal)
    parameters: dict[str, Any] = link.parse_parameters(
        theta=theta, m=m, snr_db=snr_db, snr=snr, eps=eps, codewords=codewords, violation=violation
    )
    units = Reader.parse(parameters["m"].item() if parameters["m"].size == 1 else math.nan, bandwidth)
    if rate is not None and any(map(str.isdigit, rate)):
        parameters["rate"] = quantities("rate", rate, units.rate)
    else:
        parameters |= link.parse_parameters(rate=rate)
    if delay is not None:
        parameters["delay"] = quantities("delay", delay, units.time)
        if bandwidth is not None:
            warn_of_fractions(parameters["delay"])
    load = parse_load(units, arrival, packet, every, poisson)
    chosen, code, make_rule = parse_channel(channel, units), parse_code(coding), link.parse_rule(rule)
    names = [link.parameter_name(name) for text in gradient or () for name in text.split(",")]
    axes = {name: values for name, values in parameters.items() if not isinstance(values, str)}
    axes |= load.axes | chosen.axes | code.axes
    check_cluster(workers, scheduler)
    store = out if out is not None and formats.is_store(out) else None
    points = math.prod(values.size for values in axes.values())
    if out is not None and not store:
        chosen.require_not_trace(out)
        code.require_not_read(out)
        formats.check_savable(out, points)
    if plot is not None and store and points > layout.MAX_STORED_POINTS:
        raise ValueError(
            f"--plot would read all {points:,} points of the store into memory, and takes at most "
            f"{layout.MAX_STORED_POINTS:,}: leave it out, and draw a part later with "
            "fbljax plot --select"
        )
    if plot is not None:
        layout.check_plottable(plot, axes)

    parameters |= chosen.arguments(needs_snr=snr_from_trace) | load.arguments() | code.arguments()
    with running(workers, scheduler) as client, progress("Computing") as report:
        ds = fbljax.sweep(
            **parameters,
            ideal=ideal,
            bandwidth=units.bandwidth,
            clip=clip,
            rule=make_rule(),
            gradient=list(dict.fromkeys(names)),
            dtype=dtype,
            backend=backend,
            store=store,
            client=client,
            progress=report,
        )

    from fbljax.cli.table import table
    from fbljax.files.results.seconds import in_seconds, with_seconds

    # Files first: a reader that closes the pipe early must not cost the user their results.
    if out is not None and not store:
        with writing(), progress("Writing") as report:
            formats.save(with_seconds(ds), out, report)
    if plot is not None:
        with writing():
            fbljax.plot(ds, plot)
    with writing():
        print(table(in_seconds(ds), saved=out is not None), flush=True)
    for path in filter(None, (out, plot)):
        say(f"wrote {path}")

"""`fbljax trace`."""

from typing import Annotated

import typer

from fbljax.cli import options
from fbljax.cli.code import CodeFlags
from fbljax.cli.design import flags
from fbljax.cli.groups import with_groups

EPILOG = """\b
Examples:
  # The columns on offer, and what the SNR's column holds
  fbljax trace drive.csv
  # One user of a log that has 0 for no reading, drawn beside Rayleigh fading
  fbljax trace gnb.jsonl.gz --where rnti=17 --missing 0 --plot ue17.png
  # The traffic that each stretch of a drive carries in 1 ms, 99.9% of the time
  fbljax trace drive.csv --route --m 200 --bandwidth 1MHz --delay 1ms \\
      --violation 1e-3
"""


@with_groups
def trace(
    *,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A log of SNR samples.")],
    column: options.Column = None,
    unit: options.Unit = None,
    missing: options.Missing = None,
    where: options.Where = None,
    member: options.Member = None,
    plot: Annotated[
        str | None, flags.one("Draw the series and its distribution in a .png, .pdf or .svg file.", "FILE")
    ] = None,
    as_json: flags.Json = False,
    route: Annotated[
        bool, typer.Option("--route", help="Design for each stretch of a drive, by the flags below.")
    ] = False,
    stretch: Annotated[
        int | None, flags.one("Samples in a stretch; by default one ends where the level changes.", "N")
    ] = None,
    m: Annotated[str | None, flags.one("Complex channel uses per coherence block.", "NUMBER", "--m")] = None,
    delay: Annotated[str | None, flags.one("Delay bound, such as 1ms, 500us or 5blocks.", "TIME")] = None,
    violation: Annotated[str | None, flags.one("The allowed chance of a longer delay.", "NUMBER")] = None,
    bandwidth: options.Bandwidth = None,
    snr_db: Annotated[
        str | None, flags.one("The mean SNR of the whole route in dB; by default the log's.", "NUMBER")
    ] = None,
    arrival: Annotated[str | None, flags.ARRIVAL] = None,
    packet: options.Packet = None,
    every: options.Every = None,
    poisson: options.Poisson = False,
    eps: flags.Eps = None,
    rate: flags.Rate = None,
    codewords: Annotated[str | None, flags.one("Independent codewords per block.", "INTEGER")] = None,
    coding: CodeFlags,
    memory: options.Memory = False,
    sample_time: options.SampleTime = None,
    power: Annotated[
        str | None, flags.one("constant (the default), tang-zhang or optimal.", "POLICY")
    ] = None,
) -> None:
    """Show what a measurement log holds.

    It prints the columns on offer, the count of readings, their mean and correlation, and the Rician and
    Nakagami laws that fit best.

    One mean over a long drive mixes path loss with fading, so --route designs for each stretch on its own.
    Give --violation to find the traffic, the traffic to find the violation, or both to find the SNR needed.
    """
    from fbljax.cli.trace.flags import require_not_trace
    from fbljax.cli.trace.looking import look
    from fbljax.cli.trace.route import parse_route, refuse_without_route
    from fbljax.files.paths import check_writable, ending
    from fbljax.files.plots.layout import PICTURE_ENDINGS

    texts = {"m": m, "delay": delay, "violation": violation, "bandwidth": bandwidth, "snr_db": snr_db}
    texts |= {"arrival": arrival, "packet": packet, "every": every}
    texts |= {"eps": eps, "rate": rate, "codewords": codewords}
    channel = options.ChannelFlags(
        trace=file,
        column=column,
        unit=unit,
        missing=missing,
        where=where,
        member=member,
        memory=memory,
        sample_time=sample_time,
        power="constant" if power is None else power,
    )
    if plot is not None:
        ending(plot, PICTURE_ENDINGS)
        check_writable(plot)
        require_not_trace(channel, "plot", plot)
    if not route:
        switches = {"poisson": poisson, "memory": memory, **vars(coding)}
        refuse_without_route(
            texts | switches | {"stretch": stretch, "sample_time": sample_time, "power": power}
        )
    look(channel, parse_route(channel, stretch, coding, poisson, texts) if route else None, plot, as_json)

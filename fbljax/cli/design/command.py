"""`fbljax design`."""

from typing import Annotated

import typer

import fbljax
from fbljax.cli import options
from fbljax.cli.code import CodeFlags
from fbljax.cli.design import flags
from fbljax.cli.groups import with_groups
from fbljax.cli.terminal import progress

EPILOG = """\b
Examples:
  # The traffic that 10 dB carries in 1 ms, 99.999% of the time
  fbljax design --m 200 --snr-db 10 --bandwidth 1MHz --delay 1ms --violation 1e-5
  # The SNR that 2 Mbit/s needs, with two antennas
  fbljax design --m 200 --arrival 2Mbps --bandwidth 1MHz --delay 1ms \\
      --violation 1e-5 --branches 2
  # The SNR for 32 bytes every millisecond at 30 km/h, checked by simulation
  fbljax design --m 200 --bandwidth 1MHz --packet 32B --every 1ms --delay 1ms \\
      --violation 1e-5 --speed 30km/h --carrier 3.5GHz --branches 2 --check
  # How often 10 dB is late with that traffic at random times
  fbljax design --m 200 --snr-db 10 --bandwidth 1MHz --delay 1ms \\
      --packet 32B --arrival 256kbps --poisson
  # With no bandwidth, delays are in blocks and rates in bits per channel use
  fbljax design --m 200 --arrival 1.5 --delay 5 --violation 1e-5 --json
"""


@with_groups
def design(
    *,
    m: flags.M,
    delay: flags.Delay,
    violation: Annotated[
        str | None, flags.one("The allowed chance of a longer delay, such as 1e-5.", "NUMBER")
    ] = None,
    bandwidth: options.Bandwidth = None,
    snr_db: flags.SnrDb = None,
    snr: flags.Snr = None,
    arrival: Annotated[str | None, flags.ARRIVAL] = None,
    packet: options.Packet = None,
    every: options.Every = None,
    poisson: options.Poisson = False,
    eps: flags.Eps = None,
    rate: flags.Rate = None,
    codewords: flags.Codewords = "1",
    channel: options.ChannelFlags,
    coding: CodeFlags,
    check: Annotated[bool, typer.Option("--check", help="Also simulate the answer.")] = False,
    as_json: flags.Json = False,
) -> None:
    """Design a link for a delay target.

    Give two of the SNR, the traffic and --violation, and the third is found. With --trace, the SNR can be the
    trace's own mean. The answer is set beside variable, fixed and adaptive rate, the best number of
    codewords, and the ideal link.

    The coding rate is the normal approximation unless you give --code or --codes. Blocks fade independently
    unless you give --correlation, --doppler, --speed or --memory.
    """
    from fbljax.cli.design.request import parse_request
    from fbljax.cli.link import given_target
    from fbljax.cli.report import json_text, show

    snr_from_trace = given_target(channel.trace, snr_db, snr, arrival, every, violation)
    target = {"bandwidth": bandwidth, "delay": delay, "violation": violation}
    load = {"arrival": arrival, "packet": packet, "every": every}
    link = {"m": m, "snr_db": snr_db, "snr": snr, "eps": eps, "rate": rate, "codewords": codewords}
    request = parse_request(channel, coding, poisson, **link, **target, **load)
    arguments = request.arguments(needs_snr=snr_from_trace)

    from fbljax.cli.design.text import design_text, results_of

    with progress("Designing"):
        found = fbljax.design(**arguments, bandwidth=request.units.bandwidth, check=check)
    report = request.report(arguments, results_of(found))
    show(json_text(report) if as_json else design_text(report, request.units))
